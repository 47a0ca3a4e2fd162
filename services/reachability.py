"""Noticing that a partner on another node is unreachable, which its events cannot say."""

from collections.abc import AsyncIterator, Sequence
from typing import Any

import dssp

_PERIOD = 0.25


async def poll_unreachable(
    clock: dssp.Clock, partners: Sequence[dssp.Partner[Any]]
) -> AsyncIterator[tuple[str, ...]]:
    """Four times a second, the names of the remote partners that cannot be reached."""
    remote = [partner for partner in partners if partner.local is None]
    while remote:
        await clock.sleep(_PERIOD)
        yield tuple(partner.name for partner in remote if not partner.reachable)


async def fail_while_unreachable(device: dssp.Device[Any], *partners: dssp.Partner[Any]) -> None:
    """Keep a device marked failed while a partner that it depends on is unreachable."""
    error = None
    async for lost in poll_unreachable(device.clock, partners):
        if lost and device.state.health == "ok":
            device.mark_failed(error := f"{' and '.join(lost)} cannot be reached")
        elif not lost and device.state.error == error:
            device.mark_ok()
