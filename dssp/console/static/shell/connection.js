// Says whether what the page shows is live.

import { h, setText } from "../dom.js";
import { node } from "../node.js";

export function connectionStatus(/** @type {Element} */ banners) {
  const word = h("span", {}, "Connecting");
  const badge = h("span.badge.warn", { id: "connection", role: "status" }, h("span.dot"), word);
  const banner = h("div.banner.warn");

  function show() {
    const live = node.connected;
    document.body.classList.toggle("stale", !live);
    badge.className = `badge ${live ? "ok" : "bad"}`;
    setText(word, live ? "Live" : "Offline");
    if (live) banner.remove();
    else if (!banner.isConnected) {
      const time = new Date().toLocaleTimeString();
      setText(banner, `Connection lost at ${time}. The values shown are stale. Reconnecting…`);
      banners.append(banner);
    }
  }

  node.addEventListener("connect", show);
  node.addEventListener("disconnect", show);
  if (node.connected) show();
  return badge;
}
