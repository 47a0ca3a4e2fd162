"""HTTP, SOAP and WebSocket clients with one interface, written from the wire format alone.

`await client.call(...)` and `await client.subscribe(...)` give None, or the text of the refusal.
"""

import contextlib
import json
from xml.sax.saxutils import escape

import aiohttp

DSSP = "http://schemas.microsoft.com/xw/2004/10/dssp.html"
VERBS = {
    "Get": "get",
    "Drop": "drop",
    "Create": "create",
    "Subscribe": "subscribe",
    "UpsertEntry": "upsert",
    "InsertEntry": "insert",
    "Apply": "submit",
    "FanOut": "submit",
}


def envelope(verb, body, headers=""):
    return (
        '<s:Envelope xmlns:s="http://www.w3.org/2003/05/soap-envelope" xmlns:x="urn:dssp:runtime" '
        f'xmlns:a="http://www.w3.org/2005/08/addressing" xmlns:d="{DSSP}"><s:Header>'
        f"<a:Action>{DSSP}:{verb}request</a:Action>{headers}</s:Header>"
        f"<s:Body>{body}</s:Body></s:Envelope>"
    )


def _element(message, body):
    if message in ("Get", "Drop"):
        return f"<d:{message}RequestType/>"
    if message == "Create":
        return f"<d:CreateRequest><d:Contract>{body['contract']}</d:Contract></d:CreateRequest>"
    if message == "Subscribe":
        subscriber = f"<d:Subscriber>{escape(body.get('subscriber', ''))}</d:Subscriber>"
        return f"<d:SubscribeRequestType>{subscriber}</d:SubscribeRequestType>"
    if message.endswith("Entry"):
        value = escape(json.dumps(body["value"]))
        return (
            f"<x:{message}><x:Path>{body['path']}</x:Path><x:Value>{value}</x:Value></x:{message}>"
        )
    return f'<{message} xmlns="urn:dssp:estop"/>'


class Http:
    def __init__(self, session):
        self.session = session

    async def _outcome(self, request):
        async with request as self.last:
            return None if self.last.status < 300 else await self.last.text()

    async def call(self, service, message, body=None, key=None):
        if message == "Get":
            return await self._outcome(self.session.get(service))
        headers = {"Idempotency-Key": key} if key else {}
        post = self.session.post(f"/{service}:{message}", json=body or {}, headers=headers)
        return await self._outcome(post)

    async def subscribe(self, service):
        return await self._outcome(self.session.get(f"/{service}:events"))


class Soap(Http):
    async def call(self, service, message, body=None, key=None, headers=""):
        headers += f"<a:MessageID>{key}</a:MessageID>" if key else ""
        data = envelope(VERBS.get(message, "update"), _element(message, body or {}), headers)
        kind = {"Content-Type": "application/soap+xml"}
        return await self._outcome(self.session.post(service, data=data, headers=kind))

    async def subscribe(self, service):
        return await self.call(service, "Subscribe")


class Socket(Http):
    socket, count = None, 0

    async def _ask(self, **frame):
        try:
            self.socket = self.socket or await self.session.ws_connect("/:socket")
        except aiohttp.WSServerHandshakeError as error:
            return f"handshake {error.status}"
        self.count += 1
        await self.socket.send_json({"id": self.count, **frame})
        async for message in self.socket:
            answer = message.json()
            if answer["id"] in (self.count, None):
                return json.dumps(answer["problem"]) if "problem" in answer else None
        return f"closed {self.socket.close_code}"

    async def call(self, service, message, body=None, key=None):
        extra = {"idempotency_key": key} if key else {}
        return await self._ask(
            op="call", service=service, message=message, body=body or {}, **extra
        )

    async def subscribe(self, service):
        return await self._ask(op="subscribe", service=service)


CLIENTS = [Http, Soap, Socket]


@contextlib.asynccontextmanager
async def enter(kind, node, token=None, **connector):
    headers = {"Authorization": f"Bearer {token}"} if token else {}
    async with aiohttp.ClientSession(
        node.url, headers=headers, connector=aiohttp.TCPConnector(**connector)
    ) as session:
        yield kind(session)
