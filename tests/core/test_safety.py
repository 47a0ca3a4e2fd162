import asyncio
import ctypes
import math
import threading
from typing import Annotated

import pytest

import dssp
from dssp.contracts import SetMotorPower
from dssp.core.model.call import Call
from dssp.core.model.faults import EmergencyStopped
from dssp.core.model.limits import Limits
from dssp.core.service.spec import Spec
from dssp.system import start_node
from dssp.testing import start, use
from tests.support.probe import RecordingMotor

GO = SetMotorPower(target_power=0.5)


class Hoist(dssp.Move):
    height: float


class Wind(dssp.Command):
    seconds: float = 0.0
    fail: bool = False


class Snap(dssp.Submit):
    pass


class WinchState(dssp.ActuatorState):
    pull: dssp.Writable[Annotated[float, dssp.Field(live=True)]] = 0.0


class Winch(dssp.Actuator[WinchState]):
    """An actuator as a user would write it, with no safety code but make_safe."""

    output = 0.0

    def make_safe(self):
        self.output = 0.0

    def on_halt(self):
        self.change(pull=0.0)

    async def on_write(self, old, new):
        self.output = new.pull

    @dssp.on
    async def hoist(self, request: Hoist) -> None:
        self.output = 1.0

    @dssp.on
    async def wind(self, request: Wind) -> None:
        self.output = 1.0
        if request.fail:
            raise RuntimeError("jammed")
        if request.seconds:
            await self.clock.sleep(request.seconds)
        self.output = 1.0

    @dssp.on
    async def snap(self, request: Snap) -> None:
        async def fail():
            raise RuntimeError("snapped")

        self.spawn(fail())


@pytest.fixture
async def bench():
    async with start(services={"motor": RecordingMotor, "winch": Winch}) as bench:
        yield bench


async def test_motor_stops_when_commands_cease(bench, caplog):
    outputs = bench["motor"].local.outputs
    for _ in range(5):
        await bench["motor"].send(GO)
        await bench.advance(0.49)
        assert outputs[-1] == 0.5
    await bench.advance(0.01)
    state = await bench["motor"].get()
    assert (outputs[-1], state.current_power) == (0, 0)
    assert "lapsed" in state.halt_reason
    assert caplog.text.count("motor stopped: no command came") == 1


async def test_a_timeout_of_zero_never_lapses_until_it_is_set_again(bench):
    await bench["motor"].set(command_timeout=0)
    await bench["motor"].send(GO)
    await bench.advance(100)
    assert bench["motor"].local.outputs[-1] == 0.5
    await bench["motor"].set(command_timeout=1)
    await bench.advance(0)
    assert bench["motor"].local.outputs[-1] == 0


async def test_a_bounded_move_does_not_lapse(bench):
    await bench["winch"].send(Wind())
    await bench["winch"].send(Hoist(height=1))
    await bench.advance(100)
    assert bench["winch"].local.output == 1


async def test_a_handler_that_hangs_with_the_output_on_is_halted(bench):
    with pytest.raises(dssp.Refused, match="lapsed"):
        await bench.run(bench["winch"].send(Wind(seconds=100)))
    assert (bench.clock.now(), bench["winch"].local.output) == (0.5, 0)


async def test_a_handler_that_raises_with_the_output_on_is_halted(bench):
    with pytest.raises(dssp.ServiceFailed):
        await bench["winch"].send(Wind(fail=True))
    assert bench["winch"].local.output == 0


async def test_repeat_keeps_a_command_in_force_and_halts_at_the_end(bench):
    outputs = bench["motor"].local.outputs
    async with bench["motor"].repeat(GO):
        await bench.advance(5)
        assert set(outputs[1:]) == {0.5}
    assert outputs[-1] == 0


async def test_the_emergency_stop_ends_a_repeat_for_good(bench):
    async def drive():
        async with bench["motor"].repeat(GO):
            await asyncio.Event().wait()

    driving = asyncio.create_task(drive())
    await bench.advance(1)
    await bench["estop"].call("Engage")
    with pytest.raises(dssp.Refused, match="emergency stop"):
        await bench.run(driving)


