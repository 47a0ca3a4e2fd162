// Drawing on the floor: metres, x to the right and y up.

import { multiples, niceStep, point, stroke, write } from "../canvas.js";
import { numbersOf } from "../values.js";

const PADDING = 12;

export class Plane {
  /** Fits `area`, which is given by its centre, into the canvas. */
  constructor(/** @type {Canvas} */ canvas, /** @type {Area} */ area) {
    const { width, height } = canvas;
    this.canvas = canvas;
    this.colors = canvas.colors;
    this.area = area;
    this.scale = Math.min((width - 2 * PADDING) / area.width, (height - 2 * PADDING) / area.height);
  }

  pixel = (/** @type {Point} */ { x, y }) => ({
    x: this.canvas.width / 2 + (x - this.area.x) * this.scale,
    y: this.canvas.height / 2 - (y - this.area.y) * this.scale,
  });

  /** @type {(points: Point[], color: string, width?: number) => void} */
  line(points, color, width) {
    stroke(this.canvas, points.map(this.pixel), color, width);
  }

  /** @type {(points: Point[], color: string, opacity?: number) => void} */
  fill(points, color, opacity = 1) {
    const path = new Path2D();
    for (const { x, y } of points.map(this.pixel)) path.lineTo(x, y);
    this.#paint(path, color, opacity);
  }

  /** @type {(centres: Point[], radiusInPixels: number, color: string) => void} */
  discs(centres, radius, color) {
    const path = new Path2D();
    for (const { x, y } of centres.map(this.pixel)) {
      path.moveTo(x + radius, y);
      path.arc(x, y, radius, 0, 2 * Math.PI);
    }
    this.#paint(path, color, 1);
  }

  /** @type {(path: Path2D, color: string, opacity: number) => void} */
  #paint(path, color, opacity) {
    const { context } = this.canvas;
    // A canvas ignores a colour that it cannot read, and would keep the last one.
    context.fillStyle = this.colors.muted;
    context.fillStyle = color;
    context.globalAlpha = opacity;
    context.fill(path);
    context.globalAlpha = 1;
  }

  /** Draws a grid over an area, and writes how large a square is. */
  grid({ x, y, width, height } = this.area) {
    const step = niceStep(Math.max(width, height), 14);
    const [left, right, low, high] = [x - width / 2, x + width / 2, y - height / 2, y + height / 2];
    const columns = multiples(step, left, right).map((x) => [point(x, low), point(x, high)]);
    const rows = multiples(step, low, high).map((y) => [point(left, y), point(right, y)]);
    for (const ends of [...columns, ...rows]) this.line(ends, this.colors.line);
    const corner = this.pixel(point(right, low));
    write(this.canvas, `grid ${step} m`, point(corner.x - 8, corner.y - 12), "right");
  }

  /** A disc with an arrowhead that points ahead.
   * @type {(pose: Pose, radiusInPixels: number, color: string) => void} */
  robot(pose, radius, color) {
    /** @type {(angle: number, reach: number) => Point} */
    const corner = (angle, reach) => toward(pose, pose.yaw + angle, (reach * radius) / this.scale);
    const arrow = [corner(0, 0.7), corner(2.4, 0.62), corner(Math.PI, 0.18), corner(-2.4, 0.62)];
    this.discs([pose], radius + 1.5, this.colors.surface);
    this.discs([pose], radius, color);
    this.fill(arrow, "#fff");
  }

  /** What a laser at `pose` sees: the free space, some of its rays, and each echo.
   * @type {(pose: Pose, scan: Scan) => void} */
  scan(pose, scan) {
    const rays = numbersOf(scan.ranges).map((range, i) => {
      const angle = pose.yaw + scan.angle_min + i * scan.angle_increment;
      const echo = Number.isFinite(range);
      return { echo, ...toward(pose, angle, echo ? range : 0) };
    });
    const echoes = rays.filter((ray) => ray.echo);
    const stride = Math.ceil(rays.length / 90);
    const someRays = rays.flatMap((ray, i) => (i % stride ? [] : [pose, ray]));
    this.fill([pose, ...rays], this.colors.accent, 0.08);
    this.canvas.context.globalAlpha = 0.22;
    this.line(someRays, this.colors.accent, 0.6);
    this.canvas.context.globalAlpha = 1;
    this.discs(echoes, 1.4, this.colors.bad);
  }
}

/** @type {(from: Point, angle: number, distance: number) => Point} */
export const toward = ({ x, y }, angle, distance) =>
  point(x + distance * Math.cos(angle), y + distance * Math.sin(angle));
