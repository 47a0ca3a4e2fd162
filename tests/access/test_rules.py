"""The access rules, asked directly."""

from ipaddress import ip_network

import pytest

from dssp.access import Access, AccessError, Credentials, Rights, Tls, rate
from dssp.access.access import REMOTE_REQUEST_RATE
from dssp.core.model.faults import Forbidden, InsufficientResources, Unauthorized

READS = {"GET", "LOOKUP", "QUERY", "SUBSCRIBE"}
WRITES = {"INSERT", "UPDATE", "UPSERT", "REPLACE", "DELETE", "SUBMIT"}
VERBS = READS | WRITES | {"CREATE", "DROP"}
REMOTE = "192.0.2.7"  # Only ever a string here: nothing connects to it.


def holder_of(rights, **settings):
    node = Access(**settings).identify("127.0.0.1")
    return node.acting_for("someone", [rights])


def verbs_of(caller, service="doc"):
    return {verb for verb in VERBS if caller.may(service, verb)}


def certificate(*names):
    return {"subject": tuple((("commonName", name),) for name in names)}


@pytest.fixture
def credentials(tmp_path):
    with Credentials(tmp_path / "access.json").editing(create=True) as file:
        file.add_certificate("panel", Rights("read"))
        file.add_token("script", Rights("administer"))
    return file


@pytest.fixture
def clock(monkeypatch):
    now = [0.0]
    monkeypatch.setattr(rate, "monotonic", lambda: now[0])
    return now


@pytest.mark.parametrize(
    ("role", "verbs"), [("read", READS), ("operate", READS | WRITES), ("administer", VERBS)]
)
def test_each_role_has_its_verbs_and_no_others(role, verbs):
    assert verbs_of(holder_of({"role": role})) == verbs


def test_a_role_narrows_by_service_and_verb():
    caller = holder_of({"role": "operate", "services": ["drive", "r1/*"], "verbs": ["UPDATE"]})
    assert verbs_of(caller, "drive") == verbs_of(caller, "r1/arm") == {"UPDATE"}
    assert verbs_of(caller, "drive2") == verbs_of(caller, "r10/arm") == set()


def test_narrowing_cannot_add_a_verb_to_a_role():
    with pytest.raises(ValueError, match="the role operate has no verb DROP"):
        Rights("operate", verbs=("DROP",))


def test_the_narrowest_reader_may_engage_the_emergency_stop_but_not_release_it():
    caller = holder_of({"role": "read", "services": ["doc"], "verbs": ["GET"]}, read_only=True)
    assert caller.may("estop", "UPDATE", "Engage")
    assert not caller.may("estop", "UPDATE", "Release")
    assert not caller.may("doc", "UPDATE", "Engage")


def test_a_read_only_node_refuses_even_an_administrator():
    caller = Access(read_only=True).identify("127.0.0.1")
    assert verbs_of(caller) == READS
    assert caller.holds("estop", "UPDATE")
    assert not holder_of({"role": "read"}, read_only=True).holds("estop", "UPDATE")
    with pytest.raises(Forbidden, match="read-only"):
        caller.check("doc", "UPDATE", "Update")


def test_rights_passed_between_nodes_never_grow():
    reader = holder_of({"role": "read"})
    assert verbs_of(reader.acting_for("liar", [{"role": "administer"}])) == READS
    assert verbs_of(reader.acting_for("liar", [])) == READS
    guest = Access(read_only=True).identify("127.0.0.1")
    assert verbs_of(Access().identify(None).acting_for("guest", guest.rights())) == READS
    with pytest.raises(Forbidden, match="cannot read the rights"):
        reader.acting_for("liar", None)


@pytest.mark.parametrize("host", ["0.0.0.0", "::", "", REMOTE, "robot.example"])
def test_listening_beyond_loopback_needs_credentials_or_insecure(host):
    with pytest.raises(AccessError, match="--insecure"):
        Access().check_listen(host)
    Access(insecure=True).check_listen(host)
    Access(token="a-long-secret").check_listen(host)


def test_encryption_alone_is_no_credential(tmp_path):
    with pytest.raises(AccessError):
        Access(tls=Tls(cert=tmp_path / "node.pem")).check_listen("0.0.0.0")


def test_the_allow_list_sees_through_an_ipv4_address_in_ipv6_form():
    access = Access(allow=[ip_network("192.0.2.0/24")])
    assert access.admits(f"::ffff:{REMOTE}")
    assert not access.admits("::1")
    with pytest.raises(Forbidden, match="allow-list"):
        access.identify("198.51.100.1")


async def test_a_certificate_has_the_role_of_its_common_name(credentials):
    access = Access(credentials=credentials)
    assert verbs_of(access.identify(REMOTE, certificate=certificate("panel"))) == READS
    for names in [("stranger",), ("script",), ("panel", "stranger"), ()]:
        with pytest.raises(Unauthorized):
            access.identify(REMOTE, certificate=certificate(*names))


async def test_what_the_access_file_holds_is_not_a_token(credentials):
    stored = credentials.holders["script"].token_digest
    with pytest.raises(Unauthorized):
        Access(credentials=credentials).identify(REMOTE, token=stored)


def test_a_caller_over_its_rate_waits_while_others_and_the_emergency_stop_do_not(clock):
    access = Access(request_rate=2)
    caller = access.identify(REMOTE)
    for _ in range(2):
        caller.check("doc", "GET", "Get")
    with pytest.raises(InsufficientResources, match="request_rate"):
        caller.check("doc", "GET", "Get")
    caller.check("estop", "UPDATE", "Engage")
    access.identify("192.0.2.8").check("doc", "GET", "Get")
    clock[0] += 0.5
    caller.check("doc", "GET", "Get")


def test_a_token_has_one_rate_however_many_addresses_use_it(clock):
    access = Access(token="a-long-secret", request_rate=1)
    access.identify(REMOTE, token="a-long-secret").check("doc", "GET", "Get")
    with pytest.raises(InsufficientResources):
        access.identify("192.0.2.8", token="a-long-secret").check("doc", "GET", "Get")


def test_the_default_rate_binds_remote_callers_only(clock):
    access = Access()
    local, remote = access.identify("127.0.0.1"), access.identify(REMOTE)
    for _ in range(REMOTE_REQUEST_RATE):
        local.check("doc", "GET", "Get")
        remote.check("doc", "GET", "Get")
    local.check("doc", "GET", "Get")
    with pytest.raises(InsufficientResources):
        remote.check("doc", "GET", "Get")
