// A form for each message of a service.

import { card, h, icon } from "../dom.js";
import { pathOf } from "../node.js";
import { group } from "./fields.js";
import { messageForm } from "./form.js";

const OF_EVERY_ACTUATOR = ["Halt", "TakeLease", "ReleaseLease"];

export function messagesPanel(/** @type {Service} */ service) {
  const generic = h("details.generic", {}, h("summary", {}, icon("chevron"), "Generic messages"));
  const panel = card("Messages", generic);
  for (const [name, message] of Object.entries(service.schema.messages)) {
    const form = folded(service, name, message);
    if (message.kind === "generic" || OF_EVERY_ACTUATOR.includes(name)) generic.append(form);
    else generic.before(form);
  }
  return panel;
}

/** The form is made when it is first opened.
 * @type {(service: Service, name: string, message: Message) => Element} */
function folded(service, name, message) {
  const title = [icon("chevron"), h("strong", {}, name), h("span.verb", {}, message.verb)];
  const details = h("details", { "data-message": name }, h("summary", {}, title));
  const addForm = () => details.append(opened(service, name, message));
  details.addEventListener("toggle", addForm, { once: true });
  return details;
}

/** @type {(service: Service, name: string, message: Message) => Element} */
function opened(service, name, message) {
  // A picture or a CSV file is for the browser to show or save.
  async function openInTab(/** @type {Record<string, unknown>} */ body) {
    const query = new URLSearchParams();
    for (const [key, value] of Object.entries(body)) {
      if (value === undefined || value === null) continue;
      query.set(key, typeof value === "string" ? value : JSON.stringify(value));
    }
    open(`${pathOf(service.name)}:${name}?${query}`, "_blank", "noopener");
    return null;
  }
  const label = name === "Drop" ? `Drop ${service.name}` : "Send";
  const options = message.media ? { label: "Open", send: openInTab } : { label };
  const form = messageForm(service, name, group("", message.request), options);
  const lapses =
    message.kind === "command" && "It lapses after command_timeout unless it is sent again.";
  const about = [message.description, lapses].filter(Boolean).join(" ");
  return h("div.stack", {}, about && h("p.muted", {}, about), form);
}
