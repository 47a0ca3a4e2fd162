import math

import pytest

import dssp
import dssp.testing
from dssp.contracts import DriveDistance
from dssp.testing import use
from tests.support.callers import as_guest
from tests.support.rover import outputs, robot, truth

METRE = {"service": "drive", "message": "DriveDistance", "body": {"distance": 1}}
TURN = {"service": "drive", "message": "RotateDegrees", "body": {"degrees": 90}}
PUMP = {"service": "pump1", "message": "SetMotorPower", "body": {"target_power": 1}}


class Think(dssp.Submit[int]):
    seconds: float


class Thinker(dssp.Service):
    @dssp.on
    async def think(self, request: Think) -> int:
        await self.clock.sleep(request.seconds)
        return 42


def thought(seconds, **options):
    return {"service": "thinker", "message": "Think", "body": {"seconds": seconds}, **options}


def with_queue(**state):
    return robot({"jobs": use("queue", state=state), "thinker": Thinker})


async def enqueue(jobs, request):
    return (await jobs.call("Enqueue", request))["job"]


async def outcome(bench, job):
    await bench["jobs"].until(lambda state: state.jobs[job].finished)
    return await bench["jobs"].call("Result", {"job": job})


async def test_a_job_gives_its_ticket_at_once_and_its_reply_and_a_notice_later():
    async with with_queue() as bench:
        notices = bench["jobs"].watch(messages=["JobFinished"])
        job = await enqueue(bench["jobs"], thought(30))
        await bench.advance(1)
        assert (await bench["jobs"].call("Result", {"job": job}))["status"] == "running"
        assert (await outcome(bench, job))["reply"] == 42
        await anext(notices)
        assert dssp.to_json((await anext(notices)).body) == {"job": job, "status": "completed"}


@pytest.mark.slow
async def test_moves_run_in_order_each_to_its_end_while_other_services_work_beside_them():
    async with with_queue() as bench:
        *_, last = [await enqueue(bench["jobs"], move) for move in (METRE, TURN, METRE)]
        beside = await enqueue(bench["jobs"], thought(1))
        await bench.advance(2)
        jobs = (await bench["jobs"].get()).jobs
        assert [job.status for job in jobs.values()] == ["running", "queued", "queued", "completed"]
        assert (jobs["1"].progress, jobs[beside].progress) == pytest.approx((0.5, 1), abs=0.1)
        assert (await outcome(bench, last))["status"] == "completed"
        at = await truth(bench)
        assert math.dist((at.x, at.y), (1, 1)) < 0.02


async def test_cancelling_a_move_stops_it_but_cancelling_a_waiting_job_does_not():
    async with with_queue() as bench:
        running, waiting = await enqueue(bench["jobs"], METRE), await enqueue(bench["jobs"], TURN)
        await bench.advance(1)
        await bench["jobs"].call("Cancel", {"job": waiting})
        await bench.advance(0.1)
        assert outputs(bench) == (0.5, 0.5)
        await bench["jobs"].call("Cancel", {"job": running})
        assert (await bench["jobs"].get()).jobs[running].status == "canceled"
        await bench.advance(0)
        assert outputs(bench) == (0, 0)


@pytest.mark.parametrize("job", [METRE | {"timeout": 1}, thought(5, timeout=1)])
async def test_a_job_that_runs_out_of_time_is_stopped(job):
    async with with_queue() as bench:
        assert (await outcome(bench, await enqueue(bench["jobs"], job)))["status"] == "timed out"
        await bench.advance(0)
        assert (bench.clock.now(), outputs(bench)) == (1, (0, 0))


async def test_a_job_gives_way_to_another_move_and_leaves_that_one_running():
    async with with_queue() as bench:
        job = await enqueue(bench["jobs"], METRE)
        await bench.advance(1)
        await bench["drive"].send(DriveDistance(distance=-1))
        assert (await outcome(bench, job))["status"] == "canceled"
        await bench.advance(0.5)
        assert outputs(bench) == (-0.5, -0.5)


@pytest.mark.parametrize("engaged_for", [0, 1])
async def test_after_an_emergency_stop_no_queued_move_resumes(engaged_for):
    async with with_queue() as bench:
        first, second = await enqueue(bench["jobs"], METRE), await enqueue(bench["jobs"], METRE)
        await bench.advance(1)
        await bench["estop"].call("Engage")
        if engaged_for:
            await bench.advance(engaged_for)
        await bench["estop"].call("Release")
        await bench.advance(1)
        assert outputs(bench) == (0, 0)
        for job in (first, second):
            result = await outcome(bench, job)
            assert result["status"] == "canceled"
            assert "emergency stop" in result["detail"]


