// The top of the overview: one robot's world, controls, camera, joints and battery.

import { CONTRACTS, offering, serviceLink } from "../directory.js";
import { card, h, rebuilder } from "../dom.js";
import { drivePanel } from "../driving/panel.js";
import { batteryPicture } from "../pictures/battery.js";
import { cameraPicture } from "../pictures/camera.js";
import { jointPicture } from "../pictures/joint.js";
import { worldPicture } from "../pictures/world.js";

const prefixOf = (/** @type {string} */ name) => name.slice(0, name.lastIndexOf("/") + 1);

export function atAGlance(/** @type {AbortSignal} */ signal) {
  let shown = /** @type {Services} */ (new Map());
  const [wide, narrow] = [h("div.column"), h("div.column")];
  const onchange = () => show(shown);
  const chooser = h("select.robot", { "aria-label": "Robot", hidden: true, onchange });
  const offer = rebuilder(chooser, (/** @type {string[]} */ drives) => {
    chooser.hidden = drives.length < 2;
    return drives.map((value) => h("option", { value, selected: value === chooser.value }, value));
  });
  const slots = {
    world: slot(wide, signal, pictures("World", worldPicture)),
    drive: slot(narrow, signal, ([name], signal) => name && drivePanel(name, signal)),
    camera: slot(narrow, signal, pictures("Camera", cameraPicture)),
    joint: slot(narrow, signal, pictures("Joints", jointPicture)),
    battery: slot(narrow, signal, pictures("Battery", batteryPicture)),
  };

  function show(/** @type {Services} */ services) {
    shown = services;
    offer(offering(services, CONTRACTS.drive));
    // With several robots, show the parts that have the chosen drive's prefix, and shared ones.
    const prefix = prefixOf(chooser.value);
    const isOurs = (/** @type {string} */ name) =>
      chooser.hidden || prefix.startsWith(prefixOf(name));
    const ours = (/** @type {string} */ contract) => offering(services, contract).filter(isOurs);
    slots.world(services, ours(CONTRACTS.world).slice(0, 1));
    slots.drive(services, chooser.value ? [chooser.value] : []);
    slots.camera(services, ours(CONTRACTS.camera).slice(0, 1));
    slots.joint(services, ours(CONTRACTS.joint).slice(0, 16));
    slots.battery(services, ours(CONTRACTS.battery).slice(0, 4));
  }

  return { element: h("div.columns.glance", {}, wide, narrow), chooser, show };
}

/** @typedef {(names: string[], signal: AbortSignal) => Child} MakeCard */

/** A place in `column` for one card, which is made again when it is given other services.
 * @type {(column: Element, signal: AbortSignal, make: MakeCard)
 *   => (services: Services, names: string[]) => void} */
function slot(column, signal, make) {
  const element = column.appendChild(h("div.slot"));
  const show = rebuilder(element, make, signal);
  return (services, names) => {
    const stale = names.some((name) => services.get(name)?.status !== "running");
    element.classList.toggle("stale", stale);
    show(names);
  };
}

/** @type {(title: string, picture: Picture) => MakeCard} */
const pictures = (title, picture) => (names, signal) => {
  const body = names.map((name) => picture(name, signal));
  return body.length > 0 && card(title, body, names.length === 1 && serviceLink(names[0]));
};
