"""One or two nodes with stores, a client, and links between them that can be cut.

The links are real sockets, and Zenoh is real. The services' time is virtual.
"""

import asyncio
import contextlib

import dssp
from dssp import manifest
from dssp.access import Access
from dssp.contracts import ContactSensors, Motor, MotorState
from dssp.core.node.node import Node
from dssp.core.node.virtual_clock import VirtualClock
from dssp.store import SqliteStore
from dssp.system import start_node
from dssp.transport.http.client import HttpEndpoint
from dssp.transport.http.server import serve
from dssp.transport.soap.endpoint import SoapEndpoint
from tests.stopping.model import Model
from tests.support.fleet import endpoint, port_of, write_manifest
from tests.support.link import Link

PATIENCE = 5  # for the trigger, in virtual seconds
HERE = "tests.stopping.rig"


class Travel(dssp.Move):
    power: float
    seconds: float = 1000.0


class Dawdle(dssp.Update):
    """Keeps the requests behind it waiting for some passes of the event loop."""


class WinchState(MotorState):
    travel_stage: str = "InitialRequest"


class Winch(Motor):
    """A motor that also makes bounded moves, and shows the model every output."""

    state: WinchState
    model: Model
    _travel = None

    async def apply_power(self, power):
        self._give_up_move()
        Winch.model.write(self.name, power)

    def make_safe(self):
        Winch.model.write(self.name, 0.0)

    def on_halt(self):
        super().on_halt()
        self._give_up_move()

    def _give_up_move(self):
        if self._travel is not None:
            self._travel.cancel()
            self._travel = None
            self.change(travel_stage="Canceled")

    @dssp.on
    async def travel(self, request: Travel) -> None:
        await self.apply_power(request.power)
        self._travel = self.clock.call_later(request.seconds, self._arrive)
        self.change(travel_stage="Started", current_power=0.0)

    @dssp.on
    async def dawdle(self, request: Dawdle) -> None:
        for _ in range(20):
            await asyncio.sleep(0)

    def _arrive(self):
        self._travel = None
        self.make_safe()
        self.change(travel_stage="Completed")


class Button(ContactSensors):
    """Its first reading takes a while."""

    async def run(self):
        await self.clock.sleep(0.25)
        self.read()

    def read(self):
        if not Winch.model.pressed and self.state.health == "ok":
            Winch.model.held.clear()
        self.report([Winch.model.pressed])


class Pass(dssp.Submit):
    service: str
    message: str
    body: dict[str, float]
    in_background: bool = False


class Relay(dssp.Service):
    """An author's handler that thinks for a while, and then commands."""

    @dssp.on
    async def pass_on(self, request: Pass) -> None:
        if request.in_background:
            self.spawn(self._try(request))
        else:
            await self._command(request)

    async def _try(self, request):
        with contextlib.suppress(dssp.Fault):
            await self._command(request)

    async def _command(self, request):
        await self.clock.sleep(0.15)
        await self.find(request.service).call(request.message, request.body)


def _services(far):
    winch = f"{HERE}:Winch"
    return {
        "near": {"use": winch},
        "left": {"use": winch, "node": far, "aliases": ["port"]},
        "right": {"use": winch, "node": far},
        "drive": {
            "use": "drive.differential",
            "partners": {"left_motor": "left", "right_motor": "right"},
        },
        "wheels": {"use": "group", "node": far, "partners": {"members": ["left", "right"]}},
        "mixed": {"use": "group", "partners": {"members": ["near", "right"]}},
        "relay": {"use": f"{HERE}:Relay"},
        "jobs": {"use": "queue"},
        "button": {"use": f"{HERE}:Button", "state": {"sensors": [{"name": "red"}]}},
        "estop": {"partners": {"triggers": ["button"]}},
    }


class Rig:
    """The client talks to "main", which has the button. With two nodes, "base" has the wheels."""

    def __init__(self, folder, node_count):
        self.names = ["main", "base"][:node_count]
        self.clock, far = VirtualClock(), self.names[-1]
        self.model = Winch.model = Model(self.clock, {"near": "main", "left": far, "right": far})
        self.nodes, self.links = {}, {}
        self._folder, self._running = folder, {}
        self._stack = contextlib.AsyncExitStack()

    async def __aenter__(self):
        self.links["client"] = await self._stack.enter_async_context(Link(0))
        tables = {"services": _services(self.names[-1]), "fleet": {"link_timeout": PATIENCE}}
        if "base" in self.names:
            listen = endpoint()
            link = self.links["fleet"] = await self._stack.enter_async_context(
                Link(port_of(listen))
            )
            tables["nodes"] = {"base": {"listen": [listen]}, "main": {"connect": [link.endpoint]}}
        self._plan = manifest.load([write_manifest(self._folder / "m.toml", **tables)])
        self._clients = {"json": Node("client", self.clock), "soap": Node("client", self.clock)}
        self._clients["json"].schemes["http"] = HttpEndpoint
        self._clients["soap"].schemes["http"] = lambda url, kind: SoapEndpoint(
            self._clients["soap"], url, kind
        )
        await asyncio.gather(*map(self.start, self.names))
        return self

    async def __aexit__(self, *_):
        for link in self.links.values():
            link.mend()
        for client in self._clients.values():
            await client.stop()
        await asyncio.gather(*map(self.stop, list(self._running)))
        await self._stack.aclose()

    async def start(self, name):
        stack = self._running[name] = contextlib.AsyncExitStack()
        store = stack.enter_context(contextlib.closing(SqliteStore(self._folder / name)))
        access = Access()
        node = self.nodes[name] = await start_node(name, clock=self.clock, store=store)
        server = await serve(node, host="127.0.0.1", port=0, access=access)
        stack.push_async_callback(server.close)
        if name == "main":
            self.links["client"].target_port = port_of(server.url.rstrip("/"))
        if len(self.names) > 1:
            from dssp.fleet.membership import join  # it needs Zenoh

            await stack.enter_async_context(join(node, self._plan, access))
        stack.push_async_callback(node.stop)
        await manifest.launch(node, self._plan, in_fleet=len(self.names) > 1)

    async def stop(self, name):
        await self._running.pop(name).aclose()

    def partner(self, service, way="main"):
        """A service as a node's own code reaches it, or as the client does by "json" or "soap"."""
        if way in self.nodes:
            return self.nodes[way].partner(service)
        url = f"http://127.0.0.1:{self.links['client'].port}/{service}"
        return self._clients[way].partner(url)
