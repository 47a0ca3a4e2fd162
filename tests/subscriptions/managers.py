"""Subscribing, and waiting for what a manager does over a real socket."""

import dssp
from dssp.core.model.generic import Subscribe


async def subscribe(node, service="counter", **options):
    """The new subscription's manager."""
    reply = await node.request(service, Subscribe(**options))
    return node.partner(node.endpoint(reply.subscription_manager).name)


async def gone(manager):
    try:
        async for _ in manager.watch():
            pass
    except dssp.UnknownService:
        return
