// An array's range, with a line for one axis, a heat map for two, or an image for RGB bytes.

import { NdArray } from "../binary/ndarray.js";
import { h, oncePerFrame, setText, svg, throttle } from "../dom.js";
import { formatNumber } from "../text.js";
import { toNumber } from "../values.js";

/**
 * @typedef {NdArray | unknown[]} Numbers An array, a list, or a list of lists of one length.
 * @typedef {{low: number | bigint, high: number | bigint, nonFinite: number}} Extent
 */

const REDRAW_MS = 200; // each redraw reads every cell
const MOST_PIXELS = 400; // along one axis
const LINE_HEIGHT = 100;
const MOST_ASPECT = 4; // a longer or a flatter heat map is stretched to this

// From low to high. It gets steadily lighter, and both ends show on either theme.
const STOPS = [
  [59, 28, 110],
  [49, 104, 162],
  [33, 155, 141],
  [110, 204, 88],
  [250, 225, 50],
];
const PALETTE = Array.from({ length: 256 }, (_, level) => {
  const place = (level / 255) * (STOPS.length - 1);
  const [from, to] = [STOPS[Math.floor(place)], STOPS[Math.ceil(place)]];
  return from.map((channel, i) => channel + (to[i] - channel) * (place % 1));
});

/** @type {(label: string, unit: string) => {element: HTMLElement, show(it: Numbers): void}} */
export function arrayFigure(label, unit) {
  const path = svg("path");
  const viewBox = `0 0 ${MOST_PIXELS} ${LINE_HEIGHT}`;
  const line = svg("svg", { role: "img", viewBox, preserveAspectRatio: "none" }, path);
  const canvas = h("canvas", { role: "img" });
  const scale = h("span.scale");
  scale.style.background = `linear-gradient(to right, ${STOPS.map((rgb) => `rgb(${rgb})`)})`;
  const range = h("span.range");
  const picture = h("div");
  const element = h("div.array", {}, picture, h("p.row.muted.number", {}, scale, range));
  let latest = /** @type {Numbers | null} */ (null);

  function draw() {
    if (!latest) return;
    const array = latest instanceof NdArray ? latest : arrayOf(latest);
    const [extent, kind] = [extentOf(array), kindOf(array)];
    setText(range, describe(extent, unit));
    scale.hidden = kind !== "Heat map";
    const drawn = kind === "Line" ? line : canvas;
    if (!kind) picture.replaceChildren();
    else if (picture.firstChild !== drawn) picture.replaceChildren(drawn);
    drawn.setAttribute("aria-label", `${kind} of ${label}`);
    if (kind === "Line") path.setAttribute("d", trace(array, extent));
    else if (kind) paint(canvas, array, kind === "Image" ? image(array) : heatMap(array, extent));
  }

  const redraw = throttle(oncePerFrame(draw), REDRAW_MS);
  function show(/** @type {Numbers} */ numbers) {
    latest = numbers;
    redraw();
  }
  return { element, show };
}

function arrayOf(/** @type {unknown[]} */ list) {
  const isTable = Array.isArray(list[0]);
  const rows = /** @type {unknown[][]} */ (isTable ? list : [list]);
  const array = new NdArray("float64", isTable ? [rows.length, rows[0].length] : [list.length]);
  let at = 0;
  for (const row of rows) for (let i = 0; i < row.length; i++) array.data[at++] = toNumber(row[i]);
  return array;
}

function kindOf(/** @type {NdArray} */ { dtype, shape, data }) {
  if (!data.length) return "";
  if (shape.length <= 2) return shape.length === 1 ? "Line" : "Heat map";
  return shape.length === 3 && shape[2] === 3 && dtype === "uint8" ? "Image" : "";
}

/** @type {(array: NdArray) => Extent} */
function extentOf({ data }) {
  const isBig = typeof data[0] === "bigint";
  let [low, high] = isBig ? [data[0], data[0]] : [Infinity, -Infinity];
  let nonFinite = 0;
  for (let i = 0, size = data.length; i < size; i++) {
    const cell = data[i];
    if (!isBig && !Number.isFinite(cell)) nonFinite++;
    else {
      if (cell < low) low = cell;
      if (cell > high) high = cell;
    }
  }
  return { low, high, nonFinite };
}

/** @type {(extent: Extent, unit: string) => string} */
function describe({ low, high, nonFinite }, unit) {
  const ends = [low, high].map((end) => (typeof end === "bigint" ? end : formatNumber(end)));
  const range = `${low === high ? `all ${ends[0]}` : ends.join(" to ")} ${unit}`.trim();
  return [low <= high && range, nonFinite && `${nonFinite} not finite`].filter(Boolean).join(", ");
}

