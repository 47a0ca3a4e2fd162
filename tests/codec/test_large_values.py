"""Values that are encoded and decoded in pieces, and binary frames."""

import json as stdlib
import math
import random
from datetime import UTC, datetime

import msgspec
import numpy as np
import pytest

import dssp
from dssp.codec import binary, json, json_pieces
from dssp.core.model import sizes
from dssp.core.model.derive import shape_of
from dssp.core.model.frozen import RUN, Secret, from_numpy
from dssp.core.model.plain import fingerprint, plain, weight

TEXTS = ["", ",", '"', "\\", '\\"', "[", "]}", '{"a":', "é,]", "null"]


def any_json(r, depth=0):
    kind = r.random()
    if depth > 4 or (depth and kind < 0.45):
        return r.choice([*TEXTS, None, True, 1, -2.5])
    values = [any_json(r, depth + 1) for _ in range(r.choice([0, 1, 2, 6]))]
    return values if kind < 0.75 else {r.choice(TEXTS) + str(n): v for n, v in enumerate(values)}


@pytest.fixture
def tiny_pieces(monkeypatch):
    monkeypatch.setattr(json_pieces, "_PIECE_BYTES", 7)
    monkeypatch.setattr(sizes, "_LARGE_STEPS", 20)


def test_pieces_give_what_the_whole_gives(tiny_pieces):
    r = random.Random(1)
    for _ in range(150):
        value = any_json(r)
        text = stdlib.dumps(value, indent=r.choice([None, 1])).encode()
        assert stdlib.dumps(json_pieces.decode(text)) == stdlib.dumps(value)
        assert json.encode_large(value) == json.encode(value)
        assert stdlib.dumps(binary.decode(binary.encode(value))) == stdlib.dumps(value)


def test_a_key_that_comes_twice_keeps_its_last_value_across_pieces(tiny_pieces, monkeypatch):
    text = b'{"a":[0,0,0],"b":[1,2],"a":[3,4,5,6,{"c":7,"d":8,"c":[9,9,9]}],"":{"":[1,2,3]}}'
    for size in range(1, len(text)):
        monkeypatch.setattr(json_pieces, "_PIECE_BYTES", size)
        assert json_pieces.decode(text) == stdlib.loads(text)


def test_a_mistake_in_a_long_text_is_placed_in_the_whole():
    with pytest.raises(dssp.InvalidValue, match=r"byte 200001"):
        json.decode(b"[" + b"1," * 100_000 + b"]")


def test_a_large_array_is_spelled_as_a_small_one_is(tiny_pieces):
    array = np.arange(120.0).reshape(2, 20, 3)
    array[1, 2] = math.nan, math.inf, -math.inf
    assert json.encode_large({"a": array}) == json.encode({"a": array})
    assert plain(array)[1][2] == ["NaN", "Infinity", "-Infinity"]


def test_weight_and_fingerprint_see_all_of_a_large_value():
    points = [{"x": n} for n in range(5000)]
    assert weight(points) == pytest.approx(len(json.encode(points)), rel=0.01)
    assert fingerprint(points) == fingerprint(list(points)) != fingerprint([*points[:-1], {"x": 0}])
    assert fingerprint(np.zeros(3)) != fingerprint(np.ones(3))


def test_empty_rows_count_toward_a_value_s_size():
    hollow = np.zeros((60_000, 0))
    assert weight([hollow] * 3) > 180_000 and sizes.is_large(hollow)


@pytest.mark.parametrize("dtype", ["bool", "int8", "uint16", ">i4", "uint64", "float16", "float64"])
def test_an_array_is_read_where_it_lies_in_its_frame(dtype):
    arrays = [np.arange(24).reshape(2, 3, 4).astype(dtype).T, np.zeros((0, 3), dtype)]
    frame = binary.encode({"odd": b"x", "arrays": arrays})
    for sent, got in zip(arrays, binary.decode(frame)["arrays"], strict=True):
        assert (got.dtype.name, got.shape, got.tolist()) == (
            sent.dtype.name,
            sent.shape,
            sent.tolist(),
        )
        assert got.base is frame and got.flags.aligned and not got.flags.writeable


