"""The error for access settings that cannot work."""


class AccessError(OSError):
    """A mistake in the access settings, reported in one line to whoever runs the node."""
