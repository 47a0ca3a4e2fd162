"""Commands that a stalled link delivers late, from our own clients and from plain ones."""

import asyncio
import contextlib
import math
import time
from unittest import mock

import aiohttp
import pytest

import dssp
from dssp.core.model.call import Call, Stamp
from dssp.core.model.clock import instant
from dssp.core.node.node import Node
from dssp.testing import start, use
from dssp.transport import stamps
from dssp.transport.http.client import HttpEndpoint
from dssp.transport.remote_clock import RemoteClock, clock_id
from dssp.transport.soap.endpoint import SoapEndpoint
from tests.stopping.parts import GO, brief_stop, until_refused
from tests.support.fleet import eventually, port_of
from tests.support.link import Link
from tests.support.probe import RecordingMotor

POWER = {"target_power": 0.5}
INNER = {"message": "SetMotorPower", "body": POWER}
ROUTES = {
    "direct": ("motor", "SetMotorPower", POWER),
    "group": ("group", "FanOut", INNER),
    "batch": (
        "batch",
        "Apply",
        {"allow_partial": True, "requests": [{"service": "motor", **INNER}]},
    ),
}


@contextlib.contextmanager
def as_if_at(moment):
    """A node's start, and the stops and releases in the block, count as made at this moment."""
    with (
        mock.patch("dssp.core.safety.interlock.instant", lambda: moment),
        mock.patch("dssp.core.safety.stops.instant", lambda: moment),
    ):
        yield


@pytest.fixture
async def bench():
    """It has run for a minute, so no estimate of its clock falls before its start."""
    services = {
        "motor": use(RecordingMotor, state={"command_timeout": 0}),
        "group": use("group", partners={"members": ["motor"]}),
    }
    async with contextlib.AsyncExitStack() as stack:
        with as_if_at(instant() - 60):
            bench = await stack.enter_async_context(start(services=services, serve=True))
        yield bench


@pytest.fixture
async def link(bench):
    async with Link(port_of(bench.url[:-1])) as link:
        yield link


@pytest.fixture(params=["json", "soap", "json from afar", "soap from afar"])
async def client(request, link, monkeypatch):
    """Gives partners across the link. From afar, the client has to estimate the node's clock."""
    stamps.clock_of.cache_clear()
    if "afar" in request.param:
        monkeypatch.setattr(RemoteClock, "identify", lambda *_: None)
    node = Node("client")
    is_soap = "soap" in request.param
    node.schemes["http"] = (lambda *to: SoapEndpoint(node, *to)) if is_soap else HttpEndpoint
    yield lambda name: node.partner(f"http://127.0.0.1:{link.port}/{name}")
    await node.stop()
    stamps.clock_of.cache_clear()


@contextlib.asynccontextmanager
async def held_up(link, request):
    """A request stays in the link during the block. Gives its task."""
    link.up.open.clear()
    task = asyncio.create_task(request)
    await eventually(lambda: link.up.held)
    yield task
    link.mend()
    await asyncio.wait([task])
    task.exception()


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize("stop", [brief_stop, lambda bench: bench["motor"].call("Halt")])
async def test_a_command_on_the_wire_during_a_stop_moves_nothing(bench, link, client, route, stop):
    service, *message = ROUTES[route]
    await client(service).lookup()
    async with held_up(link, client(service).call(*message)):
        await stop(bench)
    assert not any(bench["motor"].local.outputs)
    await client(service).call(*message)
    assert bench["motor"].local.outputs[-1] == 0.5


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize("has_met", [False, True])
async def test_a_command_older_than_command_timeout_moves_nothing(
    bench, link, client, route, has_met
):
    service, *message = ROUTES[route]
    await bench["motor"].set(command_timeout=0.01)  # `held_up` takes longer than this
    if has_met:
        await client(service).lookup()
    async with held_up(link, client(service).call(*message)) as task:
        pass
    assert "past its command_timeout" in str(task.exception() or task.result())
    assert not any(bench["motor"].local.outputs)


async def test_a_command_whose_sender_has_given_up_moves_nothing(bench, link, client):
    await client("motor").lookup()
    async with held_up(link, client("motor").send(GO, timeout=0.2)) as task:
        await asyncio.wait([task])

    async def has_arrived():
        async with aiohttp.request("GET", f"{bench.url}metrics") as reply:
            return 'verb="UPDATE"' in await reply.text()

    await eventually(has_arrived)
    assert not any(bench["motor"].local.outputs)


@pytest.mark.slow
async def test_a_repeat_ends_though_its_sender_never_saw_the_stop_engaged(bench, client):
    repeating = asyncio.create_task(until_refused(client("motor").repeat(GO)))
    await eventually(lambda: len(bench["motor"].local.outputs) > 3)
    await brief_stop(bench)
    bench["motor"].local.outputs.clear()
    assert isinstance(await repeating, dssp.EmergencyStopped)
    assert not any(bench["motor"].local.outputs)


async def test_a_command_straight_after_the_clients_own_stop_works(bench, client):
    for _ in range(20):
        await brief_stop({"estop": client("estop")})
        await client("motor").send(GO)
        await client("motor").call("Halt")
        await client("motor").send(GO)
    assert bench["motor"].local.outputs.count(0.5) == 40


async def test_a_late_release_does_not_undo_a_newer_stop(bench, link, client):
    await client("estop").call("Engage")
    async with held_up(link, client("estop").call("Release")):
        await bench["estop"].call("Engage")
    assert (await bench["estop"].get()).engaged


