// Plots of the numbers that the user picks in the state's tree.

import { surface } from "../canvas.js";
import { card, every, h, iconButton, setText } from "../dom.js";
import { clockOffset, follow, node } from "../node.js";
import { formatNumber } from "../text.js";
import { childPointer, toNumber, typeOf, unitOf, valueAt } from "../values.js";
import { drawChart } from "./chart.js";
import { pastOf } from "./history.js";
import { Series } from "./series.js";

const SPANS = { "30 s": 30e3, "5 min": 300e3, "1 hour": 3600e3 };
const REDRAW_MS = 100;

// The pointers plotted for each service, so that coming back to a page brings its plots back.
const chosen = /** @type {Map<string, string[]>} */ (new Map());

export function plotsPanel(/** @type {Service} */ service, /** @type {AbortSignal} */ signal) {
  const plots = /** @type {Map<string, Element>} */ (new Map());
  const list = h("div.plots");
  const options = Object.entries(SPANS).map(([label, value]) => h("option", { value }, label));
  const span = h("select.small", { "aria-label": "Time shown" }, options);
  const element = card("Plots", list, span);

  function changed() {
    chosen.set(service.name, [...plots.keys()]);
    element.hidden = !plots.size;
  }

  function open(/** @type {string} */ pointer) {
    const life = new AbortController();
    signal.addEventListener("abort", () => life.abort(), { signal: life.signal });
    const made = plot(service, pointer, span, life.signal, () => {
      life.abort();
      made.remove();
      plots.delete(pointer);
      changed();
    });
    plots.set(pointer, made);
    list.append(made);
  }

  (chosen.get(service.name) ?? readings(service.schema, "").slice(0, 2)).forEach(open);
  changed();
  return {
    element,
    add(/** @type {string} */ pointer) {
      if (!plots.has(pointer)) open(pointer);
      changed();
      plots.get(pointer)?.scrollIntoView({ block: "nearest" });
    },
  };
}

/** The live numbers of a struct, with only the first of each struct inside it.
 * @type {(schema: Schema, pointer: string) => string[]} */
function readings(schema, pointer) {
  return Object.entries(schema.properties ?? {}).flatMap(([key, field]) => {
    const child = childPointer(pointer, key);
    if (field["x-live"] && typeOf(field) === "number") return child;
    return readings(field, child).slice(0, 1);
  });
}

/** @type {(service: Service, pointer: string, span: HTMLSelectElement, signal: AbortSignal,
 *   close: () => void) => Element} */
function plot({ name, schema }, pointer, span, signal, close) {
  const series = new Series(Number(span.value));
  const unit = unitOf(schema, pointer);
  const [reading, source] = [h("span.number"), h("span.muted")];
  const draw = (/** @type {Canvas} */ canvas) => drawChart(canvas, series, Date.now());
  const chart = surface("canvas.chart", `Plot of ${pointer}`, signal, draw);
  let value = NaN;

  async function loadSpan() {
    series.setSpan(Number(span.value));
    const ahead = clockOffset();
    const past = await pastOf(name, pointer, Date.now() + ahead - series.span);
    if (!past) return;
    const { samples } = past;
    series.prepend(samples.map(({ time, value }) => [Date.parse(time) - ahead, toNumber(value)]));
    setText(source, `${samples.length} earlier from ${past.name}`);
  }

  function onChange(/** @type {unknown} */ state) {
    value = toNumber(valueAt(state, pointer));
    series.add(Date.now(), value);
  }

  const interrupt = () => series.add(Date.now(), NaN);
  follow(name, signal, onChange, interrupt);
  loadSpan();
  span.addEventListener("change", loadSpan, { signal });
  node.addEventListener("disconnect", interrupt, { signal });
  node.addEventListener("connect", () => series.add(Date.now(), value), { signal });
  every(REDRAW_MS, signal, () => {
    setText(reading, `${formatNumber(value)} ${unit}`);
    chart.redraw();
  });

  const remove = iconButton("close", `Remove the plot of ${pointer}`, close);
  const title = h("strong", {}, pointer.slice(1));
  return h("figure", {}, h("figcaption.row", {}, title, source, reading, remove), chart.element);
}
