"""A TCP proxy on loopback that behaves as a bad link: cut, slow, or working one way only."""

import asyncio
import contextlib
import itertools
import random
import socket
import time

_CHUNK = 4096
# In turn, so that none is given twice, and from another start in each process.
_ports = (20_000 + number % 12_000 for number in itertools.count(random.randrange(12_000)))


def free_port():
    """Below the ports that the kernel hands out, so that no other socket takes it meanwhile."""
    for port in itertools.islice(_ports, 100):
        with contextlib.suppress(OSError), socket.socket() as probe:
            probe.bind(("127.0.0.1", port))
            return port
    raise OSError("no port on loopback is free")


class Direction:
    """One way across the link, shared by all connections as a radio is."""

    def __init__(self):
        self.open = asyncio.Event()
        self.open.set()
        self.bytes_per_second = None
        self.carried = bytearray()
        self.held = 0  # how many connections have bytes waiting for it to open
        self._free_at = 0.0

    async def carry(self, data):
        self.held += 1
        try:
            await self.open.wait()
        finally:
            self.held -= 1
        if self.bytes_per_second:
            now = time.monotonic()
            self._free_at = max(self._free_at, now) + len(data) / self.bytes_per_second
            await asyncio.sleep(self._free_at - now)
        self.carried += data


class Link:
    """`up` goes from whoever connects to the listener at `target_port`; `down` comes back.

    A closed direction holds its bytes and tells nobody, as a lost radio link does: they arrive
    late if it opens again before either end has given up.
    """

    def __init__(self, target_port):
        self.target_port = target_port
        self._tasks = set()
        self.up, self.down = Direction(), Direction()

    async def __aenter__(self):
        self._server = await asyncio.start_server(self._accept, "127.0.0.1", 0)
        self.port = self._server.sockets[0].getsockname()[1]
        self.endpoint = f"tcp/127.0.0.1:{self.port}"
        return self

    async def __aexit__(self, *_):
        self._server.close()
        await self.reset()

    def cut(self):
        self.up.open.clear()
        self.down.open.clear()

    def mend(self):
        self.up.open.set()
        self.down.open.set()

    async def reset(self):
        """Close every connection, losing whatever was on its way."""
        for task in self._tasks:
            task.cancel()
        await asyncio.gather(*self._tasks, return_exceptions=True)

    def _accept(self, reader, writer):
        task = asyncio.create_task(self._join(reader, writer))
        self._tasks.add(task)
        task.add_done_callback(self._tasks.discard)
        task.add_done_callback(lambda _: writer.transport.abort())

    async def _join(self, near_reader, near_writer):
        with contextlib.suppress(OSError):
            far_reader, far_writer = await asyncio.open_connection("127.0.0.1", self.target_port)
            try:
                await asyncio.gather(
                    self._pump(near_reader, far_writer, self.up),
                    self._pump(far_reader, near_writer, self.down),
                )
            finally:
                far_writer.transport.abort()

    async def _pump(self, reader, writer, direction):
        with contextlib.suppress(OSError):
            while data := await reader.read(_CHUNK):
                await direction.carry(data)
                writer.write(data)
                await writer.drain()
        await direction.open.wait()
        writer.close()
