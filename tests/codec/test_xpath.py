import asyncio
import contextlib

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import dssp
from dssp.codec import xpath
from dssp.core.service.contract import service_type
from tests.codec.samples import Everything

KIND = service_type(Everything)
STATE = KIND.state.load(
    {
        "count": 3,
        "echo": "Infinity",
        "names": ["a", "b"],
        "landmarks": {"door": {"x": 2}, "dock": {"x": 9}},
        "extra": {
            "Pan/Tilt": 4,
            "Pan_x002F_Tilt": 5,
            "pos_x": 6,
            "größe": 1,
            "rooms": [{"warm": True}, {"warm": False}],
        },
    }
)
LARGE = KIND.state.load({"landmarks": {f"k{n}": {"x": n} for n in range(3000)}})


async def select(expression, state=STATE):
    return await xpath.Selection(KIND, expression).start(state)


@pytest.mark.parametrize(
    ("expression", "matches"),
    [
        ("//Count", [3]),
        ("Count", [3]),
        ("//c:Count", [3]),
        ("child::n1:Names/n1:*[. != 'c:a']", ["a", "b"]),
        ("/EverythingState/Place/X", [0.0]),
        ("//Echo", ["Infinity"]),
        ("Names", [["a", "b"]]),
        ("Names/Name[last()]/text()", ["b"]),
        ("//Entry[Value/X > 5]/Key", ["dock"]),
        ("//Entry[Key = 'door']", [{"key": "door", "value": {"x": 2.0, "name": "gate"}}]),
        ("//rooms/Item[warm = 'true']", [{"warm": True}]),
        ("//Pan_x002F_Tilt | //größe", [4, 1]),
        ("//pos_x", [6]),
        ("count(//Entry) * 2", [4]),
        ("-Count div 2", [-1.5]),
        ("concat(Names/*[1], '!')", ["a!"]),
        ("//*[local-name() = 'Count']", [3]),
        ("//Note", []),
        ("/", [dssp.to_json(STATE)]),
    ],
)
async def test_matches_come_as_json_values(expression, matches):
    assert await select(expression) == matches


@pytest.mark.parametrize(
    ("expression", "holds"),
    [
        ("Count > 2", True),
        ("Count > 3", False),
        ("On", True),
        ("Nothing", False),
        ("0 div 0", False),
    ],
)
async def test_a_condition_follows_xpaths_own_truth(expression, holds):
    assert bool(await select(expression)) is holds


@pytest.mark.parametrize(
    ("expression", "words"),
    [
        ("//[", "not valid"),
        ("", "not valid"),
        ("$x", "no variables"),
        ("document('x')", "not valid"),
        ("//namespace::*", "not offered"),
        ("(" * 30 + "1" + ")" * 30, "nest"),
        ("//*[count(//*[count(//*) > 0]) > 0]", "too costly"),
        ("//a|" * 300 + "//a", "too costly"),
    ],
    ids=lambda value: value[:20],
)
def test_a_bad_expression_is_refused_whatever_the_state(expression, words):
    with pytest.raises(dssp.InvalidValue, match=words):
        xpath.Selection(KIND, expression)


@pytest.mark.parametrize(
    "expression",
    [
        "//*[count(//*) > 0]",
        "//X[. = //Name]",
        "//*/following::*",
        "//Entry[count(../Entry) > 1]",
        "//Entry[preceding-sibling::Entry/Key = Key]",
        "//Entry[contains(/, Key)]",
    ],
)
async def test_a_quadratic_query_is_refused_on_a_large_state(expression):
    with pytest.raises(dssp.InvalidValue, match="too costly"):
        await select(expression, LARGE)


async def test_a_linear_query_runs_on_a_large_state():
    query = "//Entry[contains(Key, '299') and Value/X > 2997 and not(Value/Name = 'x')]/Key"
    assert await select(query, LARGE) == ["k2998", "k2999"]


@pytest.mark.slow
async def test_only_a_little_is_done_in_one_iteration_of_the_loop():
    selection = xpath.Selection(KIND, "//Count")
    started = [selection.start(KIND.state.load({"count": n})) for n in range(1000)]
    assert (started[0].done(), started[-1].done()) == (True, False)
    assert await asyncio.gather(*started) == [[n] for n in range(1000)]
    large = selection.start(LARGE)
    assert (large.done(), await large) == (False, [0])


async def test_a_caller_that_cannot_wait_is_refused_a_large_state():
    selection = xpath.Selection(KIND, "//Count")
    assert selection(STATE) == [3]
    with pytest.raises(dssp.InvalidValue, match="request of its own"):
        selection(KIND.state.load({"extra": [0] * 20_000}))


async def test_a_state_or_a_reply_past_the_bound_is_refused(monkeypatch):
    monkeypatch.setattr(xpath, "_MOST_UNITS", 20_000)
    assert await select("count(//Entry)", LARGE) == [3000]
    for expression, state in (("//*", LARGE), ("1", KIND.state.load({"extra": [0] * 20_000}))):
        with pytest.raises(dssp.InvalidValue, match="about 20,000 elements"):
            await select(expression, state)


_TOKENS = "/ // . .. * @ [ ] ( ) | , - = < 1 .5 'a' and div Count Entry count( text() ancestor:: \0"


@pytest.mark.slow
@settings(max_examples=500)
@given(st.lists(st.sampled_from(_TOKENS.split(" ")), max_size=6).map("".join))
def test_any_expression_gives_matches_or_a_named_fault(expression):
    with contextlib.suppress(dssp.InvalidValue):
        assert isinstance(asyncio.run(select(expression)), list)


async def test_a_long_text_is_there_whole():
    state = KIND.state.load({"text": "é<\r&" * 300_000 + "end", "blob": bytes(900_000) + b"a"})
    assert await select("string-length(Text)", state) == [1_200_003]
    assert await select("substring(Text, 1199997)", state) == ["é<\r&end"]
    assert await select("substring(Blob, 1200000)", state) == ["AYQ=="]
    assert await select("count(Text/node())", state) == [1]
