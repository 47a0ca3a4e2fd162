"""A service with one of every container, and seeded writes of every kind to it."""

import contextlib
import dataclasses
from collections.abc import Mapping
from typing import Annotated, Any

import numpy as np
from numpy.typing import NDArray

import dssp
from dssp import Writable
from tests.options.promises import ABSENT, at, keys_of


class Box(dssp.State):
    mass: float = 0.0
    tags: tuple[str, ...] = ()


class RoomState(dssp.State):
    gate: Writable[int] = 1
    level: Writable[float] = 0.0
    boxes: Writable[Mapping[str, Box]] = {}
    spare: Writable[Box | None] = None
    numbers: Writable[list[float]] = []
    data: Writable[Any] = None
    grid: Writable[Annotated[NDArray[np.float32], dssp.Field(shape=(None, 8))]] = ()


class Fill(dssp.Update):
    by: float


class Knock(dssp.Notice):
    number: int


class Room(dssp.Service[RoomState]):
    contract = "urn:example:room"

    @dssp.on
    async def fill(self, request: Fill) -> None:
        self.change(level=self.state.level + request.by, numbers=[*self.state.numbers[-3:], 1.0])


@dataclasses.dataclass
class Revision:
    """What a test did, and what GET gave afterwards."""

    number: int
    messages: set[str]
    state: dict


PATHS = (
    *("/level", "/boxes", "/boxes/a", "/boxes/a/mass", "/spare/mass", "/numbers", "/numbers/1"),
    *("/data", "/data/a", "/data/a/b", "/data/0", "/data/a/1", "/data/1/a"),
    *("/grid", "/grid/1", "/grid/1/2", "/grid/12"),
)
MESSAGES = (
    *("Update", "Replace", "Patch", "MergePatch", "InsertEntry", "UpdateEntry", "UpsertEntry"),
    *("DeleteEntry", "AddEntry", "UpdateMatching", "DeleteMatching", "Fill", "Knock"),
)
_WRITES = (*MESSAGES, "change", "change", "put_entry", "remove_entry", "batch", "batch", "gate")


class Writer:
    def __init__(self, node, name, random):
        self._node, self._name, self._random = node, name, random
        self._partner = node.partner(name)
        self._feed = node.hosts[name].feed
        self.history = []

    async def note(self, messages=()):
        state = await self._partner.call("Get")
        if not self.history or self._feed.revision != self.history[-1].number:
            self.history.append(Revision(self._feed.revision, set(messages), state))

    async def write_each_kind(self):
        """In a random order, each drawn again until it is accepted."""
        for kind in self._random.sample(_WRITES, len(_WRITES)):
            for _ in range(50):
                with contextlib.suppress(dssp.InvalidValue, dssp.UnknownEntry, dssp.DuplicateEntry):
                    await self.note(await self._write(kind))
                    break
            yield

    async def _write(self, kind):
        service, random = self._partner.local, self._random
        match kind:
            case "Knock":
                service.announce(Knock(number=len(self.history)))
                return ["Knock"]
            case "change":
                service.change(**self._fields())
            case "gate":
                service.change(gate=1 - service.state.gate)
            case "put_entry":
                path, value = self._entry()
                is_new = at(self.history[-1].state, keys_of(path)) == ABSENT
                service.put_entry(keys_of(path), value)
                return ["InsertEntry" if is_new else "UpdateEntry"]
            case "remove_entry":
                service.remove_entry(keys_of(self._entry()[0]))
                return ["DeleteEntry"]
            case "batch":
                names = random.choices(MESSAGES[:-1], k=2)
                requests = [
                    {"service": self._name, "message": name, "body": self._body(name)}
                    for name in names
                ]
                await self._node.partner("batch").call("Apply", {"requests": requests})
                return ["Patch", *names]
            case _:
                await self._partner.call(kind, self._body(kind))
                return [kind]
        return ["Update"]

    def _body(self, message):
        random, (path, value) = self._random, self._entry()
        match message:
            case "Update":
                return self._fields()
            case "Replace":
                return {name: self._value(f"/{name}") for name in RoomState.__struct_fields__}
            case "Patch":
                entries = [self._entry() for _ in range(random.randint(1, 3))]
                verbs = random.choices(("add", "add", "replace", "remove"), k=len(entries))
                steps = zip(verbs, entries, strict=True)
                return {"operations": [{"op": o, "path": p, "value": v} for o, (p, v) in steps]}
            case "MergePatch":
                return {"patch": self._fields()}
            case "DeleteEntry":
                return {"path": path}
            case "AddEntry":
                return {"path": "/numbers", "value": self._number()}
            case "UpdateMatching":
                return {"path": "/boxes", "where": {}, "value": {"mass": self._number()}}
            case "DeleteMatching":
                return {"path": "/numbers", "where": {"": {"gt": 1}}}
            case "Fill":
                return {"by": random.choice((0.25, 0.25, 2))}
        return {"path": path, "value": value}

    def _fields(self):
        names = self._random.sample(RoomState.__struct_fields__, self._random.randint(1, 3))
        return {name: self._value(f"/{name}") for name in names}

    def _entry(self):
        path = self._random.choice((*PATHS, "/boxes/b", "/numbers/0", "/numbers/2", "/data/a/0"))
        return path, self._value(path)

    def _value(self, path):
        random, number = self._random, self._number
        match path.split("/")[1:]:
            case ["gate"]:
                return random.choice((0, 1, 1))
            case ["boxes"]:
                return {key: self._box() for key in random.sample("abc", random.randint(0, 3))}
            case ["boxes", _]:
                return self._box()
            case ["spare"]:
                return random.choice((None, self._box()))
            case ["numbers"]:
                return [number() for _ in range(random.choice((0, 2, 3, 3, 14)))]
            case ["data", *deeper]:
                return self._json(3 - len(deeper))
            case ["grid"]:
                return self._next_grid()
            case ["grid", _]:
                return self._row()
        return number()

    def _next_grid(self):
        """Mostly like the last one, so that it changes by each kind of edit."""
        rows, random = [list(row) for row in self.history[-1].state["grid"]], self._random
        if not rows or random.random() < 0.2:
            return [self._row() for _ in range(random.choice((2, 12, 12, 13)))]
        rows[1 % len(rows)][2] = self._number()
        return random.choice((rows, rows, rows[1:], [*rows, self._row()], [*rows[1:], self._row()]))

    def _row(self):
        return [self._number() for _ in range(8)]

    def _box(self):
        return {"mass": self._number(), "tags": self._random.sample("xyz", 2)}

    def _number(self):
        return self._random.choice((0.0, 0.25, 0.5, 0.75, 1.25, 3.0))

    def _json(self, depth):
        random = self._random
        sort = random.choice(("object", "object", "list", "value")) if depth > 0 else "value"
        if sort == "object":
            return {
                key: self._json(depth - 1) for key in random.sample("ab0", random.randint(0, 3))
            }
        if sort == "list":
            return [self._json(depth - 1) for _ in range(random.randint(0, 3))]
        return random.choice((self._number(), self._number(), "text", None))