async def test_dropping_the_queue_stops_its_moves():
    async with with_queue() as bench:
        await enqueue(bench["jobs"], METRE)
        await bench.advance(1)
        await bench["jobs"].call("Drop")
        await bench.advance(0)
        assert outputs(bench) == (0, 0)


async def test_a_fault_fails_the_job_and_not_the_queue():
    async with with_queue() as bench:
        bad = await enqueue(bench["jobs"], thought("soon"))
        good = await enqueue(bench["jobs"], thought(1))
        result = await outcome(bench, bad)
        assert (result["status"], result["fault"]) == ("failed", "OperationFailed")
        assert "/seconds" in result["detail"]
        assert (await outcome(bench, good))["status"] == "completed"
        with pytest.raises(dssp.UnknownService, match='Did you mean "drive"'):
            await enqueue(bench["jobs"], METRE | {"service": "drve"})


async def test_the_queue_is_bounded_before_and_after_its_jobs_run():
    async with with_queue(capacity=3, keep=2) as bench:
        for _ in range(3):
            await enqueue(bench["jobs"], thought(1))
        with pytest.raises(dssp.InsufficientResources):
            await enqueue(bench["jobs"], thought(1))
        await bench.advance(5)
        assert list((await bench["jobs"].get()).jobs) == ["2", "3"]
        with pytest.raises(dssp.UnknownEntry):
            await bench["jobs"].call("Result", {"job": "1"})


async def test_a_pump_runs_for_as_long_as_its_job_says_and_the_history_shows_it():
    async with dssp.testing.start("bench") as bench:
        job = await enqueue(bench["jobs"], PUMP | {"repeat_for": 8})
        assert (await outcome(bench, job))["status"] == "completed"
        assert bench.clock.now() == pytest.approx(8)
        assert bench["pump1"].local.shaft.power == 0
        samples = (await bench["pressure_history"].call("Samples"))["samples"]
        assert (samples[0]["value"], samples[-1]["value"]) == pytest.approx((100, 250), abs=3)


@pytest.mark.parametrize(
    "requests",
    [
        [("pumps", "FanOut", {"message": "Halt"})],
        [("estop", "Engage", None), ("estop", "Release", None)],
        [("pump1", "SetMotorPower", {"target_power": 0})],
    ],
)
async def test_a_repeating_job_does_not_restart_what_somebody_has_stopped(requests):
    async with dssp.testing.start("bench") as bench:
        job = await enqueue(bench["jobs"], PUMP | {"repeat_for": 8})
        await bench.advance(1.05)
        for service, message, body in requests:
            await bench[service].call(message, body)
        await bench.advance(0.3)
        assert bench["pump1"].local.shaft.power == 0
        assert (await outcome(bench, job))["status"] == "canceled"


async def test_a_repeating_job_gives_up_when_it_may_have_missed_another_command():
    async with dssp.testing.start("bench") as bench:
        job = await enqueue(bench["jobs"], PUMP | {"repeat_for": 8})
        await bench.advance(1.05)
        for number in range(1100):
            bench["pump1"].local.change(command_timeout=1 + number)
        assert (await outcome(bench, job))["status"] == "canceled"
        assert bench["pump1"].local.shaft.power == 0


async def test_a_job_has_only_the_rights_of_whoever_submitted_it():
    async with with_queue() as bench:
        jobs = as_guest(bench, "jobs", operate=["jobs"], read=["drive"])
        result = await outcome(bench, await enqueue(jobs, METRE))
        assert (result["status"], result["detail"]) == ("failed", "guest may not UPDATE drive")
        assert outputs(bench) == (0, 0)
        for service in ("thinker", "http://127.0.0.1:9/thinker"):
            with pytest.raises(dssp.Forbidden):
                await enqueue(jobs, thought(1, service=service))


async def test_a_reply_is_open_only_to_those_who_may_read_the_jobs_service():
    async with with_queue() as bench:
        job = await enqueue(bench["jobs"], thought(1))
        await outcome(bench, job)
        stranger = as_guest(bench, "jobs", operate=["jobs"])
        assert set((await stranger.call("Get"))["jobs"][job]).isdisjoint({"reply", "body"})
        for message in ("Result", "Cancel"):
            with pytest.raises(dssp.Forbidden):
                await stranger.call(message, {"job": job})
