// A camera's video. Each frame is fetched when the state announces it and the last one has arrived,
// so a slow link drops frames rather than falling behind, and no tab holds one of the browser's six
// connections open.

import { h, oncePerFrame, setText } from "../dom.js";
import { follow, pathOf } from "../node.js";

/** @type {Picture} */
export function cameraPicture(name, signal) {
  const canvas = h("canvas.video", { role: "img", "aria-label": `Video from ${name}` });
  const fault = h("p.fault");
  const element = h("div", {}, canvas, fault);
  let loading = false;
  let behind = false;

  const load = oncePerFrame(async () => {
    behind = loading;
    if (loading || signal.aborted) return;
    loading = true;
    await showFrame().then(() => report(null), report);
    loading = false;
    if (behind) load();
  });

  async function showFrame() {
    const url = `${pathOf(name)}:QueryFrame`;
    const response = await fetch(url, { cache: "no-store", signal: AbortSignal.timeout(5000) });
    if (!response.ok) throw new Error((await response.json()).detail);
    const frame = await createImageBitmap(await response.blob());
    canvas.width = frame.width;
    canvas.height = frame.height;
    canvas.getContext("2d")?.drawImage(frame, 0, 0);
    frame.close();
  }

  function report(/** @type {Error | null} */ error) {
    setText(fault, error ? `No picture: ${error.message}` : "");
    element.classList.toggle("stale", Boolean(error));
  }

  follow(name, signal, load, report);
  return element;
}
