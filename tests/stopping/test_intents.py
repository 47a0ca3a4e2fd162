"""A stop ends every intent that is older than it, on one node."""

import asyncio
import contextlib
import dataclasses
from unittest import mock

import pytest

import dssp
from dssp.contracts import Drive, Motor, SetDrivePower, SetMotorPower
from dssp.core.model.call import Call
from dssp.core.model.clock import instant
from dssp.core.service.spec import Restart
from dssp.testing import start, use
from tests.stopping.parts import GO, Looper, Repeater, brief_stop, until_refused
from tests.support.probe import RecordingMotor
from tests.support.rover import outputs, robot


class Think(dssp.Update):
    seconds: float


class SlowMotor(RecordingMotor):
    @dssp.on
    async def think(self, request: Think) -> None:
        await self.clock.sleep(request.seconds)


class Later(dssp.Submit):
    in_background: bool = False
    halt_first: bool = False


class Mission(dssp.Service):
    motor: dssp.Partner[Motor]

    @dssp.on
    async def later(self, request: Later) -> None:
        if request.halt_first:
            await self.motor.send(dssp.Halt())
        if request.in_background:
            self.spawn(self._go())
        else:
            await self._go()

    async def _go(self):
        await self.clock.sleep(1)
        await self.motor.send(GO)


@pytest.fixture
async def bench():
    async with start(services={"motor": SlowMotor, "mission": Mission}) as bench:
        yield bench


def forget_outputs(bench):
    """The motor's outputs from now on."""
    bench["motor"].local.outputs.clear()
    return bench["motor"].local.outputs


async def status_of(bench, name):
    return (await bench["directory"].get()).services[name].status


@pytest.mark.parametrize("stop", [brief_stop, lambda bench: bench["motor"].call("Halt")])
async def test_a_stop_between_two_sends_ends_a_repeat_and_a_new_one_works(bench, stop):
    repeating = asyncio.create_task(until_refused(bench["motor"].repeat(GO)))
    await bench.advance(0.25)
    await stop(bench)
    seen = forget_outputs(bench)
    fault = await bench.run(repeating)
    assert not any(seen)
    assert (fault.cause, isinstance(fault, dssp.EmergencyStopped)) == ("stop", stop is brief_stop)
    async with bench["motor"].repeat(GO):
        await bench.advance(1)
        assert seen[-1] == 0.5


@pytest.mark.parametrize(("service", "message"), [("drive", "AllStop"), ("left", "Halt")])
async def test_a_stop_sent_to_a_drive_or_to_its_motor_ends_a_repeat_under_a_lease(service, message):
    async with robot() as bench, bench["drive"].lease() as mine:
        command = SetDrivePower(left_wheel_power=0.5, right_wheel_power=0.5)
        repeating = asyncio.create_task(until_refused(mine.repeat(command)))
        await bench.advance(0.25)
        await bench[service].call(message)
        await bench.run(repeating)
        await bench.advance(0)
        assert outputs(bench) == (0, 0)
        await mine.send(command)
        assert outputs(bench) == (0.5, 0.5)


async def test_the_emergency_stop_ends_every_lease_and_no_renewal_brings_one_back(bench):
    motor = bench["motor"]
    holders = [asyncio.create_task(until_refused(motor.lease(priority))) for priority in (1, 2)]
    await bench.advance(0.1)
    await brief_stop(bench)
    assert (await motor.get()).lease is None
    faults = await bench.run(asyncio.gather(*holders))
    assert [type(fault) for fault in faults] == [dssp.EmergencyStopped] * 2
    await motor.send(GO)


async def test_a_command_under_a_lease_from_before_the_stop_is_refused(bench):
    await bench["motor"].call("TakeLease", {"holder": "curl"})
    await brief_stop(bench)
    with pytest.raises(dssp.Refused, match="has ended"):
        await bench._node.request("motor", GO, Call(lease="curl"))
    await bench["motor"].call("TakeLease", {"holder": "curl"})
    await bench._node.request("motor", GO, Call(lease="curl"))


