// The list of services at the side, which is a drawer on a phone.

import { followDirectory, healthOf, isSystem, serviceLink, systemLast } from "../directory.js";
import { arrange, cached, h, iconButton, setText, targetOf } from "../dom.js";
import { pathOf } from "../node.js";

const MOST_SHOWN = 300;

export function navigation(/** @type {HTMLElement} */ nav, /** @type {AbortSignal} */ signal) {
  let services = /** @type {Services} */ (new Map());
  let current = "/";
  const label = "Filter services";
  const filter = h("input", {
    type: "search",
    placeholder: label,
    "aria-label": label,
    oninput: show,
  });
  const list = h("div");
  const note = h("p.muted");
  const headings = /** @type {Record<string, Element>} */ ({});
  const link = cached(serviceRow);
  const button = iconButton("menu", "Services", () => open(!nav.classList.contains("open")));
  button.classList.add("menu");
  nav.append(filter, serviceLink("", h("span.name", {}, "Overview")), list, note);
  nav.addEventListener("click", (event) => targetOf(event, "a") && open(false));
  nav.addEventListener("keydown", (event) => event.key === "Escape" && open(false));

  function open(/** @type {boolean} */ opened) {
    nav.classList.toggle("open", opened);
    button.setAttribute("aria-expanded", String(opened));
  }

  function heading(/** @type {string} */ title) {
    headings[title] ??= h("h2", {}, title);
    return headings[title];
  }

  function show() {
    const found = matching(services, filter.value);
    const rows = grouped(found.slice(0, MOST_SHOWN)).flatMap(([title, members]) => [
      heading(title),
      ...members.map(([name, entry]) => link(entry, name)),
    ]);
    arrange(list, rows);
    const hidden = found.length - MOST_SHOWN;
    if (hidden > 0) setText(note, `${hidden} more: use the filter.`);
    else setText(note, found.length || !filter.value ? "" : "Nothing matches.");
    markCurrent();
  }

  function markCurrent() {
    for (const a of nav.querySelectorAll("a")) {
      a.ariaCurrent = a.getAttribute("href") === current ? "page" : null;
    }
  }

  open(false);
  followDirectory(signal, (latest) => {
    services = latest;
    show();
  });
  return {
    button,
    select(/** @type {string} */ name) {
      current = pathOf(name);
      markCurrent();
    },
  };
}

/** @type {(entry: Entry, name: string) => Element} */
function serviceRow(entry, name) {
  const { word, tone } = healthOf(entry);
  const status = tone !== "ok" && h(`span.status.${tone}`, {}, word);
  return serviceLink(name, h(`span.dot.${tone}`), h("span.name", { title: name }, name), status);
}

/** The services whose name, contract, node, status or labels hold every word of `text`.
 * @type {(services: Services, text: string) => [string, Entry][]} */
function matching(services, text) {
  const words = text.toLowerCase().split(/\s+/).filter(Boolean);
  if (!words.length) return [...services];
  return [...services].filter(([name, entry]) => {
    const labels = Object.entries(entry.labels).map((label) => label.join("="));
    const about = [name, entry.contract, entry.node, healthOf(entry).word, ...labels].join(" ");
    return words.every((word) => about.toLowerCase().includes(word));
  });
}

/** By node in a fleet, with the services that every node has at the end. */
function grouped(/** @type {[string, Entry][]} */ services) {
  const fleet = new Set(services.map(([, entry]) => entry.node).filter(Boolean)).size > 1;
  const groups = /** @type {Record<string, typeof services>} */ ({});
  for (const [name, entry] of services.sort(systemLast)) {
    const title = isSystem(name)
      ? "System"
      : fleet && entry.node
        ? `Node ${entry.node}`
        : "Services";
    groups[title] ??= [];
    groups[title].push([name, entry]);
  }
  return Object.entries(groups);
}
