// An editor for any value, made from its schema. The node does the validating; an editor only
// turns text into JSON, and shows a fault beside the field that it names.

import { NdArray } from "../binary/ndarray.js";
import { h, iconButton, setText, uniqueId } from "../dom.js";
import { count, messageOf, preview, typeOfArray } from "../text.js";
import { childSchema, isNullable, member, typeOf, unitOf } from "../values.js";
import { obstacleIn, wouldRound } from "./editable.js";

const WOULD_ROUND = "A browser would round this number. Use the command line.";

/** Thrown by `read` once the fault is shown at its field. */
export class Unreadable extends Error {}

/** @typedef {{input: HTMLElement, read(): unknown, write(value: unknown): void}} Control */

/** @type {(label: string, schema: Schema) => Editor} */
export function editor(label, schema) {
  const type = schema.enum || isNullable(schema) ? null : typeOf(schema);
  if (type === "object" && schema.properties) return group(label, schema);
  if (type === "array" && schema.prefixItems?.length) return tuple(label, schema);
  if (type === "array" && schema.items?.properties) return list(label, schema.items);
  return field(label, schema, controlFor(schema));
}

/** @type {(schema: Schema) => Control} */
function controlFor(schema) {
  const type = typeOf(schema);
  if (schema.enum) return choice(schema.enum, schema);
  if (type === "boolean")
    return isNullable(schema) ? choice([true, false], schema) : checkbox(schema);
  if (type === "number" || type === "integer") return number(schema);
  return type === "string" ? text(schema) : json(schema);
}

export function clearFaults(/** @type {Element} */ element) {
  for (const fault of element.querySelectorAll(".fault")) setText(fault, "");
  for (const input of element.querySelectorAll("[aria-invalid]")) input.ariaInvalid = null;
}

/** @type {(label: string, schema: Schema, control: Control) => Editor} */
function field(label, schema, { input, read, write }) {
  input.id = uniqueId();
  const fault = h("p.fault", { id: `${input.id}-fault`, role: "alert" });
  input.setAttribute("aria-describedby", fault.id);
  const hint = h("span.muted", {}, hintOf(schema));
  const caption = h("div.row.apart", {}, h("label", { for: input.id }, label), hint);
  const help = schema.description && h("p.muted", {}, schema.description);

  /** @type {Editor["showFault"]} */
  function showFault(_keys, text) {
    setText(fault, text);
    input.ariaInvalid = "true";
    input.focus();
  }

  return {
    element: h("div.field", {}, caption, input, help, fault),
    write,
    showFault,
    read() {
      try {
        return read();
      } catch (error) {
        showFault([], messageOf(error));
        throw new Unreadable();
      }
    },
  };
}

function hintOf(/** @type {Schema} */ schema) {
  // Limits this large only keep a number finite, and tell the reader nothing.
  const shown = (limit = Infinity) => Math.abs(limit) < 1e9 && String(limit);
  const [low, high, above] = [schema.minimum, schema.maximum, schema.exclusiveMinimum].map(shown);
  const bounds = [low && `≥ ${low}`, above && `> ${above}`, high && `≤ ${high}`];
  const range = low && high ? [`${low} to ${high}`] : bounds;
  const shape = schema["x-shape"]?.map((length) => length ?? "any").join(" × ");
  const array = [schema["x-dtype"], shape].filter(Boolean).join(", ");
  return [array, ...range, unitOf(schema), !typeOf(schema) && "JSON"].filter(Boolean).join(" ");
}

/** @type {(values: unknown[], schema: Schema) => Control} */
function choice(values, schema) {
  const options = [...new Set(isNullable(schema) ? [null, ...values] : values)];
  const input = h("select");
  for (const value of options) input.append(h("option", {}, String(value ?? "(none)")));
  function write(/** @type {unknown} */ value) {
    input.selectedIndex = Math.max(0, options.indexOf(value));
  }
  write(schema.default);
  return { input, write, read: () => options[input.selectedIndex] };
}

/** @type {(schema: Schema) => Control} */
function checkbox(schema) {
  const input = h("input", { type: "checkbox", checked: schema.default === true });
  return { input, read: () => input.checked, write: (value) => (input.checked = Boolean(value)) };
}

/** A control that is typed into. Unless it has a placeholder already, it shows the default as one.
 * @type {(input: HTMLInputElement | HTMLTextAreaElement, schema: Schema,
 *   parse: (text: string) => unknown, format?: (value: unknown) => string) => Control} */
function textControl(input, schema, parse, format = String) {
  const textOf = (/** @type {unknown} */ value) =>
    value === undefined || value === null ? "" : format(value);
  input.autocomplete = input.autocapitalize = "off";
  input.spellcheck = false;
  if (!obstacleIn(schema.default)) input.placeholder ||= textOf(schema.default);
  return {
    input,
    read: () => (input.value === "" ? undefined : parse(input.value)),
    write: (value) => (input.value = textOf(value)),
  };
}

function number(/** @type {Schema} */ schema) {
  return textControl(h("input"), schema, (typed) => {
    const text = typed.trim();
    if (/^(NaN|-?Infinity)$/.test(text)) return text;
    if (!text || !Number.isFinite(Number(text))) throw new Error("Enter a number, such as 0.5.");
    if (typeOf(schema) === "integer" && wouldRound(Number(text))) throw new Error(WOULD_ROUND);
    return Number(text);
  });
}

