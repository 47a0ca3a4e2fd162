"""Requests as MRDS, other toolkits and people write them."""

from datetime import datetime

import pytest

import dssp
from dssp.core.node.virtual_clock import VirtualClock
from tests.support.listener import listening
from tests.support.probe import CounterState
from tests.support.soap import WSA, WSA_2004, envelope, post, schema_of
from tests.support.web import served

DOCUMENT = '<DocumentState xmlns="urn:dssp:document"><Data>{}</Data></DocumentState>'


@pytest.fixture
async def site():
    async with served(clock=VirtualClock()) as site:
        yield site


def insert(path, value):
    fields = f"<x:Path>{path}</x:Path><x:Value>{value}</x:Value>"
    return envelope("INSERT", f"<x:InsertEntry>{fields}</x:InsertEntry>")


def subscribe(fields, wsa=WSA):
    body = f"<d:SubscribeRequestType>{fields}</d:SubscribeRequestType>"
    return envelope("SUBSCRIBE", body, wsa=wsa)


@pytest.mark.parametrize(
    ("codec", "charset", "declared"),
    [
        ("utf-16", "utf-16", None),
        ("utf-16", "utf-8", None),
        ("utf-16-le", "UTF-16", None),
        ("utf-16-be", "utf-16", "utf-16"),
        ("utf-16-le", '"utf-16le"', None),
        ("latin-1", "iso-8859-1", None),
        ("latin-1", None, "iso-8859-1"),
        ("utf-8", "utf-8", "utf-16"),  # what .NET's StringWriter leads to
    ],
)
async def test_a_mark_counts_first_then_the_charset_then_the_declaration(
    site, codec, charset, declared
):
    text = f'<?xml version="1.0" encoding="{declared}"?>' if declared else ""
    text += insert("/data/a", '"é"').decode()
    content_type = "application/soap+xml" + (f"; charset={charset}" if charset else "")
    assert (await post(site.url + "doc", text.encode(codec), content_type)).status == 200
    assert await site.state("doc") == {"data": {"a": "é"}}


async def test_an_unknown_charset_is_named(site):
    reply = await post(site.url + "doc", insert("/data/a", 1), "application/soap+xml;charset=odd")
    assert (reply.status, "charset odd" in reply.reason) == (400, True)


async def test_a_path_may_be_indented_and_a_key_may_end_in_a_space(site):
    await post(site.url + "doc", insert("\n  /data/a\n", 1))
    await post(site.url + "doc", insert("/data/b ", 2))
    assert await site.state("doc") == {"data": {"a": 1, "b ": 2}}


async def test_json_text_is_held_to_the_nodes_depth_limit():
    deep = "[" * 11 + "]" * 11
    async with served(limits={"depth": 10}) as site:
        assert "(limit depth)" in (await post(site.url + "doc", insert("/data/a", deep))).reason
        xml = {"Content-Type": "application/xml"}
        (await site.request("PUT", "doc", data=DOCUMENT.format(deep), headers=xml)).problem(413)
        assert (await post(site.url + "doc", insert("/data/a", "[[1]]"))).status == 200


async def test_create_takes_the_empty_lists_that_mrds_writes(site):
    site.service("doc").change(data=7)
    body = """<d:CreateRequest><d:Contract>urn:dssp:document</d:Contract>
        <d:Service>copy</d:Service><d:AliasList>{}</d:AliasList>
        <d:PartnerList><d:Partner>
            <d:Service>doc</d:Service><d:AliasList/><d:PartnerList/><d:Name>d:StateService</d:Name>
        </d:Partner></d:PartnerList></d:CreateRequest>"""
    refused = await post(site.url + "constructor", envelope("CREATE", body.format("<d:Alias/>")))
    assert "AliasList" in refused.reason
    await post(site.url + "constructor", envelope("CREATE", body.format(" ")))
    assert await site.state("copy") == {"data": 7}


@pytest.mark.parametrize(
    ("text", "seconds"), [("PT1M30.5S", 90.5), ("P1DT1H", 90000), ("0", None), ("", None)]
)
async def test_an_expiration_may_be_a_duration_or_none(site, text, seconds):
    reply = await post(site.url + "doc", subscribe(f"<d:Expiration>{text}</d:Expiration>"))
    end = (await site.state(reply.text(".//d:SubscriptionManager")[len(site.url) :]))["expiration"]
    left = end and round(datetime.fromisoformat(end).timestamp() - site.node.clock.time(), 3)
    assert left == seconds


@pytest.mark.parametrize("wsa", [WSA, WSA_2004])
async def test_notifications_use_the_addressing_of_the_subscribe(site, wsa):
    async with listening() as listener:
        await post(site.url + "doc", subscribe(f"<d:Subscriber>{listener.url}</d:Subscriber>", wsa))
        header = (await listener.next()).body.getroottree().find("{*}Header")
        assert header.findtext(f"{{{wsa}}}Action").endswith(":notify")


class Rang(dssp.Notice):
    times: int


class Bell(dssp.Service[CounterState]):
    contract = "urn:example:bell"


async def test_a_notice_fits_the_services_own_schema():
    async with served({"bell": Bell}) as site, listening() as listener:
        await post(site.url + "bell", subscribe(f"<d:Subscriber>{listener.url}</d:Subscriber>"))
        await listener.next()
        site.service("bell").announce(Rang(times=2))
        notice = (await listener.next()).body
        assert notice.tag == "{urn:example:bell}Rang"
        schema_of((await site.get("bell?wsdl")).body).assertValid(notice)


async def test_the_directory_names_the_node_as_the_client_did(site):
    request = envelope("GET", "<d:GetRequestType/>")
    data = (await post(site.url + "directory", request, headers={"Host": "localhost:8080"})).data
    assert (b">http://localhost:8080/doc<" in data, site.url.encode() in data) == (True, False)
