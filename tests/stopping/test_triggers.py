"""Motion needs every trigger's word that it is clear."""

import asyncio
import contextlib
from unittest import mock

import pytest

import dssp
from dssp import manifest
from dssp.access import health
from dssp.contracts import ContactSensors, Motor
from dssp.core.events.subscription import Subscription
from dssp.testing import start
from tests.stopping.parts import GO, brief_stop
from tests.support.fleet import MOTOR, eventually, write_manifest
from tests.support.link import Link

HERE = "tests.stopping.test_triggers"
RED = {"sensors": [{"name": "red"}]}


class Polled(ContactSensors):
    """Its first reading comes after 5 s, and says `down`."""

    down = False

    async def run(self):
        await self.clock.sleep(5)
        self.report([self.down])


class PolledDown(Polled):
    down = True


class SlowToStart(ContactSensors):
    async def on_start(self):
        await self.clock.sleep(5)


class Homing(dssp.Service):
    motor: dssp.Partner[Motor]

    async def on_start(self):
        await self.motor.send(GO)


class Try(dssp.Submit):
    pass


class TriesTwice(dssp.Service):
    motor: dssp.Partner[Motor]

    @dssp.on
    async def try_twice(self, request: Try) -> None:
        self.spawn(self._go())

    async def _go(self):
        for _ in range(2):
            with contextlib.suppress(dssp.Refused):
                await self.motor.send(GO)
            await self.clock.sleep(7)


def robot(folder, button="tests.stopping.parts:SoftButton", **more):
    services = {
        "motor": {"use": MOTOR},
        "button": {"use": button, "state": RED},
        "estop": {"partners": {"triggers": ["button"]}},
    }
    return write_manifest(folder / "m.toml", services=services | more)


async def test_nothing_moves_until_the_trigger_reports_and_then_no_release_is_needed(
    tmp_path, caplog
):
    caplog.set_level("INFO")
    async with start(robot(tmp_path, f"{HERE}:Polled")) as bench:
        await bench.advance(4)
        with pytest.raises(dssp.Refused, match="waiting for its trigger button") as caught:
            await bench["motor"].send(GO)
        assert (caught.type, caught.value.cause) == (dssp.Refused, "triggers")
        state = await bench["estop"].get()
        assert (state.engaged, state.waiting_for) == (False, ("button",))
        assert health(bench._node) == (False, {"status": "degraded", "waiting_for_triggers": 1})
        assert "waiting for the trigger button" in caplog.text
        assert "still waiting, so nothing moves: button has not reported yet" in caplog.text
        await bench.advance(1)
        await bench["motor"].send(GO)
        assert health(bench._node) == (True, {"status": "ok"})


async def test_a_release_does_not_lift_the_wait(tmp_path):
    async with start(robot(tmp_path, f"{HERE}:Polled")) as bench:
        await bench["estop"].call("Release")
        with pytest.raises(dssp.Refused, match="waiting"):
            await bench["motor"].send(GO)


@pytest.mark.parametrize("presses", [[False], [True, False]])
async def test_letting_go_from_software_is_not_the_triggers_report(tmp_path, presses):
    async with start(robot(tmp_path, f"{HERE}:Polled")) as bench:
        for pressed in presses:
            await bench["button"].call("ContactSensor", {"pressed": pressed})
            await bench.advance(0.1)
        assert (await bench["button"].get()).awaiting_report
        with contextlib.suppress(dssp.Refused):
            await bench["estop"].call("Release")
        with pytest.raises(dssp.Refused):
            await bench["motor"].send(GO)
        await bench.advance(5)
        await bench["estop"].call("Release")
        await bench["motor"].send(GO)


@pytest.mark.parametrize("behaviour", ["Looper", "Repeater"])
@pytest.mark.parametrize("button", ["Polled", "PolledDown"])
async def test_a_behaviour_that_starts_first_moves_only_once_the_trigger_is_clear(
    tmp_path, behaviour, button
):
    it = {"use": f"tests.stopping.parts:{behaviour}"}
    async with start(robot(tmp_path, f"{HERE}:{button}", it=it)) as bench:
        await bench.advance(4.9)
        assert not any(bench["motor"].local.outputs)
        await bench.advance(1)
        assert any(bench["motor"].local.outputs) == (button == "Polled")
        assert (await bench["estop"].get()).engaged == (button == "PolledDown")


async def test_an_on_start_that_moves_waits_for_the_trigger_to_start(tmp_path):
    async with start(robot(tmp_path, f"{HERE}:SlowToStart", it={"use": f"{HERE}:Homing"})) as bench:
        assert (bench.clock.now(), bench["motor"].local.outputs[-1]) == (5, 0.5)


@pytest.mark.parametrize("stopped", [False, True])
async def test_a_task_that_was_told_to_wait_is_still_ended_by_a_later_stop(tmp_path, stopped):
    async with start(robot(tmp_path, f"{HERE}:Polled", it={"use": f"{HERE}:TriesTwice"})) as bench:
        await bench["it"].call("Try")
        await bench.advance(6)
        if stopped:
            await brief_stop(bench)
        await bench.advance(2)
        assert any(bench["motor"].local.outputs) != stopped


async def test_a_press_too_brief_for_any_poll_engages_the_stop(tmp_path):
    async with start(robot(tmp_path)) as bench:
        await bench["motor"].send(GO)
        bench["button"].local.report([True])
        assert bench["motor"].local.outputs[-1] == 0
        bench["button"].local.report([False])
        with pytest.raises(dssp.EmergencyStopped):
            await bench["motor"].send(GO)
        assert (
            await bench["estop"].until(lambda state: state.engaged)
        ).reason == "button is pressed"


