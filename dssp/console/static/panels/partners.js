// The partners of a service, and the services that use it.

import { followDirectory, healthBadge, partnersOf, serviceLink, usersOf } from "../directory.js";
import { card, h, rebuilder } from "../dom.js";

const MOST_ROWS = 100;

/** @type {(name: string, signal: AbortSignal) => Element} */
export function partnersPanel(name, signal) {
  const rows = h("tbody");
  const panel = card("Partners", h("table", {}, rows));
  const show = rebuilder(rows, (/** @type {Link[]} */ links) => links.map(row));
  panel.hidden = true;

  followDirectory(signal, (services) => {
    const users = usersOf(services, name).map((target) => ({ role: "used by", target }));
    const links = [...partnersOf(services, name), ...users];
    show(links.slice(0, MOST_ROWS).map((link) => ({ ...link, entry: services.get(link.target) })));
    panel.hidden = !links.length;
  });
  return panel;
}

/** @typedef {{role: string, target: string, entry?: Entry}} Link */

function row(/** @type {Link} */ { role, target, entry }) {
  const link = h("td", {}, entry ? serviceLink(target) : outsideLink(target));
  const health = h("td.end", {}, entry && healthBadge(entry));
  return h("tr", {}, h("td.muted", {}, role), link, health);
}

// Only a web address becomes a link: a "javascript:" URL must stay text.
const outsideLink = (/** @type {string} */ url) =>
  /^https?:\/\//i.test(url) ? h("a", { href: url, rel: "noreferrer" }, url) : url;
