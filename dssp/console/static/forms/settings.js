// One form for the writable fields. Each follows the live state until the user edits it, and those
// edited are applied together.

import { arrange, card, h, setText, throttle } from "../dom.js";
import { follow, node } from "../node.js";
import {
  childPointer,
  childSchema,
  isContainer,
  keysOf,
  member,
  pointerKeys,
  valueAt,
} from "../values.js";
import { obstacleIn } from "./editable.js";
import { editor, emptyOf, summary } from "./fields.js";
import { messageForm } from "./form.js";

const MOST_FIELDS = 60;

/** @typedef {(pointer: string, value: unknown) => boolean} IsEditable */

/** @type {(service: Service, signal: AbortSignal) => Element} */
export function settingsPanel(service, signal) {
  const list = h("div.stack");
  const fault = h("p.fault", { role: "alert" });
  let settings = /** @type {Setting[]} */ ([]);

  function show(/** @type {unknown} */ state) {
    const known = new Map(settings.map((each) => [each.pointer, each]));
    settings = [];
    // An edit that is not applied yet keeps its field, whatever the value has become.
    /** @type {IsEditable} */
    const isEditable = (pointer, value) => known.get(pointer)?.edited || !obstacleIn(value);
    for (const [pointer, schema, editable] of writableFields(
      service.schema,
      state,
      "",
      isEditable,
    )) {
      const kept = known.get(pointer);
      const setting = kept?.editable === editable ? kept : new Setting(pointer, schema, editable);
      if (settings.push(setting) === MOST_FIELDS) break;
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

  /** @param {string} pointer @param {Schema} schema @param {boolean} editable */
  constructor(pointer, schema, editable) {
    this.editable = editable;
    this.pointer = pointer;
    this.keys = pointerKeys(pointer);
    this.#empty = emptyOf(schema);
    this.editor = (editable ? editor : summary)(pointer.slice(1), {
      ...schema,
      default: undefined,
    });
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

/**
 * Each writable place in a state, also inside collections, and whether it can be edited. A struct
 * that cannot is given field by field, so that saving one field leaves its large array alone.
 * @type {(schema: Schema, value: unknown, pointer: string, isEditable: IsEditable)
 *   => Generator<[string, Schema, boolean]>}
 */
function* writableFields(schema, value, pointer, isEditable) {
  const isWritable = schema["x-writable"];
  const parts = schema.properties ?? schema.prefixItems;
  if (isWritable && isEditable(pointer, value)) yield [pointer, schema, true];
  else if (isWritable && !parts) yield [pointer, schema, false];
  else if (isContainer(value) && holdsWritable(schema)) {
    for (const key of keysOf(parts ?? value)) {
      const child = { "x-writable": isWritable, ...childSchema(schema, key) };
      yield* writableFields(child, member(value, key), childPointer(pointer, key), isEditable);
    }
  }
}

/** @type {(schema?: Schema | boolean) => boolean} */
function holdsWritable(schema) {
  if (typeof schema !== "object") return false;
  const { properties = {}, prefixItems = [], items, additionalProperties } = schema;
  const children = [...Object.values(properties), ...prefixItems, items, additionalProperties];
  return schema["x-writable"] || children.some(holdsWritable);
}
