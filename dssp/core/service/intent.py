"""`Intent`: requests that belong together, for work that outlasts one call."""

from typing import Any, Generic

from typing_extensions import TypeVar

from .partner import Partner
from .service import Service

C = TypeVar("C", bound=Service[Any], covariant=True, default=Service[Any])


class Intent(Generic[C]):
    """Something to be done with a partner, now or later, unless a stop comes first.

        intent = dssp.Intent(self.drive)
        ...
        await intent.partner.send(DriveDistance(distance=1))

    Once an actuator has been halted, or the emergency stop engaged, after the intent was made, the
    commands sent through `partner` are refused. Intents of one `sequence` run one after another,
    so a halt that one of them causes does not end the rest.
    """

    def __init__(self, partner: Partner[C], *, sequence: str = "") -> None:
        self._route = partner._route.for_intent(sequence)
        self._partner = type(partner)(self._route)

    @property
    def partner(self) -> Partner[C]:
        """The partner whose requests are part of this intent."""
        return self._partner

    async def progress(self) -> float | None:
        """From 0 to 1 while a move that it started is under way, wherever that is; else None.

        Raises `Refused` if such a move has given way to a stop or to somebody else's command.
        """
        return await self._route.progress()

    async def cancel(self) -> None:
        """Halt what it has set moving, and nothing else. This needs no rights."""
        await self._route.cancel()
