// Reads a binary frame (docs/reference/binary.md). Every value but an array comes as it would from
// JSON: bytes as base64, and timestamps and non-finite floats as text.

import { put } from "../patch.js";
import { NdArray, sizeOf, spell, TYPED_ARRAYS } from "./ndarray.js";

const HEADER_BYTES = 12;
const [MARK, VERSION] = [0xc1, 1];
const [TIMESTAMP, ARRAY, PIECES, BIG_INTEGER] = [-1, 1, 3, 4];

const utf8 = new TextDecoder("utf-8", { ignoreBOM: true });

/** The `{id, cursor, event}` of a binary message of the WebSocket. */
export function readEventFrame(/** @type {ArrayBuffer} */ buffer) {
  const reader = new Reader(buffer);
  const frame = reader.value();
  frame.event.time = timestamp(Math.floor(frame.event.time), (frame.event.time % 1) * 1e9);
  if (!reader.hasBigIntegers) return frame;
  // JSON rounds these, but a cell of a 64-bit array can hold every digit.
  for (const step of frame.event.patch)
    if (typeof step.value === "bigint") step.digits = String(step.value);
  return rounded(frame);
}

/** @type {(value: any) => any} */
function rounded(value) {
  if (typeof value === "bigint") return Number(value);
  if (typeof value !== "object" || !value || value instanceof NdArray) return value;
  for (const key of Object.keys(value)) put(value, key, rounded(value[key]));
  return value;
}

/** MessagePack, with the extension types of a frame. */
class Reader {
  hasBigIntegers = false;
  #buffer;
  #view;
  #at = HEADER_BYTES;
  #arraysAt;

  constructor(/** @type {ArrayBuffer} */ buffer) {
    const view = new DataView(buffer);
    if (buffer.byteLength < HEADER_BYTES || view.getUint8(0) !== MARK) throw malformed("its mark");
    if (view.getUint8(1) !== VERSION) throw malformed(`its version, ${view.getUint8(1)},`);
    if (view.getUint32(8, true) !== buffer.byteLength) throw malformed("its length");
    this.#buffer = buffer;
    this.#view = view;
    this.#arraysAt = Math.ceil((HEADER_BYTES + view.getUint32(4, true)) / 8) * 8;
  }

