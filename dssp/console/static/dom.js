// Building and updating elements. Text only ever enters the page as text nodes, never as markup.

const HTML = "http://www.w3.org/1999/xhtml";
const SVG = "http://www.w3.org/2000/svg";

/** `h("a.button.small", {href, onclick}, "label")`. Whatever is null or false is left out. */
export const h = /** @type {Builder<HTMLElementTagNameMap>} */ (builder(HTML));
export const svg = /** @type {Builder<SVGElementTagNameMap>} */ (builder(SVG));

/** @returns {(selector: string, attributes?: object, ...children: Child[]) => Element} */
function builder(/** @type {string} */ namespace) {
  return (selector, attributes, ...children) => {
    const [tag, ...classes] = selector.split(".");
    const element = document.createElementNS(namespace, tag);
    if (classes.length) element.classList.add(...classes);
    for (const [name, value] of Object.entries(attributes ?? {})) {
      if (value === null || value === undefined || value === false) continue;
      if (typeof value === "function") element.addEventListener(name.slice(2), value);
      else element.setAttribute(name, value === true ? "" : value);
    }
    setChildren(element, children);
    return element;
  };
}

/** @type {(child: Child) => (Node | string)[]} */
const flatten = (child) => (Array.isArray(child) ? child.flatMap(flatten) : child ? [child] : []);

/** @type {(element: Element, ...children: Child[]) => void} */
export const setChildren = (element, ...children) => element.replaceChildren(...flatten(children));

/** Leaves equal text alone, so that a selection survives and a screen reader stays quiet.
 * @type {(element: Element, text: string) => void} */
export function setText(element, text) {
  if (element.textContent !== text) element.textContent = text;
}

/** Makes `elements` the children of `parent`, moving only those out of place, so that focus stays.
 * @type {(parent: Element, elements: Element[]) => void} */
export function arrange(parent, elements) {
  const wanted = new Set(elements);
  for (const child of [...parent.children]) if (!wanted.has(child)) child.remove();
  let next = parent.firstElementChild;
  for (const element of elements) {
    if (element === next) next = next.nextElementSibling;
    else parent.insertBefore(element, next);
  }
}

/**
 * Returns a function that fills `element` with what `make` builds from its input, unless the input
 * equals the last one. The signal that `make` gets aborts with `signal`, or at the next rebuild.
 * @type {<Input>(element: Element, make: (input: Input, signal: AbortSignal) => Child,
 *   signal?: AbortSignal) => (input: Input) => void}
 */
export function rebuilder(element, make, signal) {
  let shown = "";
  let content = new AbortController();
  signal?.addEventListener("abort", () => content.abort());
  return (input) => {
    const text = JSON.stringify(input);
    if (text === shown || signal?.aborted) return;
    shown = text;
    content.abort();
    content = new AbortController();
    setChildren(element, make(input, content.signal));
  };
}

/** Wraps `make` so that it builds one element for each object, and then returns that one again.
 * @type {<Args extends [object, ...unknown[]]>(make: (...args: Args) => Element) => typeof make} */
export function cached(make) {
  const made = new WeakMap();
  return (...args) => {
    if (!made.has(args[0])) made.set(args[0], make(...args));
    return made.get(args[0]);
  };
}

/** The nearest element that matches `selector`, at the event's target or around it.
 * @type {(event: Event, selector: string) => Element | null} */
export const targetOf = ({ target }, selector) =>
  target instanceof Element ? target.closest(selector) : null;

/** Wraps `draw` so that it runs at most once a frame, and not at all in a hidden tab. */
export function oncePerFrame(/** @type {() => void} */ draw) {
  let requested = false;
  function onFrame() {
    requested = false;
    draw();
  }
  return () => {
    if (!requested) requestAnimationFrame(onFrame);
    requested = true;
  };
}

let lastId = 0;
export const uniqueId = () => `field-${++lastId}`;

/** A titled section of a page. `tools` go at the right of the title.
 * @type {(title: string, body: Child, ...tools: Child[]) => HTMLElement} */
export function card(title, body, ...tools) {
  const header = h("header", {}, h("h2", {}, title), h("div.row", {}, tools));
  return h("section.card", { "aria-label": title }, header, body);
}

const ICONS = {
  menu: "M4 7h16M4 12h16M4 17h16",
  theme: "M12 4a8 8 0 1 0 0 16 8 8 0 0 0 0-16v16M12 8l6 0M12 12h8M12 16h6",
  stop: "M8.5 3h7L21 8.5v7L15.5 21h-7L3 15.5v-7zM8 12h8",
  plot: "M3 16l5-6 4 4 4-8 5 5",
  close: "M6 6l12 12M18 6 6 18",
  chevron: "M9 6l6 6-6 6",
};

export const icon = (/** @type {keyof typeof ICONS} */ name) =>
  svg("svg.icon", { viewBox: "0 0 24 24", "aria-hidden": "true" }, svg("path", { d: ICONS[name] }));

/** @type {(name: keyof typeof ICONS, label: string, onclick: () => void) => HTMLElement} */
export const iconButton = (name, label, onclick) =>
  h("button.quiet", { type: "button", title: label, "aria-label": label, onclick }, icon(name));

/** Wraps `update` so that it runs at once, then at most every `ms`, always with the last value.
 * @type {<A extends unknown[]>(update: (...args: A) => void, ms?: number) => typeof update} */
export function throttle(update, ms = 100) {
  let resting = false;
  let pending = /** @type {Parameters<typeof update> | null} */ (null);
  return function run(...args) {
    pending = resting ? args : null;
    if (resting) return;
    resting = true;
    setTimeout(() => {
      resting = false;
      if (pending) run(...pending);
    }, ms);
    update(...args);
  };
}

/** Calls `action` every `ms` until `signal` aborts.
 * @type {(ms: number, signal: AbortSignal, action: () => void) => void} */
export function every(ms, signal, action) {
  const timer = setInterval(action, ms);
  signal.addEventListener("abort", () => clearInterval(timer));
}