@pytest.mark.parametrize(("service", "message"), [("estop", "Engage"), ("winch", "Halt")])
async def test_a_stop_overtakes_the_running_command_and_the_queued_ones(bench, service, message):
    winch = bench["winch"]
    sends = [asyncio.create_task(winch.send(Wind(seconds=0.2))) for _ in range(3)]
    await bench.advance(0.1)
    await bench[service].call(message)
    assert winch.local.output == 0
    await bench["estop"].call("Release")
    results = await bench.run(asyncio.gather(*sends, return_exceptions=True))
    assert [type(result) for result in results] == [
        EmergencyStopped if service == "estop" else dssp.Refused
    ] * 3
    await bench.advance(1)
    assert winch.local.output == 0


async def test_the_emergency_stop_latches_and_nothing_resumes(bench):
    await bench["winch"].send(Hoist(height=1))
    await bench["estop"].call("Engage")
    for attempt in (bench["winch"].send(Hoist(height=1)), bench["winch"].set(pull=1)):
        with pytest.raises(EmergencyStopped, match="emergency stop"):
            await attempt
    await bench["motor"].send(SetMotorPower(target_power=0))
    await bench["estop"].call("Release")
    await bench.advance(1)
    assert bench["winch"].local.output == 0
    await bench["winch"].send(Wind())
    assert bench["winch"].local.output == 1


async def test_a_generic_write_to_an_output_lapses_like_a_command(bench):
    await bench["winch"].set(pull=0.7)
    assert bench["winch"].local.output == 0.7
    await bench.advance(0.5)
    assert bench["winch"].local.output == 0


async def test_a_higher_lease_overrides_and_hands_back(bench):
    motor = bench["motor"]
    async with motor.lease(1, holder="wander") as wander:
        await wander.send(GO)
        with pytest.raises(dssp.Refused, match='leased to "wander"'):
            await motor.send(GO)
        async with motor.lease(5, holder="teleop") as teleop:
            assert motor.local.outputs[-1] == 0
            await bench.advance(10)
            await teleop.send(GO)
            for attempt in (
                wander.send(SetMotorPower(target_power=0)),
                wander.set(command_timeout=0),
                motor.call("TakeLease", {"holder": "rival", "priority": 5}),
            ):
                with pytest.raises(dssp.Refused, match='leased to "teleop"'):
                    await attempt
        assert (motor.local.outputs[-1], (await motor.get()).lease.holder) == (0, "wander")
        await wander.send(GO)
    await motor.send(GO)


async def test_a_lease_that_is_not_renewed_ends_and_halts_its_move(bench):
    await bench["winch"].call("TakeLease", {"holder": "gone", "duration": 1})
    await bench._node.request("winch", Hoist(height=1), Call(lease="gone"))
    await bench.advance(1)
    assert (bench["winch"].local.output, (await bench["winch"].get()).lease) == (0, None)
    with pytest.raises(dssp.Refused, match="has ended"):
        await bench._node.request("winch", Hoist(height=1), Call(lease="gone"))


@pytest.mark.parametrize("ending", ["Drop", "Snap"])
async def test_outputs_go_safe_when_their_service_ends(bench, ending):
    winch = bench["winch"].local
    await bench["winch"].send(Hoist(height=1))
    await bench["winch"].call(ending)
    await bench.advance(0)
    assert winch.output == 0


async def test_outputs_go_safe_when_the_node_stops():
    async with start(services={"winch": Winch}) as bench:
        winch = bench["winch"].local
        await bench["winch"].send(Hoist(height=1))
    assert winch.output == 0


async def test_a_failed_device_halts_and_refuses_commands_until_it_is_back(bench):
    winch = bench["winch"]
    await winch.send(Hoist(height=1))
    winch.local.mark_failed("unplugged")
    assert (winch.local.output, (await winch.get()).health) == (0, "failed")
    assert (await bench["directory"].get()).services["winch"].status == "degraded"
    with pytest.raises(dssp.Unreachable, match="unplugged"):
        await winch.send(Wind())
    winch.local.mark_ok()
    await winch.send(Wind())