async def test_a_lease_block_from_before_the_stop_cannot_use_a_new_lease_of_the_same_name(bench):
    async with bench["motor"].lease(holder="script") as old:
        await brief_stop(bench)
        await bench["motor"].call("TakeLease", {"holder": "script"})
        with pytest.raises(dssp.EmergencyStopped):
            await old.send(GO)


async def test_a_lease_taken_during_the_stop_holds_after_it(bench):
    await bench["estop"].call("Engage")
    async with bench["motor"].lease(holder="operator") as mine:
        await bench["estop"].call("Release")
        await bench.advance(5)
        await mine.send(GO)
        assert (await bench["motor"].get()).lease.holder == "operator"


@pytest.mark.parametrize(
    "renewals", [[("script", 5), ("operator", 5)] * 2, [("operator", 0), ("script", 1)] * 2]
)
async def test_a_renewal_never_hands_the_lease_over_or_halts_its_holder(bench, renewals):
    motor = bench["motor"]
    await motor.call("TakeLease", {"holder": "script", "priority": 1})
    await motor.call("TakeLease", {"holder": "operator", "priority": 5})
    await bench._node.request("motor", GO, Call(lease="operator"))
    for holder, priority in renewals:
        await motor.call("TakeLease", {"holder": holder, "priority": priority})
        assert ((await motor.get()).lease.holder, motor.local.outputs[-1]) == ("operator", 0.5)


async def test_a_renewal_that_comes_after_its_lease_ran_out_takes_nobodys_place(bench):
    motor = bench["motor"]
    stalled = dssp.Intent(motor).partner  # its requests are as old as those of a lease block
    take = {"holder": "stalled", "priority": 5, "duration": 1}
    await stalled.call("TakeLease", take)
    await bench.advance(1)
    await motor.call("TakeLease", {"holder": "next"})
    with pytest.raises(dssp.Refused, match="has ended"):
        await stalled.call("TakeLease", take)
    assert (await motor.get()).lease.holder == "next"


@pytest.mark.parametrize(("waits", "moves"), [(0.4, True), (0.6, False)])
async def test_a_command_that_waited_longer_than_command_timeout_does_not_run(bench, waits, moves):
    both = (bench["motor"].send(each) for each in (Think(seconds=waits), GO))
    _, outcome = await bench.run(asyncio.gather(*both, return_exceptions=True))
    assert any(bench["motor"].local.outputs) == moves
    assert moves or (outcome.cause, "command_timeout" in outcome.detail) == ("late", True)


@pytest.mark.parametrize("error", [OSError("no answer"), SystemExit(1)])
@pytest.mark.parametrize("how", ["Engage", "signal"])
async def test_a_make_safe_that_raises_keeps_no_other_actuator_running(error, how):
    class Stubborn(RecordingMotor):
        def make_safe(self):
            super().make_safe()
            raise error

    names = "a", "b", "c"  # each raises, so the order in which they are tried does not matter
    async with start(services=dict.fromkeys(names, Stubborn)) as bench:
        for name in names:
            await bench[name].send(GO)
        if how == "Engage":
            await bench["estop"].call("Engage")
        else:
            bench._node.make_safe()
        assert [bench[name].local.outputs[-1] for name in names] == [0, 0, 0]


@pytest.mark.parametrize("in_background", [False, True])
async def test_what_a_handler_was_asked_before_a_stop_moves_nothing_after_it(bench, in_background):
    asking = asyncio.create_task(bench["mission"].send(Later(in_background=in_background)))
    await bench.advance(0.5)
    await brief_stop(bench)
    await bench.advance(1)
    with contextlib.suppress(dssp.EmergencyStopped):
        await asking
    assert not any(bench["motor"].local.outputs)


