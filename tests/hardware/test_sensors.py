"""The adapters that only listen: satellite receiver, laser scanner and camera."""

import contextlib
import math
import threading
import time
from datetime import UTC, datetime

import cv2
import numpy
import pynmea2
import pytest

import dssp
from dssp.contracts import QueryFrame, QueryImage
from dssp.hardware.opencv import Capture
from tests.contracts.motion_suites import GpsSuite
from tests.contracts.suites import Rig

from .counterparts.cable import Cable, garbage, silence
from .devices import TIMEOUT, eventually, failed, healthy, near, start

GGA = b"$GPGGA,123519,4807.038,N,01131.000,E,1,08,0.9,545.4,M,46.9,M,,*47\r\n"
RMC = b"$GPRMC,123519,A,4807.038,N,01131.000,E,022.4,084.4,230394,003.1,W*6A\r\n"
NO_FIX = b"$GPGGA,,,,,,0,00,99.99,,,,,,*48\r\n$GPRMC,,V,,,,,,,,,,N*53\r\n"


class Receiver:
    """Repeats `text`, a few bytes at a time."""

    def __init__(self, path):
        self.cable, self.text = Cable(path), NO_FIX
        self._closed = threading.Event()
        self._thread = threading.Thread(target=self._talk)
        self._thread.start()

    def _talk(self):
        while not self._closed.is_set():
            text = self.text
            for at in range(0, len(text), 23):
                self.cable.send(text[at : at + 23])
                self._closed.wait(0.015)

    def close(self):
        self._closed.set()
        self._thread.join()
        self.cable.unplug()


@pytest.fixture
def receiver(tmp_path):
    with contextlib.closing(Receiver(tmp_path / "gps")) as receiver:
        yield receiver


def _start(use, counterpart, **state):
    state = {"port": counterpart.cable.path, "timeout": TIMEOUT} | state
    return start({"it": {"use": use, "state": state}})


def _gga(latitude, longitude):
    def angle(value, digits, signs):
        degrees, minutes = divmod(abs(value) * 60, 60)
        return f"{degrees:0{digits}.0f}{minutes:07.4f}", signs[value < 0]

    place = *angle(latitude, 2, "NS"), *angle(longitude, 3, "EW")
    fields = "123519", *place, "1", "08", "0.9", "545.4", "M", "46.9", "M", "", ""
    return f"{pynmea2.GGA('GP', 'GGA', fields)}\r\n".encode()


class TestNmeaGps(GpsSuite):
    @pytest.fixture
    def rig(self, receiver):
        def locate(place):
            receiver.text = _gga(*place) if place else NO_FIX

        @contextlib.asynccontextmanager
        async def rig():
            async with _start("nmea.gps", receiver) as bench:
                yield Rig(bench["it"], bench, stimulate=locate)

        return rig


@pytest.mark.slow
async def test_a_fix_is_read_from_split_sentences_and_forgotten_when_lost(receiver):
    async with _start("nmea.gps", receiver) as bench:
        state = await bench["it"].get()
        assert (state.health, state.fix, state.latitude) == ("ok", False, None)

        receiver.text = GGA + b"\xb5\x62\x01\x07 $GPGSV,1,1,00*79\r\n" + RMC
        state = await bench["it"].until(lambda state: state.time and state.altitude)
        assert (state.latitude, state.longitude) == near((48.1173, 11.516667), 1e-6)
        assert (state.altitude, state.satellites, state.hdop) == (545.4, 8, 0.9)
        assert (state.speed, state.course) == near((11.52, 84.4))
        assert state.time == datetime(1994, 3, 23, 12, 35, 19, tzinfo=UTC)
        assert state.bad_sentences == 0

        receiver.text = NO_FIX
        state = await bench["it"].until(lambda state: not state.fix)
        assert state.latitude is state.speed is state.altitude is None


@pytest.mark.slow
async def test_a_speed_is_forgotten_when_its_sentence_stops_coming(receiver):
    receiver.text = GGA + RMC
    async with _start("nmea.gps", receiver, timeout=1) as bench:
        await bench["it"].until(lambda state: state.speed)
        receiver.text = GGA
        state = await bench["it"].until(lambda state: state.speed is None and state.altitude)
        assert (state.fix, state.course, state.time) == (True, None, None)


@pytest.mark.slow
async def test_a_sentence_with_a_bad_checksum_or_none_is_counted_and_not_believed(receiver):
    receiver.text = GGA + GGA.replace(b"4807", b"5807") + GGA.replace(b"N", b"S")[:-5] + b"\r\n"
    async with _start("nmea.gps", receiver) as bench:
        await bench["it"].until(lambda state: state.fix)
        async for event in bench["it"].watch():
            assert event.state.latitude == near(48.1173)
            if event.state.bad_sentences >= 4:
                break


