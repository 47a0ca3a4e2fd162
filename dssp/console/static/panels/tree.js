// A state as a live tree. Only rows that are open and have changed cost anything.

import { NdArray } from "../binary/ndarray.js";
import { arrange, card, h, icon, iconButton, setText, throttle } from "../dom.js";
import { follow } from "../node.js";
import { arrayFigure } from "../pictures/array.js";
import { count, formatNumber, MOST_CELLS, preview, shorten, typeOfArray } from "../text.js";
import {
  childPointer,
  childSchema,
  exactMember,
  isContainer,
  isList,
  keysOf,
  lengthOf,
  toNumber,
  typeOf,
  unitOf,
} from "../values.js";
import { pager } from "./pager.js";

const PAGE = 50;
const MOST_CHARACTERS = 2000;
const MOST_OPEN_AT_FIRST = 12;

/**
 * @typedef {{key: string, pointer: string, schema: Schema, depth: number, plot: Plot,
 *   inArray?: boolean}} Place
 * @typedef {(pointer: string) => void} Plot Opens a plot of a number.
 * @typedef {{elements: HTMLElement[], show(value: unknown): void}} View
 */

/** @type {(service: Service, plot: Plot, signal: AbortSignal) => Element} */
export function treePanel({ name, schema }, plot, signal) {
  const root = branch({ key: "", pointer: "", schema, depth: 0, plot });
  const revision = h("span.muted.number");
  /** @type {OnChange<Record<string, unknown>>} */
  const show = throttle((state, event) => {
    root.show(state);
    setText(revision, `revision ${event.revision}`);
  });
  follow(name, signal, show);
  root.element.classList.add("tree");
  return card("State", root.element, revision);
}

/** The entries of a container, a page at a time. A list's rows stay when its entries shift. */
function branch(/** @type {Place} */ { pointer, schema, depth, plot }) {
  const element = h("ul");
  const button = h("button.quiet.small", { type: "button", onclick: showMore });
  const more = h("li", {}, button);
  let rows = /** @type {Map<string, ReturnType<typeof row>>} */ (new Map());
  let pages = /** @type {ReturnType<typeof pager> | null} */ (null);
  let limit = PAGE;
  let shown = {};

  function showMore() {
    limit *= 4;
    show(shown);
  }

  function rowFor(/** @type {string} */ key) {
    const child = { pointer: childPointer(pointer, key), schema: childSchema(schema, key) };
    return row({ ...child, key, depth: depth + 1, plot, inArray: shown instanceof NdArray });
  }

  function rowsAt(/** @type {string[]} */ keys) {
    rows = new Map(keys.map((key) => [key, rows.get(key) ?? rowFor(key)]));
    for (const [key, entry] of rows) entry.show(exactMember(shown, key));
    return [...rows.values()].map((entry) => entry.element);
  }

  function show(/** @type {object} */ value) {
    shown = value;
    if (isList(value) && value.length > PAGE) {
      pages ??= pager(pointer, PAGE, () => show(shown));
      arrange(element, [pages.element, ...rowsAt(pages.window(value.length).map(String))]);
      return;
    }
    const keys = [...keysOf(value)];
    const elements = rowsAt(keys.slice(0, limit));
    setText(button, `Show more (${keys.length - limit} left)`);
    arrange(element, keys.length > limit ? [...elements, more] : elements);
  }

  return { element, show };
}

/** @type {(place: Place) => {element: Element, show(value: unknown): void}} */
function row(place) {
  const element = h("li", { "data-path": place.pointer });
  let view = /** @type {View | null} */ (null);
  let kind = "";
  let shown = /** @type {unknown} */ (undefined);
  function show(/** @type {unknown} */ value) {
    if (view && value === shown) return;
    shown = value;
    if (!view || kind !== kindOf(value, place)) {
      kind = kindOf(value, place);
      view = kind === "fold" ? fold(place) : leaf(place, kind);
      element.replaceChildren(...view.elements);
    }
    view.show(value);
  }
  return { element, show };
}