@pytest.mark.parametrize("in_background", [False, True])
async def test_a_handler_that_is_asked_afresh_may_halt_and_then_move(bench, in_background):
    await brief_stop(bench)
    await bench.run(bench["mission"].send(Later(in_background=in_background, halt_first=True)))
    await bench.advance(in_background)
    assert bench["motor"].local.outputs[-1] == 0.5


async def test_a_batch_may_release_halt_and_then_drive():
    async with robot() as bench:
        await bench["estop"].call("Engage")
        power = {"left_wheel_power": 1, "right_wheel_power": 1}
        requests = [
            {"service": "estop", "message": "Release"},
            {"service": "drive", "message": "AllStop"},
            {"service": "drive", "message": "SetDrivePower", "body": power},
        ]
        await bench["batch"].call("Apply", {"allow_partial": True, "requests": requests})
        assert outputs(bench) == (1, 1)


async def test_a_release_from_before_the_stop_does_not_release_it(bench):
    await bench["estop"].call("Engage")
    held_up = dssp.Intent(bench["estop"]).partner
    await bench["estop"].call("Engage")
    with pytest.raises(dssp.Refused, match="after this Release was sent"):
        await held_up.call("Release")


async def test_what_was_given_during_the_stop_does_not_move_after_it(bench):
    await bench["estop"].call("Engage")
    held_up = dssp.Intent(bench["motor"]).partner
    await bench["estop"].call("Release")
    with pytest.raises(dssp.EmergencyStopped, match="before the Release"):
        await held_up.send(GO)


async def test_a_canceled_intent_moves_nothing_more(bench):
    intent = dssp.Intent(bench["motor"])
    await intent.cancel()
    with pytest.raises(dssp.Refused, match="was canceled"):
        await intent.partner.send(GO)


async def test_an_intents_own_halt_does_not_hide_somebody_elses(bench):
    mine = dssp.Intent(bench["motor"]).partner
    await mine.call("Halt")
    await mine.send(GO)
    await bench["motor"].call("Halt")
    await mine.call("Halt")
    await mine.call("Halt")
    with pytest.raises(dssp.Refused, match="told to stop"):
        await mine.send(GO)


async def test_an_intents_own_halt_ends_the_command_that_it_has_waiting(bench):
    mine = dssp.Intent(bench["motor"]).partner
    requests = (mine.send(each) for each in (Think(seconds=0.1), GO, dssp.Halt()))
    _, outcome, _ = await bench.run(asyncio.gather(*requests, return_exceptions=True))
    assert (type(outcome), any(bench["motor"].local.outputs)) == (dssp.Refused, False)


async def test_a_halt_ends_the_command_before_it_however_many_a_partner_has_sent(bench):
    motor = bench["motor"]
    for _ in range(200):  # now and then, a partner lets other tasks run before it sends
        sending = asyncio.create_task(motor.send(GO))
        await asyncio.sleep(0)
        await bench._node.request("motor", dssp.Halt())
        seen = forget_outputs(bench)
        await asyncio.gather(sending, return_exceptions=True)
        assert not any(seen)


async def test_a_repeat_outlasts_a_late_command_but_not_two_in_a_row(bench):
    motor = bench["motor"]
    await motor.set(command_timeout=0.2)
    repeating = asyncio.create_task(until_refused(motor.repeat(GO)))
    for _ in range(2):
        await bench.advance(0.05)
        await bench.run(motor.send(Think(seconds=0.4)))
        await bench.advance(0.5)
        assert (repeating.done(), motor.local.outputs[-1]) == (False, 0.5)
    for _ in range(2):
        thinking = asyncio.create_task(motor.send(Think(seconds=0.4)))
        await bench.run(thinking)
    assert (await bench.run(repeating)).cause == "late"


async def test_a_repeating_job_that_crosses_another_command_leaves_nothing_running():
    services = {"motor": use(SlowMotor, state={"command_timeout": 0}), "jobs": "queue"}
    async with start(services=services) as bench:
        ahead = asyncio.gather(*map(bench["motor"].send, (Think(seconds=0.1), GO)))
        job = {"service": "motor", "message": "SetMotorPower", "body": {"target_power": 0.9}}
        await bench["jobs"].call("Enqueue", job | {"repeat_for": 1})
        await bench.run(ahead)
        await bench.advance(5)
        assert (await bench["jobs"].get()).jobs["1"].finished
        assert bench["motor"].local.outputs[-1] != 0.9


