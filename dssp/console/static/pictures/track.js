// Where odometry says that the robot has been since the page opened.

import { surface } from "../canvas.js";
import { follow } from "../node.js";
import { Plane } from "./plane.js";

const MOST_POINTS = 2000;
const SPACING = 0.02; // metres between the points kept

/** @type {Picture} */
export function trackPicture(name, signal) {
  const track = /** @type {Point[]} */ ([]);
  let pose = /** @type {Pose | null} */ (null);
  const picture = surface("canvas.picture.low", "The robot's track, from above", signal, draw);
  function draw(/** @type {Canvas} */ canvas) {
    if (!pose) return;
    const plane = new Plane(canvas, areaAround([...track, pose]));
    const [width, height] = [canvas.width / plane.scale, canvas.height / plane.scale];
    plane.grid({ ...plane.area, width, height });
    plane.line([...track, pose], plane.colors.accent, 2);
    plane.robot(pose, 10, plane.colors.accent);
  }
  follow(name, signal, (/** @type {Pose} */ state) => {
    const last = track.at(-1);
    pose = { x: state.x, y: state.y, yaw: state.yaw };
    if (!last || Math.hypot(pose.x - last.x, pose.y - last.y) > SPACING) track.push(pose);
    if (track.length > MOST_POINTS) track.shift();
    picture.redraw();
  });
  return picture.element;
}

/** In whole metres, so that the view seldom moves. */
function areaAround(/** @type {Point[]} */ points) {
  const extent = (/** @type {number[]} */ values) => [
    Math.floor(Math.min(...values) - 0.2),
    Math.ceil(Math.max(...values) + 0.2),
  ];
  const [left, right] = extent(points.map(({ x }) => x));
  const [low, high] = extent(points.map(({ y }) => y));
  return { x: (left + right) / 2, y: (low + high) / 2, width: right - left, height: high - low };
}
