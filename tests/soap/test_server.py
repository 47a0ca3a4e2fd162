"""Hand-written envelopes: the rules of SOAP 1.2 and WS-Addressing, and bad input."""

import asyncio
import json

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from lxml import etree

import dssp
import dssp.testing
from dssp.access import Access
from dssp.core.model.call import Call
from dssp.core.model.generic import Subscribe
from dssp.transport.soap.server import SoapServer
from tests.support.listener import listening
from tests.support.mutations import mutated
from tests.support.probe import Counter, Increment, RecordingMotor, Shelf
from tests.support.soap import (
    DSSP,
    PREFIXES,
    SOAP,
    WSA,
    WSA_2004,
    Reply,
    action_of,
    envelope,
    post,
    reply_to,
    schema_of,
)

SERVICES = {"counter": Counter, "shelf": Shelf, "motor": RecordingMotor}
INCREMENT = "<c:Increment><c:Times>2</c:Times></c:Increment>"
GET = "<d:GetRequestType/>"
ONE_WAY = reply_to(f"{WSA}/none")
A_FAULT = "<s:Fault><s:Code><s:Value>s:Sender</s:Value></s:Code></s:Fault>"
SOAP_11 = "http://schemas.xmlsoap.org/soap/envelope/"
SENDER = 400, "Sender/OperationFailed"


@pytest.fixture
async def bench():
    async with dssp.testing.start(services=SERVICES, real_time=True, serve=True) as bench:
        yield bench


@pytest.fixture
def send(bench):
    async def send(verb, body, headers="", to="counter", wsa=WSA):
        return await post(bench.url + to, envelope(verb, body, headers, wsa))

    return send


async def count(bench):
    return (await bench["counter"].get()).count


@pytest.mark.parametrize("wsa", [WSA, WSA_2004])
@pytest.mark.parametrize("body", [INCREMENT, "<c:Explode/>"])
async def test_replies_and_faults_use_the_requests_addressing(send, wsa, body):
    reply = await send("UPDATE", body, "<a:MessageID>urn:a&amp;b</a:MessageID>", wsa=wsa)
    assert reply.content_type == "application/soap+xml"
    assert reply.text(f"s:Header/{{{wsa}}}RelatesTo") == "urn:a&b"
    action = f"{DSSP}:updateresponse" if body == INCREMENT else f"{wsa}/fault"
    assert reply.text(f"s:Header/{{{wsa}}}Action") == action


async def test_the_action_may_come_in_the_content_type(bench):
    content_type = f'application/soap+xml; charset=utf-8; action="{action_of("UPDATE")}"'
    reply = await post(bench.url + "counter", envelope(None, INCREMENT), content_type)
    assert reply.body.tag == f"{{{DSSP}}}DefaultUpdateResponseType"
    reply = await post(bench.url + "counter", envelope("GET", GET), content_type)
    assert reply.text("s:Body/c:CounterState/c:Count") == "2"  # wsa:Action comes first


async def test_a_one_way_message_is_applied_and_gets_no_reply_or_fault(bench, send):
    """DSSP 4.1.1"""
    for body in (INCREMENT, "<c:Explode/>", "<c:Nonsense/>"):
        reply = await send("UPDATE", body, ONE_WAY)
        assert (reply.status, reply.data) == (202, b"")
    assert await count(bench) == 2


@pytest.mark.parametrize("headers", ["", '<c:Odd s:mustUnderstand="1"/>'])
@pytest.mark.parametrize("to", ["counter", "nobody"])
async def test_a_fault_never_answers_a_fault(send, headers, to):
    """DSSP 4.2"""
    reply = await send(None, A_FAULT, headers, to)
    assert (reply.status, reply.data) == (202, b"")


async def test_a_notification_is_not_taken_for_a_request(bench, send):
    """DSSP 3.6, 6"""
    reply = await send(None, INCREMENT, f"<a:Action>{DSSP}:notify</a:Action>")
    assert (reply.status, await count(bench)) == (202, 0)


async def test_a_mandatory_header_that_is_unknown_stops_the_request(bench, send):
    """SOAP 1.2 part 1, 5.4.8"""
    reply = await send("UPDATE", INCREMENT, '<c:Odd s:mustUnderstand="true"/>')
    assert reply.fault == (500, "MustUnderstand")
    block = reply.root.find("s:Header/s:NotUnderstood", PREFIXES)
    prefix, _, name = block.get("qname").partition(":")
    assert (block.nsmap[prefix], name, await count(bench)) == (PREFIXES["c"], "Odd", 0)


