"""Binary frames and array edits in client.js, against what the node's JSON gives."""

import asyncio
import math
import random
import re
from datetime import UTC, datetime
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import pytest
from numpy.typing import NDArray

import dssp
from dssp.codec import binary, json
from dssp.core.model.arrays import DTYPES

pytestmark = pytest.mark.asyncio(loop_scope="module")

READ = """async (bytes) => {
    const { readEventFrame } = await import("/_console/binary/frame.js");
    window.event_ = readEventFrame(Uint8Array.fromHex(bytes).buffer).event;
}"""
SAME_AS_JSON = "(text) => JSON.stringify(event_.body) === JSON.stringify(JSON.parse(text))"

EDGES = [2**bits + step for bits in (5, 7, 8, 15, 16, 31, 32, 53, 63, 64) for step in (-1, 0, 1)]
VALUES = {
    "integers": [sign * edge for edge in EDGES for sign in (1, -1)],
    "floats": [0.1, -1e300, 5e-324, math.nan, math.inf, -math.inf],
    "constants": [None, True, False],
    "text": ["", "\ufeffé😀", *("x" * size for size in (31, 32, 256, 70_000))],
    "bytes": [random.Random(size).randbytes(size) for size in (0, 1, 256, 70_000)],
    "times": [
        datetime(year, 5, 1, 2, 3, 4, micro, UTC)
        for year in (1, 1969, 2025, 2200, 9999)
        for micro in (0, 1, 120_000, 999_999)
    ],
    "lists": [[0] * size for size in (0, 15, 16, 70_000)],
    "maps": [{f"k{n}": n for n in range(size)} for size in (0, 15, 16, 70_000)],
    "a prototype": {"__proto__": {"x": 2**60}},
    "every float16": np.arange(2**16, dtype="uint16").view("float16"),
    "empty arrays": [np.zeros((0, 3), "int16"), np.zeros((2, 0), "float64")],
    "dtypes": [np.arange(-3, 3).reshape(2, 3).astype(dtype) for dtype in DTYPES],
}


def frame_of(body, large=False, time=0.0):
    event = {"time": time, "patch": [], "body": body}
    return binary.pack(event, large=large).inside("event", id=1).to_bytes()


@pytest.mark.parametrize("large", [False, True], ids=["whole", "in pieces"])
async def test_a_frame_gives_the_values_that_json_gives(serve, visit, large):
    page = await visit((await serve()).url)
    for name, body in VALUES.items():
        await page.evaluate(READ, frame_of(body, large, 1746064984.25).hex())
        assert await page.evaluate(SAME_AS_JSON, json.encode(body).decode()), name
    assert await page.evaluate("event_.time") == "2025-05-01T02:03:04.250000Z"


async def test_a_damaged_frame_is_refused_with_the_cause(serve, visit):
    page = await visit((await serve()).url)
    frame = frame_of(np.zeros(8, "int8"))
    damaged = {
        "its mark": b"{" + frame[1:],
        "its version, 2,": frame[:1] + b"\x02" + frame[2:],
        "its length": frame[:-1],
        "the dtype int7": frame.replace(b"int8", b"int7"),
        "an array's length": frame.replace(b"int8\x91\x08", b"int8\x91\x09"),
    }
    for cause, data in damaged.items():
        with pytest.raises(Exception, match=cause):
            await page.evaluate(READ, data.hex())


async def test_the_references_example_is_the_frame_that_a_node_writes():
    text = (Path(__file__).parents[2] / "docs/reference/binary.md").read_text()
    example = "".join(re.findall(r"^(?:[0-9a-f]{2} +)+", text.split("```")[1], re.MULTILINE))
    assert bytes.fromhex(example) == binary.encode({"ranges": np.array([1, 2, 3], "int16")})


def holder_of(dtype):
    class Held(dssp.State):
        cells: Annotated[NDArray[np.dtype(dtype).type], dssp.Field(writable=True)] = ()
        note: Annotated[Any, dssp.Field(writable=True)] = None

    class Holder(dssp.Service[Held]):
        pass

    return Holder