async def test_an_initial_state_starts_nothing_and_nan_is_refused():
    async with start(services={"motor": use(RecordingMotor, state={"current_power": 1})}) as bench:
        with pytest.raises(dssp.InvalidValue, match="finite"):
            await bench["motor"].send(SetMotorPower(target_power=math.nan))
        assert (await bench["motor"].get()).current_power == 0
        assert bench["motor"].local.outputs == [0]


async def test_an_actuator_that_cannot_be_made_safe_does_not_start():
    class Careless(dssp.Actuator[WinchState]):
        pass

    with pytest.raises(dssp.Fault, match="must implement make_safe"):
        async with start(services={"careless": Careless}):
            pass


@pytest.mark.slow
async def test_a_blocked_loop_halts_the_outputs_from_outside_and_names_the_service(caplog):
    safe = threading.Event()

    class Watched(Winch):
        def make_safe(self):
            safe.set()

    class Hog(dssp.Service):
        @dssp.on
        async def hog(self, request: Snap) -> None:
            assert safe.wait(60)

    async with start(services={"winch": Watched, "hog": Hog}, real_time=True) as bench:
        await bench["winch"].send(Hoist(height=1))
        await bench["hog"].send(Snap())
        state = await bench["winch"].until(lambda state: state.halt_reason)
    assert "hog (hog, " in state.halt_reason
    assert "hog (hog, " in caplog.text


@pytest.mark.slow
async def test_the_watchdog_halts_a_move_that_starts_while_the_loop_is_blocked():
    safe = threading.Event()

    class Watched(Winch):
        def make_safe(self):
            safe.set()

    async with start(services={"winch": Watched}, real_time=True) as bench:
        watchdog = bench._node.watchdog
        blocks = watchdog.blocks
        while watchdog.blocks == blocks:
            safe.wait(0.05)
        safe.wait(0.1)
        await bench["winch"].send(Hoist(height=1))
        assert safe.wait(10)


@pytest.mark.slow
@pytest.mark.parametrize("freezes", [False, True])
async def test_the_watchdog_reaches_every_actuator_though_each_make_safe_raises(freezes):
    safe, is_broken = threading.Semaphore(0), False

    class Stubborn(Winch):
        def make_safe(self):
            if self.output:
                self.output = 0.0
                safe.release()
            if is_broken:
                raise OSError("no answer")

    names = "a", "b", "c"
    node = await start_node(limits=Limits(block_seconds=600 if freezes else 0.5))
    try:
        await node.start([Spec(name, Stubborn) for name in names])
        for name in names:
            await node.request(name, Hoist(height=1))
        is_broken = True
        if freezes:
            ctypes.PyDLL(None).usleep(700_000)  # it keeps the GIL
        assert all(safe.acquire(timeout=10) for _ in names)  # the loop is blocked meanwhile
    finally:
        await node.stop()


class Rest(dssp.Update):
    seconds: float


@pytest.mark.parametrize(
    "command", [lambda winch: winch.send(Hoist(height=1)), lambda winch: winch.set(pull=1.0)]
)
@pytest.mark.parametrize(("waits", "output"), [(0.4, 1), (0.6, 0)])
async def test_a_move_or_a_write_that_waited_past_command_timeout_does_not_run(
    command, waits, output
):
    class Slow(Winch):
        @dssp.on
        async def rest(self, request: Rest) -> None:
            await self.clock.sleep(request.seconds)

    async with start(services={"winch": Slow}) as bench:
        winch = bench["winch"]
        both = winch.send(Rest(seconds=waits)), command(winch)
        _, outcome = await bench.run(asyncio.gather(*both, return_exceptions=True))
        assert winch.local.output == output
        assert output or outcome.cause == "late"


class Axis(dssp.State):
    speed: Annotated[float, dssp.Field(live=True)] = 0.0


class CraneState(WinchState):
    boost: dssp.Writable[float] = 0.0
    axes: dssp.Writable[list[Axis]] = []


class Crane(Winch):
    state: CraneState

    async def on_write(self, old, new):
        await self.clock.sleep(0.2)
        self.output = new.boost


