"""A replay service has a recorded service's contract and state class, and shows recorded states.

It never derives from the original's class, so none of that class's code can run.
"""

import functools
from collections.abc import Awaitable, Callable, Mapping
from typing import Any, ClassVar

from ..contracts import QueryFrame, QueryImage
from ..contracts._frames import Frames
from ..core.changes.draft import Draft
from ..core.changes.following import follow
from ..core.events.event import changed_fields
from ..core.model.faults import Refused, UnknownEntry, Unreachable
from ..core.model.messages import Media
from ..core.model.state import State
from ..core.service.contract import Operation, service_type
from ..core.service.service import Service, on
from .format import RecordingError, Track
from .reader import Sample
from .schema_types import state_class

_Handler = Callable[[Any, Any], Awaitable[Any]]


class ReplayService(Service[Any]):
    first: ClassVar[Mapping[str, Any]] = {}
    _frame: bytes | None = None

    async def on_start(self) -> None:
        self._shown: Mapping[str, Any] = {}  # the last state, if it came as JSON
        self._is_current = True  # whether the last sample was shown, so that a patch can follow
        # Not as an initial state, which would lose the readings.
        self.change(**self.first)

    def show_sample(self, sample: Sample) -> None:
        was_current, self._is_current = self._is_current, False
        content = sample.content()
        if "patch" not in content:
            state, before = content["state"], {} if sample.is_binary else self._shown
            self.change(**{k: v for k, v in state.items() if k not in before or before[k] != v})
        elif was_current:
            self._patch(content["patch"])
        else:
            return
        self._shown, self._is_current = {} if sample.is_binary else content["state"], True

    def _patch(self, patch: list[Any]) -> None:
        draft = Draft(service_type(type(self)).state, self.state)
        try:
            follow(draft, patch)
        except (AttributeError, LookupError, TypeError, ValueError) as error:
            raise RecordingError(f"a patch is malformed: {error!r}") from None
        self.change(**changed_fields(draft.state, draft.ops))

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
    state = state_class(kind.state.cls if kind else State, track.schema if track else {})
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
