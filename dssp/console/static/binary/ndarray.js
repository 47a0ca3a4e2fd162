// An array field's value: a typed array, in row-major order, with its dtype and shape.

/** A bool is 0 or 1. A float16 is held as the float32 of the same value. */
export const TYPED_ARRAYS = {
  bool: Uint8Array,
  int8: Int8Array,
  int16: Int16Array,
  int32: Int32Array,
  int64: BigInt64Array,
  uint8: Uint8Array,
  uint16: Uint16Array,
  uint32: Uint32Array,
  uint64: BigUint64Array,
  float16: Float32Array,
  float32: Float32Array,
  float64: Float64Array,
};

/**
 * @typedef {keyof typeof TYPED_ARRAYS} Dtype
 * @typedef {{[index: number]: number | bigint, length: number,
 *   set(cells: ArrayLike<number | bigint>, at?: number): void,
 *   subarray(start: number, end?: number): Cells} & Iterable<number | bigint>} Cells
 */

export const sizeOf = (/** @type {number[]} */ shape) => shape.reduce((a, b) => a * b, 1);

/** JSON spells NaN and the infinities as strings. */
export const spell = (/** @type {number} */ number) =>
  Number.isFinite(number) ? number : String(number);

export class NdArray {
  /** Without `data` it holds zeros.
   * @param {Dtype} dtype @param {number[]} shape @param {Cells} [data] */
  constructor(dtype, shape, data) {
    this.dtype = dtype;
    this.shape = shape;
    /** @type {Cells} */
    this.data = data ?? new TYPED_ARRAYS[dtype](sizeOf(shape));
  }

  /** An array from nested lists. A lone number gives an array with no axes.
   * @type {(dtype: Dtype, value: unknown) => NdArray} */
  static from(dtype, value) {
    if (value instanceof NdArray) return value;
    const shape = [];
    for (let level = value; Array.isArray(level); level = level[0]) shape.push(level.length);
    const array = new NdArray(dtype, shape);
    const convert = dtype.endsWith("int64") ? BigInt : Number;
    const cells = /** @type {(number | string)[]} */ ([value].flat(shape.length));
    for (const [index, cell] of cells.entries()) array.data[index] = convert(cell);
    return array;
  }

  get length() {
    return this.shape[0];
  }

  /** What lies at these indices, as an array that shares this one's cells. */
  part(/** @type {number[]} */ indices) {
    const shape = this.shape.slice(indices.length);
    const [start, size] = [this.#position(indices), sizeOf(shape)];
    return new NdArray(this.dtype, shape, this.data.subarray(start * size, (start + 1) * size));
  }

  /** A row, or a cell as JSON gives it. Undefined beyond the end.
   * @type {(index: number) => NdArray | number | string | boolean | undefined} */
  at(index) {
    if (!Number.isInteger(index) || index < 0 || index >= this.length) return undefined;
    if (this.shape.length > 1) return this.part([index]);
    const cell = Number(this.data[index]);
    return this.dtype === "bool" ? cell !== 0 : spell(cell);
  }

  /** Nested lists. @returns {unknown[]} */
  toJSON() {
    const entries = Array.from({ length: this.length }, (_, index) => this.at(index));
    return entries.map((entry) => (entry instanceof NdArray ? entry.toJSON() : entry));
  }

  /** Writes `values`, in place, at each of the places that the rows of `index` name.
   * @type {(index: NdArray, values: NdArray) => void} */
  setCells(index, values) {
    const [count, axes] = index.shape;
    const size = sizeOf(this.shape.slice(axes));
    if (values.data.length !== count * size) throw misfit();
    const indices = new Array(axes);
    for (let n = 0; n < count; n++) {
      for (let axis = 0; axis < axes; axis++) indices[axis] = Number(index.data[n * axes + axis]);
      const start = this.#position(indices) * size;
      if (size === 1) this.data[start] = values.data[n];
      else this.data.set(values.data.subarray(n * size, (n + 1) * size), start);
    }
  }

  /** This array with `rows` in place of `removed` rows. It is a new one if the length changes.
   * @type {(start: number, removed: number, rows: NdArray) => NdArray} */
  withRows(start, removed, rows) {
    const inner = (this.length ? this : rows).shape.slice(1);
    const size = sizeOf(inner);
    if (start + removed > this.length || rows.data.length !== rows.length * size) throw misfit();
    let result = /** @type {NdArray} */ (this);
    if (rows.length !== removed) {
      result = new NdArray(this.dtype, [this.length - removed + rows.length, ...inner]);
      result.data.set(this.data.subarray(0, start * size));
      result.data.set(this.data.subarray((start + removed) * size), (start + rows.length) * size);
    }
    result.data.set(rows.data, start * size);
    return result;
  }

  /** Which part these indices name, counting the parts of that depth in order. */
  #position(/** @type {number[]} */ indices) {
    let position = 0;
    for (let axis = 0; axis < indices.length; axis++) {
      if (!(indices[axis] >= 0 && indices[axis] < this.shape[axis])) throw misfit();
      position = position * this.shape[axis] + indices[axis];
    }
    return position;
  }
}

const misfit = () => new RangeError("The patch does not fit the array.");