async def test_a_release_straight_after_a_brief_press_does_not_undo_it_unseen(tmp_path):
    async with start(robot(tmp_path)) as bench:
        bench["button"].local.report([True])
        bench["button"].local.report([False])
        with pytest.raises(dssp.Refused, match="engaged after this Release"):
            await bench["estop"].call("Release")
        with pytest.raises(dssp.EmergencyStopped):
            await bench["motor"].send(GO)


async def test_a_trigger_whose_events_were_lost_may_have_been_pressed(tmp_path):
    async with start(robot(tmp_path)) as bench:
        await bench["motor"].send(GO)
        for subscription in bench._node.hosts["button"].feed.subscriptions:
            subscription.resync()
        await bench.advance(0)
        assert bench["motor"].local.outputs[-1] == 0
        assert "events were lost" in (await bench["estop"].get()).reason


async def test_a_dropped_trigger_holds_the_stop_until_one_is_made_again_and_is_then_watched(
    tmp_path,
):
    async with start(robot(tmp_path)) as bench:
        await bench["button"].call("Drop")
        await bench.advance(1)
        with pytest.raises(dssp.Refused, match="button is gone"):
            await bench["estop"].call("Release")
        await bench["constructor"].call("Create", {"contract": "document", "service": "button"})
        with pytest.raises(dssp.Refused, match="not a contact sensor"):
            await bench["estop"].call("Release")
        await bench["button"].call("Drop")
        await bench._node.start([manifest.load([robot(tmp_path)]).services["button"].spec])
        await bench.advance(0)
        assert (await bench["estop"].get()).engaged
        await bench["estop"].call("Release")
        await bench["motor"].send(GO)
        await bench["button"].call("ContactSensor", {"pressed": True})
        assert bench["motor"].local.outputs[-1] == 0


async def test_a_trigger_that_an_edit_adds_is_waited_for_before_it_starts(tmp_path):
    before = write_manifest(tmp_path / "a.toml", services={"motor": {"use": MOTOR}})
    async with start(before) as bench:
        await bench["motor"].send(GO)
        plans = (manifest.load([path]) for path in (before, robot(tmp_path, f"{HERE}:SlowToStart")))
        editing = asyncio.create_task(manifest.relaunch(bench._node, *plans))
        await bench.advance(0.1)
        assert bench["motor"].local.outputs[-1] == 0
        await bench.run(editing)
        await bench["motor"].send(GO)


@pytest.mark.slow
async def test_a_trigger_at_a_url_is_waited_for_and_stops_the_robot_when_it_falls_silent(tmp_path):
    pendant = write_manifest(
        tmp_path / "p.toml", services={"button": {"use": "tests.stopping.parts:SoftButton"}}
    )
    async with start(pendant, serve=True) as far, Link(int(far.url[:-1].split(":")[2])) as link:
        link.cut()
        services = {
            "motor": {"use": MOTOR, "state": {"command_timeout": 0}},
            "estop": {"partners": {"triggers": [f"http://127.0.0.1:{link.port}/button"]}},
        }
        async with start(write_manifest(tmp_path / "m.toml", services=services)) as bench:
            with pytest.raises(dssp.Refused, match="waiting for its trigger"):
                await bench["motor"].send(GO)
            link.mend()

            async def is_heard():
                await bench.advance(0.01)
                return not (await bench["estop"].get()).waiting_for

            await eventually(is_heard)
            await bench["motor"].send(GO)
            link.cut()
            await bench.advance(2.2)
            assert bench["motor"].local.outputs[-1] == 0
            assert "is out of reach" in (await bench["estop"].get()).reason


async def test_a_far_trigger_whose_events_have_stalled_still_stops_the_robot(tmp_path):
    button = {"use": "tests.stopping.parts:SoftButton"}
    pendant = write_manifest(tmp_path / "p.toml", services={"button": button})
    async with start(pendant, serve=True) as far:
        services = {
            "motor": {"use": MOTOR},
            "estop": {"partners": {"triggers": [far.url + "button"]}},
        }
        async with start(write_manifest(tmp_path / "m.toml", services=services)) as bench:

            async def stop_state():
                await bench.advance(0.02)
                return await bench["estop"].get()

            async def is_heard():
                return not (await stop_state()).waiting_for

            async def reason():
                return (await stop_state()).reason

            await eventually(is_heard)
            with mock.patch.object(Subscription, "offer"):
                far["button"].local.report([True])
            assert "is pressed" in await eventually(reason)


class Spawning(ContactSensors):
    async def on_start(self):
        self.spawn(Polled.run(self))

    down = False


class Discovering(ContactSensors):
    async def run(self):
        self.change(sensors=[{"name": "red"}, {"name": "yellow"}])
        await self.clock.sleep(5)
        self.report([False, False])


class Changing(ContactSensors):
    async def run(self):
        await self.clock.sleep(5)
        self.change(sensors=self.state.sensors)


@pytest.mark.parametrize("button", ["Spawning", "Discovering", "Changing"])
async def test_a_trigger_is_waited_for_until_its_first_reading_however_it_reads(tmp_path, button):
    async with start(robot(tmp_path, f"{HERE}:{button}")) as bench:
        await bench.advance(4.9)
        assert (await bench["estop"].get()).waiting_for == ("button",)
        await bench.advance(0.1)
        await bench["motor"].send(GO)


class Fussy(ContactSensors):
    home: dssp.Partner[Homing]


async def test_a_trigger_that_needs_a_service_that_needs_it_fails_the_launch(tmp_path):
    with pytest.raises(dssp.Fault, match="the trigger button cannot start before it does"):
        async with start(robot(tmp_path, f"{HERE}:Fussy", it={"use": f"{HERE}:Homing"})):
            pass