@pytest.mark.parametrize(
    "block",
    [
        "<c:Odd/>",
        '<c:Odd s:mustUnderstand="false"/>',
        f'<c:Odd s:mustUnderstand="1" s:role="{SOAP}/role/none"/>',
        '<c:Odd s:mustUnderstand="1" s:role="urn:example:proxy"/>',
        '<a:To s:mustUnderstand="1">urn:anything</a:To>',
    ],
)
async def test_a_header_that_is_optional_known_or_for_another_role_is_passed(send, block):
    """SOAP 1.2 part 1, 2.2 and 2.4"""
    assert (await send("UPDATE", INCREMENT, block)).status == 200


async def test_soap_1_1_is_told_to_upgrade_in_its_own_version(bench):
    """SOAP 1.2 part 1, 5.4.7 and appendix A"""
    data = envelope("GET", GET).replace(SOAP.encode(), SOAP_11.encode())
    reply = await post(bench.url + "counter", data, "text/xml")
    assert (reply.status, reply.content_type) == (500, "text/xml")
    assert reply.text(f"{{{SOAP_11}}}Body/{{{SOAP_11}}}Fault/faultcode") == "e:VersionMismatch"
    assert reply.root.find(".//s:Upgrade/s:SupportedEnvelope", PREFIXES).nsmap["s"] == SOAP
    assert (await post(bench.url + "counter", b"<Envelope/>")).fault == (500, "VersionMismatch")


def times(text):
    return envelope("UPDATE", f"<c:Increment><c:Times>{text}</c:Times></c:Increment>")


def select(xpath):
    return envelope("QUERY", f"<x:Select><x:XPath>{xpath}</x:XPath></x:Select>")


def patch(text):
    return envelope("UPDATE", f"<x:Patch><x:Operations>{text}</x:Operations></x:Patch>")


BAD_INPUT = {
    "malformed XML": times(1)[:-5],
    "DOCTYPE": b"<!DOCTYPE x>" + times(1),
    "/times: expected an integer": times("two"),
    "64 bits": times(2**63),
    'Did you mean "Times"': envelope("UPDATE", "<c:Increment><c:Time>1</c:Time></c:Increment>"),
    "/step: 101 is out of range": envelope(
        "UPDATE", "<c:CounterState><c:Step>101</c:Step></c:CounterState>"
    ),
    "/count: this field is not writable": envelope(
        "UPDATE", "<c:CounterState><c:Count>1</c:Count></c:CounterState>"
    ),
    "invalid xmlChar": times("&#7;"),
    "U+0007": patch(r'[{"op": "test", "path": "/step", "value": "\u0007"}]'),
    "malformed JSON": patch("[{"),
    "too costly": select("//*[count(//*[count(//*[count(//*) > 0]) > 0]) > 0]"),
    "not valid": select("//["),
    "names no action": envelope(None, INCREMENT),
    "one element, not 0": envelope("UPDATE", ""),
    "one element, not 2": envelope("UPDATE", INCREMENT * 2),
    "then a Body": times(1).replace(b"</s:Body>", b"</s:Body><s:Header/>"),
    "Action comes twice": envelope("UPDATE", INCREMENT, "<a:Action>urn:other</a:Action>"),
    "needs an <Address>": envelope("UPDATE", INCREMENT, "<a:ReplyTo/>"),
    "must be true or false": envelope("UPDATE", INCREMENT, '<c:Odd s:mustUnderstand="yes"/>'),
    "number of seconds": envelope("UPDATE", INCREMENT, "<x:Timeout>NaN</x:Timeout>"),
    "after its time": envelope("UPDATE", INCREMENT, "<x:Timeout>-1</x:Timeout>"),
}


@pytest.mark.parametrize("cause", BAD_INPUT)
async def test_bad_input_names_its_cause_and_changes_nothing(bench, send, cause):
    reply = await post(bench.url + "counter", BAD_INPUT[cause])
    assert reply.fault == SENDER
    assert cause in reply.reason
    assert (await send("GET", GET)).text("s:Header/x:Revision") == "0"


