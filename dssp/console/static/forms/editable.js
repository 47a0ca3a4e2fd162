// Which values a form can hold, and send back unharmed.

import { NdArray } from "../binary/ndarray.js";
import { isContainer } from "../values.js";

const MOST_VALUES = 1000;
const TOO_LARGE = "Too large to edit here.";

/** Why a value cannot be edited, or "". It looks at no more of the value than a form could hold. */
export function obstacleIn(/** @type {unknown} */ value) {
  let room = MOST_VALUES;
  const pending = [value];
  for (const each of pending) {
    if (each instanceof NdArray) {
      room -= Math.max(each.data.length, each.length);
      if (room < 0) return TOO_LARGE;
      if (each.dtype.endsWith("int64") && [...each.data].some(wouldRound))
        return "A browser would round these numbers.";
    } else if (isContainer(each)) {
      const entries = Array.isArray(each) ? each : Object.values(each);
      room -= entries.length;
      if (room < 0) return TOO_LARGE;
      pending.push(...entries);
    }
  }
  return "";
}

export const wouldRound = (/** @type {number | bigint} */ integer) =>
  Math.abs(Number(integer)) > Number.MAX_SAFE_INTEGER;
