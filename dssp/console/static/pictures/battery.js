// A battery's charge, red below its critical level.

import { h, setText } from "../dom.js";
import { follow } from "../node.js";

/** @typedef {{percent_battery_power: number, percent_critical_battery: number}} Battery */

/** @type {Picture} */
export function batteryPicture(name, signal) {
  const reading = h("span.number");
  const bar = h("div");
  const meter = h("div.meter.battery", { role: "meter", "aria-label": `Charge of ${name}` }, bar);
  follow(name, signal, (/** @type {Battery} */ battery) => {
    const percent = battery.percent_battery_power;
    const low = meter.classList.toggle("low", percent <= battery.percent_critical_battery);
    meter.ariaValueNow = String(percent);
    bar.style.width = `${percent}%`;
    setText(reading, `${Math.round(percent)} %${low ? ", recharge" : ""}`);
  });
  return h("div.gauge", {}, h("div.row.apart", {}, h("span", {}, name), reading), meter);
}