function text(/** @type {Schema} */ schema) {
  const type = schema.writeOnly ? "password" : "text";
  const placeholder = schema.format === "date-time" && "2030-01-31T12:00:00Z";
  return textControl(h("input", { type, placeholder }), schema, String);
}

function json(/** @type {Schema} */ schema) {
  const dtype = schema["x-dtype"];
  function parse(/** @type {string} */ text) {
    const value = parseJson(text);
    if (dtype?.endsWith("int64") && [value].flat(32).some(wouldRound)) throw new Error(WOULD_ROUND);
    return value;
  }
  /** @type {(value: unknown) => string} */
  const format = dtype ? asTable : (value) => JSON.stringify(value, null, 2);
  return textControl(h("textarea", { rows: 2 }), schema, parse, format);
}

function parseJson(/** @type {string} */ text) {
  try {
    return JSON.parse(text);
  } catch (error) {
    throw new Error(`Not JSON (text needs its quotes): ${messageOf(error)}`);
  }
}

/** An array as JSON, with a line for each row. */
const asTable = (/** @type {unknown} */ array) =>
  JSON.stringify(array).replaceAll(",", ", ").replaceAll("], ", "],\n ");

/** In place of the editor of a value that cannot be edited: says what it is, and why.
 * @type {(label: string, schema: Schema) => Editor} */
export function summary(label, schema) {
  const input = h("input", { disabled: true });
  function write(/** @type {unknown} */ value) {
    const items = Array.isArray(value) && count(value.length, "item");
    const what = value instanceof NdArray ? typeOfArray(value) : items || preview(value, 24);
    input.value = `${what}. ${obstacleIn(value)}`;
  }
  const { description } = schema;
  return field(label, { description, type: "string" }, { input, write, read: () => undefined });
}

/** @type {(label: string, children: Child, childAt: (key: string) => Editor | undefined)
 *   => Pick<Editor, "element" | "showFault">} */
function container(label, children, childAt) {
  const fault = h("p.fault", { role: "alert" });
  return {
    element: h("fieldset", {}, label && h("legend", {}, label), children, fault),
    showFault([key, ...rest], text) {
      const child = childAt(key);
      if (child) child.showFault(rest, text);
      else setText(fault, text);
    },
  };
}

/** The fields of a struct. With no label it has no frame.
 * @type {(label: string, schema: Schema) => Editor<Record<string, unknown>>} */
export function group(label, schema) {
  const properties = Object.entries(schema.properties ?? {});
  const fields = new Map(properties.map(([key, child]) => [key, editor(key, child)]));
  const elements = [...fields.values()].map((child) => child.element);
  return {
    ...container(label, elements, (key) => fields.get(key)),
    read: () => Object.fromEntries([...fields].map(([key, child]) => [key, child.read()])),
    write(value) {
      for (const [key, child] of fields) child.write(member(value, key));
    },
  };
}

/** A fixed tuple, with a field for each place. A place left empty takes its default.
 * @type {(label: string, schema: Schema) => Editor} */
function tuple(label, schema) {
  const schemas = (schema.prefixItems ?? []).map((_, index) => ({
    ...childSchema(schema, String(index)),
    default: member(schema.default, String(index)),
  }));
  const parts = schemas.map((part, index) => editor(`${label}/${index}`, part));
  const help = schema.description && h("p.muted", {}, schema.description);
  const row = h("div.tuple", {}, ...parts.map((part) => part.element));
  return {
    ...container(label, [row, help], (index) => parts[Number(index)]),
    read() {
      const values = parts.map((part) => part.read());
      if (values.every((value) => value === undefined)) return undefined;
      return values.map((value, i) =>
        value === undefined ? (schemas[i].default ?? emptyOf(schemas[i])) : value,
      );
    },
    write(value) {
      for (const [index, part] of parts.entries()) part.write(member(value, String(index)));
    },
  };
}

/** What a field left empty stands for, where it has no default. */
export const emptyOf = (/** @type {Schema} */ schema) =>
  typeOf(schema) === "string" && !isNullable(schema) ? "" : null;

/** @type {(label: string, itemSchema: Schema) => Editor} */
function list(label, itemSchema) {
  let items = /** @type {Editor[]} */ ([]);
  const rows = h("div.stack");

  function add() {
    const item = group("", itemSchema);
    const remove = iconButton("close", `Remove from ${label}`, () => {
      items = items.filter((other) => other !== item);
      row.remove();
      edited();
    });
    const row = rows.appendChild(h("div.item", {}, item.element, remove));
    items.push(item);
    return item;
  }

  const edited = () => rows.dispatchEvent(new Event("input", { bubbles: true }));
  const onclick = () => {
    const first = add().element.querySelector("input, select, textarea");
    if (first instanceof HTMLElement) first.focus();
    edited();
  };
  const button = h("button.small", { type: "button", onclick }, `Add to ${label}`);
  return {
    ...container(label, [rows, button], (index) => items[Number(index)]),
    read: () => items.map((item) => item.read()),
    write(value) {
      const values = Array.isArray(value) ? value : [];
      for (const item of items.splice(values.length)) item.element.parentElement?.remove();
      for (const [index, each] of values.entries()) (items[index] ?? add()).write(each);
    },
  };
}
