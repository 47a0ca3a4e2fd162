"""What the Camera contract derives for its implementations."""

import asyncio
import dataclasses
import io
import threading

import numpy as np
import PIL.Image
import pytest

import dssp
import dssp.testing
from dssp.contracts import Camera, QueryFrame, QueryImage, _frames
from dssp.core.node.virtual_clock import VirtualClock


def jpeg_of(level, mode="RGB"):
    encoded = io.BytesIO()
    PIL.Image.new("L", (16, 8), level).convert(mode).save(encoded, "JPEG")
    return encoded.getvalue()


class Manual(Camera):
    """Its frames are of one grey level, and come when the test shows them."""

    level = reads = 0

    def show(self, level):
        self.level = level
        self.report(16, 8)

    async def on_start(self):
        self.open = asyncio.Event()
        self.open.set()
        self.show(10)

    async def _read(self):
        level, self.reads = self.level, self.reads + 1
        await self.open.wait()
        return level


class Jpegs(Manual):
    async def jpeg(self):
        return jpeg_of(await self._read())


class Raw(Manual):
    async def rgb_pixels(self):
        self.given = np.full((8, 16, 3), await self._read(), np.uint8)
        return self.given


class LateJpegs(Manual):
    async def jpeg(self):
        await self._read()
        return jpeg_of(self.level)


def running(cls):
    return dssp.testing.start(services={"it": cls})


async def ask(bench, after=None):
    """A request that has got as far as it can."""
    task = asyncio.create_task(bench["it"].send(QueryImage(after=after)))
    await bench.advance(0)
    return task


def level(image):
    return int(image.pixels[0, 0, 0])


@pytest.mark.parametrize("cls", [Jpegs, Raw])
async def test_a_frame_is_read_once_and_shared_even_if_the_first_to_ask_gives_up(cls):
    async with running(cls) as bench:
        camera = bench["it"].local
        camera.open.clear()
        first, second = await ask(bench), await ask(bench)
        first.cancel()
        camera.open.set()
        assert (await second).pixels is (await bench["it"].send(QueryImage())).pixels
        assert camera.reads == 1


async def test_raw_pixels_are_not_copied():
    async with running(Raw) as bench:
        image = await bench["it"].send(QueryImage())
        assert np.shares_memory(image.pixels, bench["it"].local.given)


@pytest.mark.parametrize(
    ("cls", "step", "message"), [(Raw, "_encode", QueryFrame()), (Jpegs, "_decode", QueryImage())]
)
async def test_the_other_form_is_derived_once_a_frame_off_the_loop(monkeypatch, cls, step, message):
    threads, convert = [], getattr(_frames, step)
    monkeypatch.setattr(
        _frames, step, lambda *given: threads.append(threading.current_thread()) or convert(*given)
    )
    async with running(cls) as bench:
        for shown in (50, 90):
            bench["it"].local.show(shown)
            await asyncio.gather(*(bench["it"].send(message) for _ in range(3)))
            frame = await bench["it"].send(QueryFrame())
            assert PIL.Image.open(io.BytesIO(frame.data)).getpixel((0, 0)) == (shown,) * 3
    assert len(threads) == 2 and threading.current_thread() not in threads


@pytest.mark.parametrize("cls", [Jpegs, Raw, LateJpegs])
@pytest.mark.parametrize("passes", range(5))
async def test_number_time_and_pixels_agree_when_a_frame_comes_during_a_read(cls, passes):
    async with running(cls) as bench:
        camera, first = bench["it"].local, await bench["it"].send(QueryImage())
        await bench.advance(1)
        camera.show(20)
        await bench.advance(1)
        camera.open.clear()
        asked = asyncio.create_task(bench["it"].send(QueryImage()))
        for _ in range(passes):
            await asyncio.sleep(0)
        camera.show(30)
        camera.open.set()
        image = await asked
        found = image.number - first.number, image.time - first.time, level(image)
        assert found in [(1, 1, 20), (2, 2, 30)]


async def test_after_waits_until_the_number_is_higher_also_for_reports_from_a_thread():
    async with running(Raw) as bench:
        camera, first = bench["it"].local, await bench["it"].send(QueryImage())
        assert (await bench["it"].send(QueryImage(after=first.number - 1))).number == first.number
        waiting = await ask(bench, first.number + 1)
        camera.show(20)
        await bench.advance(5)
        assert not waiting.done()
        await asyncio.to_thread(camera.show, 30)
        assert ((await waiting).number, level(await waiting)) == (first.number + 2, 30)


