// Steps through a long list, a page at a time.

import { h, setText } from "../dom.js";

/** `window(length)` gives the indices to show. `onTurn` is called when the user has moved.
 * @type {(label: string, size: number, onTurn: () => void)
 *   => {element: HTMLElement, window(length: number): number[]}} */
export function pager(label, size, onTurn) {
  let wanted = 0; // Infinity stays at the end of a list that grows
  let start = 0;

  function turnTo(/** @type {number} */ index) {
    wanted = Math.max(index, 0);
    onTurn();
  }

  /** @type {(text: string, target: () => number) => HTMLElement} */
  const button = (text, target) =>
    h("button.quiet.small", { type: "button", onclick: () => turnTo(target()) }, text);
  const back = [button("First", () => 0), button("Previous", () => start - size)];
  const on = [button("Next", () => start + size), button("Last", () => Infinity)];
  const onchange = () => turnTo(Math.floor(Number(index.value)) || 0);
  const goTo = { inputmode: "numeric", placeholder: "Go to", "aria-label": "Go to index" };
  const index = h("input", { ...goTo, onchange });
  const place = h("span.muted.number");
  const group = { role: "group", "aria-label": `Pages of ${label}` };

  return {
    element: h("li.pager", {}, h("div.row", group, back, on, index, place)),
    window(length) {
      start = Math.max(Math.min(wanted, length - size), 0);
      const end = Math.min(start + size, length);
      setText(place, `${start} to ${end - 1}`);
      return Array.from({ length: end - start }, (_, offset) => start + offset);
    },
  };
}