@pytest.mark.filterwarnings("ignore::ResourceWarning")
@pytest.mark.parametrize(
    ("limit", "make"),
    [
        ("body_bytes", lambda: times(" " * (8 * 2**20) + "1")),
        ("depth", lambda: times("<a>" * 100 + "</a>" * 100)),
        ("depth", lambda: patch("[" * 101 + "]" * 101)),
    ],
)
async def test_a_body_past_a_limit_names_it(bench, limit, make):
    reply = await post(bench.url + "counter", make())
    assert reply.fault == (500, "Receiver/InsufficientResources")
    assert f"(limit {limit})" in reply.reason
    assert await count(bench) == 0


@pytest.mark.parametrize(
    ("verb", "body", "subcode", "words"),
    [
        ("FETCH", GET, "ActionNotSupported", "not a DSSP action"),
        ("CREATE", "<d:CreateRequest/>", "ActionNotSupported", "does not answer CREATE"),
        ("SUBMIT", INCREMENT, "MessageNotSupported", "no SUBMIT message <Increment>"),
        ("UPDATE", "<x:Increment/>", "MessageNotSupported", "namespace urn:example:counter"),
    ],
)
async def test_an_action_and_its_body_must_agree(send, verb, body, subcode, words):
    """DSSP 4, 4.2.1"""
    reply = await send(verb, body)
    assert reply.fault == (400, f"Sender/{subcode}")
    assert words in reply.reason


async def test_a_handler_that_raises_logs_its_traceback(send, caplog):
    assert (await send("UPDATE", "<c:Explode/>")).fault == (500, "Receiver/OperationFailed")
    assert 'raise RuntimeError("boom")' in caplog.text


async def test_a_repeated_message_id_gets_the_first_reply_and_is_applied_once(bench, send):
    identity = "<a:MessageID>urn:example:1</a:MessageID>"
    first, second = [await send("UPDATE", INCREMENT, identity) for _ in range(2)]
    assert (second.status, second.data, await count(bench)) == (200, first.data, 2)
    assert "already used" in (await send("UPDATE", "<c:Increment/>", identity)).reason


async def test_a_write_can_be_conditional_on_what_get_saw(bench, send):
    seen = f"<x:IfMatch>{(await send('GET', GET)).text('s:Header/x:EventId')}</x:IfMatch>"
    assert (await send("UPDATE", INCREMENT, seen)).status == 200
    stale = await send("UPDATE", INCREMENT, seen)
    assert json.loads(stale.text(".//x:Problem"))["reason"] == "Stale"
    assert await count(bench) == 2


async def test_replies_and_faults_go_where_they_are_asked_to(send):
    async with listening() as replies, listening() as faults:
        parameter = "<a:ReferenceParameters><c:Job>7</c:Job></a:ReferenceParameters>"
        headers = f"<a:ReplyTo><a:Address>{replies.url}</a:Address>{parameter}</a:ReplyTo>"
        assert (await send("GET", GET, headers + "<a:MessageID>m</a:MessageID>")).status == 202
        reply = await replies.next()
        assert [reply.header(name) for name in ("RelatesTo", "To", "Job")] == [
            "m",
            replies.url,
            "7",
        ]
        assert reply.body.findtext("{*}Count") == "0"
        await send("UPDATE", "<c:Explode/>", reply_to(faults.url, "FaultTo") + headers)
        assert (await faults.next()).body.tag == f"{{{SOAP}}}Fault"


async def test_a_reply_follows_no_redirect(bench):
    async with listening() as first, listening() as second:
        first.status, first.reply = 307, {"headers": {"Location": second.url}}
        server, request = SoapServer(bench._node), envelope("GET", GET, reply_to(first.url))
        await server.handle("counter", request, "", Call(), bench.url)
        await first.next()
        await server.close()  # waits for the delivery
        assert second.posts.empty()


@pytest.mark.parametrize("header", ["ReplyTo", "FaultTo"])
async def test_a_reply_address_must_be_one_that_the_caller_may_name(bench, header):
    caller = Access().identify("127.0.0.2")
    async with listening() as elsewhere:
        server = SoapServer(bench._node)
        request = envelope("UPDATE", INCREMENT, reply_to(elsewhere.url, header))
        status, data, _ = await server.handle("counter", request, "", Call(caller), bench.url)
        await server.close()
        assert Reply(status, data).fault == (403, "Sender/OperationFailed")
        assert (await count(bench), elsewhere.posts.qsize()) == (0, 0)


async def test_urls_in_replies_use_the_address_that_the_caller_used(bench):
    url = bench.url.replace("127.0.0.1", "localhost") + "counter"
    reply = await post(url, envelope("LOOKUP", "<d:LookupRequestType/>"))
    assert reply.text("s:Body/d:LookupResponse/d:Service") == url