  /** @returns {any} */
  value() {
    const view = this.#view;
    const type = this.#unsigned(1);
    if (type < 0x80) return type;
    if (type < 0x90) return this.#map(type - 0x80);
    if (type < 0xa0) return this.#list(type - 0x90);
    if (type < 0xc0) return utf8.decode(this.#bytes(type - 0xa0));
    if (type >= 0xe0) return type - 0x100;
    if (type === 0xc0) return null;
    if (type === 0xc1) throw malformed("the byte 0xc1");
    if (type <= 0xc3) return type === 0xc3;
    if (type <= 0xc6) return base64(this.#bytes(this.#unsigned(1 << (type - 0xc4))));
    if (type <= 0xc9) return this.#extension(this.#unsigned(1 << (type - 0xc7)));
    if (type === 0xca) return spell(view.getFloat32(this.#skip(4)));
    if (type === 0xcb) return spell(view.getFloat64(this.#skip(8)));
    if (type <= 0xce) return this.#unsigned(1 << (type - 0xcc));
    if (type === 0xcf) return this.#integer(view.getBigUint64(this.#skip(8)));
    if (type === 0xd0) return view.getInt8(this.#skip(1));
    if (type === 0xd1) return view.getInt16(this.#skip(2));
    if (type === 0xd2) return view.getInt32(this.#skip(4));
    if (type === 0xd3) return this.#integer(view.getBigInt64(this.#skip(8)));
    if (type <= 0xd8) return this.#extension(1 << (type - 0xd4));
    if (type <= 0xdb) return utf8.decode(this.#bytes(this.#unsigned(1 << (type - 0xd9))));
    if (type <= 0xdd) return this.#list(this.#unsigned(2 << (type - 0xdc)));
    return this.#map(this.#unsigned(2 << (type - 0xde)));
  }

  /** Moves past some bytes, and gives where they start. */
  #skip(/** @type {number} */ size) {
    this.#at += size;
    return this.#at - size;
  }

  #bytes(/** @type {number} */ size) {
    return new Uint8Array(this.#buffer, this.#skip(size), size);
  }

  #unsigned(/** @type {number} */ size) {
    const at = this.#skip(size);
    if (size === 1) return this.#view.getUint8(at);
    return size === 2 ? this.#view.getUint16(at) : this.#view.getUint32(at);
  }

  #integer(/** @type {bigint} */ integer) {
    if (Number.isSafeInteger(Number(integer))) return Number(integer);
    this.hasBigIntegers = true;
    return integer;
  }

  #list(/** @type {number} */ length) {
    const list = [];
    while (list.length < length) list.push(this.value());
    return list;
  }

  #map(/** @type {number} */ size) {
    const map = /** @type {Record<string, unknown>} */ ({});
    for (let n = 0; n < size; n++) {
      const [key, value] = [this.value(), this.value()];
      if (key === "__proto__") put(map, key, value);
      else map[key] = value;
    }
    return map;
  }

  #extension(/** @type {number} */ size) {
    const type = this.#view.getInt8(this.#skip(1));
    if (type === TIMESTAMP) return this.#timestamp(size);
    if (type === ARRAY) return this.#array(this.value());
    if (type === PIECES) return this.#pieces();
    if (type === BIG_INTEGER) return this.#integer(BigInt(utf8.decode(this.#bytes(size))));
    throw malformed(`the extension type ${type}`);
  }

  #timestamp(/** @type {number} */ size) {
    const first = this.#unsigned(4);
    if (size === 4) return timestamp(first, 0);
    if (size === 8) return timestamp((first & 3) * 2 ** 32 + this.#unsigned(4), first >>> 2);
    return timestamp(Number(this.#view.getBigInt64(this.#skip(8))), first);
  }

  /** A list of bins, each of which holds a run of the entries of one list or map. */
  #pieces() {
    const type = this.#unsigned(1);
    const length = type < 0xa0 ? type - 0x90 : this.#unsigned(2 << (type - 0xdc));
    const runs = Array.from({ length }, () => {
      this.#skip(1 << (this.#unsigned(1) - 0xc4));
      return this.value();
    });
    return Array.isArray(runs[0]) ? runs.flat() : Object.fromEntries(runs.flatMap(Object.entries));
  }

  /** @param {[import("./ndarray.js").Dtype, number[], number, number]} description */
  #array([dtype, shape, offset, size]) {
    if (!Object.hasOwn(TYPED_ARRAYS, dtype)) throw malformed(`the dtype ${dtype}`);
    const Typed = dtype === "float16" ? Uint16Array : TYPED_ARRAYS[dtype];
    const start = this.#arraysAt + offset;
    const fits = size === sizeOf(shape) * Typed.BYTES_PER_ELEMENT;
    if (!fits || start + size > this.#buffer.byteLength) throw malformed("an array's length");
    const cells = new Typed(this.#buffer, start, sizeOf(shape));
    if (cells instanceof Uint16Array && dtype === "float16")
      return new NdArray(dtype, shape, widened(cells));
    // A view keeps the whole frame in memory, so a small array is copied out of a large frame.
    const data = 2 * size < this.#buffer.byteLength ? cells.slice() : cells;
    return new NdArray(dtype, shape, data);
  }
}

const malformed = (/** @type {string} */ part) =>
  new Error(`This client cannot read a binary frame: ${part} is not as expected.`);

/** As the node writes one in JSON: with microseconds, unless they are zero.
 * @type {(seconds: number, nanoseconds: number) => string} */
function timestamp(seconds, nanoseconds) {
  const micro = Math.round(nanoseconds / 1000);
  const whole = new Date((seconds + Math.floor(micro / 1e6)) * 1000).toISOString().slice(0, -5);
  return micro % 1e6 ? `${whole}.${String(micro).padStart(6, "0")}Z` : `${whole}Z`;
}

function base64(/** @type {Uint8Array} */ bytes) {
  let text = "";
  for (let start = 0; start < bytes.length; start += 8192)
    text += Reflect.apply(String.fromCharCode, null, bytes.subarray(start, start + 8192));
  return btoa(text);
}

let halves = /** @type {Float32Array | null} */ (null); // the value of each 16-bit pattern

// Float16Array would do, but browsers gained it only in 2025.
function widened(/** @type {Uint16Array} */ patterns) {
  halves ??= Float32Array.from({ length: 2 ** 16 }, (_, bits) => {
    const [sign, exponent, fraction] = [bits >> 15 ? -1 : 1, (bits >> 10) & 31, bits & 1023];
    if (exponent === 31) return fraction ? NaN : sign * Infinity;
    return sign * (exponent ? (1024 + fraction) * 2 ** (exponent - 25) : fraction * 2 ** -24);
  });
  const floats = new Float32Array(patterns.length);
  for (let i = 0; i < floats.length; i++) floats[i] = halves[patterns[i]];
  return floats;
}
