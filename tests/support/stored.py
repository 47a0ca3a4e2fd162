"""A node in this process with a store, for tests that start it more than once."""

import contextlib

from dssp.core.model.generic import Named
from dssp.core.service.spec import Spec
from dssp.store import SqliteStore, resumed
from dssp.system import start_node


@contextlib.asynccontextmanager
async def stored_node(directory, *specs):
    with contextlib.closing(SqliteStore(directory)) as store:
        node = await start_node(store=store)
        try:
            await node.start(specs)
            async with resumed(node, store):
                yield node
        finally:
            await node.stop()


def persisted(name, cls, **options):
    return Spec(name, cls, persist=True, **options)


def send(node, name, message, **body):
    return node.request(name, Named(message, body))


def state_of(node, name):
    return node.host(name).feed.state
