"""GET of a state: formats, tags, parts, pages and long polling."""

import asyncio

import pytest
from lxml import etree

from dssp.core.node.virtual_clock import VirtualClock
from tests.support.probe import Counter
from tests.support.web import eventually, served

BROWSER = "text/html,application/xhtml+xml,application/xml;q=0.9,image/webp,*/*;q=0.8"


async def test_get_gives_the_state_with_its_revision(site):
    await site.post("counter:Increment", {"times": 2})
    reply = await site.get("counter")
    assert reply.json == {"count": 2, "step": 1}
    assert reply.headers["DSSP-Revision"] == "1"
    assert reply.headers["Vary"] == "Accept"


@pytest.mark.parametrize(
    ("accept", "query", "expected"),
    [
        ("*/*", "", "application/json"),
        ("", "", "application/json"),
        ("application/xml", "", "application/xml"),
        ("text/xml", "", "application/xml"),
        ("application/xml, */*", "", "application/xml"),
        ("application/json;q=0.2, application/xml;q=0.5", "", "application/xml"),
        ("application/json;q=0, application/*", "", "application/xml"),
        ("application/json, text/plain, */*", "", "application/json"),
        (BROWSER, "", "text/html"),
        (BROWSER, "?format=json", "application/json"),
        ("image/png", "?format=xml", "application/xml"),
    ],
)
async def test_accept_chooses_the_format_unless_the_query_does(site, accept, query, expected):
    reply = await site.get("counter" + query, headers={"Accept": accept})
    assert (reply.status, reply.headers["Content-Type"].partition(";")[0]) == (200, expected)


async def test_a_format_that_the_node_lacks_is_not_acceptable(site):
    (await site.get("counter", headers={"Accept": "image/png"})).problem(406)


async def test_the_xml_state_is_in_the_namespace_of_the_contract(site):
    root = etree.fromstring((await site.get("counter?format=xml")).body)
    assert root.tag == "{urn:example:counter}CounterState"
    assert root.findtext("{urn:example:counter}Step") == "1"


async def test_non_finite_numbers_are_spelled_as_strings(site):
    site.service("shelf").change(numbers=[float("nan"), float("inf"), -float("inf")])
    assert (await site.state("shelf"))["numbers"] == ["NaN", "Infinity", "-Infinity"]
    assert (await site.get("shelf?path=/numbers/1")).json == ["Infinity"]


@pytest.mark.parametrize("name", ["r1/arm/joint", "motor@left", "sonar[1]", "böx 1", "a+b&c"])
async def test_a_service_is_found_at_the_url_that_the_directory_gives(name):
    async with served({name: Counter}) as site:
        path = (await site.state("directory"))["services"][name]["service"].removeprefix(site.url)
        assert (await site.post(f"{path}:Increment")).status == 204
        assert (await site.state(name))["count"] == 1
        assert (await site.get(f"{path}:lookup")).json["service"] == site.url + path


async def test_an_unknown_service_is_404_with_the_near_match(site):
    for path in ("countr", "countr:events", "countr:schema", "countr:lookup", "countr?wsdl"):
        assert '"counter"' in (await site.get(path)).problem(404)["detail"]


async def test_a_held_tag_gives_304_until_the_state_changes(site):
    tag = (await site.get("counter")).headers["ETag"]
    for held in (tag, f"W/{tag}", f'"other", {tag}', "*"):
        reply = await site.get("counter", headers={"If-None-Match": held})
        assert (reply.status, reply.body, reply.headers["ETag"]) == (304, b"", tag)
    assert (await site.get("counter?format=xml", headers={"If-None-Match": tag})).status == 200
    await site.post("counter:Increment")
    assert (await site.get("counter", headers={"If-None-Match": tag})).json["count"] == 1


async def test_a_tag_from_before_a_restart_does_not_match(site):
    tag = (await site.get("counter")).headers["ETag"]
    async with served() as restarted:
        assert (await restarted.get("counter", headers={"If-None-Match": tag})).status == 200


@pytest.mark.parametrize("path", ["counter", "counter:lookup", "counter:events", "", "health"])
async def test_head_has_the_headers_of_get_and_no_body(site, path):
    head = await site.request("HEAD", path)
    assert (head.status, head.body) == (200, b"")
    async with site.session.get(site.url + path) as got:
        for name in ("Content-Type", "Content-Length", "ETag"):
            assert head.headers.get(name) == got.headers.get(name)


