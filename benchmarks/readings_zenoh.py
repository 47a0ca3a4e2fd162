"""Readings as raw bytes on Zenoh: the arguments are send or receive, PORT, and tcp or shm.

As in a node, a reading starts as a numpy array on one event loop and ends as one on another.
"""

import asyncio
import sys

import uvloop
import zenoh

from benchmarks.nodes_peers import HOST, zenoh_handler, zenoh_session
from benchmarks.readings import POOL_BYTES
from benchmarks.readings_control import Control


async def send(endpoint: str, shared: bool) -> None:
    with zenoh_session(listen=[endpoint], shared_memory=shared) as session:
        publisher = session.declare_publisher(
            "readings", congestion_control=zenoh.CongestionControl.BLOCK
        )
        pack = _into_shared_memory() if shared else bytes
        while not publisher.matching_status.matching:
            await asyncio.sleep(0.01)
        for job in Control("send").jobs():
            for number in job.numbers:
                await asyncio.sleep(job.period)
                publisher.put(pack(job.reading(number).tobytes()), attachment=str(number))


def _into_shared_memory():
    from zenoh import shm

    pool = shm.ShmProvider.default_backend(POOL_BYTES)
    policy = shm.BlockOn(shm.Defragment(shm.GarbageCollect()))

    def pack(data: bytes) -> shm.ZShmMut:
        buffer = pool.alloc(len(data), policy)
        buffer[:] = data  # it takes only bytes, and offers no buffer to write an array into
        return buffer

    return pack


async def receive(endpoint: str, shared: bool) -> None:
    inbox: asyncio.Queue[zenoh.Sample] = asyncio.Queue()
    with zenoh_session(connect=[endpoint], shared_memory=shared) as session:
        session.declare_subscriber("readings", zenoh_handler(inbox.put_nowait))
        for job, meter in Control("receive").meters():
            while not meter.done:
                sample = await inbox.get()
                if shared and sample.payload.as_shm() is None:
                    raise AssertionError("a reading did not come through shared memory")
                data = job.from_bytes(sample.payload.to_bytes())
                meter.take(int(sample.attachment.to_string()), data)


if __name__ == "__main__":
    side, port, link = sys.argv[1:]
    uvloop.run({"send": send, "receive": receive}[side](f"tcp/{HOST}:{port}", link == "shm"))