WATCH = """async (service) => {
    const { connect } = await import("/_console/client.js");
    const seen = (window.seen = { ops: new Set(), bodies: 0 });
    connect().watch(service, (state, event) => {
        seen.inPlace = state.cells.data === seen.state?.cells.data;
        seen.kept = state.cells === seen.state?.cells;
        seen.bodies += "body" in event;
        for (const { op } of event.patch) seen.ops.add(op);
        Object.assign(seen, { state, revision: event.revision });
        seen.check?.();
    }, { content: "patch", binary: true });
}"""
UNTIL = """(revision) => new Promise((done) => {
    seen.check = () => seen.revision === revision && done();
    seen.check();
})"""
HELD = """() => {
    const { dtype, shape, data } = seen.state.cells;
    return [dtype, shape, Array.from(data, (cell) => typeof cell == "bigint" ? `${cell}` : cell)];
}"""


def numbers(rng, dtype, shape):
    if dtype == "bool" or dtype.startswith("float"):
        return (rng.normal(size=shape) * (rng.random(shape) < 0.5)).astype(dtype)
    return rng.integers(np.iinfo(dtype).min, np.iinfo(dtype).max, shape, dtype, endpoint=True)


def changes(rng, dtype, shape):
    """Updates that become each kind of edit, and patches that reach into the array."""
    inner = shape[1:]
    cells = numbers(rng, dtype, shape)
    yield "Update", {"cells": cells}
    for place in (np.s_[3:90:40], np.s_[7, ...], (9,) * len(shape)):
        cells = cells.copy()
        cells[place] = numbers(rng, dtype, np.shape(cells[place]))
        yield "Update", {"cells": cells}
    for start, removed, added in [(len(cells), 0, 2), (0, 3, 0), (50, 0, 1), (60, 2, 0)]:
        rows = numbers(rng, dtype, (added, *inner))
        cells = np.concatenate([cells[:start], rows, cells[start + removed :]])
        yield "Update", {"cells": cells}
    yield "Update", {"cells": np.concatenate([cells[2:], numbers(rng, dtype, (2, *inner))])}
    for op, path, size in [
        ("replace", "/1" * len(shape), ()),
        ("replace", "/2", inner),
        ("add", "/-", inner),
        ("add", "/4", inner),
    ]:
        value = numbers(rng, dtype, size).tolist()
        yield "Patch", {"operations": [{"op": op, "path": f"/cells{path}", "value": value}]}
    yield "Patch", {"operations": [{"op": "remove", "path": "/cells/0"}]}
    yield "Update", {"cells": []}
    row = numbers(rng, dtype, inner).tolist()
    yield "Patch", {"operations": [{"op": "add", "path": "/cells/-", "value": row}]}


async def caught_up(page, bench, name):
    async with asyncio.timeout(30):
        async for event in bench[name].watch():  # the first is the present state
            await page.evaluate(UNTIL, event.revision)
            break


@pytest.mark.parametrize("dtype", DTYPES)
async def test_a_watcher_holds_the_nodes_array_after_every_kind_of_edit(serve, visit, dtype):
    bench = await serve(services={"a": holder_of(dtype)})
    page = await visit(bench.url + "estop")
    await page.evaluate(WATCH, "a")
    rng = np.random.default_rng(1)
    for shape in [(400,), (100, 20), (100, 10, 10)] if dtype == "int64" else [(400,), (100, 20)]:
        for message, body in changes(rng, dtype, shape):
            await bench["a"].call(message, body)
            await caught_up(page, bench, "a")
            cells = bench["a"].local.state.cells
            flat = (cells.astype(str) if dtype.endswith("int64") else cells).ravel().tolist()
            assert await page.evaluate(HELD) == [dtype, list(cells.shape), flat], (message, body)
    ops, bodies = await page.evaluate("[[...seen.ops].sort(), seen.bodies]")
    assert (ops, bodies) == (["add", "cells", "remove", "replace", "rows"], 0)


async def test_an_edit_writes_in_place_and_only_a_changed_array_is_a_new_object(serve, visit):
    bench = await serve(services={"a": holder_of("int8")})
    await bench["a"].set(cells=np.zeros((100, 100), "int8"))
    page = await visit(bench.url + "estop")
    await page.evaluate(WATCH, "a")
    await caught_up(page, bench, "a")
    await bench["a"].set(cells=np.eye(100, dtype="int8"))
    await caught_up(page, bench, "a")
    assert await page.evaluate("[seen.inPlace, seen.kept]") == [True, False]
    await bench["a"].set(note=2**60)
    await caught_up(page, bench, "a")
    assert await page.evaluate("[seen.kept, typeof seen.state.note]") == [True, "number"]
