"""Choosing changes by message, path and kind."""

import operator
from collections.abc import Sequence
from typing import Any

from ..changes.edits import Op
from ..model.generic import WatchOptions
from ..model.pointer import Path
from .comparison import Comparison
from .event import Event, weight_of
from .feed import Feed
from .scope import Scope

_OPERATIONS = {"changed": "replace", "created": "add", "deleted": "remove"}


class Filter:
    def __init__(self, feed: Feed, options: WatchOptions, path: Path) -> None:
        self._feed = feed
        self._messages = frozenset(options.messages)
        self._needs_patch = bool(path or options.kinds)
        kinds = {_OPERATIONS[kind] for kind in options.kinds}
        self._kinds = kinds if len(kinds) < len(_OPERATIONS) else set()
        self._scope = Scope(path, literal=bool(self._kinds)) if path else None

    def reset(self) -> None:
        """The reader has the whole state."""
        if self._scope:
            self._scope.reset()

    def select(self, event: Event[Any], before: Any) -> Event[Any] | None:
        """The part of an event that is wanted, if any. Raises TooLargeToCompare."""
        wanted = self._messages
        if wanted and event.message not in wanted and wanted.isdisjoint(event.merged):
            return None
        if not self._needs_patch:
            return event
        ops = self._scope.narrow(event.ops, before, event.state) if self._scope else event.ops
        if self._kinds:
            ops = self._of_kinds(ops)
        if not ops:
            return None
        if len(ops) == len(event.ops) and all(map(operator.is_, ops, event.ops)):
            return event
        narrowed = event.with_ops(ops)
        narrowed.unfiltered = event.ops
        if len(ops) == 1 and not any(op is ops[0] for op in event.ops):  # it may be a whole list
            narrowed.weight += weight_of(ops)
        return narrowed

    def _of_kinds(self, ops: Sequence[Op]) -> list[Op]:
        comparison, shape = Comparison(), self._feed.shape
        return [part for op in ops for part in comparison.of_kinds(op, shape, self._kinds)]
