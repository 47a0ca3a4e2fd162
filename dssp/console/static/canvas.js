// A canvas that is sharp on any screen, and follows its size and the theme.

import { h, oncePerFrame } from "./dom.js";

/** @type {(keyof Colors)[]} */
const COLORS = ["text", "muted", "line", "surface", "sunken", "accent", "bad"];

/** `draw` works in CSS pixels. Call `redraw` when there is something new to draw.
 * @type {(selector: `canvas.${string}`, label: string, signal: AbortSignal,
 *   draw: (canvas: Canvas) => void) => {element: HTMLElement, redraw(): void}} */
export function surface(selector, label, signal, draw) {
  const element = h(selector, { role: "img", "aria-label": label });
  const context = element.getContext("2d");
  let size = new DOMRectReadOnly();
  let style = /** @type {ReturnType<typeof styleOf> | null} */ (null);

  const redraw = oncePerFrame(() => {
    if (!context || !size.width || signal.aborted) return;
    const width = Math.round(size.width * devicePixelRatio);
    const height = Math.round(size.height * devicePixelRatio);
    if (element.width !== width) element.width = width;
    if (element.height !== height) element.height = height;
    style ??= styleOf(element);
    context.save();
    context.clearRect(0, 0, width, height);
    context.scale(devicePixelRatio, devicePixelRatio);
    context.font = style.font;
    context.lineJoin = context.lineCap = "round";
    draw({ context, width: size.width, height: size.height, colors: style.colors });
    context.restore();
  });

  const observer = new ResizeObserver(([{ contentRect }]) => {
    size = contentRect;
    redraw();
  });
  observer.observe(element);
  signal.addEventListener("abort", () => observer.disconnect());
  const restyle = () => {
    style = null;
    redraw();
  };
  document.addEventListener("themechange", restyle, { signal });
  return { element, redraw };
}

// A custom property holds "light-dark(...)", which a canvas cannot read, so let `color` resolve it.
function styleOf(/** @type {HTMLElement} */ element) {
  const computed = getComputedStyle(element);
  const colors = /** @type {Colors} */ ({});
  for (const name of COLORS) {
    element.style.color = `var(--${name})`;
    colors[name] = computed.color;
  }
  return { colors, font: `11px ${computed.fontFamily}` };
}

/** A step of 1, 2 or 5 times a power of ten that cuts `span` into at most `parts`.
 * @type {(span: number, parts: number) => number} */
export function niceStep(span, parts) {
  const power = 10 ** Math.floor(Math.log10(span / parts));
  return power * ([1, 2, 5].find((factor) => power * factor * parts >= span) ?? 10);
}

/** The multiples of `step` from `low` to `high`, without floating-point rounding errors.
 * @type {(step: number, low: number, high: number) => number[]} */
export function multiples(step, low, high) {
  const first = Math.ceil(low / step);
  const length = Math.min(Math.floor(high / step) - first + 1, 200) || 0;
  return Array.from({ length }, (_, i) => Number(((first + i) * step).toPrecision(12)));
}

/** @type {(canvas: Canvas, points: Point[], color: string, width?: number) => void} */
export function stroke({ context }, points, color, width = 1) {
  context.beginPath();
  for (const { x, y } of points) context.lineTo(x, y);
  context.strokeStyle = color;
  context.lineWidth = width;
  context.stroke();
}

/** @type {(on: Canvas, text: string, at: Point, align: CanvasTextAlign, color?: string) => void} */
export function write({ context, colors }, text, { x, y }, align, color = colors.muted) {
  context.fillStyle = color;
  context.textAlign = align;
  context.textBaseline = "middle";
  context.fillText(text, x, y);
}

/** @type {(x: number, y: number) => Point} */
export const point = (x, y) => ({ x, y });
