import functools

import pytest
import zeep
from hypothesis import given, reject, settings
from hypothesis import strategies as st

import dssp
from dssp.codec import json, wsdl
from dssp.codec.soap.bodies import forms_of
from dssp.codec.xml import parse, read, state_document
from dssp.core.service import registry
from dssp.core.service.contract import service_type
from dssp.system import BUILT_IN
from dssp.transport.subscriptions.service import SubscriptionManager
from tests.codec.samples import Everything, values_of
from tests.support.soap import schema_of

KIND = service_type(Everything)
states = values_of(KIND.state).map(KIND.state.load)
SHIPPED = {
    **{name: functools.partial(registry.load, name) for name in registry.installed()},
    **{name: functools.partial(BUILT_IN.get, name) for name in BUILT_IN},
    "subscription": lambda: SubscriptionManager,
}


@functools.cache
def schema_for(kind):
    return schema_of(wsdl.write(kind, "http://127.0.0.1/service"))


def exactly(value):
    """Unlike ==, this holds for NaN, and tells 0.0 from -0.0 and 1 from True."""
    return repr(value)


@pytest.mark.slow
@given(states)
def test_any_state_survives_xml_and_fits_our_schema(state):
    document = parse(state_document(KIND, state))
    assert exactly(KIND.state.load(read(document, KIND.state))) == exactly(state)
    schema_for(KIND).assertValid(document)


@pytest.mark.slow
@given(states)
def test_any_state_survives_json(state):
    assert exactly(KIND.state.load(json.decode(json.encode(state)))) == exactly(state)


def test_the_schema_holds_ranges_and_choices():
    document = state_document(KIND, KIND.state.load({}))
    for right, wrong in [(b"<Level>0", b"<Level>4"), (b"<Power>1", b"<Power>0"), (b"Slow", b"Odd")]:
        assert not schema_for(KIND).validate(parse(document.replace(right, wrong)))


@pytest.mark.slow
@pytest.mark.parametrize("name", SHIPPED)
def test_zeep_reads_the_state_of_every_shipped_service_by_its_wsdl_alone(name, tmp_path):
    kind = service_type(SHIPPED[name]())
    (path := tmp_path / "service.wsdl").write_bytes(wsdl.write(kind, "http://127.0.0.1/service"))
    client = zeep.Client(str(path), settings=zeep.Settings(forbid_external=True))
    assert set(kind.operations) == set(client.service._binding.all())
    root = forms_of(kind).by_name["Get"].response

    members = kind.state.members.items()
    needed = {name: values_of(m.shape, 2) for name, m in members if m.make_default is None}
    others = {name: values_of(m.shape, 2) for name, m in members if name not in needed}

    @settings(max_examples=3)
    @given(st.fixed_dictionaries(needed, optional=others))
    def check(fields):
        try:
            state = kind.state.load(fields)
        except dssp.Fault:  # a rule across its fields
            reject()
        document = parse(root.write(state).encode())
        schema_for(kind).assertValid(document)
        client.get_element(document.tag).parse(document, client.wsdl.types)

    check()
