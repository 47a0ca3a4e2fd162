"""The base classes of services that touch the world."""

from collections.abc import Mapping
from typing import Annotated, Any, ClassVar, Literal

from typing_extensions import TypeVar

from ..model.control import Halt, Lease, ReleaseLease, TakeLease
from ..model.state import Field, State, Writable
from .service import Service, check_members, on


class DeviceState(State):
    health: Annotated[
        Literal["ok", "failed"], Field(live=True, doc="While failed, the readings are stale")
    ] = "ok"
    error: Annotated[str, Field(live=True, doc="Why it has failed")] = ""


D = TypeVar("D", bound=DeviceState, default=Any, covariant=True)


class Device(Service[D]):
    """A service whose state follows something physical, which can fail and come back."""

    _base_state: ClassVar[type[State]] = DeviceState

    def mark_failed(self, error: str) -> None:
        """Say that the device does not answer. An actuator halts, and refuses commands."""
        self._dssp_runtime.report(error)

    def mark_ok(self) -> None:
        self._dssp_runtime.report(None)

    def _dssp_health(self) -> tuple[bool, Mapping[str, Any]]:
        """Whether what protects the device is in order, and any members to add to `/health`."""
        return True, {}


class ActuatorState(DeviceState):
    command_timeout: Writable[
        Annotated[
            float,
            Field(unit="s", ge=0, finite=True, doc="A command lapses unless repeated; 0 for never"),
        ]
    ] = 0.5
    lease: Annotated[Lease | None, Field(live=True, doc="Who alone may command it")] = None
    halt_reason: Annotated[str, Field(live=True, doc="Why it last stopped by itself")] = ""


A = TypeVar("A", bound=ActuatorState, default=Any, covariant=True)


class Actuator(Device[A]):
    """A device that moves. The runtime halts it whenever nobody is in control.

    Derive its messages from `Command`, `Move` or `Stop`, and implement `make_safe`.
    """

    _base_state: ClassVar[type[State]] = ActuatorState

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        check_members(cls, kept=["halt"], called=["make_safe", "on_halt"])

    def make_safe(self) -> None:
        """Put the outputs in their safe state: zero for a wheel, holding for a joint.

        It must be quick and must not await. When the event loop is blocked it is called from
        another thread, so it may touch the outputs and nothing else.
        """
        raise NotImplementedError

    def on_halt(self) -> None:
        """Runs on the event loop after `make_safe`: forget the command, and update the state."""

    def halt(self, reason: str) -> None:
        """Halt now. What `on_halt` changes stands even if the calling handler then fails."""
        self._dssp_runtime.halt(reason)

    @on
    async def __halt(self, request: Halt) -> None:
        """Every Stop has halted the actuator before its handler runs."""

    @on
    async def __take_lease(self, request: TakeLease) -> None:
        self._dssp_runtime.take_lease(request)

    @on
    async def __release_lease(self, request: ReleaseLease) -> None:
        self._dssp_runtime.release_lease(request)
