// What the directory says about each service, in the terms that the pages need.

import { h, throttle } from "./dom.js";
import { follow, pathOf } from "./node.js";

export const CONTRACTS = {
  battery: "http://schemas.microsoft.com/2006/06/battery.html",
  camera: "http://schemas.microsoft.com/robotics/2006/05/webcamservice.html",
  drive: "http://schemas.microsoft.com/robotics/2006/05/drive.html",
  history: "urn:dssp:history",
  joint: "urn:dssp:joint",
  laser: "urn:dssp:laserscanner",
  odometry: "urn:dssp:odometry",
  world: "urn:dssp:sim.world",
};

const SYSTEM = new Set(["directory", "constructor", "batch", "estop"]);

/** Calls `onChange` with a Map from each service's name to its entry, until `signal` aborts.
 * @type {(signal: AbortSignal, onChange: (services: Services) => void, onEnd?: OnEnd) => void} */
export function followDirectory(signal, onChange, onEnd) {
  const update = throttle((/** @type {{services: Record<string, Entry>}} */ { services }) => {
    if (!signal.aborted) onChange(new Map(Object.entries(services)));
  }, 250);
  follow("directory", signal, update, onEnd);
}

export const isSystem = (/** @type {string} */ name) => SYSTEM.has(name);

/** @type {(a: [string, Entry], b: [string, Entry]) => number} */
export const systemLast = ([a], [b]) => Number(isSystem(a)) - Number(isSystem(b));

/** A stand-in has a contract's identifier, but neither its state nor its messages.
 * @type {(entry: {stand_in?: boolean, contracts: string[]}, contract: string) => boolean} */
export const offers = (entry, contract) => !entry.stand_in && entry.contracts.includes(contract);

/** @type {(services: Services, contract: string) => string[]} */
export const offering = (services, contract) =>
  [...services].filter(([, entry]) => entry.node && offers(entry, contract)).map(([name]) => name);

/** A service's name in the directory, from that name, an alias or a dssp:// URL.
 * @type {(services: Services, target: string) => string} */
export function canonical(services, target) {
  if (services.has(target)) return target;
  for (const [name, { aliases, node }] of services) {
    if (aliases.includes(target) || target === `dssp://${node}/${encodeURI(name)}`) return name;
  }
  return target;
}

/** @type {(services: Services, name: string) => {role: string, target: string}[]} */
export function partnersOf(services, name) {
  const roles = Object.entries(services.get(canonical(services, name))?.partners ?? {});
  return roles.flatMap(([role, targets]) =>
    targets.map((target) => ({ role, target: canonical(services, target) })),
  );
}

/** The services that have `name` as a partner.
 * @type {(services: Services, name: string) => string[]} */
export function usersOf(services, name) {
  const used = canonical(services, name);
  return [...services.keys()].filter((user) =>
    partnersOf(services, user).some(({ target }) => target === used),
  );
}

/** @type {(entry: Entry) => {word: string, tone: "ok" | "warn" | "bad"}} */
export function healthOf({ status, stand_in }) {
  if (status === "running")
    return stand_in ? { word: "stand-in", tone: "warn" } : { word: status, tone: "ok" };
  const tone = ["degraded", "failed", "unreachable"].includes(status) ? "bad" : "warn";
  return { word: stand_in ? `stand-in, ${status}` : status, tone };
}

export function healthBadge(/** @type {Entry} */ entry) {
  const { word, tone } = healthOf(entry);
  return h(`span.badge.${tone}`, {}, h("span.dot"), word);
}

/** @type {(name: string, ...content: Child[]) => HTMLElement} */
export const serviceLink = (name, ...content) =>
  h("a", { href: pathOf(name), "data-route": true }, content.length ? content : name);
