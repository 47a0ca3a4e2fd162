// Signing in and out. The token is sent once, in exchange for a cookie that scripts cannot read.

import { h, setText } from "../dom.js";
import { request } from "../node.js";
import { messageOf } from "../text.js";

export function signInPage() {
  const password = { type: "password", autocomplete: "current-password" };
  const token = h("input", { id: "token", ...password, required: true });
  const fault = h("p.fault", { role: "alert" });

  async function onsubmit(/** @type {Event} */ event) {
    event.preventDefault();
    try {
      await request("POST", "/:session", { token: token.value.trim() });
      location.reload();
    } catch (error) {
      setText(fault, messageOf(error));
      token.select();
    }
  }

  const sentence = ["Its operator makes one with ", h("code", {}, "dssp token"), "."];
  const help = h("p.muted", {}, "This node needs a token. ", sentence);
  const field = h("div.field", {}, h("label", { for: "token" }, "Token"), token, fault);
  const button = h("button.primary", {}, "Sign in");
  return h("form.card.sign-in", { onsubmit }, h("h1", {}, "Sign in"), help, field, button);
}

export function signedInAs(/** @type {string} */ name) {
  const onclick = () => request("DELETE", "/:session").finally(() => location.reload());
  const button = h("button.small", { type: "button", onclick }, "Sign out");
  return h("div.session.row.apart", {}, h("span.muted", {}, `Signed in as ${name}`), button);
}