@pytest.mark.parametrize("fault", [silence, garbage, "unplug"])
@pytest.mark.parametrize(
    ("use", "device"), [("nmea.gps", "receiver"), ("rplidar.scanner", "lidar")], indirect=["device"]
)
async def test_a_sensor_that_is_no_longer_heard_fails_and_recovers(use, device, fault):
    async with _start(use, device, timeout=0.5) as bench:
        await bench["it"].until(healthy)
        if fault == "unplug":
            device.cable.unplug()
            await bench["it"].until(failed)
            device.cable.plug()
        else:
            device.cable.distort = fault
            await bench["it"].until(failed)
            device.cable.distort = bytes
        await bench["it"].until(healthy)


async def test_a_scan_is_turned_counter_clockwise_with_infinity_for_no_echo(lidar):
    lidar.millimetres = lambda degrees: {0: 1000, 90: 2000.25, 270: 3000, 180: 15000}.get(
        degrees, 0
    )
    async with _start("rplidar.scanner", lidar) as bench:
        state = await bench["it"].get()
    echoes = {
        round(math.degrees(state.angle_min + ray * state.angle_increment)): distance
        for ray, distance in enumerate(state.ranges)
        if distance != math.inf
    }
    assert echoes == {0: 1.0, -90: 2.00025, 90: 3.0}


async def test_the_scanner_is_started_and_stopped_with_the_published_requests(lidar):
    async with _start("rplidar.scanner", lidar):
        assert lidar.cable.written.hex(" ") == "a5 25 a5 52 a5 f0 02 94 02 c1 a5 20"
    await eventually(lambda: (lidar.scanning, lidar.motor_duty), (False, 0))


async def test_a_scanner_that_reports_an_error_is_reset(lidar):
    lidar.health = b"\x02\x01\x80"
    async with _start("rplidar.scanner", lidar) as bench:
        assert "error 0x8001" in (await bench["it"].get()).error
        await eventually(lambda: lidar.resets > 0)


def _camera(name, **state):
    return start(
        {"it": {"use": "opencv.camera", "state": {"camera_device_name": str(name)} | state}}
    )


@pytest.mark.slow
async def test_a_video_plays_in_a_loop_and_its_frames_stay_out_of_the_state(video):
    colours = []
    async with _camera(video, timeout=TIMEOUT) as bench:
        async for event in bench["it"].watch():
            jpeg = (await bench["it"].send(QueryFrame())).data
            image = cv2.imdecode(numpy.frombuffer(jpeg, numpy.uint8), cv2.IMREAD_COLOR)
            colour = "bgr"[image[20, 20].argmax()]
            colours += [] if colours[-1:] == [colour] else [colour]
            if len(colours) == 3:
                assert image.shape == (event.state.image_size.y, event.state.image_size.x, 3)
                assert len(str(dssp.to_json(event.state))) < len(jpeg)
                break
    assert colours in (["b", "r", "b"], ["r", "b", "r"])


async def test_a_cameras_pixels_are_rgb_and_as_old_as_its_driver_says(video, monkeypatch):
    class Device:
        """Blue frames, which have waited for half a second in the driver's queue."""

        def open(self, source, backend):
            return True

        def read(self):
            time.sleep(0.01)
            return True, numpy.full((4, 6, 3), (255, 0, 0), numpy.uint8)

        def get(self, name):
            assert name == cv2.CAP_PROP_POS_MSEC
            return 1000 * (time.monotonic() - 0.5)

        def set(self, name, value): ...

        def release(self): ...

    monkeypatch.setattr(cv2, "VideoCapture", Device)
    async with _camera(video.parent) as bench:  # a path that exists, and is no file
        image = await bench["it"].send(QueryImage())
        assert image.pixels[0, 0].tolist() == [0, 0, 255]
        assert 0.5 <= bench.clock.time() - image.time < 5


@pytest.mark.slow
async def test_a_camera_that_goes_away_serves_no_old_frame_and_comes_back(video):
    async with _camera(video, timeout=TIMEOUT) as bench:
        elsewhere = video.rename(video.with_suffix(".gone"))
        assert "`dssp devices`" in (await bench["it"].until(failed)).error
        with pytest.raises(dssp.Fault, match="no fresh frame"):
            await bench["it"].send(QueryFrame())
        elsewhere.rename(video)
        await bench["it"].until(healthy)


async def test_a_camera_that_hangs_is_marked_failed(video, monkeypatch):
    awake, readings = threading.Event(), Capture.readings
    async with _camera(video, timeout=0.2) as bench:
        monkeypatch.setattr(Capture, "readings", lambda self: awake.wait() and readings(self))
        assert (await bench["it"].until(failed)).error == "no frame for 0.2 s"
        awake.set()
        await bench["it"].until(healthy)


async def test_a_name_that_is_no_video_is_refused(tmp_path):
    (tmp_path / "notes").write_text("no pictures here")
    for name, problem in ((tmp_path / "notes", "neither a camera"), ("concat:a|b", "there is no")):
        async with _camera(name) as bench:
            assert problem in (await bench["it"].get()).error