/** @type {(value: unknown, place: Place) => string} */
function kindOf(value, { schema, inArray }) {
  if (value instanceof NdArray) return "fold";
  if (isContainer(value)) return lengthOf(value) ? "fold" : "empty";
  if (inArray) return typeof value === "boolean" ? "boolean" : "number";
  if (value === null || value === "") return "empty";
  return typeOf(schema) === "number" ? "number" : typeof value;
}

/** @type {(place: Place) => View} */
function fold(place) {
  const summary = h("span.preview");
  const label = [icon("chevron"), h("span.key", { title: place.schema.description }, place.key)];
  const button = h("button.line", { type: "button", onclick: toggle }, label, summary);
  const children = branch(place);
  const holder = h("div");
  let figure = /** @type {ReturnType<typeof arrayFigure> | null} */ (null);
  let open = /** @type {boolean | null} */ (null);
  let shown = {};

  function toggle() {
    open = !open;
    show(shown);
  }

  function show(/** @type {object} */ value) {
    shown = value;
    const isArray = value instanceof NdArray;
    open ??= !isArray && lengthOf(value) <= MOST_OPEN_AT_FIRST && startsOpen(place);
    button.ariaExpanded = String(open);
    children.element.hidden = !open;
    if (open) children.show(value);
    const drawn = hasFigure(value, place);
    holder.hidden = !drawn;
    if (drawn) {
      figure ??= arrayFigure(place.pointer, unitOf(place.schema));
      arrange(holder, [figure.element]);
      figure.show(value);
    }
    const items = Array.isArray(value) && count(value.length, "item");
    const type = isArray && !place.inArray && typeOfArray(value);
    const values = !open && !(isArray && drawn) && preview(value, 60);
    setText(summary, [items, type, values].filter(Boolean).join(" "));
  }

  return { elements: [button, holder, children.element], show };
}

/** An array gets a figure, as does a long list or table of numbers. The rows of either do not.
 * @type {(value: object, place: Place) => value is NdArray | unknown[]} */
function hasFigure(value, { key, schema, inArray }) {
  if (value instanceof NdArray) return !inArray && value.data.length > MOST_CELLS;
  if (!Array.isArray(value) || value.length <= PAGE || /^\d+$/.test(key)) return false;
  const [first] = value;
  const isTable = Array.isArray(first) && value.every((row) => row?.length === first.length);
  const cell = isTable ? schema.items?.items : schema.items;
  return ["number", "integer"].includes(typeOf(cell ?? {}) ?? "");
}

// Details and what is only configuration, such as a mounting pose, start folded.
function startsOpen(/** @type {Place} */ { schema, depth }) {
  if (!schema.properties) return depth <= 2;
  return depth === 1 && Object.values(schema.properties).some((field) => field["x-live"]);
}

/** @type {(place: Place, kind: string) => View} */
function leaf({ key, pointer, schema, plot }, kind) {
  const label = h("span.key", { title: schema.description }, key);
  const text = h(`span.value.${kind}`);
  const unit = h("span.unit", {}, kind === "number" ? unitOf(schema) : "");
  const button = kind === "number" && iconButton("plot", `Plot ${pointer}`, () => plot(pointer));
  function describe(/** @type {unknown} */ value) {
    if (typeof value === "bigint") return String(value);
    if (kind === "number") return formatNumber(toNumber(value));
    if (typeof value !== "string" || !value) return JSON.stringify(value);
    if (schema.contentEncoding !== "base64") return shorten(value, MOST_CHARACTERS);
    return count(Math.floor((value.replace(/=+$/, "").length * 3) / 4), "byte");
  }
  const line = h("div.line", {}, label, text, unit, button);
  return { elements: [line], show: (value) => setText(text, describe(value)) };
}