async def test_create_takes_partners_as_mrds_writes_them(bench, send):
    await bench["counter"].send(Increment(times=9))
    body = f"""<d:CreateRequest>
        <d:Contract>urn:example:counter</d:Contract><d:Service>http://localhost/new</d:Service>
        <d:PartnerList><d:Partner>
            <d:Service>{bench.url}counter</d:Service><d:Name>d:StateService</d:Name>
        </d:Partner></d:PartnerList></d:CreateRequest>"""
    reply = await send("CREATE", body, to="constructor")
    assert reply.text("s:Body/d:CreateResponse/d:Service") == bench.url + "new"
    assert (await bench["new"].get()).count == 9


async def test_everything_that_we_send_fits_the_services_own_schema(bench, send):
    schema = schema_of(SoapServer(bench._node).wsdl("counter", bench.url))
    async with listening() as single, listening() as batched:
        await bench["counter"].send(Subscribe(subscriber=batched.url, batch=2, content="patch"))
        options = "<x:Verify>true</x:Verify><x:EndNotice>true</x:EndNotice>"
        subscriber = f"<d:Subscriber>{single.url}</d:Subscriber>"
        requests = [
            (
                "SUBSCRIBE",
                f"<d:SubscribeRequestType>{subscriber}{options}</d:SubscribeRequestType>",
            ),
            ("LOOKUP", "<d:LookupRequestType/>"),
            ("GET", GET),
            ("QUERY", "<x:Select><x:XPath>//*</x:XPath></x:Select>"),
            ("QUERY", "<x:ListKeys><x:Path>/step</x:Path></x:ListKeys>"),
            ("QUERY", "<c:IsEven/>"),
            ("SUBMIT", "<c:Add/>"),
            ("UPDATE", INCREMENT),
            ("UPDATE", "<c:CounterState><c:Step>2</c:Step></c:CounterState>"),
            ("REPLACE", "<c:CounterState><c:Step>3</c:Step></c:CounterState>"),
            ("UPSERT", "<x:UpsertEntry><x:Path>/step</x:Path><x:Value>4</x:Value></x:UpsertEntry>"),
            ("DROP", "<d:DropRequestType/>"),
        ]
        sent = [(await send(*request)).data for request in requests]
        assert (single.posts.qsize(), batched.posts.empty()) == (7, False)
        for posts in (single.posts, batched.posts):
            sent += [posts.get_nowait().data for _ in range(posts.qsize())]
    for root in map(etree.fromstring, sent):
        ours = "s:Header/x:* | s:Body/*[not(self::s:Fault)] | .//s:Detail/*"
        for element in root.xpath(ours, namespaces=PREFIXES):
            schema.assertValid(element)


@pytest.mark.slow
def test_a_damaged_envelope_gets_a_reply_or_a_named_fault(caplog):
    headers = "<a:MessageID/><x:Timeout>9</x:Timeout><x:Via>a</x:Via><c:Odd/>"
    headers += reply_to(f"{WSA}/anonymous")
    shelf = '<ShelfState xmlns="urn:example:shelf"><Seen>2024-05-01T12:00:00Z</Seen><Blob/><Parts>'
    shelf += "<Entry><Key>a</Key><Value><Mass>1</Mass></Value></Entry></Parts></ShelfState>"
    entry = "<x:UpsertEntry><x:Path>/notes</x:Path><x:Value>[1]</x:Value></x:UpsertEntry>"
    call = "<x:Call><x:Message>Update</x:Message><x:Body>{}</x:Body></x:Call>"
    samples = [
        envelope("UPDATE", shelf, headers),
        envelope("UPSERT", entry, headers),
        envelope(None, call, "<a:Action>urn:dssp:runtime:call</a:Action>"),
        select("//Label"),
    ]
    with asyncio.Runner() as runner:
        starting = dssp.testing.start(services={"shelf": Shelf})
        server = SoapServer(runner.run(starting.__aenter__())._node)

        @settings(max_examples=600)
        @given(st.sampled_from(samples).flatmap(mutated))
        def check(data):
            status, reply, _ = runner.run(server.handle("shelf", data, "", Call(), ""))
            assert status == 200 or Reply(status, reply).fault[1] != "Receiver/OperationFailed"

        check()
        runner.run(starting.__aexit__(None, None, None))
    assert "Traceback" not in caplog.text
