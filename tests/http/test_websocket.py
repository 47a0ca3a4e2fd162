"""The WebSocket, through a stock client."""

import contextlib

import aiohttp
import pytest
from aiohttp import WSMsgType

from dssp.codec import binary
from dssp.core.node.virtual_clock import VirtualClock
from tests.support.grid import Grid
from tests.support.probe import RecordingMotor
from tests.support.web import PATIENCE, SAMPLES, Slow, eventually, served


class Socket:
    def __init__(self, raw):
        self.raw = raw
        self.unread = []

    async def send(self, id, op, **keys):
        await self.raw.send_json({"id": id, "op": op, **keys})

    async def frame(self, id):
        """The next frame that has this id."""
        while not (found := [frame for frame in self.unread if frame["id"] == id]):
            self.unread.append(await self.raw.receive_json(timeout=PATIENCE))
        self.unread.remove(found[0])
        return found[0]

    async def ask(self, id, op, **keys):
        await self.send(id, op, **keys)
        return await self.frame(id)

    def call(self, service, message, body=None, **keys):
        return self.ask(0, "call", service=service, message=message, body=body, **keys)


@contextlib.asynccontextmanager
async def opened(site):
    async with site.session.ws_connect(site.url + ":socket") as raw:
        yield Socket(raw)


async def test_one_socket_carries_many_subscriptions_and_calls(site):
    async with opened(site) as socket:
        for id, name in ((1, "counter"), (2, "doc")):
            assert await socket.ask(id, "subscribe", service=name) == {"id": id, "result": None}
            assert (await socket.frame(id))["event"]["body"] == await site.state(name)
        assert (await socket.call("counter", "Add", {"terms": [1, 2]}))["result"] == {"total": 3}
        await socket.call("counter", "Increment", {"times": 4})
        assert (await socket.frame(1))["event"]["patch"][0]["value"] == 4
        assert await socket.ask(1, "cancel") == {"id": 1, "end": "closed"}
        assert (site.subscribers("counter"), site.subscribers("doc")) == (0, 1)
    await eventually(lambda: not site.subscribers("doc"))


async def test_a_cursor_resumes_a_subscription_and_guards_a_write(site):
    async with opened(site) as socket:
        await socket.ask(1, "subscribe", service="counter", options={"count": 1})
        cursor = (await socket.frame(1))["cursor"]
        assert (await socket.frame(1))["end"] == "count"
        assert "result" in await socket.call("counter", "Increment", if_match=cursor)
        assert (await socket.call("counter", "Increment", if_match=cursor))["problem"][
            "status"
        ] == 412
        await socket.ask(1, "subscribe", service="counter", after=cursor)
        assert (await socket.frame(1))["event"]["message"] == "Increment"


async def test_a_repeated_key_is_applied_once(site):
    async with opened(site) as socket:
        for _ in range(2):
            await socket.call("counter", "Increment", idempotency_key="k")
        assert (await socket.call("counter", "Get"))["result"]["count"] == 1


async def test_a_client_that_stops_acknowledging_gets_a_resync_when_it_resumes():
    async with served(limits={"queue_length": 4}) as site, opened(site) as socket:
        await socket.ask(1, "subscribe", service="counter", window=1)
        await socket.frame(1)
        for _ in range(20):
            await socket.call("counter", "Increment")
        assert socket.unread == []
        event = (await socket.ask(1, "ack", count=1))["event"]
        assert (event["resync"], event["body"]["count"]) == (True, 20)


async def test_calls_to_one_service_apply_in_order_and_hold_up_no_other():
    async with served({**SAMPLES, "slow": Slow}) as site, opened(site) as socket:
        await socket.send(1, "call", service="slow", message="Wait")
        await socket.send(2, "call", service="slow", message="Update", body={"step": 5})
        await socket.send(3, "call", service="slow", message="Get")
        await socket.call("counter", "Increment")
        assert socket.unread == []
        site.service("slow").gate.set()
        assert (await socket.frame(3))["result"] == {"count": 1, "step": 5}


async def test_the_emergency_stop_gets_past_a_full_socket():
    services = {"slow": Slow, "motor": RecordingMotor}
    async with served(services, limits={"queue_length": 3}) as site, opened(site) as socket:
        await socket.call("motor", "Update", {"command_timeout": 0})
        await socket.call("motor", "SetMotorPower", {"target_power": 1})
        for id in (1, 2, 3, 4):
            await socket.send(id, "call", service="slow", message="Wait")
        assert (await socket.frame(4))["problem"]["fault"] == "InsufficientResources"
        assert "result" in await socket.call("estop", "Engage")
        assert site.service("motor").outputs[-2:] == [1, 0]
        site.service("slow").gate.set()


@contextlib.asynccontextmanager
async def driving():
    """A motor that runs under a socket's lease, and would never lapse by itself."""
    async with served(clock=VirtualClock()) as site, opened(site) as socket:
        await socket.call("motor", "Update", {"command_timeout": 0})
        assert await socket.ask(1, "lease", service="motor", priority=5) == {
            "id": 1,
            "result": None,
        }
        assert "result" in await socket.call("motor", "SetMotorPower", {"target_power": 1})
        yield site, socket, site.service("motor").outputs


async def test_a_lease_keeps_others_out_for_as_long_as_the_client_pings():
    async with driving() as (site, socket, outputs):
        for _ in range(10):
            await site.node.clock.advance(0.5)
            await socket.ask(2, "ping")
        (await site.post("motor:SetMotorPower", {"target_power": 0.1})).problem(409)
        assert outputs[-1] == 1
        assert await socket.ask(1, "cancel") == {"id": 1, "end": "closed"}
        assert outputs[-1] == 0
        assert (await site.post("motor:SetMotorPower", {"target_power": 0.1})).status == 204


