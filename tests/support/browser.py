"""The system's Chromium, for Playwright."""

import shutil

INSTALL = "install Chromium (apt install chromium) to test the console"


def chromium():
    """The browser's path, or None."""
    names = ("chromium", "chromium-browser", "google-chrome")
    return next(filter(None, map(shutil.which, names)), None)


def launch_options():
    """Without these flags Chromium talks to Google's hosts as it starts."""
    quiet = ["background-networking", "component-update", "sync", "quic", "gpu"]
    flags = ["--no-first-run", *(f"--disable-{feature}" for feature in quiet)]
    return {"executable_path": chromium(), "args": flags}
