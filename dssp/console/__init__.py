"""The web console: one HTML shell around a state, and the static files that bring it to life."""

from .assets import ASSET_PREFIX, Asset, asset
from .shell import CONTENT_SECURITY_POLICY, page, preload

__all__ = ["ASSET_PREFIX", "CONTENT_SECURITY_POLICY", "Asset", "asset", "page", "preload"]
