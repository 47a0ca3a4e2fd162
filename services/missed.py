"""Passing a resync on. A service that is derived from another has missed whatever its watch has."""

import dssp


class ChangesMissed(dssp.Notice):
    """Some changes of a partner never arrived, so a brief value may not have been shown."""

    service: str
