"""What a stored service starts with: --set, else the store, else the manifest, else the default."""

import copy
import logging
from typing import Any

import msgspec

from dssp.core.changes.edits import resolve
from dssp.core.model.faults import Fault
from dssp.core.model.frozen import MISSING
from dssp.core.model.plain import plain
from dssp.core.model.pointer import Path, format_pointer
from dssp.core.service.contract import service_type
from dssp.core.service.spec import Spec
from dssp.store.database import Database, Kept, Snapshot
from dssp.store.errors import StoreError
from dssp.store.fitting import Fitting, lasting, leaves, put_back

log = logging.getLogger("dssp.store")

_MOST_LINES = 10


class Reading:
    """One service's stored state, read as its class is today."""

    def __init__(self, database: Database, spec: Spec, initial: Any) -> None:
        self._database, self._spec, self._initial = database, spec, initial
        self._kind = service_type(spec.cls)
        self._fitting = Fitting()
        self._returned: dict[int, Kept] = {}
        self._snapshot = database.read(spec.name)
        self._as_stored = _encoded(self._snapshot)
        self.state = initial
        if self._snapshot is not None:
            stored = self._up_to_date(self._snapshot.state)
            self.state = self._fitting.load(self._kind.state, stored, initial)

    def _up_to_date(self, stored: dict[str, Any]) -> dict[str, Any]:
        for kept_id, _, kept in reversed(self._database.kept(self._spec.name)):
            if put_back(self._kind.state, stored, copy.deepcopy(kept)):
                self._returned[kept_id] = kept
        hook = f"{self._spec.cls.__name__}.migrate"
        try:
            migrated = self._spec.cls.migrate(stored)
        except Exception as error:
            log.error("%s raised", hook, exc_info=error)
            raise StoreError(f"{hook} raised {error!r}; the store was left as it is") from error
        if not isinstance(migrated, dict):
            raise StoreError(f"{hook} must return the state; the store was left as it is")
        return dict(plain(migrated))

    def settle(self) -> Any:
        """Apply --set, make the store hold the result, and say what gave way to what."""
        name, shape = self._spec.name, self._kind.state
        notes: list[str] = []
        if self._snapshot is not None:
            notes = self._rank()
        snapshot = Snapshot(self._kind.contract, lasting(shape, plain(self.state)))
        with self._database.transaction():
            unread = self._keep_unread()
            if _encoded(snapshot) != self._as_stored:
                self._database.put(name, snapshot)
        if self._snapshot is not None and self._snapshot.contract != snapshot.contract:
            log.warning("%s: its stored state is that of a %s", name, self._snapshot.contract)
        _say(name, notes)
        _say(name, [f"kept aside the stored {k.path or 'state'}: {k.reason}" for k in unread])
        return self.state

    def _keep_unread(self) -> list[Kept]:
        """Store what could not be read, and return the part of it that is news."""
        news = list(self._fitting.unread)
        for kept_id, kept in self._returned.items():
            if kept in news:
                news.remove(kept)
            else:
                self._database.release(kept_id)
        for kept in news:
            self._database.keep(self._spec.name, kept)
        return news

    def _rank(self) -> list[str]:
        shape, spec = self._kind.state, self._spec
        initial, stored = (lasting(shape, plain(each)) for each in (self._initial, self.state))
        forced = [path for path, _ in leaves(spec.overrides or {})]
        given = [] if spec.created else [path for path, _ in leaves(plain(spec.state or {}))]
        notes, overridden = [], False
        for path in dict.fromkeys([*forced, *given]):
            wanted, held = resolve(initial, path), resolve(stored, path)
            if wanted is MISSING or wanted == held:
                continue
            where, theirs, ours = format_pointer(path), _shown(wanted), _shown(held)
            if any(path[: len(prefix)] == prefix for prefix in forced):
                notes.append(f"{where} is {theirs} from --set, over the stored {ours}")
                _copy_into(stored, initial, path)
                overridden = True
            else:
                notes.append(f"{where} is {ours} from the store, over the manifest's {theirs}")
        if overridden:
            check = Fitting()
            self.state = check.load(shape, stored, self._initial)
            if check.unread:
                problem = f"--set does not go with the stored state: {check.unread[0].reason}"
                raise Fault(problem, path=check.unread[0].path)
        return notes


def _copy_into(target: Any, source: Any, path: Path) -> None:
    """Copy the value at `path`, or as much above it as `target` lacks."""
    for key in path[:-1]:
        if not isinstance(target.get(key), dict):
            target[key] = source[key]
            return
        target, source = target[key], source[key]
    target[path[-1]] = source[path[-1]]


def _encoded(value: Any) -> bytes:
    return msgspec.json.encode(value)  # Python's == would take 1 for true.


def _shown(value: Any) -> str:
    text = "absent" if value is MISSING else _encoded(value).decode()
    return text if len(text) <= 60 else text[:57] + "..."


def _say(service: str, lines: list[str]) -> None:
    for line in lines[:_MOST_LINES]:
        log.warning("%s: %s", service, line)
    if len(lines) > _MOST_LINES:
        log.warning("%s: and %d more like that", service, len(lines) - _MOST_LINES)
