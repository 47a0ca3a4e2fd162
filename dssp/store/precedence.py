"""What a stored service starts with: --set, else the store, else the manifest, else the default."""

import copy
import inspect
import logging
from typing import Any

from dssp.codec import json
from dssp.core.changes.edits import resolve
from dssp.core.model.arrays import equal
from dssp.core.model.faults import Fault
from dssp.core.model.frozen import MISSING
from dssp.core.model.plain import plain
from dssp.core.model.pointer import Path, format_pointer
from dssp.core.model.sizes import is_large
from dssp.core.service.contract import service_type
from dssp.core.service.service import Service
from dssp.core.service.spec import Spec
from dssp.store import records
from dssp.store.database import Database, Snapshot
from dssp.store.errors import StoreError
from dssp.store.loading import Kept, LenientLoader, leaves, put_back, storable

log = logging.getLogger("dssp.store")

_MOST_LINES = 10


class StoredState:
    """One service's stored state, read as its class is today."""

    def __init__(self, database: Database, spec: Spec, initial: Any) -> None:
        self._database, self._spec, self._initial = database, spec, initial
        self._kind = service_type(spec.cls)
        self._loader = LenientLoader()
        self._returned: dict[int, Kept] = {}
        self._snapshot = database.read(spec.name)
        self._as_stored = records.encode(self._snapshot)  # Python's == would take 1 for true.
        self.state = initial
        if self._snapshot is not None:
            stored = self._migrated(self._snapshot.state)
            self.state = self._loader.load(self._kind.state, stored, initial)

    def _migrated(self, stored: dict[str, Any]) -> dict[str, Any]:
        for kept_id, _, kept in reversed(self._database.kept(self._spec.name)):
            if put_back(self._kind.state, stored, copy.deepcopy(kept)):
                self._returned[kept_id] = kept
        if inspect.getattr_static(self._spec.cls, "migrate") is vars(Service)["migrate"]:
            return stored
        hook = f"{self._spec.cls.__name__}.migrate"
        try:
            migrated = self._spec.cls.migrate(plain(stored))
        except Exception as error:
            log.error("%s raised", hook, exc_info=error)
            raise StoreError(f"{hook} raised {error!r}; the store was left as it is") from error
        if not isinstance(migrated, dict):
            raise StoreError(f"{hook} must return the state; the store was left as it is")
        return dict(plain(migrated, arrays=True))

    def reconcile(self) -> Any:
        """Apply --set, store the result, and log each value that overrode another."""
        name, shape = self._spec.name, self._kind.state
        notes = [] if self._snapshot is None else self._apply_overrides()
        snapshot = Snapshot(self._kind.contract, storable(shape, self.state))
        with self._database.transaction():
            unread = self._keep_unread()
            if records.encode(snapshot) != self._as_stored:
                self._database.put(name, snapshot)
        if self._snapshot is not None and self._snapshot.contract != snapshot.contract:
            log.warning("%s: its stored state is that of a %s", name, self._snapshot.contract)
        _warn(name, notes)
        _warn(name, [f"kept aside the stored {k.path or 'state'}: {k.reason}" for k in unread])
        return self.state

    def _keep_unread(self) -> list[Kept]:
        """Store what could not be read, and return the part that was not kept already."""
        fresh = list(self._loader.unread)
        for kept_id, kept in self._returned.items():
            others = [each for each in fresh if not _is_same(each, kept)]
            if len(others) == len(fresh):
                self._database.release(kept_id)
            fresh = others
        for kept in fresh:
            self._database.keep(self._spec.name, kept)
        return fresh

    def _apply_overrides(self) -> list[str]:
        shape, spec = self._kind.state, self._spec
        initial, stored = (storable(shape, each) for each in (self._initial, self.state))
        forced = [path for path, _ in leaves(spec.overrides or {})]
        given = [] if spec.created else [path for path, _ in leaves(plain(spec.state or {}, True))]
        notes, overridden = [], False
        for path in dict.fromkeys([*forced, *given]):
            wanted, held = resolve(initial, path), resolve(stored, path)
            if wanted is MISSING or equal(wanted, held):
                continue
            where, theirs, ours = format_pointer(path), _shown(wanted), _shown(held)
            if any(path[: len(prefix)] == prefix for prefix in forced):
                notes.append(f"{where} is {theirs} from --set, over the stored {ours}")
                _copy_into(stored, initial, path)
                overridden = True
            else:
                notes.append(f"{where} is {ours} from the store, over the manifest's {theirs}")
        if overridden:
            loader = LenientLoader()
            self.state = loader.load(shape, stored, self._initial)
            if loader.unread:
                problem = f"--set does not go with the stored state: {loader.unread[0].reason}"
                raise Fault(problem, path=loader.unread[0].path)
        return notes


def _copy_into(target: Any, source: Any, path: Path) -> None:
    """Copy the value at `path`, or as much above it as `target` lacks."""
    for key in path[:-1]:
        if not isinstance(target.get(key), dict):
            target[key] = source[key]
            return
        target, source = target[key], source[key]
    target[path[-1]] = source[path[-1]]


def _is_same(a: Kept, b: Kept) -> bool:
    """As JSON, since `migrate` sees an array as lists."""
    return a[:2] == b[:2] and json.encode_large(a.value) == json.encode_large(b.value)


def _shown(value: Any) -> str:
    if is_large(value):
        return "a large value"
    text = "absent" if value is MISSING else json.encode(value).decode()
    return text if len(text) <= 60 else text[:57] + "..."


def _warn(service: str, lines: list[str]) -> None:
    for line in lines[:_MOST_LINES]:
        log.warning("%s: %s", service, line)
    if len(lines) > _MOST_LINES:
        log.warning("%s: and %d more like that", service, len(lines) - _MOST_LINES)