def test_a_frame_masks_secrets_and_carries_what_json_can():
    time = datetime(2024, 5, 1, tzinfo=UTC)
    assert binary.decode(binary.encode([Secret("made-up"), time])) == ["***", time]
    assert binary.decode(binary.encode({"n": [-(10**30), 1]})) == {"n": [-(10**30), 1]}


def test_a_frame_without_arrays_is_messagepack_after_its_header():
    packed = binary.pack({"a": [1.5]}).inside("event", id=3)
    assert msgspec.msgpack.decode(packed.head) == {"id": 3, "event": {"a": [1.5]}}
    assert packed.to_bytes()[12:].startswith(packed.head)


def test_a_damaged_frame_is_a_fault_or_a_value_and_never_a_crash():
    frame, faults = binary.encode({"a": np.ones((2, 3), "f4"), "b": [np.ones(2)]}), 0
    damaged = [frame[:n] for n in range(len(frame))]
    damaged += [frame[:n] + bytes([b]) + frame[n + 1 :] for n in range(80) for b in (0, 3, 255)]
    for data in damaged:
        try:
            binary.decode(data)
        except dssp.InvalidValue:
            faults += 1
    assert faults > len(frame)


def test_a_picture_is_compressed_only_on_request_and_taken_only_where_expected():
    pixels = np.zeros((240, 320, 3), np.uint8)
    pixels[:, 160:] = 200, 30, 30
    frame = binary.pack(pixels, jpeg=True).to_bytes()
    assert len(frame) < pixels.size / 20 < binary.pack(pixels).size
    assert abs(binary.decode(frame, pictures=True).astype(int) - pixels).mean() < 2
    with pytest.raises(dssp.InvalidValue, match="extension type"):
        binary.decode(frame)


def test_frames_are_found_however_their_stream_is_cut():
    stream = b"".join(binary.encode([n, np.arange(n)]) for n in range(5))
    for size in (1, 7, 64, len(stream)):
        splitter = binary.Splitter()
        cuts = (stream[at : at + size] for at in range(0, len(stream), size))
        found = [binary.decode(*frame) for cut in cuts for frame in splitter.feed(cut)]
        assert [(n, list(array)) for n, array in found] == [(n, list(range(n))) for n in range(5)]
        assert splitter.held == 0


def test_an_escape_that_is_cut_between_pieces_ends_no_string(monkeypatch):
    value = ['\\\\",[', "\\", {'"\\': '],"'}, '\n\\"\\,']
    for size in range(1, 30):
        monkeypatch.setattr(json_pieces, "_PIECE_BYTES", size)
        assert json_pieces.decode(stdlib.dumps(value).encode()) == value


@pytest.mark.parametrize("shape", [(RUN + 1,), (RUN // 2, 3), (2, RUN + 1)])
def test_a_long_array_becomes_the_same_lists_in_runs(shape):
    array = np.arange(math.prod(shape)).reshape(shape)
    assert from_numpy(array) == array.tolist()


def test_a_mistake_beyond_the_first_run_is_found_and_placed():
    numbers = [*range(RUN + 5), "x"]
    assert shape_of(tuple[int, ...]).load(numbers[:-1]) == tuple(numbers[:-1])
    with pytest.raises(dssp.InvalidValue, match=f"/{RUN + 5}:"):
        shape_of(tuple[int, ...]).load(numbers)
    with pytest.raises(dssp.InvalidValue, match=f"position {RUN + 5} "):
        shape_of(str).load("\n" * (RUN + 5) + "\0")
    assert dssp.to_json([0.0] * RUN + [math.nan])[-1] == "NaN"


@pytest.mark.parametrize(
    "value", [[np.empty((40_000, 0), "u1")] * 2, np.zeros((10_000, *[1] * 20), "u1")]
)
def test_a_frame_that_is_mostly_rows_is_refused(value):
    with pytest.raises(dssp.InvalidValue, match="too many empty rows"):
        binary.decode(binary.encode(value))
    assert binary.decode(binary.encode(np.zeros((500, 500, 1), "u1"))).shape == (500, 500, 1)


def test_two_arrays_of_a_frame_cannot_share_their_bytes():
    frame = binary.encode([np.ones(8, "u1")] * 2)
    second, first = (msgspec.msgpack.encode(("uint8", [8], at, 8)) for at in (8, 0))
    with pytest.raises(dssp.InvalidValue, match="description is wrong"):
        binary.decode(frame.replace(second, first))
