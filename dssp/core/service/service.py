"""`Service`, the class that an author subclasses."""

import asyncio
import inspect
import logging
from collections.abc import Awaitable, Callable, Coroutine, Mapping, Sequence
from typing import TYPE_CHECKING, Any, ClassVar, overload

from typing_extensions import TypeVar

from ..model.clock import Clock
from ..model.messages import Message, Notice
from ..model.state import State, declare
from .partner import HasState, Partner
from .runtime import ServiceRuntime

S = TypeVar("S", bound=State, default=Any, covariant=True)
C = TypeVar("C", bound="Service[Any]")
T = TypeVar("T")
H = TypeVar("H", bound=Callable[[Any, Any], Awaitable[Any]])


def on(handler: H) -> H:
    """Mark a method as the handler of the message that its parameter is annotated with."""
    if not bool(inspect.iscoroutinefunction(handler)):
        raise TypeError(f"{handler.__qualname__}: a handler must be `async def`")
    if not handler.__name__.startswith("_") and hasattr(Service, handler.__name__):
        raise TypeError(f"{handler.__qualname__}: Service uses this name; give the handler another")
    handler.__dict__["_dssp_handler"] = True
    return handler


_PROPERTIES = ("state", "name", "clock", "log")
_METHODS = ("change", "put_entry", "remove_entry", "announce", "spawn", "find")
_AWAITED = ("on_start", "run", "on_stop", "on_write")


def check_members(
    cls: type, kept: Sequence[str] = (), awaited: Sequence[str] = (), called: Sequence[str] = ()
) -> None:
    """Refuse, as a class is defined, members that would silently break it."""
    for name, member in vars(cls).items():
        if name in kept:
            problem = "the runtime uses this name; give yours another"
        elif name in awaited and not inspect.iscoroutinefunction(member):
            problem = "it must be `async def`"
        elif name in called and inspect.iscoroutinefunction(member):
            problem = "it must be a plain `def`, since a halt cannot wait"
        else:
            continue
        raise TypeError(f"{cls.__name__}.{name}: {problem}")


def keys_of(path: Sequence[str | int]) -> tuple[str, ...]:
    if isinstance(path, str):
        raise TypeError(f'a path is a tuple of keys, as in ("jobs", key), not {path!r}')
    return tuple(map(str, path))


class Service(HasState[S]):
    """A typed state with a URL. Declare partners as annotations and handlers with `@dssp.on`.

    contract   Its identifier. A subclass inherits it, and so implements that contract.
    messages   Messages that a contract declares and leaves to its implementations.
    delegates  True makes its calls carry the rights of whoever asked, not the node's own.
    """

    contract: ClassVar[str] = ""
    messages: ClassVar[Sequence[type[Message[Any]]]] = ()
    delegates: ClassVar[bool] = False
    _stand_in: ClassVar[bool] = False
    _dssp_runtime: ServiceRuntime

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        check_members(cls, kept=_PROPERTIES + _METHODS, awaited=_AWAITED)
        declare(cls)

    @property
    def state(self) -> S:
        """The current state. A handler sees its own changes before anyone else does."""
        state: S = self._dssp_runtime.view()
        return state

    if not TYPE_CHECKING:  # to the checker it stays read-only

        @state.setter
        def state(self, value):
            raise AttributeError("a state is not assigned: call self.change(field=value)")

    @property
    def name(self) -> str:
        return self._dssp_runtime.name

    @property
    def clock(self) -> Clock:
        return self._dssp_runtime.clock

    @property
    def log(self) -> logging.Logger:
        return self._dssp_runtime.log

    def change(self, /, **fields: Any) -> None:
        """Set fields. In a handler this commits on return; anywhere else, at once."""
        self._dssp_runtime.edit("Update", fields)

    def put_entry(self, path: Sequence[str | int], value: Any) -> None:
        """Set or add one entry, as in `("jobs", key)`, whatever the size of its collection."""
        self._dssp_runtime.edit("UpsertEntry", (keys_of(path), value))

    def remove_entry(self, path: Sequence[str | int]) -> None:
        self._dssp_runtime.edit("DeleteEntry", keys_of(path))

    def announce(self, notice: Notice) -> None:
        """Tell subscribers of something that changes no state."""
        self._dssp_runtime.announce(notice)

    def spawn(self, work: Coroutine[Any, Any, T]) -> asyncio.Task[T]:
        """Run a task until it ends or the service does. If it raises, the service has failed."""
        return self._dssp_runtime.spawn(work)

    @overload
    def find(self, name: str) -> "Partner[Service[Any]]": ...

    @overload
    def find(self, name: str, contract: type[C]) -> Partner[C]: ...

    def find(self, name: str, contract: Any = None) -> Partner[Any]:
        """A service that is not a declared partner, by name or URL."""
        return Partner(self._dssp_runtime.find(name, contract))

    async def on_start(self) -> None:
        """Runs once its partners have started, and before any request."""

    # Two hooks for contracts, whose implementations need not call `super().on_start()`.

    @classmethod
    def _dssp_until_started(cls, state: Any) -> Mapping[str, Any]:
        """The live fields that start from something other than their defaults."""
        return {}

    def _dssp_started(self, has_tasks: bool) -> None:
        """Runs after `on_start`. `has_tasks` says whether it has a `run` or has spawned a task."""

    async def run(self) -> None:
        """Runs beside the handlers for as long as the service lives."""

    async def on_stop(self) -> None:
        """Runs last, also after a failure or a failed start, for a bounded time."""

    async def on_write(self, old: Any, new: Any) -> None:
        """Runs before a generic write commits. Make the hardware follow, or raise a Fault."""

    @classmethod
    def claims(cls, state: Any, partners: Mapping[str, Any]) -> Mapping[str, str]:
        """What no other service may use, each with the field that names it: {"GPIO 4": "pin"}."""
        return {}

    @classmethod
    def migrate(cls, stored: dict[str, Any]) -> dict[str, Any]:
        """Bring a stored state, as JSON, up to date with the state class: rename fields here."""
        return stored
