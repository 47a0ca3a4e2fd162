// Writing values for people.

import { NdArray } from "./binary/ndarray.js";
import { exactMember, isContainer, isList, keysOf } from "./values.js";

/** An array with more cells is described or drawn, since its first few say little. */
export const MOST_CELLS = 16;

export function formatNumber(/** @type {number} */ number) {
  if (!Number.isFinite(number)) return String(number).replace("Infinity", "∞");
  if (Number.isInteger(number) || String(number).length <= 5) return String(number);
  const size = Math.abs(number);
  if (size < 0.001) return number.toExponential(2);
  return number.toFixed(size < 1 ? 4 : size < 1000 ? 3 : 1);
}

/** @type {(text: string, length: number) => string} */
export const shorten = (text, length) =>
  text.length > length ? `${text.slice(0, length - 1)}…` : text;

/** One line that gives an idea of a value. It looks at no more of the value than it shows. */
export function preview(/** @type {unknown} */ value, room = 80) {
  if (typeof value === "bigint") return String(value);
  if (typeof value === "number") return formatNumber(value);
  if (!isContainer(value)) return shorten(JSON.stringify(value) ?? "", Math.max(room, 12));
  if (value instanceof NdArray && value.shape.length > 1 && value.data.length > MOST_CELLS)
    return `[${typeOfArray(value)}]`;
  const list = isList(value);
  let text = "";
  for (const key of keysOf(value)) {
    if (text) text += ", ";
    if (text.length >= room) {
      text += "…";
      break;
    }
    text += list ? "" : `${shorten(key, 40)}: `;
    text += preview(exactMember(value, key), room - text.length);
  }
  return list ? `[${text}]` : `{${text}}`;
}

/** As in "int8, 480 × 640". */
export const typeOfArray = (/** @type {NdArray} */ { dtype, shape }) =>
  `${dtype}, ${shape.join(" × ")}`;

/** @type {(number: number, noun: string) => string} */
export const count = (number, noun) => `${number} ${noun}${number === 1 ? "" : "s"}`;

export const messageOf = (/** @type {unknown} */ error) =>
  error instanceof Error ? error.message : String(error);
