// The simulated world from above: walls, robots, their laser rays, and arms.

import { point, surface, write } from "../canvas.js";
import { follow } from "../node.js";
import { Plane, toward } from "./plane.js";

const PAST_KEPT = 20;

/**
 * @typedef {Point & {radius: number, color: string}} Disc
 * @typedef {Record<string, Disc & Pose & {scanners: string[]}>} Robots
 * @typedef {{width: number, height: number, robots: Robots, posts: Disc[],
 *   walls: {points: Point[], closed: boolean, color: string}[],
 *   links: Record<string, {start: Point, end: Point}>}} World
 * @typedef {{position: Point, orientation: Point & {z: number, w: number}}} Mount
 * @typedef {Scan & {health: string, pose: Mount, time: number}} Laser
 * @typedef {{time: number, robots: Robots}[]} Past Where the robots were lately, oldest first.
 */

/** @type {Picture} */
export function worldPicture(name, signal) {
  const scans = /** @type {Map<string, Laser | null>} */ (new Map());
  const past = /** @type {Past} */ ([]);
  let world = /** @type {World | null} */ (null);
  const picture = surface("canvas.picture", "The simulated world, from above", signal, (canvas) => {
    if (world) draw(canvas, world, scans, past);
  });

  function followScanner(/** @type {string} */ scanner) {
    const keep = (/** @type {Laser | null} */ scan) => {
      scans.set(scanner, scan);
      picture.redraw();
    };
    /** @type {OnChange<Laser>} */
    const onScan = (scan, event) => keep({ ...scan, time: Date.parse(event.time) });
    keep(null);
    follow(scanner, signal, onScan, () => keep(null));
  }

  follow(name, signal, (/** @type {World} */ state, event) => {
    if (state.width !== world?.width || state.height !== world?.height) {
      picture.element.style.aspectRatio = `${Math.min(Math.max(state.width / state.height, 1), 3)}`;
    }
    world = state;
    if (past.push({ time: Date.parse(event.time), robots: state.robots }) > PAST_KEPT) past.shift();
    const scanners = Object.values(world.robots).flatMap((robot) => robot.scanners);
    for (const scanner of scanners) if (!scans.has(scanner)) followScanner(scanner);
    picture.redraw();
  });
  return picture.element;
}

/** @type {(canvas: Canvas, world: World, scans: Map<string, Laser | null>, past: Past) => void} */
function draw(canvas, world, scans, past) {
  const { colors } = canvas;
  const plane = new Plane(canvas, { x: 0, y: 0, width: world.width, height: world.height });
  const [x, y] = [world.width / 2, world.height / 2];
  const room = [point(-x, -y), point(x, -y), point(x, y), point(-x, y), point(-x, -y)];
  plane.fill(room, colors.sunken);
  plane.grid();
  plane.line(room, colors.muted, 3);
  for (const { points, closed, color } of world.walls) {
    if (closed) plane.fill(points, color, 0.35);
    plane.line(closed ? [...points, ...points.slice(0, 1)] : points, color, 3);
  }
  for (const post of world.posts) plane.discs([post], post.radius * plane.scale, post.color);

  const robots = Object.entries(world.robots);
  for (const [name, robot] of robots) {
    for (const scan of robot.scanners.map((scanner) => scans.get(scanner))) {
      if (scan?.health === "ok")
        plane.scan(mounted(poseAt(past, name, scan.time) ?? robot, scan.pose), scan);
    }
  }
  for (const [name, robot] of robots) {
    const radius = Math.max(robot.radius * plane.scale, 6);
    const { x, y } = plane.pixel(robot);
    plane.robot(robot, radius, robot.color);
    if (robots.length > 1) write(canvas, name, point(x, y - radius - 10), "center", colors.text);
  }
  const links = Object.values(world.links);
  const joints = links.map((link) => link.start);
  for (const { start, end } of links) plane.line([start, end], colors.accent, 7);
  plane.discs(joints, 2.5, colors.surface);
}

/** Where a robot was at `time`. Drawn from a newer pose, a scan would miss the walls as it turns.
 * @type {(past: Past, name: string, time: number) => Pose | null} */
function poseAt(past, name, time) {
  const next = past.findIndex((moment) => moment.time > time);
  if (next < 1) return null;
  const [from, to] = [past[next - 1], past[next]];
  const [a, b] = [from.robots[name], to.robots[name]];
  if (!a || !b) return null;
  const part = (time - from.time) / (to.time - from.time);
  const turn = Math.atan2(Math.sin(b.yaw - a.yaw), Math.cos(b.yaw - a.yaw));
  return { x: a.x + part * (b.x - a.x), y: a.y + part * (b.y - a.y), yaw: a.yaw + part * turn };
}

/** Where a part is in the world, from its pose on the robot.
 * @type {(robot: Pose, mount: Mount) => Pose} */
function mounted(robot, { position, orientation: q }) {
  const bearing = robot.yaw + Math.atan2(position.y, position.x);
  const yaw = Math.atan2(2 * (q.w * q.z + q.x * q.y), q.w ** 2 + q.x ** 2 - q.y ** 2 - q.z ** 2);
  return { ...toward(robot, bearing, Math.hypot(position.x, position.y)), yaw: robot.yaw + yaw };
}
