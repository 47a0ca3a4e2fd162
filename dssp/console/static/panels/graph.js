// The partner graph: each service is drawn to the left of the services that it uses.

import { healthOf, partnersOf } from "../directory.js";
import { h, rebuilder, svg } from "../dom.js";
import { pathOf } from "../node.js";
import { shorten } from "../text.js";

const BOX = { height: 30, padding: 40, perCharacter: 7.2 };
const GAP = { x: 56, y: 12 };
const MOST_CHARACTERS = 26;
const LEAST_SCALE = 0.8; // a wider graph scrolls instead of shrinking further
const MOST_SERVICES = 150;

/**
 * @typedef {{from: string, role: string, target: string}} Edge
 * @typedef {ReturnType<typeof healthOf> | undefined} Health An unlisted service has none.
 * @typedef {Point & {width: number}} Place
 */

export function partnerGraph() {
  const element = h("div.scroll");
  const draw = rebuilder(element, drawing);
  function show(/** @type {Services} */ services) {
    const edges = [...services.keys()].flatMap((from) =>
      partnersOf(services, from).map((partner) => ({ from, ...partner })),
    );
    const names = [...new Set(edges.flatMap(({ from, target }) => [from, target]))];
    const health = names.map((name) => services.get(name)).map((entry) => entry && healthOf(entry));
    draw({ names, edges, health });
  }
  return { element, show };
}

/** @type {(graph: {names: string[], edges: Edge[], health: Health[]}) => Element} */
function drawing({ names, edges, health }) {
  if (!names.length) return h("p.muted", {}, "No service here has a partner.");
  if (names.length > MOST_SERVICES) {
    const advice = "Each one's page lists its partners.";
    return h("p.muted", {}, `${names.length} linked services are too many to draw. ${advice}`);
  }
  const places = layOut(names, edges);
  const width = Math.max(...names.map((name) => places[name].x + places[name].width)) + 8;
  const height = Math.max(...names.map((name) => places[name].y)) + BOX.height + GAP.y;
  const arrows = edges.map((edge) => arrow(edge, places[edge.from], places[edge.target]));
  const boxes = names.map((name, index) => {
    const element = box(name, places[name], health[index]);
    const touching = arrows.filter((_, i) => edges[i].from === name || edges[i].target === name);
    const light = (/** @type {boolean} */ lit) => () => {
      for (const each of touching) each.classList.toggle("lit", lit);
    };
    for (const type of ["pointerenter", "focus"]) element.addEventListener(type, light(true));
    for (const type of ["pointerleave", "blur"]) element.addEventListener(type, light(false));
    return element;
  });
  const graph = svg("svg.graph", { viewBox: `-4 -6 ${width} ${height}` }, arrows, boxes);
  graph.style.minWidth = `${width * LEAST_SCALE}px`;
  graph.style.maxWidth = `${width}px`;
  return graph;
}

/** @type {(name: string, place: Place, health: Health) => Element} */
function box(name, { x, y, width }, health) {
  const link = health && { href: pathOf(name), "data-route": true };
  return svg(
    health ? `a.${health.tone}` : "g.outside",
    { transform: `translate(${x} ${y})`, ...link },
    svg("title", {}, health ? `${name}: ${health.word}` : name),
    svg("rect", { width, height: BOX.height, rx: 8 }),
    svg("circle", { cx: 15, cy: BOX.height / 2, r: 4 }),
    svg("text", { x: 27, y: BOX.height / 2 + 4.5 }, shorten(name, MOST_CHARACTERS)),
  );
}

/** @type {(edge: Edge, a: Place, b: Place) => Element} */
function arrow({ from, role, target }, a, b) {
  const [x1, y1, x2, y2] = [a.x + a.width, a.y + BOX.height / 2, b.x - 2, b.y + BOX.height / 2];
  const bend = GAP.x / 2;
  const d = `M${x1} ${y1}C${x1 + bend} ${y1} ${x2 - bend} ${y2} ${x2} ${y2}m-6 -4l6 4l-6 4`;
  const title = svg("title", {}, `${from}.${role} = ${target}`);
  // An arrow that passes other columns is faint, or those to a shared bus would hide the rest.
  return svg(x2 - x1 > 2 * GAP.x ? "path.far" : "path", { d }, title);
}

/** Services with no partners go in the rightmost column. In a column, each goes near its partners.
 * @type {(names: string[], edges: Edge[]) => Record<string, Place>} */
function layOut(names, edges) {
  // These tables have no prototype, because a service may be called "constructor".
  const partners = /** @type {Record<string, string[]>} */ (Object.create(null));
  for (const name of names) partners[name] = [];
  for (const { from, target } of edges) partners[from].push(target);
  const ranks = /** @type {Record<string, number>} */ (Object.create(null));
  function rank(/** @type {string} */ name) {
    if (!(name in ranks)) {
      ranks[name] = -1; // services may be each other's partners
      ranks[name] = Math.max(-1, ...partners[name].map(rank)) + 1;
    }
    return ranks[name];
  }
  const columns = /** @type {string[][]} */ ([]);
  for (const name of names) {
    columns[rank(name)] ??= [];
    columns[rank(name)].push(name);
  }

  const places = /** @type {Record<string, Place>} */ (Object.create(null));
  const tallest = Math.max(...columns.map((column) => column.length));
  const middle = (/** @type {string} */ name) => {
    const heights = partners[name].flatMap((partner) => places[partner]?.y ?? []);
    return heights.reduce((sum, y) => sum + y, 0) / (heights.length || 1);
  };
  const widthOf = (/** @type {string} */ name) =>
    BOX.padding + BOX.perCharacter * Math.min(name.length, MOST_CHARACTERS);
  const widths = columns.map((column) => Math.max(...column.map(widthOf)));
  columns.forEach((column, index) => {
    const x = widths.slice(index + 1).reduce((sum, width) => sum + width + GAP.x, 0);
    const step = (tallest * (BOX.height + GAP.y)) / column.length;
    column.sort((a, b) => middle(a) - middle(b));
    column.forEach((name, i) => {
      places[name] = { x, width: widths[index], y: (i + 0.5) * step - (BOX.height + GAP.y) / 2 };
    });
  });
  return places;
}
