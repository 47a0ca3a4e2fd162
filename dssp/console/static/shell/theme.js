// Light or dark: the system's setting, until the user chooses.

import { iconButton } from "../dom.js";

const KEY = "dssp-theme";
const root = document.documentElement;
const systemDark = matchMedia("(prefers-color-scheme: dark)");

export function themeButton() {
  const apply = (/** @type {string | null} */ theme) => {
    root.dataset.theme = theme ?? (systemDark.matches ? "dark" : "light");
    document.dispatchEvent(new Event("themechange"));
  };
  const applyStored = () => apply(withStorage((storage) => storage.getItem(KEY)));
  systemDark.addEventListener("change", applyStored);
  applyStored();
  return iconButton("theme", "Switch between light and dark", () => {
    const theme = root.dataset.theme === "dark" ? "light" : "dark";
    withStorage((storage) => storage.setItem(KEY, theme));
    apply(theme);
  });
}

/** A browser that blocks site data throws on any use of localStorage.
 * @type {<T>(action: (storage: Storage) => T) => T | null} */
function withStorage(action) {
  try {
    return action(localStorage);
  } catch {
    return null;
  }
}
