// Reading JSON states and their schemas.

/** @returns {value is Record<string, unknown>} */
export const isContainer = (/** @type {unknown} */ value) =>
  typeof value === "object" && value !== null;

/** JSON spells the non-finite floats as strings. Anything that is not a number gives NaN. */
export function toNumber(/** @type {unknown} */ value) {
  if (typeof value === "number") return value;
  return value === "Infinity" || value === "-Infinity" ? Number(value) : NaN;
}

/** @type {(pointer: string, key: string) => string} */
export const childPointer = (pointer, key) =>
  `${pointer}/${key.replaceAll("~", "~0").replaceAll("/", "~1")}`;

export function pointerKeys(/** @type {string} */ pointer) {
  const escaped = pointer.split("/").slice(1);
  return escaped.map((key) => key.replaceAll("~1", "/").replaceAll("~0", "~"));
}

/** @type {(value: unknown, key: string) => unknown} */
export const member = (value, key) =>
  isContainer(value) && Object.hasOwn(value, key) ? value[key] : undefined;

/** @type {(value: unknown, pointer: string) => unknown} */
export const valueAt = (value, pointer) => pointerKeys(pointer).reduce(member, value);

/** A schema's own type: the node lists it first, before "null" and the spellings of NaN. */
export const typeOf = (/** @type {Schema} */ schema) => [schema.type].flat()[0];

export const isNullable = (/** @type {Schema} */ schema) => [schema.type].flat().includes("null");

/** The schema of a field or an entry, or {}. An entry has the unit of its collection.
 * @type {(schema: Schema, key: string) => Schema} */
export function childSchema(schema, key) {
  const entry = schema.items ?? schema.additionalProperties;
  if (!isContainer(entry)) return member(schema.properties, key) ?? {};
  return { "x-unit": schema["x-unit"], ...entry };
}

/** The unit of a schema, or of the field at `pointer` inside it. */
export const unitOf = (/** @type {Schema} */ schema, pointer = "") =>
  pointerKeys(pointer).reduce(childSchema, schema)["x-unit"] ?? "";