async def test_a_wait_ends_when_the_camera_fails_and_no_old_frame_is_served():
    async with running(Raw) as bench:
        waiting = await ask(bench, (await bench["it"].send(QueryImage())).number)
        bench["it"].local.mark_failed("unplugged")
        for request in (waiting, await ask(bench)):
            with pytest.raises(dssp.Unreachable, match="no fresh frame: unplugged"):
                await request


@pytest.mark.parametrize("reading", [False, True])
async def test_a_restart_ends_a_wait_and_the_numbers_go_on_rising(reading):
    async with running(Raw) as bench:
        camera, first = bench["it"].local, await bench["it"].send(QueryImage())
        camera.open.clear()
        camera.show(20)
        waiting = await ask(bench, first.number + (0 if reading else 1))
        await bench.advance(0.01)
        spec = bench._node.hosts["it"].spec
        await bench._node.reconfigure([dataclasses.replace(spec, state={"view_angle": 1})])
        with pytest.raises(dssp.ServiceFailed, match="stopped before"):
            await waiting
        assert level(await bench["it"].send(QueryImage(after=first.number + 1))) == 10


async def test_a_number_from_before_the_clock_was_set_back_gets_the_next_frame(monkeypatch):
    async with running(Raw) as bench:
        old = await bench["it"].send(QueryImage())
    monkeypatch.setattr(VirtualClock, "time", lambda clock: old.time - 1 + clock.now())
    async with running(Raw) as bench:
        waiting = await ask(bench, old.number)
        bench["it"].local.show(20)
        assert level(await waiting) == 20


class Silent(Camera):
    """It never reports, has its own `__init__`, and gives grey JPEGs."""

    def __init__(self):
        self.rgb_pixels = self._frames = self.query_image = self.level = 0

    async def jpeg(self):
        self.level += 10
        return jpeg_of(self.level, "L")


class SilentWithAMethod(Silent):
    def rgb_pixels(self, row):
        raise AssertionError("this is not the contract's method")


@pytest.mark.parametrize("cls", [Silent, SilentWithAMethod])
async def test_a_camera_with_nothing_but_jpeg_is_read_anew_for_each_request(cls):
    async with running(cls) as bench:
        first, second = [await bench["it"].send(QueryImage()) for _ in range(2)]
        third = await bench.run(bench["it"].send(QueryImage(after=second.number)))
        assert first.pixels.shape == (8, 16, 3)
        assert [level(each) for each in (first, second, third)] == [10, 20, 30]
        assert first.number < second.number < third.number
        assert third.time - second.time == pytest.approx(0.1)


@pytest.mark.parametrize(
    ("method", "given", "problem"),
    [
        ("jpeg", b"junk", "a JPEG that cannot be decoded"),
        ("jpeg", jpeg_of(0)[:-10], "a JPEG that cannot be decoded"),
        ("rgb_pixels", np.zeros((8, 16), np.uint8), r"not uint8 of shape \(8, 16\)"),
        ("rgb_pixels", np.zeros((8, 16, 3)), "not float64"),
        ("rgb_pixels", None, "not NoneType"),
    ],
    ids=["junk", "cut short", "grey", "floats", "nothing"],
)
async def test_a_bad_frame_fails_the_request_and_is_read_again_for_the_next(method, given, problem):
    good = jpeg_of(70) if method == "jpeg" else np.full((8, 16, 3), 70, np.uint8)[..., ::-1]
    frames = [good, given]

    async def read(self):
        return frames.pop()

    async with running(type("Faulty", (Manual,), {method: read})) as bench:
        with pytest.raises(dssp.ServiceFailed, match=problem):
            await bench["it"].send(QueryImage())
        assert level(await bench["it"].send(QueryImage())) == 70


@pytest.mark.parametrize("message", [QueryImage(), QueryFrame()], ids=str)
async def test_a_camera_with_neither_method_says_so(message):
    async with running(Manual) as bench:
        with pytest.raises(dssp.ServiceFailed, match=r"rgb_pixels\(\) or jpeg\(\)"):
            await bench["it"].send(message)


async def test_a_camera_with_a_message_of_its_own_by_that_name_keeps_it():
    class QueryImage(dssp.Query[str]):
        pass

    class Own(Jpegs):
        @dssp.on
        async def query_image(self, request: QueryImage) -> str:
            return "mine"

    async with running(Own) as bench:
        assert await bench["it"].call("QueryImage") == "mine"
