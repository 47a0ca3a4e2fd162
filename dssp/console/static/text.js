// Writing values for people.

import { isContainer } from "./values.js";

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
  if (typeof value === "number") return formatNumber(value);
  if (!isContainer(value)) return shorten(JSON.stringify(value) ?? "", Math.max(room, 12));
  const list = Array.isArray(value);
  let text = "";
  for (const key in value) {
    if (text) text += ", ";
    if (text.length >= room) {
      text += "…";
      break;
    }
    text += list ? "" : `${shorten(key, 40)}: `;
    text += preview(value[key], room - text.length);
  }
  return list ? `[${text}]` : `{${text}}`;
}

/** @type {(number: number, noun: string) => string} */
export const count = (number, noun) => `${number} ${noun}${number === 1 ? "" : "s"}`;

export const messageOf = (/** @type {unknown} */ error) =>
  error instanceof Error ? error.message : String(error);
