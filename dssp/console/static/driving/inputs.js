// The ways to steer. `read()` gives the direction of each, and `letGo()` puts it at rest.

import { h, targetOf } from "../dom.js";

/** @typedef {{read(): Direction, letGo(): void}} Input */

/** @type {Record<string, [forward: number, left: number]>} */
const KEYS = {
  KeyW: [1, 0],
  ArrowUp: [1, 0],
  KeyS: [-1, 0],
  ArrowDown: [-1, 0],
  KeyA: [0, 1],
  ArrowLeft: [0, 1],
  KeyD: [0, -1],
  ArrowRight: [0, -1],
};
const DEAD_ZONE = 0.15;
export const REST = { forward: 0, left: 0 };

/** Keys steer only while `listening()`, and never while the user is typing.
 * @type {(listening: () => boolean, onChange: () => void, signal: AbortSignal) => Input} */
export function keyboard(listening, onChange, signal) {
  const down = /** @type {Set<string>} */ (new Set());

  function press(/** @type {KeyboardEvent} */ event) {
    const typing = targetOf(event, "input, select, textarea");
    // macOS sends no keyup for a key that is released while Command is down.
    if (event.metaKey || event.ctrlKey || event.altKey) down.clear();
    else if (Object.hasOwn(KEYS, event.code) && listening() && !typing) {
      event.preventDefault();
      // A key still held after an interruption must be pressed again.
      if (event.repeat) return;
      down.add(event.code);
    } else return;
    onChange();
  }

  addEventListener("keydown", press, { signal });
  addEventListener("keyup", (event) => down.delete(event.code) && onChange(), { signal });
  const sum = (/** @type {0 | 1} */ axis) =>
    Math.sign([...down].reduce((total, code) => total + KEYS[code][axis], 0));
  return { read: () => ({ forward: sum(0), left: sum(1) }), letGo: () => down.clear() };
}

/** An on-screen joystick for a finger or a mouse. `show` moves its knob, whichever input steers. */
export function joystick(/** @type {() => void} */ onChange) {
  const knob = h("div.knob");
  const label = "Joystick. Hold the arrow keys, or W, A, S and D, to drive";
  const attributes = { tabindex: 0, role: "application", "aria-label": label };
  const element = h("div.joystick", attributes, knob);
  let pointer = /** @type {number | null} */ (null);
  let stick = REST;

  function drag(/** @type {PointerEvent} */ event) {
    if (event.pointerId !== pointer) return;
    const { x, y, width } = element.getBoundingClientRect();
    const reach = width * 0.35;
    const centre = { x: x + width / 2, y: y + width / 2 };
    stick = shaped((centre.y - event.clientY) / reach, (centre.x - event.clientX) / reach);
    onChange();
  }

  function letGo() {
    pointer = null;
    stick = REST;
  }

  element.addEventListener("pointerdown", (event) => {
    if (pointer !== null || event.button !== 0) return;
    pointer = event.pointerId;
    element.setPointerCapture(pointer);
    drag(event);
  });
  element.addEventListener("pointermove", drag);
  for (const type of /** @type {const} */ (["pointerup", "pointercancel", "lostpointercapture"])) {
    element.addEventListener(type, (event) => {
      if (event.pointerId !== pointer) return;
      letGo();
      onChange();
    });
  }
  element.addEventListener("contextmenu", (event) => event.preventDefault());

  function show(/** @type {Direction} */ { forward, left }) {
    const travel = 90 / Math.max(1, Math.hypot(forward, left));
    knob.style.translate = `${-left * travel}% ${-forward * travel}%`;
  }
  return { element, read: () => stick, letGo, show };
}

/** The left stick of any gamepad. It counts only once it has been seen at rest. */
export function gamepad() {
  let centred = false;
  return {
    read() {
      const pads = [...(navigator.getGamepads?.() ?? [])].map((pad) => pad?.axes ?? []);
      const sticks = pads.filter((axes) => axes.length >= 2).map(([x, y]) => shaped(-y, -x));
      const stick = sticks.find(isMoving);
      if (!stick && sticks.length) centred = true;
      return (centred && document.hasFocus() && stick) || REST;
    },
    letGo: () => (centred = false),
  };
}

export const isMoving = (/** @type {Direction} */ { forward, left }) => forward !== 0 || left !== 0;

/** Nothing inside the dead zone, then rising smoothly to 1 at the rim.
 * @type {(forward: number, left: number) => Direction} */
function shaped(forward, left) {
  const distance = Math.hypot(forward, left);
  if (distance <= DEAD_ZONE) return REST;
  const gain = (Math.min(distance, 1) - DEAD_ZONE) / (1 - DEAD_ZONE) / distance;
  return { forward: forward * gain, left: left * gain };
}
