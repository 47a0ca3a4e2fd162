"""`dssp.connect` and `dssp.connect_blocking`, against a node in another process."""

import signal
import subprocess
import sys
import threading

import pytest

import dssp
from dssp.contracts import Drive, Motor, MotorState, SetMotorPower
from tests.support.probe import Add, Counter, CounterState, Increment, Sum
from tests.support.process import PATIENCE, environment, running

MANIFEST = """
[services.counter]
use = "tests.support.probe:Counter"

[services.motor]
use = "tests.support.probe:RecordingMotor"
state = { command_timeout = 0 }

[services.slow_motor]
use = "./stranger.py:SlowMotor"
state = { command_timeout = 0 }

[services.stranger]
use = "./stranger.py:Stranger"
"""
STRANGER = """
import dssp
from dssp.contracts import Motor

class SlowMotor(Motor):
    async def apply_power(self, power):
        self.log.warning("applying %s", power)
        await self.clock.sleep(0.5)

    def make_safe(self):
        pass

class StrangerState(dssp.State):
    mood: dssp.Writable[str] = "calm"

class Stranger(dssp.Service[StrangerState]):
    pass
"""


@pytest.fixture(scope="module")
def node(tmp_path_factory):
    folder = tmp_path_factory.mktemp("client")
    (folder / "node.toml").write_text(MANIFEST)
    (folder / "stranger.py").write_text(STRANGER)
    with running(folder / "node.toml") as node:
        yield node


@pytest.fixture
def url(node):
    return node.url


@pytest.fixture
def ctrl_c():
    """Gives a function, for any thread, that interrupts the test once it is waiting."""
    main, interrupted = threading.main_thread().ident, threading.Event()

    def interrupt_once(number, frame):
        if frame.f_code.co_name == "wait" and not interrupted.is_set():
            interrupted.set()
            raise KeyboardInterrupt

    def press():
        # Again and again, since a signal that comes just before a wait does not end that wait.
        while not interrupted.wait(0.01):
            signal.pthread_kill(main, signal.SIGINT)

    presser = threading.Thread(target=press)
    before = signal.signal(signal.SIGINT, interrupt_once)
    yield presser.start
    interrupted.set()
    presser.join()
    signal.signal(signal.SIGINT, before)


def run_script(script):
    command = [sys.executable, "-W", "always::ResourceWarning", "-c", script]
    done = subprocess.run(
        command, env=environment(), capture_output=True, text=True, timeout=PATIENCE
    )
    assert (done.returncode, done.stderr) == (0, "")


@pytest.mark.slow
async def test_a_script_gets_typed_states_replies_and_events(url):
    async with dssp.connect(url + "counter") as counter:
        events = counter.watch()
        first = await anext(events)
        await counter.send(Increment(times=2))
        second = await anext(events)
        assert second.body == Increment(times=2)
        assert second.state == await counter.get() == CounterState(count=first.state.count + 2)
        assert await counter.send(Add(terms=(1, 2))) == Sum(total=3)


async def test_a_service_of_an_unknown_class_speaks_json(url):
    async with dssp.connect(url + "stranger") as stranger:
        await stranger.set(mood="glad")
        assert await stranger.until(lambda state: state["mood"] == "glad") == {"mood": "glad"}


@pytest.mark.parametrize(
    ("path", "fault", "cause"),
    [("motor", dssp.InvalidValue, "not a Drive"), ("moter", dssp.UnknownService, '"motor"')],
)
def test_connecting_to_the_wrong_service_says_so(url, path, fault, cause):
    with pytest.raises(fault, match=cause):
        dssp.connect_blocking(url + path, Drive)


def test_the_blocking_client_leases_repeats_and_halts(url):
    with dssp.connect_blocking(url + "motor", Motor) as motor:
        assert isinstance(next(motor.watch()).state, MotorState)
        with motor.lease(3, duration=60) as mine, mine.repeat(SetMotorPower(target_power=0.5)):
            assert motor.until(lambda state: state.current_power).lease.priority == 3
            with pytest.raises(dssp.Refused, match="leased"):
                motor.send(SetMotorPower(target_power=1))
        state = motor.get()
        assert (state.current_power, state.lease) == (0, None)


def test_ctrl_c_cancels_a_blocking_call_and_leaves_the_connection_usable(url, ctrl_c):
    seen = []

    def never(state):
        seen.append(state)
        if len(seen) == 1:
            ctrl_c()

    with dssp.connect_blocking(url + "counter", Counter) as counter:
        with pytest.raises(KeyboardInterrupt):
            counter.until(never)
        for _ in range(3):
            counter.send(Increment())
            counter.until(lambda state: True)
        assert len(seen) == 1


