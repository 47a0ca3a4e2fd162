"""A replay service has a recorded service's contract and state class, and shows recorded states.

It never derives from the original's class, so none of that class's code can run.
"""

import functools
import types
from collections.abc import Awaitable, Callable, Mapping
from datetime import datetime
from typing import Annotated, Any, ClassVar

from ..contracts import QueryFrame, QueryImage
from ..contracts._frames import Frames
from ..core.model.faults import Refused, UnknownEntry, Unreachable
from ..core.model.messages import Media
from ..core.model.state import Field, State
from ..core.service.contract import Operation, service_type
from ..core.service.service import Service, on
from .format import Track

_Handler = Callable[[Any, Any], Awaitable[Any]]
_SCALARS = {"boolean": bool, "integer": int, "number": float, "string": str}


class ReplayService(Service[Any]):
    first: ClassVar[Mapping[str, Any]] = {}
    _frame: bytes | None = None

    async def on_start(self) -> None:
        self._shown: Mapping[str, Any] = {}
        # Not as an initial state, which would lose the readings.
        self.show(self.first)

    def show(self, state: Mapping[str, Any]) -> None:
        before = self._shown
        self.change(**{k: v for k, v in state.items() if k not in before or before[k] != v})
        self._shown = state

    def show_frame(self, jpeg: bytes) -> None:
        self._frame = jpeg
        self._frames.add(self.clock.time())

    async def _jpeg(self) -> bytes:
        if self._frame is None:
            raise UnknownEntry(f"the recording has no frame of {self.name} so far")
        return self._frame

    @functools.cached_property
    def _frames(self) -> Frames:
        return Frames(self, self._jpeg, self._check_health, reads_jpeg=True)

    def _check_health(self) -> None:
        if self.state.health != "ok":
            raise Unreachable(f"{self.name} has no fresh frame: {self.state.error}")

    async def on_write(self, old: Any, new: Any) -> None:
        raise Refused(f"{self.name} is being replayed, so its state cannot be written")


def replay_class(
    original: type[Service[Any]] | None, track: Track | None, first: Mapping[str, Any]
) -> type[ReplayService]:
    """`original` gives the state's class and the messages; `track` the fields that it lacks."""
    kind = service_type(original) if original else None
    contracts = track.contracts if track else kind.contracts if kind else ()
    state = _state_class(kind.state.cls if kind else State, track.schema if track else {})
    operations = [op for op in kind.operations.values() if not op.generic] if kind else []
    # A class implements each contract that an ancestor declares. These ancestors are no services,
    # so that a search for a contract's class never finds them.
    declared = {"__annotations__": {"state": state}, "__module__": __name__}
    identities = [type("Identity", (), {**declared, "contract": each}) for each in contracts]
    body = {"first": first, **{f"_answer_{op.name}": _handler(op) for op in operations}}
    return type("ReplayService", (*identities, ReplayService), body)


def _handler(operation: Operation) -> _Handler:
    async def answer(self: ReplayService, request: Any) -> Any:
        if operation.cls is QueryFrame:
            return Media(content_type="image/jpeg", data=await self._jpeg())
        if operation.cls is QueryImage:
            return await self._frames.image(request.after)
        if operation.reply is not None:
            raise Refused(
                f"{self.name} is being replayed, and no reply to {operation.name} was recorded"
            )
        # A behaviour must be able to go on commanding, so its commands succeed and have no effect.
        return None

    answer.__annotations__["request"] = operation.cls
    return on(answer)


def _state_class(base: type[State], schema: Mapping[str, Any]) -> type[State]:
    """`base`, with whatever other fields a recorded JSON Schema has."""
    fields = {
        name: _annotation(field)
        for name, field in schema.get("properties", {}).items()
        if name not in base.__struct_fields__
    }
    if not fields:
        return base
    name = schema.get("title", "Recorded") if base is State else base.__name__
    body = {"__annotations__": fields, "__module__": __name__}
    return types.new_class(name, (base,), exec_body=lambda namespace: namespace.update(body))


def _annotation(schema: Mapping[str, Any]) -> Any:
    given = schema.get("type", [])
    names = [given] if isinstance(given, str) else given
    hint = _type(names[0], schema) if names else Any
    if "null" in names and hint is not Any:
        hint = hint | None
    return Annotated[hint, Field(unit=schema.get("x-unit"), doc=schema.get("description"))]


def _type(name: str, schema: Mapping[str, Any]) -> Any:
    if schema.get("format") == "date-time":
        return datetime
    if name == "array":
        return types.GenericAlias(tuple, (_annotation(schema.get("items", {})), ...))
    if name == "object" and "properties" in schema:
        return _state_class(State, schema)
    if name == "object":
        entry = schema.get("additionalProperties")
        return types.GenericAlias(
            Mapping, (str, _annotation(entry) if isinstance(entry, dict) else Any)
        )
    return _SCALARS.get(name, Any)
