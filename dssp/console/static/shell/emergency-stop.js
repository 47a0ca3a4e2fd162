// The emergency stop's button, and a banner while it is engaged or waits for a trigger.

import { h, icon, setText } from "../dom.js";
import { follow, node, request } from "../node.js";

export function emergencyStop(banners, signal) {
  const label = h("span", {}, "Emergency stop");
  const button = h("button.estop", { type: "button", onclick: engage }, icon("stop"), label);
  const reason = h("span");
  const engaged = h(
    "div.banner.bad",
    {},
    h("span", {}, h("strong", {}, "Emergency stop engaged. "), reason),
    h("button", { type: "button", onclick: release }, "Release"),
  );
  const awaited = h("span");
  const waiting = h(
    "div.banner.warn",
    {},
    h("span", {}, h("strong", {}, "Waiting for an emergency stop trigger. "), awaited),
  );
  const failure = h("div.banner.bad");

  // Releasing is another button in another place, so that a second press can never undo the first.
  async function engage() {
    const body = { reason: "pressed in the console" };
    try {
      // Both ways at once: the socket is the faster, but may be down without our knowing yet.
      await Promise.any([
        node.call("estop", "Engage", body),
        request("POST", "/estop:Engage", body),
      ]);
      failure.remove();
    } catch ({ errors }) {
      fail(`The emergency stop was NOT confirmed. ${errors[1].message}`);
    }
  }

  function release() {
    node.call("estop", "Release").catch((error) => fail(`Not released. ${error.message}`));
  }

  function fail(text) {
    setText(failure, text);
    banners.append(failure);
  }

  follow("estop", signal, (state) => {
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
