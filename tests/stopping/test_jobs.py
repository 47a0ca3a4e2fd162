"""A job is followed and canceled wherever its command went, and no stop lets it resume."""

import pytest

import dssp
from dssp.contracts import Drive, DriveDistance
from dssp.testing import use
from tests.stopping.parts import brief_stop
from tests.support.callers import as_guest
from tests.support.rover import outputs, parts, robot

MOVE = {"message": "DriveDistance", "body": {"distance": 1}}
ROUTES = {
    "direct": {"service": "drive", **MOVE},
    "alias": {"service": "wheels", **MOVE},
    "group": {"service": "group", "message": "FanOut", "body": MOVE},
    "nested group": {
        "service": "outer",
        "message": "FanOut",
        "body": {"message": "FanOut", "body": MOVE},
    },
    "batch": {
        "service": "batch",
        "message": "Apply",
        "body": {"allow_partial": True, "requests": [{"service": "drive", **MOVE}]},
    },
    "handler": {"service": "errand", "message": "Fetch"},
}
by_route = pytest.mark.parametrize("job", ROUTES.values(), ids=ROUTES)


class Fetch(dssp.Submit):
    pass


class Errand(dssp.Service):
    drive: dssp.Partner[Drive]

    @dssp.on
    async def fetch(self, request: Fetch) -> None:
        await self.drive.send(DriveDistance(distance=1))


@pytest.fixture
async def bench():
    drive = parts()["drive"]
    more = {
        "drive": use(drive.cls, partners=drive.partners, aliases=["wheels"]),
        "group": use("group", partners={"members": ["drive"]}),
        "outer": use("group", partners={"members": ["group"]}),
        "errand": Errand,
        "jobs": "queue",
    }
    async with robot(more) as bench:
        yield bench


async def result(bench, ticket):
    await bench["jobs"].until(lambda state: state.jobs[ticket["job"]].finished)
    return await bench["jobs"].call("Result", ticket)


@pytest.mark.slow
@by_route
async def test_a_job_runs_until_its_move_ends(bench, job):
    ticket = await bench["jobs"].call("Enqueue", job)
    await bench.advance(2)
    running = (await bench["jobs"].get()).jobs["1"]
    assert (running.status, running.progress) == ("running", pytest.approx(0.5, abs=0.1))
    assert (await result(bench, ticket))["status"] == "completed"
    assert (await bench["drive"].get()).drive_distance_stage == "Completed"


@by_route
async def test_cancel_halts_the_move_though_its_maker_has_lost_every_right(bench, job):
    maker = as_guest(bench, "jobs", operate=["*"])
    ticket = await maker.call("Enqueue", job)
    await bench.advance(1)
    assert outputs(bench) == (0.5, 0.5)
    maker._route._call.caller._rights = ()
    await bench["jobs"].call("Cancel", ticket)
    await bench.advance(0)
    assert (outputs(bench), (await result(bench, ticket))["status"]) == ((0, 0), "canceled")


@pytest.mark.slow
@by_route
async def test_the_next_job_runs_after_a_cancel(bench, job):
    first, second = [await bench["jobs"].call("Enqueue", job) for _ in range(2)]
    await bench.advance(1)
    await bench["jobs"].call("Cancel", first)
    assert (await result(bench, second))["status"] == "completed"


@by_route
async def test_cancel_leaves_alone_what_somebody_else_has_since_set_moving(bench, job):
    ticket = await bench["jobs"].call("Enqueue", job)
    await bench.advance(1)
    await bench["drive"].send(DriveDistance(distance=-1))
    await bench["jobs"].call("Cancel", ticket)
    await bench.advance(0.5)
    assert outputs(bench) == (-0.5, -0.5)


@by_route
@pytest.mark.parametrize("stop", [brief_stop, lambda bench: bench["drive"].call("AllStop")])
async def test_a_stop_cancels_the_running_job_and_those_behind_it(bench, job, stop):
    tickets = [await bench["jobs"].call("Enqueue", job) for _ in range(2)]
    await bench.advance(1)
    await stop(bench)
    assert [(await result(bench, each))["status"] for each in tickets] == ["canceled"] * 2
    await bench.advance(1)
    assert outputs(bench) == (0, 0)


@by_route
async def test_a_job_that_had_not_begun_at_the_stop_never_does(bench, job):
    ticket = await bench["jobs"].call("Enqueue", job)
    await brief_stop(bench)
    assert (await result(bench, ticket))["status"] == "canceled"
    assert (await bench["drive"].get()).drive_distance_stage == "InitialRequest"


@pytest.mark.slow
async def test_a_queues_own_stop_does_not_cancel_the_jobs_after_it(bench):
    for job in (ROUTES["direct"], {"service": "drive", "message": "AllStop"}, ROUTES["direct"]):
        last = await bench["jobs"].call("Enqueue", job)
    assert (await result(bench, last))["status"] == "completed"


class Dawdler(Errand):
    @dssp.on
    async def fetch(self, request: Fetch) -> None:
        await self.clock.sleep(1)
        await super().fetch(request)


async def test_an_all_stop_ends_the_jobs_whose_handler_has_yet_to_command():
    async with robot({"errand": Dawdler, "jobs": "queue"}) as bench:
        tickets = [await bench["jobs"].call("Enqueue", ROUTES["handler"]) for _ in range(2)]
        await bench.advance(0.5)
        await bench["drive"].call("AllStop")
        assert [(await result(bench, each))["status"] for each in tickets] == ["canceled"] * 2
        assert (await bench["drive"].get()).drive_distance_stage == "InitialRequest"
