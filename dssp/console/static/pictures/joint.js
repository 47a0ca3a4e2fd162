// A joint as a slider: the handle is where it is told to be, the bar where it is.

import { h, setText, throttle, uniqueId } from "../dom.js";
import { follow, node } from "../node.js";
import { messageOf } from "../text.js";

/** @typedef {{position: number, target_position: number, min_position: number,
 *   max_position: number, passive: boolean}} Joint */

const degrees = (/** @type {number} */ radians) => `${((radians * 180) / Math.PI).toFixed(1)}°`;

/** @type {Picture} */
export function jointPicture(name, signal) {
  const id = uniqueId();
  const reading = h("span.number");
  const fault = h("p.fault", { role: "alert" });
  const bar = h("div");
  const slider = h("input", { id, type: "range", step: "any", disabled: true });
  let joint = /** @type {Joint | null} */ (null);
  let held = false;

  const move = throttle(async (/** @type {number} */ wanted) => {
    if (!joint) return;
    // A slider rounds its limits, sometimes outward.
    const position = Math.min(Math.max(wanted, joint.min_position), joint.max_position);
    try {
      await node.call(name, "MoveJoint", { position });
      setText(fault, "");
    } catch (error) {
      setText(fault, messageOf(error));
      slider.value = String(joint.target_position);
    }
  });
  slider.addEventListener("input", () => move(slider.valueAsNumber));
  slider.addEventListener("pointerdown", () => (held = true));
  for (const type of ["pointerup", "pointercancel"])
    addEventListener(type, () => (held = false), { signal });

  follow(name, signal, (/** @type {Joint} */ state) => {
    const { position, target_position: target, min_position: min, max_position: max } = state;
    slider.min = String(min);
    slider.max = String(max);
    slider.disabled = state.passive;
    if (state.passive) slider.value = String(position);
    else if (!held && target !== joint?.target_position) slider.value = String(target);
    joint = state;
    slider.ariaValueText = degrees(slider.valueAsNumber);
    bar.style.width = `${(100 * (position - min)) / (max - min)}%`;
    setText(reading, degrees(position));
  });
  const caption = h("div.row.apart", {}, h("label", { for: id }, name), reading);
  return h("div.gauge", {}, caption, h("div.slider", {}, h("div.meter", {}, bar), slider), fault);
}