def restarting(cls):
    return start(
        services={"motor": RecordingMotor, "it": dataclasses.replace(use(cls), restart=Restart())}
    )


@pytest.mark.parametrize(
    ("cls", "stop"),
    [
        (Looper, brief_stop),
        (Repeater, brief_stop),
        (Repeater, lambda bench: bench["motor"].call("Halt")),
    ],
)
async def test_a_service_that_a_stop_cut_short_fails_and_is_not_restarted(cls, stop, caplog):
    async with restarting(cls) as bench:
        await bench.advance(0.25)
        await stop(bench)
        seen = forget_outputs(bench)
        await bench.advance(60)
        assert (any(seen), await status_of(bench, "it")) == (False, "failed")
        assert "it is not restarted, since it failed because of a stop" in caplog.text


async def test_a_stop_that_reaches_a_service_inside_another_error_is_still_a_stop():
    class Wrapping(Looper):
        async def run(self):
            try:
                async with asyncio.TaskGroup() as tasks:
                    tasks.create_task(super().run())
            except ExceptionGroup as errors:
                raise RuntimeError("the mission failed") from errors

    async with restarting(Wrapping) as bench:
        await bench.advance(0.25)
        await brief_stop(bench)
        await bench.advance(60)
        assert (await bench["directory"].get()).services["it"].restarts == 0


@pytest.mark.parametrize("stopped", [False, True])
async def test_a_service_that_was_down_during_a_stop_does_not_restart_into_motion(stopped):
    class CrashesOnce(Looper):
        crashed = False

        async def run(self):
            if not CrashesOnce.crashed:
                CrashesOnce.crashed = True
                raise RuntimeError("a bug")
            await super().run()

    async with restarting(CrashesOnce) as bench:
        await bench.advance(0.1)
        if stopped:
            await brief_stop(bench)
        await bench.advance(60)
        assert any(bench["motor"].local.outputs) != stopped


async def test_a_service_that_crashed_while_the_stop_was_engaged_does_not_restart_into_motion():
    class CrashesOnce(Looper):
        crashed = False

        async def run(self):
            if not CrashesOnce.crashed:
                CrashesOnce.crashed = True
                await self.clock.sleep(1)
                raise RuntimeError("a bug")
            await super().run()

    async with restarting(CrashesOnce) as bench:
        await bench["estop"].call("Engage")
        await bench.advance(1.01)
        await bench["estop"].call("Release")
        await bench.advance(60)
        assert (await bench["directory"].get()).services["it"].restarts == 1
        assert not any(bench["motor"].local.outputs)


async def test_a_service_that_catches_the_stop_is_told_once_and_may_go_on():
    class Stubborn(Looper):
        told = 0

        async def run(self):
            while True:
                try:
                    await super().run()
                except dssp.EmergencyStopped:
                    self.told += 1

    async with restarting(Stubborn) as bench:
        await bench.advance(0.25)
        await brief_stop(bench)
        await bench.advance(1)
        assert (bench["it"].local.told, bench["motor"].local.outputs[-1]) == (1, 0.5)


async def test_a_service_that_was_at_rest_during_a_stop_commands_as_before():
    class Occasional(Looper):
        async def run(self):
            for power in (0.5, 0, 0.7):
                await self.motor.send(SetMotorPower(target_power=power))
                await self.clock.sleep(0.2)

    async with restarting(Occasional) as bench:
        await bench.advance(0.3)
        await brief_stop(bench)
        await bench.advance(0.2)
        assert bench["motor"].local.outputs[-1] == 0.7