async def test_the_emergency_stop_overtakes_writes_that_reach_the_hook():
    async with start(services={"crane": Crane}) as bench:
        crane = bench["crane"]
        await crane.send(Hoist(height=1))
        writes = asyncio.gather(crane.set(boost=1), crane.set(pull=1), return_exceptions=True)
        await bench.advance(0.1)
        await bench["estop"].call("Engage")
        await bench["estop"].call("Release")
        assert [type(result) for result in await bench.run(writes)] == [EmergencyStopped] * 2
        assert crane.local.output == 0


async def test_a_setting_written_during_a_move_does_not_make_it_lapse():
    async with start(services={"crane": Crane}) as bench:
        await bench["crane"].send(Hoist(height=1))
        await bench.run(bench["crane"].set(boost=2))
        await bench.advance(5)
        assert bench["crane"].local.output == 2


class Gantry(dssp.Actuator[CraneState]):
    def make_safe(self): ...


async def test_a_live_field_inside_a_new_entry_is_guarded_too():
    async with start(services={"gantry": Gantry}) as bench:
        await bench["estop"].call("Engage")
        await bench["gantry"].set(axes=[{}])
        with pytest.raises(dssp.Refused, match="emergency stop"):
            await bench["gantry"].call("InsertEntry", {"path": "/axes/-", "value": {"speed": 1}})


async def test_an_atomic_batch_cannot_write_an_output():
    async with start(services={"gantry": Gantry}) as bench:
        write = {"service": "gantry", "message": "Update", "body": {"pull": 1}}
        with pytest.raises(dssp.Refused, match="cannot be undone"):
            await bench["batch"].call("Apply", {"requests": [write]})


async def test_a_timeout_set_by_a_batch_applies_to_the_command_in_force(bench):
    await bench["motor"].set(command_timeout=0)
    await bench["motor"].send(GO)
    write = {"service": "motor", "message": "Update", "body": {"command_timeout": 1}}
    await bench["batch"].call("Apply", {"requests": [write]})
    await bench.advance(1)
    assert bench["motor"].local.outputs[-1] == 0


class Flaky(RecordingMotor):
    fault = None

    async def apply_power(self, power):
        if self.fault:
            raise self.fault
        self.outputs.append(power)


@pytest.fixture
async def flaky():
    async with start(services={"motor": use(Flaky, state={"command_timeout": 0})}) as bench:
        yield bench


async def test_a_command_to_rest_that_fails_halts_the_motor(flaky):
    await flaky["motor"].send(GO)
    flaky["motor"].local.fault = OSError("no answer")
    with pytest.raises(dssp.ServiceFailed):
        await flaky["motor"].send(SetMotorPower(target_power=0))
    assert flaky["motor"].local.outputs[-1] == 0


async def test_a_repeat_that_breaks_down_halts_the_motor(flaky):
    async def drive(period):
        async with flaky["motor"].repeat(GO, period=period):
            flaky["motor"].local.fault = dssp.InsufficientResources("busy")
            await asyncio.Event().wait()

    with pytest.raises(dssp.InsufficientResources):
        await flaky.run(drive(0.1))
    assert flaky["motor"].local.outputs[-1] == 0
    flaky["motor"].local.fault = None
    with pytest.raises(ValueError, match="period"):
        await flaky.run(drive(0))


async def test_a_handler_that_halts_its_actuator_keeps_its_own_fault_and_can_be_cancelled():
    class Wary(Winch):
        @dssp.on
        async def wind(self, request: Wind) -> None:
            self.halt("the rope is slack")
            await self.clock.sleep(request.seconds)
            raise dssp.Unreachable("the drum does not answer")

    async with start(services={"winch": Wary}) as bench:
        with pytest.raises(dssp.Unreachable, match="drum"):
            await bench.run(bench["winch"].send(Wind()))
        sending = asyncio.create_task(bench["winch"].send(Wind(seconds=9)))
        await bench.advance(0)
        sending.cancel()
        await asyncio.wait([sending])
        assert sending.cancelled()
