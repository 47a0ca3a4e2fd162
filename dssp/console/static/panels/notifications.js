// A service's latest notifications, newest first.

import { arrange, cached, card, h, throttle } from "../dom.js";
import { follow } from "../node.js";
import { count, preview } from "../text.js";

const KEPT = 30;
const MOST_CHANGES = 6;

/** @typedef {ReturnType<typeof summaryOf>} Summary */

/** @type {(name: string, signal: AbortSignal) => Element} */
export function notificationsPanel(name, signal) {
  const list = h("ol.log", { tabindex: 0, "aria-label": "Latest notifications" });
  const paused = h("input", { type: "checkbox" });
  const rowOf = cached(row);
  let events = /** @type {Summary[]} */ ([]);
  const show = throttle(() => arrange(list, events.map(rowOf)), 500);

  follow(name, signal, (_, event) => {
    if (paused.checked) return;
    events = [summaryOf(event), ...events.slice(0, KEPT - 1)];
    show();
  });
  return card("Notifications", list, h("label.row.muted", {}, paused, "Pause"));
}

// An event itself is not kept: its values may be large, and later edits change its arrays.
function summaryOf(/** @type {ServiceEvent} */ event) {
  const { time, revision, verb, message, resync } = event;
  return { time, revision, verb, message, resync, changes: changes(event) };
}

function row(/** @type {Summary} */ event) {
  const time = new Date(event.time).toLocaleTimeString([], { hourCycle: "h23" });
  const named = event.message.toUpperCase() !== event.verb;
  const cause = event.resync ? "resync " : named && `${event.message} `;
  const when = [time, `#${event.revision}`].map((text) => h("span.muted", {}, text));
  const what = h("span.what", {}, h("strong", {}, cause), event.changes);
  return h("li", {}, when, h("span.verb", {}, event.verb), what);
}

function changes(/** @type {ServiceEvent} */ { patch, body }) {
  if (!patch?.length) return preview(body ?? {});
  const described = patch.slice(0, MOST_CHANGES).map(describe);
  return described.join(", ") + (patch.length > MOST_CHANGES ? ", …" : "");
}

function describe(/** @type {import("../patch.js").Operation} */ step) {
  const { path } = step;
  if (step.op === "remove") return `${path} removed`;
  if (step.op === "cells") {
    const { index, values } = step;
    const first = `${[path, ...index.part([0]).data].join("/")} = ${preview(values.at(0), 40)}`;
    const all = count(index.length, values.shape.length > 1 ? "row" : "cell");
    return index.length > 1 ? `${all} (${first}, …)` : first;
  }
  if (step.op === "rows") {
    const { start, removed, rows } = step;
    const noun = rows.shape.length > 1 ? "row" : "cell";
    const gone = removed && `${count(removed, noun)} removed`;
    const added = rows.length && `${count(rows.length, noun)} added ${preview(rows, 40)}`;
    return `${path}/${start}: ${[gone, added].filter(Boolean).join(" and ")}`;
  }
  return path ? `${path} = ${preview(step.value, 40)}` : "the whole state";
}