class Geared(Motor):
    """An actuator made of another, which it feeds from a loop under a lease."""

    part: dssp.Partner[Motor]
    power = 0.0

    async def apply_power(self, power):
        self.power = power

    def make_safe(self):
        self.power = 0.0

    async def run(self):
        async with self.part.lease() as part:
            async for _ in self.clock.every(0.05):
                await part.send(SetMotorPower(target_power=self.power))


@pytest.mark.parametrize("stop", [brief_stop, lambda bench: bench["motor"].call("Halt")])
async def test_an_actuator_whose_part_was_stopped_comes_back_at_rest(stop):
    geared = use(Geared, partners={"part": "motor"}, state={"command_timeout": 0})
    async with start(services={"motor": RecordingMotor, "geared": geared}) as bench:
        await bench["geared"].send(GO)
        await bench.advance(0.2)
        await stop(bench)
        seen = forget_outputs(bench)
        await bench.advance(1)
        assert not any(seen)
        await bench["geared"].send(GO)
        await bench.advance(0.1)
        assert seen[-1] == 0.5


async def test_an_actuator_that_moves_of_its_own_accord_stays_failed_after_a_stop():
    class Restless(Geared):
        power = 0.5

    geared = use(Restless, partners={"part": "motor"})
    async with start(services={"motor": RecordingMotor, "geared": geared}) as bench:
        await bench.advance(0.2)
        await brief_stop(bench)
        seen = forget_outputs(bench)
        await bench.advance(5)
        assert (any(seen), await status_of(bench, "geared")) == (False, "failed")


async def test_a_service_that_kept_failing_through_a_stop_does_not_restart_into_motion():
    class Cut(Looper):
        link_is_up = False

        async def run(self):
            if not Cut.link_is_up:
                raise dssp.Unreachable("the link is down")
            await super().run()

    async with restarting(Cut) as bench:
        await bench.advance(0.1)
        await brief_stop(bench)
        await bench.advance(2)
        Cut.link_is_up = True
        await bench.advance(60)
        assert (any(bench["motor"].local.outputs), await status_of(bench, "it")) == (
            False,
            "failed",
        )


async def test_a_freeze_with_nothing_moving_ends_leases_and_intents_but_no_handler(bench):
    async with contextlib.AsyncExitStack() as stack:
        stack.enter_context(contextlib.suppress(dssp.EmergencyStopped))
        await stack.enter_async_context(bench["motor"].lease())
        waiting = dssp.Intent(bench["motor"])
        asking = asyncio.create_task(bench["mission"].send(Later()))
        await bench.advance(0.1)
        bench._node.safety.thaw(instant(), "the node was frozen")
        assert (await bench["motor"].get()).lease is None
        with pytest.raises(dssp.EmergencyStopped, match="before its node froze"):
            await waiting.partner.send(GO)
    await bench.run(asking)
    assert bench["motor"].local.outputs[-1] == 0.5


@pytest.mark.parametrize("trouble", ["fails", "does not answer", "is halted"])
async def test_a_behaviour_is_restarted_after_trouble_with_a_motor_but_not_after_a_halt(trouble):
    class Driver(dssp.Service):
        drive: dssp.Partner[Drive]

        async def run(self):
            power = SetDrivePower(left_wheel_power=0.5, right_wheel_power=0.5)
            async with self.drive.repeat(power, period=0.3):
                await asyncio.Event().wait()

    async with robot({"it": dataclasses.replace(use(Driver), restart=Restart())}) as bench:
        await bench.advance(0.05)
        left = bench["left"].local
        if trouble == "fails":
            left.mark_failed("noise on the line")
        elif trouble == "is halted":
            await bench["left"].call("Halt")
        else:
            left.apply_power = mock.AsyncMock(side_effect=dssp.InsufficientResources("busy"))
        await bench.advance(0.2)
        vars(left).pop("apply_power", None)
        left.mark_ok()
        await bench.advance(2)
        assert outputs(bench) == ((0, 0) if trouble == "is halted" else (0.5, 0.5))
