// A service's latest notifications, newest first.

import { arrange, cached, card, h, throttle } from "../dom.js";
import { follow } from "../node.js";
import { preview } from "../text.js";

const KEPT = 30;
const MOST_CHANGES = 6;

/** @type {(name: string, signal: AbortSignal) => Element} */
export function notificationsPanel(name, signal) {
  const list = h("ol.log", { tabindex: 0, "aria-label": "Latest notifications" });
  const paused = h("input", { type: "checkbox" });
  const rowOf = cached(row);
  let events = /** @type {ServiceEvent[]} */ ([]);
  const show = throttle(() => arrange(list, events.map(rowOf)), 500);

  follow(name, signal, (_, event) => {
    if (paused.checked) return;
    events = [event, ...events.slice(0, KEPT - 1)];
    show();
  });
  return card("Notifications", list, h("label.row.muted", {}, paused, "Pause"));
}

function row(/** @type {ServiceEvent} */ event) {
  const time = new Date(event.time).toLocaleTimeString([], { hourCycle: "h23" });
  const named = event.message.toUpperCase() !== event.verb;
  const cause = event.resync ? "resync " : named && `${event.message} `;
  const when = [time, `#${event.revision}`].map((text) => h("span.muted", {}, text));
  const what = h("span.what", {}, h("strong", {}, cause), changes(event));
  return h("li", {}, when, h("span.verb", {}, event.verb), what);
}

function changes(/** @type {ServiceEvent} */ { patch, body }) {
  if (!patch?.length) return preview(body ?? {});
  const described = patch.slice(0, MOST_CHANGES).map(({ op, path, value }) => {
    if (op === "remove") return `${path} removed`;
    return path ? `${path} = ${preview(value, 40)}` : "the whole state";
  });
  return described.join(", ") + (patch.length > MOST_CHANGES ? ", …" : "");
}
