// Driving by keyboard, touch and gamepad.

import { serviceLink } from "../directory.js";
import { card, every, h, setText, targetOf, uniqueId } from "../dom.js";
import { follow } from "../node.js";
import { gamepad, isMoving, joystick, keyboard, REST } from "./inputs.js";
import { Pilot } from "./pilot.js";

const REPEAT_MS = 100;

/** @type {(drive: string, signal: AbortSignal) => HTMLElement} */
export function drivePanel(drive, signal) {
  const pilot = new Pilot(drive, report);
  // Arrow keys also scroll a page, so they steer only while this panel has control or the focus.
  const listening = () => pilot.inControl || panel.contains(document.activeElement);
  const keys = keyboard(listening, touched, signal);
  const stick = joystick(touched);
  const inputs = [keys, stick, gamepad()];

  const id = uniqueId();
  const percent = h("span.number", {}, "50 %");
  const oninput = () => setText(percent, `${power.value} %`);
  const power = h("input", { id, type: "range", min: 10, max: 100, step: 5, value: 50, oninput });
  const control = h("button.primary", { type: "button", onclick: toggleControl }, "Take control");
  const fault = h("p.fault", { role: "alert" });
  const keycaps = [..."WASD"].map((key) => h("kbd", {}, key));
  const help = ["Drag the stick, hold ", keycaps, " or use a gamepad. Letting go stops."];
  const caption = h("div.row.apart", {}, h("label", { for: id }, "Power"), percent);
  const side = h("div.stack", {}, control, h("div", {}, caption, power), h("p.muted", {}, help));
  const panel = card("Drive", [h("div.drive", {}, stick.element, side), fault], serviceLink(drive));

  const wanted = () => inputs.map((input) => input.read()).find(isMoving) ?? REST;

  function steer() {
    const direction = pilot.inControl ? wanted() : REST;
    stick.show(direction);
    if (isMoving(direction)) pilot.steer(direction, power.valueAsNumber / 100);
    else pilot.stop();
  }

  function touched() {
    if (isMoving(keys.read()) || isMoving(stick.read())) {
      setText(fault, "");
      pilot.takeControl();
    }
    steer();
  }

  function letGo() {
    for (const input of inputs) input.letGo();
    steer();
  }

  function report(/** @type {string} */ trouble) {
    setText(fault, trouble);
    setText(control, pilot.inControl ? "Hand back" : "Take control");
    control.classList.toggle("primary", !pilot.inControl);
    panel.classList.toggle("in-control", pilot.inControl);
    if (pilot.inControl && !trouble) steer();
    else letGo();
  }

  function toggleControl() {
    if (pilot.inControl) pilot.handBack();
    else pilot.takeControl();
  }

  every(REPEAT_MS, signal, steer);
  // An emergency stop ends the lease. A brief one may show only as a second "not engaged" event.
  let wasEngaged = /** @type {boolean | null} */ (null);
  follow("estop", signal, (/** @type {StopState} */ { engaged }) => {
    if (engaged || wasEngaged === false) pilot.handBack();
    else if (wasEngaged) letGo();
    wasEngaged = engaged;
  });
  // The lease stays while the user looks elsewhere, so that nothing else starts to drive.
  addEventListener("blur", letGo, { signal });
  addEventListener("contextmenu", (event) => targetOf(event, ".joystick") || letGo(), { signal });
  document.addEventListener("visibilitychange", letGo, { signal });
  addEventListener("keydown", (event) => event.key === "Escape" && pilot.handBack(), { signal });
  addEventListener("pagehide", () => pilot.handBack(), { signal });
  signal.addEventListener("abort", () => pilot.handBack());
  return panel;
}
