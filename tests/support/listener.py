"""A plain HTTP listener on loopback, which knows nothing of DSSP."""

import asyncio
import contextlib
import dataclasses
import json

from aiohttp import web
from lxml import etree

PATIENCE = 60


@dataclasses.dataclass
class Post:
    path: str
    headers: dict
    data: bytes

    @property
    def json(self):
        return json.loads(self.data)

    @property
    def body(self):
        """The element in the SOAP body."""
        return etree.fromstring(self.data).find("{*}Body")[0]

    def header(self, name):
        """The text of a SOAP header block, by local name."""
        return etree.fromstring(self.data).findtext(f"{{*}}Header/{{*}}{name}")


class Listener:
    """Keeps each POST, and answers it with `status` once `open` is set."""

    def __init__(self):
        self.url = ""
        self.status = 202
        self.reply = {}  # more arguments of the response
        self.open = asyncio.Event()
        self.open.set()
        self.posts = asyncio.Queue()

    async def next(self):
        return await asyncio.wait_for(self.posts.get(), PATIENCE)

    async def handle(self, request):
        status = self.status
        self.posts.put_nowait(Post(request.path, dict(request.headers), await request.read()))
        await self.open.wait()
        return web.Response(status=status, **self.reply)


@contextlib.asynccontextmanager
async def listening(port=0):
    listener = Listener()
    runner = web.ServerRunner(web.Server(listener.handle), shutdown_timeout=0.1)
    await runner.setup()
    await web.TCPSite(runner, "127.0.0.1", port).start()
    listener.url = f"http://127.0.0.1:{runner.addresses[0][1]}/sink"
    try:
        yield listener
    finally:
        listener.open.set()
        await runner.cleanup()
