"""The command that an actuator is carrying out."""

import functools
import re
from typing import Any

from ..host.host import Host
from ..model.call import Stamp
from ..model.messages import Move


class InForce:
    """An open-ended command, or a move. `FillTank` shows its stage in `fill_tank_stage`."""

    def __init__(self, host: Host, request: Any, stamp: Stamp) -> None:
        is_move = isinstance(request, Move)
        self.stamp = stamp
        self.given_at = None if is_move else host.clock.now()  # a move does not lapse
        self._host = host
        self._stage_field = _stage_field(type(request).__name__) if is_move else ""

    @property
    def stage(self) -> str | None:
        """None unless it is a move that shows its stage."""
        return getattr(self._host.head, self._stage_field, None)

    @property
    def unfinished(self) -> bool:
        """Whether it is a move that is known not to have reached its end."""
        return self.stage not in (None, "Completed")

    @property
    def under_way(self) -> bool:
        return self.given_at is not None or self.stage == "Started"


@functools.cache
def _stage_field(message: str) -> str:
    return re.sub(r"\B(?=[A-Z])", "_", message).lower() + "_stage"