async def test_closing_the_socket_stops_the_motor():
    async with driving() as (site, socket, outputs):
        await socket.raw.close()
        await eventually(lambda: outputs[-1] == 0)
        assert (await site.state("motor"))["lease"] is None


async def test_silence_ends_the_lease_and_stops_the_motor():
    async with driving() as (site, socket, outputs):
        await site.node.clock.advance(2.1)
        assert await socket.frame(1) == {"id": 1, "end": "expired"}
        assert outputs[-1] == 0


async def test_commands_that_a_stalled_link_delivers_after_the_lease_ended_move_nothing():
    async with driving() as (site, socket, outputs):
        await site.node.clock.advance(2.1)
        late = await socket.call("motor", "SetMotorPower", {"target_power": 1})
        assert "has ended" in late["problem"]["detail"]
        assert outputs[-1] == 0
        assert "result" in await socket.call("motor", "Halt")
        await socket.send(1, "cancel")
        assert "result" in await socket.call("motor", "SetMotorPower", {"target_power": 1})


async def test_a_lease_that_is_refused_can_be_asked_for_again():
    async with driving() as (site, _, outputs), opened(site) as rival:
        assert (await rival.ask(1, "lease", service="motor"))["problem"]["status"] == 409
        assert outputs[-1] == 1
        assert "result" in await rival.ask(1, "lease", service="motor", priority=9)


@pytest.mark.parametrize(
    ("frame", "id", "cause"),
    [
        ("{", None, "malformed JSON"),
        ("[]", None, "a frame is an object"),
        ('{"op": "ping"}', None, "/id"),
        ('{"id": 7, "op": "pong"}', 7, '"ping"'),
        ('{"id": 7, "op": "call", "service": "counter"}', 7, "/message"),
        ('{"id": 7, "op": "call", "service": "nobody", "message": "Get"}', 7, "no service"),
        ('{"id": 7, "op": "subscribe", "service": "doc", "options": {"x": 1}}', 7, "/options/x"),
        ('{"id": 7, "op": "lease", "service": "doc"}', 7, "TakeLease"),
        ('{"id": 1, "op": "ping"}', 1, "still in use"),
    ],
)
async def test_a_bad_frame_gets_a_problem_and_the_socket_goes_on(site, frame, id, cause):
    async with opened(site) as socket:
        await socket.ask(1, "subscribe", service="counter")
        await socket.frame(1)
        await socket.raw.send_str(frame)
        assert cause in (await socket.frame(id))["problem"]["detail"]
        assert await socket.ask(2, "ping") == {"id": 2, "result": None}


async def test_a_frame_cannot_make_the_node_connect_elsewhere(site):
    async with served() as other, opened(site) as socket:
        assert (
            "not a URL"
            in (await socket.call(other.url + "counter", "Increment"))["problem"]["detail"]
        )
        assert (await other.state("counter"))["count"] == 0


async def test_a_frame_over_the_body_limit_closes_the_socket():
    async with served(limits={"body_bytes": 100}) as site, opened(site) as socket:
        await socket.raw.send_str(" " * 200)
        assert (await socket.raw.receive(PATIENCE)).data == aiohttp.WSCloseCode.MESSAGE_TOO_BIG


async def test_a_node_that_stops_says_so_and_closes_the_socket(site):
    async with opened(site) as socket:
        await socket.ask(1, "subscribe", service="counter")
        await socket.frame(1)
        await site.node.stop()
        await site.server.close()
        assert await socket.frame(1) == {"id": 1, "end": "stopping"}
        assert (await socket.raw.receive(PATIENCE)).data == aiohttp.WSCloseCode.GOING_AWAY


async def test_a_plain_get_of_the_socket_is_a_problem(site):
    assert "WebSocket" in (await site.get(":socket")).problem(400)["detail"]


@pytest.mark.slow
async def test_a_client_that_answers_no_ping_is_cut_off(site, monkeypatch):
    monkeypatch.setattr("dssp.transport.http.websocket._HEARTBEAT", 1.0)
    async with site.session.ws_connect(site.url + ":socket", autoping=False) as raw:
        await raw.send_json({"id": 1, "op": "subscribe", "service": "counter"})
        pings = 0
        while (frame := await raw.receive(PATIENCE)).type in (WSMsgType.TEXT, WSMsgType.PING):
            pings += frame.type is WSMsgType.PING
            if frame.type is WSMsgType.PING and pings == 1:
                await raw.pong(frame.data)
        assert pings == 2  # the answer to the first kept it open
        await eventually(lambda: not site.subscribers("counter"))


async def test_patch_content_leaves_out_the_body(site):
    async with opened(site) as socket:
        await socket.ask(1, "subscribe", service="counter", options={"content": "patch"})
        await socket.call("counter", "Increment")
        events = [(await socket.frame(1))["event"] for _ in range(2)]
    assert [("body" in event, len(event["patch"])) for event in events] == [(False, 1)] * 2


async def test_only_a_service_with_arrays_sends_binary_events():
    async with served({**SAMPLES, "grid": Grid}) as site, opened(site) as socket:
        await socket.ask(1, "subscribe", service="counter", options={"binary": True})
        assert (await socket.frame(1))["event"]["revision"] == 0
        await socket.ask(2, "subscribe", service="grid", options={"binary": True})
        frame = binary.decode(await socket.raw.receive_bytes(timeout=PATIENCE))
        assert (frame["id"], frame["cursor"]) == (2, site.node.host("grid").feed.id)
        cells = frame["event"]["patch"][0]["value"]["cells"]
        assert (cells.dtype, cells.tolist()) == ("int8", [[1, 2, 3], [4, 5, 6]])
        assert await socket.ask(2, "cancel") == {"id": 2, "end": "closed"}
