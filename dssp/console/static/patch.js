// Applies an event's patch to a state.

import { NdArray } from "./binary/ndarray.js";

/**
 * @typedef {{op: "add" | "replace" | "remove", path: string, value?: unknown, digits?: string}
 *   | {op: "cells", path: string, index: NdArray, values: NdArray}
 *   | {op: "rows", path: string, start: number, removed: number, rows: NdArray}} Operation
 */

/**
 * Returns a patched copy of `state`. Each container is copied at most once. An array that changes
 * is a new object too, but its cells are written in place.
 * @type {(state: unknown, patch?: Operation[]) => unknown}
 */
export function applyPatch(state, patch) {
  const root = { state };
  const copies = new Set();
  for (const step of patch ?? []) {
    const escaped = `state${step.path}`.split("/");
    const keys = escaped.map((key) => key.replaceAll("~1", "/").replaceAll("~0", "~"));
    let parent = /** @type {Record<string, any>} */ (root);
    let depth = 0;
    for (; depth < keys.length - 1 && !(parent[keys[depth]] instanceof NdArray); depth++) {
      let child = parent[keys[depth]];
      if (!copies.has(child)) {
        child = Array.isArray(child) ? [...child] : { ...child };
        copies.add(child);
        put(parent, keys[depth], child);
      }
      parent = child;
    }
    const [key, ...inside] = keys.slice(depth);
    if (inside.length || step.op === "cells" || step.op === "rows") {
      const { dtype, shape, data } = edited(parent[key], inside, step);
      put(parent, key, new NdArray(dtype, shape, data));
    } else if (Array.isArray(parent)) {
      const index = key === "-" ? parent.length : Number(key);
      if (step.op === "remove") parent.splice(index, 1);
      else parent.splice(index, step.op === "add" ? 0 : 1, step.value);
    } else if (step.op === "remove") delete parent[key];
    else put(parent, key, step.value);
  }
  return root.state;
}

/** `keys` are what is left of the step's path, inside the array.
 * @type {(array: NdArray, keys: string[], step: Operation) => NdArray} */
function edited(array, keys, step) {
  const indices = keys.map((key) => (key === "-" ? array.length : Number(key)));
  if (step.op === "cells") {
    array.part(indices).setCells(step.index, step.values);
    return array;
  }
  if (step.op === "rows") return array.withRows(step.start, step.removed, step.rows);
  const { dtype } = array;
  if (step.op === "remove") return array.withRows(indices[0], 1, new NdArray(dtype, [0]));
  const { shape, data } = NdArray.from(dtype, step.digits ?? step.value);
  const row = new NdArray(dtype, [1, ...shape], data);
  if (step.op === "add") return array.withRows(indices[0], 0, row);
  array.setCells(NdArray.from("uint32", [indices]), row);
  return array;
}

/** Plain assignment would treat the key "__proto__" of a document as the object's prototype.
 * @type {(object: object, key: string, value: unknown) => void} */
export function put(object, key, value) {
  const ordinary = { writable: true, enumerable: true, configurable: true };
  Object.defineProperty(object, key, { value, ...ordinary });
}
