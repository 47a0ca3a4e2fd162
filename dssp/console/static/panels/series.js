// One number over time, in bounded memory: values close in time share a bucket with their extremes.

const BUCKETS = 600;

/** @typedef {{time: number, gap: boolean, low: number, high: number, value: number}} Bucket */

export class Series {
  buckets = /** @type {Bucket[]} */ ([]);

  /** `span` is how many milliseconds to keep. */
  constructor(/** @type {number} */ span) {
    this.span = span;
  }

  setSpan(/** @type {number} */ span) {
    this.span = span;
  }

  /** Values come oldest first. One that is not finite leaves a gap in the line.
   * @type {(time: number, value: number) => void} */
  add(time, value) {
    const last = this.buckets.at(-1);
    const bucket = { time, gap: !Number.isFinite(value), low: value, high: value, value };
    if (bucket.gap) {
      if (last && !last.gap) this.buckets.push(bucket);
    } else if (last && !last.gap && time - last.time < this.span / BUCKETS) {
      last.low = Math.min(last.low, value);
      last.high = Math.max(last.high, value);
      last.value = value;
    } else this.buckets.push(bucket);
    // The bucket before the start stays, since a value holds until the next one.
    while (this.buckets[1]?.time < time - this.span || this.buckets.length > 2 * BUCKETS)
      this.buckets.shift();
  }

  /** Puts `samples` before what is here already. */
  prepend(/** @type {[time: number, value: number][]} */ samples) {
    const earlier = new Series(this.span);
    const start = this.buckets[0]?.time ?? Infinity;
    for (const [time, value] of samples) if (time < start) earlier.add(time, value);
    this.buckets = [...earlier.buckets, ...this.buckets];
  }
}
