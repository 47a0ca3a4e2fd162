"""The URL policy as a pure function. Nothing here opens a connection."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from yarl import URL

from dssp.access import Access, AccessError, UrlPolicy

CALLER = "192.0.2.7"
POLICY = UrlPolicy(["http://arm.example:50000/joint"], ["https://hooks.example/robot/"])


@pytest.mark.parametrize(
    "url",
    [
        "http://192.0.2.7:8080/sink",
        "https://[::ffff:192.0.2.7]/",
        "http://ARM.example:50000/joint/",
        "https://hooks.example:443/robot/alerts?level=1",
        "dssp://base/drive",
    ],
)
def test_the_callers_address_the_manifest_and_listed_prefixes_are_allowed(url):
    assert POLICY.objection(url, CALLER) is None


@pytest.mark.parametrize(
    "url",
    [
        "http://192.0.2.8/",
        "http://127.0.0.1:50000/drive",
        "http://localhost/",
        "http://192.0.2.7.other.example/",
        "http://192.0.2.7@other.example/",
        "http://user:password@192.0.2.7/",
        "http://other.example#@192.0.2.7/",
        "http://arm.example:50000/constructor",
        "http://arm.example:50001/joint",
        "http://hooks.example/robot/",
        "https://hooks.example/robots",
        "https://hooks.example/robot/../admin",
        "https://hooks.example/robot/%2e%2e%2fadmin",
        "file:///robot/state.json",
        "/robot/state.json",
        "ftp://192.0.2.7/",
        "http://192.0.2.7:99999/",
        "http://[/",
        "",
    ],
)
def test_anything_else_is_refused(url):
    assert POLICY.objection(url, CALLER) is not None


@pytest.mark.parametrize(
    ("prefix", "url", "allowed"),
    [
        ("http://hooks.example:8080/", "http://hooks.example:8080/a", True),
        ("http://hooks.example:8080/", "http://hooks.example:8081/a", False),
        ("http://hooks.example:8080/", "http://hooks.example:80801/a", False),
        ("http://hooks.example:8080/", "http://hooks.example/a", False),
        ("http://hooks.example:8080/", "https://hooks.example:8080/a", False),
        ("https://hooks.example:8443/", "http://hooks.example:8443/a", False),
        ("http://hooks.example/", "http://hooks.example:80/a", True),
        ("http://hooks.example:80/", "http://hooks.example/a", True),
        ("http://hooks.example", "http://hooks.example:8080/a", False),
        ("http://hooks.example/", "http://hooks.example:443/a", False),
        ("http://hooks.example/", "https://hooks.example/a", False),
        ("https://hooks.example:443/", "https://hooks.example/a", True),
        ("https://hooks.example/", "https://hooks.example:80/a", False),
        ("http://127.0.0.1:9000/", "http://localhost:9000/a", True),
        ("http://127.0.0.1:9000/", "http://localhost:9001/a", False),
        ("http://[2001:db8::1]:9000/", "http://[2001:db8::1]:9001/a", False),
    ],
)
def test_a_prefix_opens_one_scheme_and_one_port(prefix, url, allowed):
    assert (UrlPolicy(prefixes=[prefix]).objection(url, CALLER) is None) == allowed


def test_a_local_caller_may_say_localhost_but_not_another_loopback_address():
    assert POLICY.objection("http://localhost:9000/", "127.0.0.1") is None
    assert POLICY.objection("http://127.0.0.1:9000/", "::1") is None
    assert POLICY.objection("http://127.0.0.2:9000/", "127.0.0.1") is not None


def test_a_caller_with_no_address_has_none_of_its_own():
    assert POLICY.objection("http://localhost/", None) is not None


def test_a_prefix_that_is_no_url_is_a_mistake():
    with pytest.raises(AccessError, match="--allow-url hooks"):
        UrlPolicy(prefixes=["hooks"])


def test_the_nodes_token_goes_only_to_what_the_manifest_names():
    access = Access(token="a-long-secret", urls=POLICY)
    assert access.token_for("http://arm.example:50000/joint") == "a-long-secret"
    assert access.token_for("https://hooks.example/robot/") is None


PIECES = st.sampled_from([CALLER, "other.example", *"@:/\\#?[]%. \t\n0", "%40", "\u3002", "\udc80"])


@pytest.mark.slow
@settings(derandomize=True, max_examples=500, deadline=None)
@given(st.lists(PIECES, max_size=7))
def test_whatever_is_allowed_leads_the_http_client_to_the_caller(pieces):
    url = "http://" + "".join(pieces)
    if UrlPolicy().objection(url, CALLER) is None:
        assert URL(url).raw_host == CALLER
