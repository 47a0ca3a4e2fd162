// One form for the writable fields. Each follows the live state until the user edits it, and those
// edited are applied together.

import { arrange, card, h, setText, throttle } from "../dom.js";
import { follow, node } from "../node.js";
import {
  childPointer,
  childSchema,
  isContainer,
  isNullable,
  pointerKeys,
  typeOf,
  valueAt,
} from "../values.js";
import { editor } from "./fields.js";
import { messageForm } from "./form.js";

const MOST_FIELDS = 60;

/** @type {(service: Service, signal: AbortSignal) => Element} */
export function settingsPanel(service, signal) {
  const list = h("div.stack");
  const fault = h("p.fault", { role: "alert" });
  let settings = /** @type {Setting[]} */ ([]);

  function show(/** @type {unknown} */ state) {
    const known = new Map(settings.map((each) => [each.pointer, each]));
    settings = [];
    for (const [pointer, schema] of writableFields(service.schema, state, "")) {
      if (settings.push(known.get(pointer) ?? new Setting(pointer, schema)) === MOST_FIELDS) break;
    }
    for (const each of settings) each.follow(state);
    const elements = settings.map((each) => each.editor.element);
    arrange(list, elements);
    panel.hidden = !settings.length;
  }

  const fields = {
    element: h("div", {}, list, fault),
    read() {
      const edited = settings.filter((each) => each.edited);
      if (!edited.length) throw new Error("Change a value first.");
      return { operations: edited.map((each) => each.operation()) };
    },
    /** @type {Editor["showFault"]} */
    showFault(keys, text) {
      const owner = settings.find((each) => each.keys.every((key, i) => key === keys[i]));
      if (owner) owner.editor.showFault(keys.slice(owner.keys.length), text);
      else setText(fault, text);
    },
  };

  async function send(/** @type {{operations: {path: string}[]}} */ body) {
    await node.call(service.name, "Patch", body);
    for (const { path } of body.operations)
      settings.find((each) => each.pointer === path)?.mark(false);
    return null;
  }

  const panel = card("Settings", messageForm(service, "Patch", fields, { label: "Apply", send }));
  panel.hidden = true;
  follow(service.name, signal, throttle(show, 250));
  return panel;
}

/** One writable field. It follows the state, unless it has an edit that is not applied yet. */
class Setting {
  #shown = /** @type {unknown} */ (undefined);
  #empty; // what a field left empty stands for
  edited = false;

  constructor(/** @type {string} */ pointer, /** @type {Schema} */ schema) {
    this.pointer = pointer;
    this.keys = pointerKeys(pointer);
    this.#empty = typeOf(schema) === "string" && !isNullable(schema) ? "" : null;
    this.editor = editor(pointer.slice(1), { ...schema, default: undefined });
    this.editor.element.addEventListener("input", () => this.mark(true));
  }

  follow(/** @type {unknown} */ state) {
    const value = valueAt(state, this.pointer);
    if (this.edited || value === this.#shown) return;
    this.#shown = value;
    this.editor.write(value);
  }

  operation() {
    return { op: "replace", path: this.pointer, value: this.editor.read() ?? this.#empty };
  }

  mark(/** @type {boolean} */ edited) {
    this.edited = edited;
    this.editor.element.classList.toggle("edited", edited);
  }
}

/** Each writable place in a state, also inside collections.
 * @type {(schema: Schema, value: unknown, pointer: string) => Generator<[string, Schema]>} */
function* writableFields(schema, value, pointer) {
  if (schema["x-writable"]) yield [pointer, schema];
  else if (isContainer(value) && holdsWritable(schema)) {
    for (const key of Object.keys(schema.properties ?? value)) {
      yield* writableFields(childSchema(schema, key), value[key], childPointer(pointer, key));
    }
  }
}

/** @type {(schema?: Schema | boolean) => boolean} */
function holdsWritable(schema) {
  if (typeof schema !== "object") return false;
  const { properties = {}, items, additionalProperties } = schema;
  const children = [...Object.values(properties), items, additionalProperties];
  return schema["x-writable"] || children.some(holdsWritable);
}