async def post(bench, stamp):
    headers = {} if stamp is None else {"DSSP-Stamp": stamp}
    async with aiohttp.request(
        "POST", f"{bench.url}motor:SetMotorPower", json=POWER, headers=headers
    ) as reply:
        return reply.status, reply.headers.get("DSSP-Clock"), await reply.text()


async def test_any_http_client_can_date_its_commands(bench):
    assert (await post(bench, None))[:2] == (204, None)
    clock, then = (await post(bench, "clock=?"))[1].split()
    assert (await post(bench, f"clock={clock}, sent={then}"))[0] == 204
    await bench["motor"].call("Halt")
    status, later, text = await post(bench, f"clock={clock}, sent={then}")
    assert (status, '"cause":"stop"' in text) == (409, True)
    assert (await post(bench, f"clock={clock}, sent={later.split()[1]}"))[0] == 204


@pytest.mark.parametrize(
    ("stamp", "status", "words"),
    [
        ("clock=of-another-boot, sent=1e9", 409, "before this node started"),
        ("sent=soon", 400, "sent must be a number"),
        ("sent=nan", 400, "sent must be a number"),
        ("owner=a b", 400, "letters and digits"),
    ],
)
async def test_a_stamp_that_cannot_be_trusted_moves_nothing(bench, stamp, status, words):
    answered, _, text = await post(bench, stamp)
    assert (answered, words in text) == (status, True)
    assert not any(bench["motor"].local.outputs)


async def test_a_date_in_the_future_does_not_put_a_command_beyond_the_next_stop(bench):
    stamp = stamps.read_stamp(f"clock={clock_id()}, sent={instant() + 1000}")
    await brief_stop(bench)
    with pytest.raises(dssp.EmergencyStopped):
        await bench._node.request("motor", GO, Call(stamp=stamp))


@pytest.mark.parametrize("client", ["json from afar", "soap from afar"], indirect=True)
async def test_a_client_that_has_slept_asks_the_time_again_before_it_commands(
    bench, client, monkeypatch
):
    """Its steady clock stood still meanwhile, so by that its command would be an old one."""
    await bench["motor"].set(command_timeout=10)
    with monkeypatch.context() as patch:  # the reply says what the node's clock read back then
        patch.setattr(time, "time", lambda now=time.time: now() - 40)
        observe = RemoteClock.observe
        patch.setattr(
            RemoteClock, "observe", lambda it, theirs, ours: observe(it, theirs - 40, ours)
        )
        await client("motor").lookup()
    await client("motor").send(GO)
    assert bench["motor"].local.outputs[-1] == 0.5


async def test_what_began_before_the_node_started_moves_nothing(bench):
    now = instant()
    status, _, text = await post(bench, f"clock={clock_id()}, sent={now}, began={now - 1000}")
    assert (status, "before this node started" in text) == (409, True)


@pytest.mark.parametrize(("before", "status"), [(0.05, 204), (0.2, 409)])
async def test_a_command_from_afar_may_seem_only_a_little_older_than_the_release(
    bench, before, status
):
    released = instant()
    with as_if_at(released - 1):
        await bench["estop"].call("Engage")
    with as_if_at(released):
        await bench["estop"].call("Release")
    assert (await post(bench, f"clock={clock_id()}, sent={released - before}"))[0] == status


async def test_a_canceled_intent_sends_nothing_to_a_node_that_it_had_not_reached(bench, client):
    intent = dssp.Intent(client("motor"))
    await intent.cancel()
    with pytest.raises(dssp.Refused, match="was canceled"):
        await intent.partner.send(GO)
    assert not any(bench["motor"].local.outputs)


async def test_a_websocket_dates_its_commands_by_the_clock_frame(bench):
    async with aiohttp.ClientSession() as session, session.ws_connect(bench.url + ":socket") as ws:

        async def ask(**frame):
            await ws.send_json({"id": 1, **frame})
            return await ws.receive_json()

        go = {"op": "call", "service": "motor", **INNER}
        then = (await ask(op="clock"))["result"]
        await ask(op="call", service="motor", message="Halt", sent=then)
        assert "result" in await ask(**go, sent=then), "its own stop ends nothing sent after it"
        await bench["motor"].call("Halt")
        now = (await ask(op="clock"))["result"]
        for times in ({"sent": then}, {"sent": now, "since": then}):
            assert (await ask(**go, **times))["problem"]["cause"] == "stop"
        assert "result" in await ask(**go, sent=now)


async def test_a_websockets_lease_that_was_asked_for_before_a_stop_is_not_granted(bench):
    async with aiohttp.ClientSession() as session, session.ws_connect(bench.url + ":socket") as ws:
        then = instant()
        await brief_stop(bench)
        await ws.send_json({"id": 1, "op": "lease", "service": "motor", "sent": then})
        assert (await ws.receive_json())["problem"]["cause"] == "stop"
        assert (await bench["motor"].get()).lease is None


def test_the_start_of_a_repeat_keeps_its_place_when_the_clients_clock_stands_still():
    clock = RemoteClock()
    clock.observe(theirs=500.0, ours=10.0)
    first = clock.translate(Stamp(11.0, 11.0, 11.1))
    clock.observe(theirs=4100.0, ours=12.0)  # the laptop has slept for an hour
    later = clock.translate(Stamp(11.0, 11.0, 12.0))
    assert later.since == first.since <= 501 and math.isclose(later.sent, 4100)


def test_a_job_that_waited_for_an_hour_is_still_dated_after_the_halt_before_it():
    clock = RemoteClock()
    clock.observe(theirs=500.0, ours=10.0)  # the reply to a Halt
    clock.observe(theirs=4100.0, ours=3610.0)
    assert 500 < clock.translate(Stamp(10.01, 10.01, 3610.0)).since < 500.01