def test_ctrl_c_in_a_repeat_block_halts_the_actuator(url, ctrl_c):
    with dssp.connect_blocking(url + "motor", Motor) as motor:
        with pytest.raises(KeyboardInterrupt), motor.repeat(SetMotorPower(target_power=0.5)):
            ctrl_c()
            threading.Event().wait(PATIENCE)
        assert motor.get().current_power == 0


@pytest.mark.slow
def test_ctrl_c_while_a_repeat_block_begins_leaves_nothing_repeating(node, ctrl_c):
    def interrupt():
        node.wait_for_log("applying 0.5")
        ctrl_c()

    interrupter = threading.Thread(target=interrupt)
    with dssp.connect_blocking(node.url + "slow_motor", Motor) as motor:
        events = motor.watch()
        next(events)
        with pytest.raises(KeyboardInterrupt):
            interrupter.start()
            with motor.repeat(SetMotorPower(target_power=0.5)):
                interrupter.join()
        assert next(events).state.current_power == 0.5
        assert motor.until(lambda state: state.current_power == 0, timeout=10)


@pytest.mark.slow
def test_a_refusal_ends_a_repeat_at_once_and_is_raised_when_the_block_ends(url):
    with dssp.connect_blocking(url + "motor", Motor) as motor:
        reached_the_end = False
        repeating = motor.repeat(SetMotorPower(target_power=0.5), period=0.01)
        with pytest.raises(dssp.Refused), repeating:
            motor.send(dssp.Halt())
            with pytest.raises(TimeoutError):
                motor.until(lambda state: state.current_power, timeout=1)
            reached_the_end = True
        assert reached_the_end


@pytest.mark.slow
@pytest.mark.parametrize("own_error", [None, ZeroDivisionError])
def test_a_lost_lease_is_raised_when_the_block_ends_unless_the_block_raises(url, own_error):
    with (
        dssp.connect_blocking(url + "motor", Motor) as motor,
        dssp.connect_blocking(url + "estop") as estop,
        pytest.raises(own_error or dssp.Refused),
        motor.lease(duration=0.3),
    ):
        estop.call("Engage")
        estop.call("Release")
        with pytest.raises(TimeoutError):  # by when a renewal has been refused
            motor.until(lambda state: state.lease, timeout=1)
        if own_error:
            raise own_error


def test_a_lease_that_is_refused_never_runs_its_block(url):
    with (
        dssp.connect_blocking(url + "motor", Motor) as motor,
        motor.lease(9, duration=60),
        pytest.raises(dssp.Refused),
        motor.lease(1),
    ):
        pytest.fail("the block ran")


async def test_the_blocking_client_works_in_a_thread_that_runs_its_own_loop(url):
    with dssp.connect_blocking(url + "counter", Counter) as counter:
        assert counter.send(Add(terms=(1, 2))) == Sum(total=3)
        assert next(counter.watch()).state == counter.get()


def test_close_ends_the_thread_and_may_be_called_again(url):
    before = set(threading.enumerate())
    counter = dssp.connect_blocking(url + "counter")
    events = counter.watch()
    next(events)
    counter.close()
    counter.close()
    events.close()
    assert set(threading.enumerate()) <= before


def test_a_blocking_watch_ends_with_its_subscription(url):
    with dssp.connect_blocking(url + "counter") as counter:
        assert len(list(counter.watch(count=1))) == 1


def test_a_failed_connection_leaves_no_thread(url):
    before = set(threading.enumerate())
    with pytest.raises(dssp.UnknownService):
        dssp.connect_blocking(url + "nothing")
    assert set(threading.enumerate()) <= before


@pytest.mark.slow
def test_a_script_exits_cleanly_without_close_and_with_a_watch_open(url):
    by_name = url.replace("127.0.0.1", "localhost")  # which starts the resolver's thread
    run_script(
        f"import dssp; counter = dssp.connect_blocking('{by_name}counter')\n"
        "events = counter.watch(); next(events)"
    )


@pytest.mark.slow
def test_a_script_exits_while_another_thread_is_in_a_lease_block(url):
    script = f"""
import threading, dssp
motor, inside = dssp.connect_blocking('{url}motor'), threading.Event()
def hold():
    with motor.lease(duration=0.3):
        inside.set()
        threading.Event().wait()
threading.Thread(target=hold, daemon=True).start()
inside.wait()
"""
    run_script(script)


def test_importing_dssp_loads_none_of_the_slow_libraries():
    slow = {"aiohttp", "anyio._backends._asyncio", "lxml", "numpy", "zenoh"}
    run_script(f"import sys, dssp; assert not {slow} & sys.modules.keys()")
