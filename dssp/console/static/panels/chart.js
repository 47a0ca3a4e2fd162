// Draws a Series, with now at the right edge.

import { multiples, niceStep, point, stroke, write } from "../canvas.js";

const MARGIN = { left: 48, right: 6, top: 8, bottom: 20 };

/** @type {(canvas: Canvas, series: import("./series.js").Series, now: number) => void} */
export function drawChart(canvas, { buckets, span }, now) {
  const { width, height, colors } = canvas;
  const [low, high] = rangeOf(buckets);
  const [left, right] = [MARGIN.left, width - MARGIN.right];
  const [top, bottom] = [MARGIN.top, height - MARGIN.bottom];
  const xOf = (/** @type {number} */ time) =>
    Math.max(left, right - ((now - time) / span) * (right - left));
  const yOf = (/** @type {number} */ value) =>
    bottom - ((value - low) / (high - low)) * (bottom - top);

  for (const value of multiples(niceStep(high - low, 4), low, high)) {
    stroke(canvas, [point(left, yOf(value)), point(right, yOf(value))], colors.line);
    const label = String(value).length > 7 ? value.toPrecision(3) : String(value);
    write(canvas, label, point(left - 8, yOf(value)), "right");
  }
  write(canvas, ago(span), point(left, height - 6), "left");
  write(canvas, ago(span / 2), point((left + right) / 2, height - 6), "center");
  write(canvas, "now", point(right, height - 6), "right");

  // A value holds until the next one, so the line moves in steps.
  let line = /** @type {Point[]} */ ([]);
  buckets.forEach((bucket, index) => {
    const next = buckets.at(index + 1);
    if (bucket.gap) return;
    for (const value of [bucket.low, bucket.high, bucket.value])
      line.push(point(xOf(bucket.time), yOf(value)));
    line.push(point(xOf(next?.time ?? now), yOf(bucket.value)));
    if (next && !next.gap) return;
    stroke(canvas, line, colors.accent, 1.5);
    line = [];
  });
}

function rangeOf(/** @type {import("./series.js").Bucket[]} */ buckets) {
  const values = buckets.filter((bucket) => !bucket.gap);
  if (!values.length) return [-1, 1];
  const low = Math.min(...values.map((bucket) => bucket.low));
  const high = Math.max(...values.map((bucket) => bucket.high));
  const padding = (high - low) / 10 || Math.abs(high) / 10 || 1;
  return [low - padding, high + padding];
}

const ago = (/** @type {number} */ ms) =>
  ms < 120000 ? `${ms / 1000} s ago` : `${ms / 60000} min ago`;
