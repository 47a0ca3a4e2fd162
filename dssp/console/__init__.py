"""The web console: the pages that a browser gets from a node.

`shell.py` puts a service's state into `shell.html`, so that a page is readable without scripts.
`assets.py` serves `static/` as it is. There, `main.js` starts the scripts that make the page live.
"""

from .assets import ASSET_PREFIX, Asset, asset
from .shell import CONTENT_SECURITY_POLICY, page, preload

__all__ = ["ASSET_PREFIX", "CONTENT_SECURITY_POLICY", "Asset", "asset", "page", "preload"]
