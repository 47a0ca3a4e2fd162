"""Nodes of a fleet in the test's own process, joined over real Zenoh links on loopback."""

import asyncio
import contextlib
import dataclasses
import json
import time
from typing import Annotated

import dssp
from dssp import manifest
from dssp.access import Access
from dssp.contracts import ContactSensors
from dssp.system import start_node
from dssp.transport.http.server import serve as serve_http
from tests.support.link import free_port
from tests.support.probe import Counter, CounterState, Increment

PATIENCE = 60
COUNTER = "tests.support.probe:Counter"
MOTOR = "tests.support.probe:RecordingMotor"


class Relay(dssp.Service[CounterState]):
    """Passes each increment on."""

    target: dssp.Partner

    @dssp.on
    async def increment(self, request: Increment) -> None:
        await self.target.send(request)


class Driver(dssp.Service[CounterState]):
    """Keeps a motor going for as long as it can."""

    motor: dssp.Partner

    async def run(self) -> None:
        async for _ in self.clock.every(0.05):
            with contextlib.suppress(dssp.Fault):
                await self.motor.call("SetMotorPower", {"target_power": 0.5})


class Ticker(Counter):
    """Counts by itself, while its step is not zero."""

    async def run(self) -> None:
        async for _ in self.clock.every(0.005):
            if self.state.step:
                self.change(count=self.state.count + 1)


class CopyState(dssp.State):
    count: int = -1
    resyncs: int = 0
    silent_gaps: int = 0
    pushed: Annotated[int, dssp.Field(doc="Increments that were acknowledged")] = 0


class Copy(dssp.Service[CopyState]):
    """Mirrors a counter from its events, while loading it with requests."""

    source: dssp.Partner[Counter]

    async def on_start(self) -> None:
        self.spawn(self._load())

    async def _load(self) -> None:
        async for _ in self.clock.every(0.005):
            with contextlib.suppress(dssp.Fault):
                await self.source.send(Increment(), timeout=1)
                self.change(pushed=self.state.pushed + 1)

    async def run(self) -> None:
        last = None
        async for event in self.source.watch():
            gap = last is not None and not event.resync and event.revision != last + 1
            last = event.revision
            self.change(
                count=event.state.count,
                resyncs=self.state.resyncs + event.resync,
                silent_gaps=self.state.silent_gaps + gap,
            )


class Frame(dssp.Query[dssp.Media]):
    size: int


class Pictures(dssp.Service[CounterState]):
    @dssp.on
    async def frame(self, request: Frame) -> dssp.Media:
        return dssp.Media(content_type="image/jpeg", data=b"\xff" * request.size)


class PressedButton(ContactSensors):
    async def on_start(self) -> None:
        self.change(sensors=[{"name": "button", "pressed": True}])


class Broken(dssp.Service[CounterState]):
    async def on_start(self) -> None:
        raise dssp.Fault("no such device")


def endpoint(protocol="tcp"):
    return f"{protocol}/127.0.0.1:{free_port()}"


def port_of(endpoint):
    return int(endpoint.rpartition(":")[2])


def _toml(value):
    if isinstance(value, dict):
        return "{" + ", ".join(f'"{key}" = {_toml(item)}' for key, item in value.items()) + "}"
    if isinstance(value, list):
        return "[" + ", ".join(map(_toml, value)) + "]"
    return json.dumps(value)


def write_manifest(path, **tables):
    path.write_text("".join(f"{name} = {_toml(table)}\n" for name, table in tables.items()))
    return path


def two_nodes(path, services, *, listen=None, through=None, **fleet):
    """A manifest in which "main" connects to "base", if need be `through` another endpoint."""
    nodes = {"base": {"listen": [listen or endpoint()]}}
    if through:
        nodes["main"] = {"connect": [through]}
    # By default, no link times out merely because the machine is busy.
    return write_manifest(path, services=services, nodes=nodes, fleet={"link_timeout": 20, **fleet})


def on_base(use, **settings):
    return {"use": use, "node": "base", **settings}


def wait_for(condition):
    deadline = time.monotonic() + PATIENCE
    while not (result := condition()):
        assert time.monotonic() < deadline, "the condition was never met"
        time.sleep(0.05)
    return result


async def eventually(condition):
    """The first true result of a function, which may be async."""
    deadline = time.monotonic() + PATIENCE
    while True:
        result = condition()
        if result := await result if asyncio.iscoroutine(result) else result:
            return result
        assert time.monotonic() < deadline, "the condition was never met"
        await asyncio.sleep(0.02)


@dataclasses.dataclass
class Member:
    node: object
    fleet: object
    plan: object

    def __getitem__(self, name):
        return self.node.partner(name)

    def service(self, name):
        return self.node.hosts[name].service

    def listed(self, name):
        return self.node.hosts["directory"].head.services.get(name)

    async def sees(self, name, status="running"):
        await eventually(lambda: (entry := self.listed(name)) and entry.status == status)

    async def launch(self):
        await manifest.launch(self.node, self.plan, in_fleet=True)


@contextlib.asynccontextmanager
async def member(path, name, *, access=None, launch=True, serve=False):
    """What `dssp run PATH --node NAME` does, less the process."""
    from dssp.fleet.membership import join  # it needs Zenoh

    plan, access = manifest.load([path]), access or Access()
    node = await start_node(name)
    node.watchdog.close()  # other nodes, and the test, share this loop
    async with contextlib.AsyncExitStack() as stack:
        try:
            if serve:
                server = await serve_http(node, host="127.0.0.1", port=0, access=access)
                stack.push_async_callback(server.close)
            fleet = await stack.enter_async_context(join(node, plan, access))
            joined = Member(node, fleet, plan)
            if launch:
                await joined.launch()
            yield joined
        finally:
            await node.stop()


@contextlib.asynccontextmanager
async def members(path, *names, access=None, **options):
    """Several nodes, started together. `access` is by name."""
    async with contextlib.AsyncExitStack() as stack:
        starts = [member(path, n, access=(access or {}).get(n), **options) for n in names]
        yield await asyncio.gather(*map(stack.enter_async_context, starts))


def plain_client(endpoint, **transport):
    """A Zenoh session that knows nothing of dssp."""
    import zenoh

    settings = {
        "mode": "client",
        "connect": {"endpoints": [endpoint]},
        "scouting": {"multicast": {"enabled": False}},
        "transport": transport,
    }
    return zenoh.open(zenoh.Config.from_json5(json.dumps(settings)))
