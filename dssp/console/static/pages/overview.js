// The page at /: the robot at a glance, the partner graph, and every service's health.

import { followDirectory, healthBadge, healthOf, serviceLink, systemLast } from "../directory.js";
import { arrange, cached, card, h, setText } from "../dom.js";
import { partnerGraph } from "../panels/graph.js";
import { count } from "../text.js";
import { atAGlance } from "./glance.js";

const MOST_ROWS = 200;

export function overviewPage(/** @type {AbortSignal} */ signal) {
  const summary = h("p.muted");
  const graph = partnerGraph();
  const rows = h("tbody");
  const note = h("p.muted");
  const row = cached(serviceRow);
  const titles = ["Service", "Status", "Node", "Contract"].map((title) => h("th", {}, title));
  const table = h("table.services", {}, h("thead", {}, h("tr", {}, titles)), rows);
  const glance = atAGlance(signal);

  function show(/** @type {Services} */ services) {
    const nodes = new Set([...services.values()].map((entry) => entry.node).filter(Boolean)).size;
    const unwell = [...services].filter(([, entry]) => healthOf(entry).tone !== "ok");
    const well = [...services].filter(([, entry]) => healthOf(entry).tone === "ok");
    const where = nodes > 1 ? `on ${nodes} nodes` : `at ${location.host}`;
    const health = unwell.length ? `${well.length} running` : "all running";
    setText(summary, `${count(services.size, "service")} ${where}, ${health}`);
    glance.show(services);
    graph.show(services);
    table.classList.toggle("fleet", nodes > 1);
    const shown = [...unwell, ...well.sort(systemLast)].slice(0, MOST_ROWS);
    const elements = shown.map(([name, entry]) => row(entry, name));
    arrange(rows, elements);
    setText(note, services.size > MOST_ROWS ? `And ${services.size - MOST_ROWS} more.` : "");
  }

  followDirectory(signal, show, (error) => setText(summary, error.message));
  return [
    h("header.title", {}, h("div", {}, h("h1", {}, "Overview"), summary), glance.chooser),
    glance.element,
    card("Partners", graph.element),
    card("Services", [h("div.scroll", {}, table), note]),
  ];
}

/** @type {(entry: Entry, name: string) => Element} */
function serviceRow(entry, name) {
  const restarts =
    entry.restarts > 0 && h("span.muted", {}, ` ${count(entry.restarts, "restart")}`);
  const error = entry.last_error && h("div.muted", {}, entry.last_error);
  const health = h("td", {}, healthBadge(entry), restarts, error);
  const cells = [h("td", {}, serviceLink(name)), health, h("td", {}, entry.node)];
  return h("tr", {}, cells, h("td.muted", {}, entry.contract));
}
