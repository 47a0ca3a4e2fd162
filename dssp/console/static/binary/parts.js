/** A long WebSocket message comes in parts, so that it does not look like silence on a slow link. */

const LAST_PART = 1; // the first byte of any other part is 0
const FRAME_MARK = 0xc1;

/**
 * Makes a function that takes each message of one socket. It gives the whole text or binary frame,
 * or null while more parts are to come.
 * @returns {(data: string | ArrayBuffer) => string | ArrayBuffer | null}
 */
export function joiner() {
  const parts = /** @type {Uint8Array[]} */ ([]);
  return (data) => {
    if (typeof data === "string") return data;
    const bytes = new Uint8Array(data);
    if (bytes[0] === FRAME_MARK) return data;
    parts.push(bytes.subarray(1));
    if (bytes[0] !== LAST_PART) return null;
    const whole = new Uint8Array(parts.reduce((size, part) => size + part.length, 0));
    let at = 0;
    for (const part of parts.splice(0)) {
      whole.set(part, at);
      at += part.length;
    }
    return whole[0] === FRAME_MARK ? whole.buffer : new TextDecoder().decode(whole);
  };
}
