// A laser scan, with straight ahead pointing up.

import { multiples, niceStep, point, surface, write } from "../canvas.js";
import { follow } from "../node.js";
import { numbersOf } from "../values.js";
import { Plane, toward } from "./plane.js";

const SCANNER = { x: 0, y: 0, yaw: Math.PI / 2 };

/** @type {Picture} */
export function laserPicture(name, signal) {
  let scan = /** @type {Scan | null} */ (null);
  let reach = 1; // only grows, so that the scale does not jump back and forth
  const picture = surface("canvas.picture", "The laser scan, from above", signal, (canvas) => {
    if (scan) draw(canvas, scan, reach);
  });
  follow(name, signal, (/** @type {Scan} */ state) => {
    scan = state;
    const echoes = numbersOf(scan.ranges).filter(Number.isFinite);
    reach = Math.ceil(echoes.reduce((a, b) => Math.max(a, b), reach));
    picture.redraw();
  });
  return picture.element;
}

/** @type {(canvas: Canvas, scan: Scan, reach: number) => void} */
function draw(canvas, scan, reach) {
  const plane = new Plane(canvas, { x: 0, y: 0, width: 2 * reach, height: 2 * reach });
  const step = niceStep(reach, 4);
  for (const radius of multiples(step, step, reach)) {
    const ring = Array.from({ length: 73 }, (_, i) => toward(SCANNER, (i * Math.PI) / 36, radius));
    plane.line(ring, plane.colors.line);
    const { x, y } = plane.pixel(point(radius, 0));
    write(canvas, `${radius} m`, point(x - 4, y), "right");
  }
  plane.scan(SCANNER, scan);
  plane.robot(SCANNER, 8, plane.colors.accent);
}