async def test_path_and_xpath_give_a_list_of_matches(site):
    await site.patch("doc", {"data": {"a/b": [10, 20]}})
    assert (await site.get("doc?path=/data/a~1b/1")).json == [20]
    assert (await site.get("doc?path=/data/absent")).json == []
    assert (await site.get("counter?xpath=//Step")).json == [1]
    assert (await site.get("counter?xpath=//Absent")).json == []


async def test_depth_empties_the_collections_below_it(site):
    await site.patch("doc", {"data": {"n": 1, "list": [1], "object": {"deep": {"x": 1}}}})
    assert (await site.get("doc?depth=1")).json == {"data": {}}
    assert (await site.get("doc?depth=2")).json == {"data": {"n": 1, "list": [], "object": {}}}
    assert (await site.get("doc?path=/data/object&depth=1")).json == [{"deep": {}}]


async def test_following_the_next_links_visits_every_entry_once(site):
    entries = {f"k{n}": n for n in range(25)}
    await site.patch("doc", {"data": entries})
    seen, path = [], "doc?path=/data&limit=10"
    while path:
        reply = await site.get(path)
        assert reply.headers["DSSP-Total"] == "25"
        seen.append(reply.json[0])
        path = reply.headers.get("Link", "").partition(">")[0][2:]
    assert [len(page) for page in seen] == [10, 10, 5]
    assert [item for page in seen for item in page.items()] == list(entries.items())


async def test_lists_and_xpath_matches_have_pages_too(site):
    await site.patch("shelf", {"numbers": [1, 2, 3]})
    assert (await site.get("shelf?path=/numbers&offset=1&limit=1")).json == [[2]]
    assert (await site.get("shelf?path=/numbers&offset=9000000000000000000")).json == [[]]
    assert (await site.get("shelf?xpath=//Numbers/*&offset=2")).json == [3]


@pytest.mark.parametrize(
    ("query", "parameter"),
    [
        ("pth=/count", "pth"),
        ("path=count", "path"),
        ("path=/count&path=/step", "path"),
        ("xpath=//[", "xpath"),
        ("path=/count&xpath=//Count", "xpath"),
        ("format=yaml", "format"),
        ("format=xml&path=/count", "format"),
        ("depth=0", "depth"),
        ("depth=deep", "depth"),
        ("limit=5", "limit"),
        ("path=/count&limit=5", "path"),
        ("path=/count&offset=-1", "offset"),
        ("wait=NaN", "wait"),
    ],
)
async def test_a_bad_query_names_its_parameter(site, query, parameter):
    assert (await site.get(f"counter?{query}")).problem(400)["parameter"] == parameter


@pytest.mark.parametrize("known_by", ["tag", "revision", "nothing"])
async def test_a_long_poll_answers_with_the_next_revision(site, known_by):
    tag = (await site.get("counter")).headers["ETag"]
    headers = {"If-None-Match": tag} if known_by == "tag" else {}
    query = "after=0" if known_by == "revision" else "wait=60"
    poll = asyncio.create_task(site.get(f"counter?{query}", headers=headers))
    await eventually(lambda: site.subscribers("counter"))
    await site.post("counter:Increment")
    assert (await poll).json["count"] == 1
    assert site.subscribers("counter") == 0


async def test_a_long_poll_that_is_behind_answers_at_once(site):
    tag = (await site.get("counter")).headers["ETag"]
    await site.post("counter:Increment")
    assert (await site.get("counter?wait=600&after=0")).json["count"] == 1
    assert (await site.get("counter?wait=600", headers={"If-None-Match": tag})).json["count"] == 1


async def test_a_long_poll_with_no_change_ends_in_304():
    clock = VirtualClock()
    async with served(clock=clock) as site:
        poll = asyncio.create_task(site.get("counter?wait=5&after=0"))
        await eventually(lambda: site.subscribers("counter"))
        await clock.advance(6)
        assert ((await poll).status, (await poll).headers["DSSP-Revision"]) == (304, "0")


async def test_a_long_poll_of_a_dropped_service_ends_in_404(site):
    poll = asyncio.create_task(site.get("counter?wait=600"))
    await eventually(lambda: site.subscribers("counter"))
    await site.post("counter:Drop")
    (await poll).problem(404)


async def test_a_long_poll_whose_client_left_is_forgotten(site):
    async with site.connection(b"GET /counter?wait=600 HTTP/1.1\r\nHost: localhost\r\n\r\n"):
        await eventually(lambda: site.subscribers("counter"))
    await eventually(lambda: not site.subscribers("counter"))
