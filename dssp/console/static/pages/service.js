// A service's page. Everything on it comes from the service's schema and state.

import { canonical, CONTRACTS, followDirectory, healthBadge, offers } from "../directory.js";
import { card, h, rebuilder, setChildren, setText } from "../dom.js";
import { drivePanel } from "../driving/panel.js";
import { messagesPanel } from "../forms/messages.js";
import { settingsPanel } from "../forms/settings.js";
import { follow, node, pathOf, request } from "../node.js";
import { notificationsPanel } from "../panels/notifications.js";
import { partnersPanel } from "../panels/partners.js";
import { plotsPanel } from "../panels/plots.js";
import { treePanel } from "../panels/tree.js";
import { batteryPicture } from "../pictures/battery.js";
import { cameraPicture } from "../pictures/camera.js";
import { jointPicture } from "../pictures/joint.js";
import { laserPicture } from "../pictures/laser.js";
import { trackPicture } from "../pictures/track.js";
import { worldPicture } from "../pictures/world.js";
import { count } from "../text.js";

/** @type {[contract: string, title: string, picture: Picture][]} */
const PICTURES = [
  [CONTRACTS.world, "World", worldPicture],
  [CONTRACTS.camera, "Camera", cameraPicture],
  [CONTRACTS.laser, "Scan", laserPicture],
  [CONTRACTS.odometry, "Track", trackPicture],
  [CONTRACTS.joint, "Joint", jointPicture],
  [CONTRACTS.battery, "Battery", batteryPicture],
];
const FORMATS = { JSON: "?format=json", XML: "?format=xml", WSDL: "?wsdl", Schema: ":schema" };

/**
 * @typedef {{health?: string, error?: string}} DeviceState
 * @typedef {{entry?: Entry, state?: DeviceState, ended?: Error}} Known What was last heard of it.
 */

/** @type {(name: string, session: Session, signal: AbortSignal) => Child} */
export function servicePage(name, session, signal) {
  const badges = h("span.row");
  const contract = h("p.muted");
  const notice = h("p.notice", { role: "status" });
  const body = h("div.columns");
  const known = /** @type {Known} */ ({});
  const showColumns = rebuilder(body, columns, signal);

  function showHealth() {
    const trouble = troubleOf(known);
    setText(notice, trouble || (known.entry?.stand_in ? STAND_IN : ""));
    body.classList.toggle("stale", Boolean(trouble));
  }

  // A service may come back as another kind, so the panels are made again if its schema differs.
  async function showPanels() {
    /** @type {[Service["schema"], {stand_in?: boolean}]} */
    const [schema, { stand_in }] = await Promise.all([
      request("GET", `${pathOf(name)}:schema`),
      node.call(name, "Lookup"),
    ]);
    setText(contract, schema.contract);
    showColumns({ name, schema, stand_in, session });
  }

  /** @type {OnChange<DeviceState>} */
  function onChange(state, event) {
    const afresh = !known.state || known.ended || event.resync;
    known.state = state;
    known.ended = undefined;
    if (afresh) showPanels().catch(onEnd);
    showHealth();
  }

  function onEnd(/** @type {Error} */ error) {
    known.ended = error;
    showHealth();
  }

  follow(name, signal, onChange, onEnd);
  followDirectory(signal, (services) => {
    const entry = services.get(canonical(services, name));
    if (known.entry === entry) return;
    known.entry = entry;
    setChildren(badges, entry && entryBadges(entry));
    showHealth();
  });

  const links = Object.entries(FORMATS).map(([label, suffix]) =>
    h("a.button.small", { href: pathOf(name) + suffix }, label),
  );
  const title = h("div", {}, h("div.row", {}, h("h1", {}, name), badges), contract);
  const formats = h("nav.row", { "aria-label": "Other formats" }, links);
  return [h("header.title", {}, title, formats), notice, body];
}

const STAND_IN =
  "This is a stand-in for a service that has no implementation here. It serves its state file and does nothing else.";

function troubleOf(/** @type {Known} */ { entry, state, ended }) {
  const stale = state ? " The values shown are stale." : "";
  const sentence = (/** @type {string} */ text) => `${text.replace(/\.$/, "")}.${stale}`;
  if (entry && !entry.node)
    return `This service is only listed here. It is served at ${entry.service}`;
  const cause = entry?.last_error ? `: ${entry.last_error}` : "";
  if (entry && entry.status !== "running")
    return sentence(`This service is ${entry.status}${cause}`);
  if (ended) return sentence(`Not available: ${ended.message}`);
  return state?.health === "failed" ? sentence(`The device has failed: ${state.error}`) : "";
}

function entryBadges(/** @type {Entry} */ entry) {
  return [
    healthBadge(entry),
    entry.restarts > 0 && h("span.badge", {}, count(entry.restarts, "restart")),
    entry.node && h("span.badge", {}, `node ${entry.node}`),
    Object.entries(entry.labels).map((label) => h("span.badge", {}, label.join("="))),
  ];
}

/** @type {(service: Service, signal: AbortSignal) => Child} */
function columns(service, signal) {
  const { name, schema, stand_in } = service;
  const entry = { contracts: schema.contracts, stand_in };
  const pictures = PICTURES.filter(([contract]) => offers(entry, contract));
  const plots = plotsPanel(service, signal);
  const readings = [
    pictures.map(([, title, picture]) => card(title, picture(name, signal))),
    plots.element,
    treePanel(service, plots.add, signal),
    notificationsPanel(name, signal),
  ];
  const controls = [
    offers(entry, CONTRACTS.drive) && drivePanel(name, signal),
    messagesPanel(service),
    settingsPanel(service, signal),
    partnersPanel(name, signal),
  ];
  return [h("div.column", {}, readings), h("div.column", {}, controls)];
}
