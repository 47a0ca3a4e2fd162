// Reading states and their schemas. A state is as in JSON, except that an array is an NdArray.

import { NdArray } from "./binary/ndarray.js";

/** @returns {value is Record<string, unknown>} */
export const isContainer = (/** @type {unknown} */ value) =>
  typeof value === "object" && value !== null;

/** @returns {value is unknown[] | NdArray} */
export const isList = (/** @type {unknown} */ value) =>
  Array.isArray(value) || value instanceof NdArray;

/** How many entries a container has. */
export const lengthOf = (/** @type {object} */ value) =>
  (isList(value) ? value : Object.keys(value)).length;

/** Unlike `Object.keys`, it makes a list's keys only as they are asked for. */
export function* keysOf(/** @type {object} */ value) {
  if (!isList(value)) yield* Object.keys(value);
  else for (let index = 0; index < value.length; index++) yield String(index);
}

/** JSON spells the non-finite floats as strings. Anything that is not a number gives NaN. */
export function toNumber(/** @type {unknown} */ value) {
  if (typeof value === "number") return value;
  return value === "Infinity" || value === "-Infinity" ? Number(value) : NaN;
}

/** The numbers of a list, or of an array with one axis. */
export const numbersOf = (/** @type {unknown[] | NdArray} */ list) =>
  list instanceof NdArray ? Array.from(list.data, Number) : list.map(toNumber);

/** @type {(pointer: string, key: string) => string} */
export const childPointer = (pointer, key) =>
  `${pointer}/${key.replaceAll("~", "~0").replaceAll("/", "~1")}`;

export function pointerKeys(/** @type {string} */ pointer) {
  const escaped = pointer.split("/").slice(1);
  return escaped.map((key) => key.replaceAll("~1", "/").replaceAll("~0", "~"));
}

/** @type {(value: unknown, key: string) => unknown} */
export function member(value, key) {
  if (value instanceof NdArray) return value.at(Number(key));
  return isContainer(value) && Object.hasOwn(value, key) ? value[key] : undefined;
}

/** `member`, except that a cell of a 64-bit array is a bigint, with all its digits.
 * @type {typeof member} */
export function exactMember(value, key) {
  const cell = value instanceof NdArray && value.shape.length === 1 && value.data[Number(key)];
  return typeof cell === "bigint" ? cell : member(value, key);
}

/** @type {(value: unknown, pointer: string) => unknown} */
export const valueAt = (value, pointer) => pointerKeys(pointer).reduce(member, value);

/** A schema's own type: the node lists it first, before "null" and the spellings of NaN. */
export const typeOf = (/** @type {Schema} */ schema) => [schema.type].flat()[0];

export const isNullable = (/** @type {Schema} */ schema) => [schema.type].flat().includes("null");

/** The schema of a field or an entry, or {}. An entry has the unit of its collection.
 * @type {(schema: Schema, key: string) => Schema} */
export function childSchema(schema, key) {
  const entry = schema.prefixItems?.[Number(key)] ?? schema.items ?? schema.additionalProperties;
  if (!isContainer(entry)) return member(schema.properties, key) ?? {};
  return { "x-unit": schema["x-unit"], ...entry };
}

/** The unit of a schema, or of the field at `pointer` inside it. */
export const unitOf = (/** @type {Schema} */ schema, pointer = "") =>
  pointerKeys(pointer).reduce(childSchema, schema)["x-unit"] ?? "";