/** Where a value lies in the range, from 0 to 1. @type {(extent: Extent) => (v: number) => number} */
function scaleOf({ low, high }) {
  const [start, span] = [Number(low), Number(high) - Number(low)];
  return (value) => (span ? (value - start) / span : 0);
}

/** Each step of the line spans the extremes of its cells, so no spike is lost.
 * @type {(array: NdArray, extent: Extent) => string} */
function trace({ data }, extent) {
  const [steps, scaled] = [Math.min(data.length, MOST_PIXELS), scaleOf(extent)];
  const yOf = (/** @type {number} */ value) => ((1 - scaled(value)) * LINE_HEIGHT).toFixed(1);
  let [path, joined] = ["", false];
  for (let step = 0, i = 0; step < steps; step++) {
    let [low, high] = [Infinity, -Infinity];
    for (const end = ((step + 1) * data.length) / steps; i < end; i++) {
      const cell = Number(data[i]);
      if (!Number.isFinite(cell)) continue;
      low = Math.min(low, cell);
      high = Math.max(high, cell);
    }
    const x = ((step * MOST_PIXELS) / (steps - 1 || 1)).toFixed(1);
    if (low <= high) path += `${joined ? "L" : "M"}${x} ${yOf(low)}V${yOf(high)}`;
    joined = low <= high;
  }
  return path;
}

/** A blank picture in which each pixel stands for a block of cells.
 * @type {(shape: number[]) => {pixels: ImageData, down: number, across: number}} */
function blank([rows, columns]) {
  const [down, across] = [rows, columns].map((length) => Math.ceil(length / MOST_PIXELS));
  const pixels = new ImageData(Math.ceil(columns / across), Math.ceil(rows / down));
  return { pixels, down, across };
}

/** A pixel has the mean of its finite cells, and is clear if it has none.
 * @type {(array: NdArray, extent: Extent) => ImageData} */
function heatMap({ shape, data }, extent) {
  const [rows, columns] = shape;
  const { pixels, down, across } = blank(shape);
  const { width, height, data: rgba } = pixels;
  const scaled = scaleOf(extent);
  for (let y = 0; y < height; y++) {
    const bottom = Math.min((y + 1) * down, rows);
    for (let x = 0; x < width; x++) {
      const right = Math.min((x + 1) * across, columns);
      let sum = 0;
      let count = 0;
      for (let row = y * down; row < bottom; row++) {
        for (let column = x * across; column < right; column++) {
          const cell = Number(data[row * columns + column]);
          if (!Number.isFinite(cell)) continue;
          sum += cell;
          count++;
        }
      }
      if (!count) continue;
      const level = Math.min(Math.max(Math.round(255 * scaled(sum / count)), 0), 255) || 0;
      const at = 4 * (y * width + x);
      for (let channel = 0; channel < 3; channel++) rgba[at + channel] = PALETTE[level][channel];
      rgba[at + 3] = 255;
    }
  }
  return pixels;
}

/** @type {(array: NdArray) => ImageData} */
function image({ shape, data }) {
  const { pixels, down, across } = blank(shape);
  const { width, height, data: rgba } = pixels;
  rgba.fill(255);
  for (let y = 0; y < height; y++) {
    for (let x = 0; x < width; x++) {
      const [from, to] = [3 * (y * down * shape[1] + x * across), 4 * (y * width + x)];
      for (let channel = 0; channel < 3; channel++)
        rgba[to + channel] = Number(data[from + channel]);
    }
  }
  return pixels;
}

/** @type {(canvas: HTMLCanvasElement, array: NdArray, pixels: ImageData) => void} */
function paint(canvas, { shape: [rows, columns] }, pixels) {
  if (canvas.width !== pixels.width) canvas.width = pixels.width;
  if (canvas.height !== pixels.height) canvas.height = pixels.height;
  const aspect = Math.min(Math.max(columns / rows, 1 / MOST_ASPECT), MOST_ASPECT);
  canvas.style.setProperty("--aspect", String(aspect));
  // Enlarged cells keep their edges; a browser would drop pixels to shrink a picture that way.
  canvas.classList.toggle("coarse", Math.min(rows, columns) <= MOST_PIXELS / 4);
  canvas.getContext("2d")?.putImageData(pixels, 0, 0);
}
