// The emergency stop's button, and a banner while it is engaged or waits for a trigger.

import { h, icon, setText } from "../dom.js";
import { follow, node, request } from "../node.js";
import { messageOf } from "../text.js";

/** @type {(banners: Element, signal: AbortSignal) => Element} */
export function emergencyStop(banners, signal) {
  const label = h("span", {}, "Emergency stop");
  const button = h("button.estop", { type: "button", onclick: engage }, icon("stop"), label);
  const [reason, awaited] = [h("span"), h("span")];
  const releaseButton = h("button", { type: "button", onclick: release }, "Release");
  const engaged = banner("bad", "Emergency stop engaged. ", reason, releaseButton);
  const waiting = banner("warn", "Waiting for an emergency stop trigger. ", awaited);
  const failure = h("div.banner.bad");

  // Releasing is another button in another place, so that a second press can never undo the first.
  function engage() {
    const body = { reason: "pressed in the console" };
    // Both ways at once: the socket is the faster, but may be down without our knowing yet.
    const attempts = [node.call("estop", "Engage", body), request("POST", "/estop:Engage", body)];
    Promise.any(attempts).then(
      () => failure.remove(),
      ({ errors }) => fail("The emergency stop was NOT confirmed.", errors[1]),
    );
  }

  function release() {
    node.call("estop", "Release").catch((error) => fail("Not released.", error));
  }

  /** @type {(text: string, error: unknown) => void} */
  function fail(text, error) {
    setText(failure, `${text} ${messageOf(error)}`);
    banners.append(failure);
  }

  follow("estop", signal, (/** @type {StopState} */ state) => {
    failure.remove();
    setText(reason, state.reason ? `Reason: ${state.reason}` : "");
    button.classList.toggle("engaged", state.engaged);
    if (!state.engaged) engaged.remove();
    else if (!engaged.isConnected) banners.prepend(engaged);
    setText(awaited, `Nothing moves until there is word from ${state.waiting_for.join(", ")}.`);
    if (!state.waiting_for.length) waiting.remove();
    else if (!waiting.isConnected) banners.append(waiting);
  });
  return button;
}

/** @type {(tone: string, title: string, text: Element, button?: Element) => Element} */
const banner = (tone, title, text, button) =>
  h(`div.banner.${tone}`, {}, h("span", {}, h("strong", {}, title), text), button);
