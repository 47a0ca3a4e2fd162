"""A node's life in its fleet, from joining it to leaving it."""

import asyncio
import contextlib
import dataclasses
import secrets
import socket
import sys
from collections.abc import AsyncIterator, Coroutine
from typing import Any

import anyio

from dssp.access import Access
from dssp.core.model.faults import suggest
from dssp.core.node.node import Node
from dssp.fleet import child
from dssp.fleet.estop import SharedStop
from dssp.fleet.layout import Layout, layout_of
from dssp.fleet.remote_services import RemoteServices
from dssp.fleet.supervisor import Arguments, Child
from dssp.manifest import Plan
from dssp.transport.zenoh.settings import FleetError
from dssp.transport.zenoh.transport import Transport

_PEERS_SECONDS = 1.0  # long enough for the nodes that connect to this one to try again


class Fleet:
    def __init__(self, transport: Transport, plan: Plan, services: RemoteServices) -> None:
        self.transport = transport
        self.children: list[Child] = []
        self._plan, self._services = plan, services

    def start_child(self, name: str, arguments: Arguments, handover: child.Handover) -> None:
        port = self._plan.nodes[name].port or 0
        self.children.append(Child(name, arguments, port, handover, self.transport.network.fail))

    async def stop_children(self) -> None:
        await asyncio.gather(*(each.stop() for each in self.children))

    async def ready(self) -> None:
        """Wait until every child has started and this node can show its services."""
        for each in self.children:
            await each.ready.wait()
        with anyio.move_on_after(self._plan.fleet.link_timeout):  # two nodes may have no link
            await self._services.started([each.name for each in self.children])

    async def run(self, work: Coroutine[Any, Any, object]) -> None:
        """Do the node's work, unless its name turns out to be taken or a child fails to start.

        However that ends, the children halt at once, not after this node's own shutdown.
        """
        failure, working = self.transport.network.failure, asyncio.create_task(work)
        try:
            ends: list[asyncio.Future[Any]] = [failure, working]
            await asyncio.wait(ends, return_when=asyncio.FIRST_COMPLETED)
        finally:
            for each in self.children:
                each.tell_to_stop()
            working.cancel()
            await asyncio.gather(working, return_exceptions=True)
        if failure.done():
            raise failure.result()
        working.result()

    def signal_children(self, number: int) -> None:
        """Safe from any thread. The terminal's signals do not reach them."""
        for each in tuple(self.children):
            each.send_signal(number)

    def update(self, plan: Plan) -> None:
        """Apply an edited manifest, unless it changes the fleet itself."""
        before = self._plan
        moved = any(
            name in before.services and before.services[name].node != service.node
            for name, service in plan.services.items()
        )
        if moved or (plan.nodes, plan.fleet) != (before.nodes, before.fleet):
            raise FleetError("a change to the nodes, or to a service's node, needs a restart")
        self._plan = plan
        self._services.expect(plan)


@contextlib.asynccontextmanager
async def join(
    node: Node, plan: Plan, access: Access, child_argv: Arguments | None = None
) -> AsyncIterator[Fleet]:
    """Make `node` part of its fleet. Given `child_argv`, run the other nodes as children."""
    layout = layout_of(plan)
    if node.name not in layout.members:
        hint = suggest(node.name, layout.members, "Its nodes")
        raise FleetError(f'the manifest runs no node "{node.name}"{hint}')
    others = [name for name in layout.members if name != node.name]
    async with contextlib.AsyncExitStack() as stack:
        if child_argv is None:
            layout = _inherit(layout, access)
        else:
            layout = _prepare_for_children(layout, access, stack)
        transport = Transport(node, plan.fleet.name, layout.links(node.name), access, others)
        stack.push_async_callback(transport.close)
        services = stack.enter_context(contextlib.closing(RemoteServices(transport)))
        await services.open(plan, others)
        stop = stack.enter_context(contextlib.closing(SharedStop(transport, others)))
        await transport.open()
        fleet = Fleet(transport, plan, services)
        if others and (child_argv is None or layout.is_shared):
            await _wait_for_peers(transport, stop)
        if child_argv is not None:
            stack.push_async_callback(fleet.stop_children)
            handover = child.Handover(sys.path, dict(layout.assigned), access.token)
            for name in others:
                fleet.start_child(name, child_argv, handover)
        yield fleet


def _inherit(layout: Layout, access: Access) -> Layout:
    if child.inherited is None:
        return layout
    if child.inherited.token is not None and access.token is None:
        access.adopt_token(child.inherited.token)
    return dataclasses.replace(layout, assigned=child.inherited.listen)


def _prepare_for_children(
    layout: Layout, access: Access, stack: contextlib.AsyncExitStack
) -> Layout:
    """Supply the token and the ports that nodes on one machine need, if the manifest has not."""
    if access.requires_credentials and access.token is None and len(layout.members) > 1:
        access.adopt_token(secrets.token_urlsafe(32))
    assigned = {
        name: f"tcp/127.0.0.1:{_reserve_port(stack)}" for name in layout.needing_a_listener()
    }
    return dataclasses.replace(layout, assigned=assigned)


def _reserve_port(stack: contextlib.AsyncExitStack) -> int:
    holder = stack.enter_context(socket.socket())
    holder.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
    holder.bind(("127.0.0.1", 0))
    port: int = holder.getsockname()[1]
    # Linux lets Zenoh listen beside a socket that is only bound, which keeps others off the port.
    if sys.platform != "linux":
        holder.close()
    return port


async def _wait_for_peers(transport: Transport, stop: SharedStop) -> None:
    """Before any service starts, learn whether the fleet is stopped, or has this node already."""
    failure = transport.network.failure
    answers: list[asyncio.Future[Any]] = [stop.synced, failure]
    await asyncio.wait(answers, timeout=_PEERS_SECONDS, return_when="FIRST_COMPLETED")
    while transport.name_in_doubt and not failure.done():
        await asyncio.wait([failure], timeout=0.05)
    if failure.done():
        raise failure.result()
