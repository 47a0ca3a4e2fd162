// Starts the console: the frame around every page (shell/), then the page that the address names
// (pages/). A page is made of panels/, forms/, pictures/ and driving/. Each gets its data through
// node.js, and runs until the AbortSignal that it was given aborts.

import { rebuilder, setChildren, targetOf } from "./dom.js";
import { node, request } from "./node.js";
import { overviewPage } from "./pages/overview.js";
import { servicePage } from "./pages/service.js";
import { signedInAs, signInPage } from "./pages/sign-in.js";
import { connectionStatus } from "./shell/connection.js";
import { emergencyStop } from "./shell/emergency-stop.js";
import { navigation } from "./shell/navigation.js";
import { themeButton } from "./shell/theme.js";

const find = (/** @type {string} */ selector) =>
  /** @type {HTMLElement} */ (document.querySelector(selector));
const [content, services] = [find("#content"), find("#services")];
const [tools, banners] = [find("#tools"), find("#banners")];

/** @type {() => Promise<Session>} */
const getSession = () => request("GET", "/:session").catch(() => ({}));

function startConsole(/** @type {Session} */ session) {
  const forever = new AbortController().signal;
  const menu = navigation(services, forever);
  document.body.classList.add("live");
  find(".bar").prepend(menu.button);
  setChildren(tools, connectionStatus(banners), themeButton(), emergencyStop(banners, forever));
  if (session.name) services.append(signedInAs(session.name));
  const showPage = rebuilder(content, (/** @type {string} */ path, signal) => {
    const name = decodeURIComponent(path).replace(/^\/|\/$/g, "");
    document.title = name ? `${name} · dssp` : "dssp";
    menu.select(name);
    return name ? servicePage(name, session, signal) : overviewPage(signal);
  });
  followAddress(() => showPage(location.pathname));

  // A browser hides why a WebSocket was refused, so ask whether it was the token.
  node.addEventListener("disconnect", async () => {
    if ((await getSession()).sign_in) location.reload();
  });
}

/** Calls `showAddress` at once and for each new address. `data-route` links load no page. */
function followAddress(/** @type {() => void} */ showAddress) {
  find(".brand").dataset.route = "";
  document.addEventListener("click", (event) => {
    const link = targetOf(event, "a[data-route]");
    if (!link || event.ctrlKey || event.metaKey || event.shiftKey || event.altKey) return;
    event.preventDefault();
    history.pushState(null, "", link.getAttribute("href"));
    showAddress();
    scrollTo(0, 0);
    content.focus({ preventScroll: true });
  });
  addEventListener("popstate", showAddress);
  showAddress();
}

// If the node went away after serving this page, start anyway: the console then says so and waits.
const session = await getSession();
if (session.sign_in) {
  node.close();
  setChildren(tools, themeButton());
  setChildren(content, signInPage());
  find("#token").focus();
} else {
  startConsole(session);
}
