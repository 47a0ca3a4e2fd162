// A form that sends one message, shows its reply or its fault, and can be copied as code.

import { Fault } from "../client.js";
import { h, setText } from "../dom.js";
import { node } from "../node.js";
import { messageOf, shorten } from "../text.js";
import { pointerKeys } from "../values.js";
import { clearFaults, Unreadable } from "./fields.js";
import { SNIPPETS } from "./snippets.js";

const MOST_CHARACTERS = 20000;

/**
 * `fields` edits the message's body. `send` replaces the plain call, and gives the reply.
 * @type {<T extends object>(service: Service, message: string, fields: Omit<Editor<T>, "write">,
 *   options: {label: string, send?: (body: T) => Promise<unknown>}) => Element}
 */
export function messageForm(service, message, fields, { label, send }) {
  const status = h("span.muted", { role: "status" });
  const output = h("pre", { tabindex: 0, hidden: true });
  let sending = false;

  function show(statusText = "", outputText = "") {
    setText(status, statusText);
    setText(output, outputText);
    output.hidden = !outputText;
  }

  /** Makes an event handler that reads the fields, passes them to `action`, and shows any fault.
   * @type {(action: (body: ReturnType<typeof fields.read>) => unknown) => EventListener} */
  const withBody = (action) => async (event) => {
    event.preventDefault();
    clearFaults(form);
    show("");
    try {
      await action(fields.read());
    } catch (error) {
      show("");
      const path = (error instanceof Fault && error.path) || "";
      if (!(error instanceof Unreadable)) fields.showFault(pointerKeys(path), messageOf(error));
    }
  };

  const onsubmit = withBody(async (body) => {
    show("Sending…");
    if (sending) return;
    sending = true;
    const sent = send?.(body) ?? node.call(service.name, message, body);
    const reply = await sent.finally(() => (sending = false));
    show("Done", reply === null ? "" : shorten(JSON.stringify(reply, null, 2), MOST_CHARACTERS));
  });

  const copyButtons = Object.entries(SNIPPETS).map(([language, write]) => {
    const onclick = withBody(async (body) => {
      show("", write(service, message, body));
      setText(status, (await copy(output)) ? "Copied" : "Selected: copy it now");
    });
    return h("button.quiet.small", { type: "button", onclick }, `Copy as ${language}`);
  });

  const buttons = h("div.row", {}, h("button.primary", {}, label), copyButtons, status);
  const form = h("form.stack", { onsubmit }, fields.element, buttons, output);
  return form;
}

// The clipboard API exists only on HTTPS and localhost, and a robot is often neither.
async function copy(/** @type {Element} */ element) {
  try {
    await navigator.clipboard.writeText(element.textContent);
    return true;
  } catch {
    getSelection()?.selectAllChildren(element);
    return document.execCommand("copy");
  }
}
