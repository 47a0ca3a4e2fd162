"""The peers of a round trip between nodes: the arguments are PEER, serve or call, PORT, CALLS.

Each adds to a counter in another process, and checks the total that comes back.
"""

import asyncio
import itertools
import json
import socket
import sys

import uvloop

from benchmarks.nodes_timing import Timing, expect

HOST = "127.0.0.1"
REQUEST = b"1"
totals = itertools.count(1)


def add(request):
    expect(request, REQUEST)
    return b"%d" % next(totals)


async def serve_until_told():
    print("ready", flush=True)
    await asyncio.to_thread(sys.stdin.read)


def zenoh_session(listen=(), connect=(), shared_memory=True):
    import zenoh

    settings = {
        "listen": {"endpoints": listen},
        "connect": {"endpoints": connect},
        "scouting": {"multicast": {"enabled": False}, "gossip": {"enabled": False}},
        "transport": {"shared_memory": {"enabled": shared_memory}},
    }
    return zenoh.open(zenoh.Config.from_json5(json.dumps(settings)))


def zenoh_handler(function):
    """Straight from Zenoh's thread to the loop. The default, a thread per query, is far slower."""
    from zenoh.handlers import Callback

    loop = asyncio.get_running_loop()
    return Callback(lambda item: loop.call_soon_threadsafe(function, item), indirect=False)


async def zenoh_serve(port, calls):
    def answer(query):
        with query:
            query.reply("counter", add(query.payload.to_bytes()))

    with zenoh_session(listen=[f"tcp/{HOST}:{port}"]) as session:
        session.declare_queryable("counter", zenoh_handler(answer))
        await serve_until_told()


async def zenoh_call(port, calls):
    import zenoh

    with zenoh_session(connect=[f"tcp/{HOST}:{port}"]) as session:
        querier = session.declare_querier("counter", consolidation=zenoh.ConsolidationMode.NONE)
        while not querier.matching_status.matching:
            await asyncio.sleep(0.01)
        reply = None
        handler = zenoh_handler(lambda item: reply.set_result(item))
        for number in Timing(calls):
            reply = asyncio.get_running_loop().create_future()
            querier.get(handler, payload=REQUEST)
            expect(int((await reply).ok.payload.to_bytes()), number)


async def grpc_serve(port, calls):
    import grpc

    async def answer(request, context):
        return add(request)

    server = grpc.aio.server()
    methods = {"Add": grpc.unary_unary_rpc_method_handler(answer)}
    server.add_generic_rpc_handlers([grpc.method_handlers_generic_handler("Counter", methods)])
    server.add_insecure_port(f"{HOST}:{port}")
    await server.start()
    await serve_until_told()
    await server.stop(None)


async def grpc_call(port, calls):
    import grpc

    async with grpc.aio.insecure_channel(f"{HOST}:{port}", [("grpc.enable_http_proxy", 0)]) as to:
        method = to.unary_unary("/Counter/Add")
        for number in Timing(calls):
            expect(int(await method(REQUEST)), number)


async def socket_serve(port, calls):
    """A bare blocking socket, which is what a persistent ROS 1 service comes down to."""
    with socket.create_server((HOST, port)) as listener:
        print("ready", flush=True)
        with listener.accept()[0] as connection:
            connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            while request := connection.recv(64):
                connection.sendall(add(request))


async def socket_call(port, calls):
    with socket.create_connection((HOST, port)) as connection:
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        for number in Timing(calls):
            connection.sendall(REQUEST)
            expect(int(connection.recv(64)), number)


SIDES = {
    "zenoh": {"serve": zenoh_serve, "call": zenoh_call},
    "grpc": {"serve": grpc_serve, "call": grpc_call},
    "socket": {"serve": socket_serve, "call": socket_call},
}

if __name__ == "__main__":
    peer, side, port, calls = sys.argv[1:]
    uvloop.run(SIDES[peer][side](int(port), int(calls)))
