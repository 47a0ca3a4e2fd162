"""A large value is written in parts, which must add up to what a small one's writer gives."""

import pytest
from hypothesis import given, settings

from dssp.codec.xml import parser, writer
from dssp.core.model import sizes
from dssp.core.service.contract import service_type
from tests.codec import test_arrays
from tests.codec.samples import Everything, values_of

KIND = service_type(Everything)


def assert_same_in_parts(kind, state, steps):
    root, names = writer.state_root(kind), list(kind.state.members)[::2]

    def written():
        return root.write(state), root.encode(state), writer.write_fields(root, state, names)

    whole = written()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(sizes, "_LARGE_STEPS", steps)
        patch.setattr(sizes, "_BYTES_PER_STEP", 1)
        patch.setattr(writer, "_RUN", 3)
        assert sizes.is_large(state)
        assert written() == whole


@pytest.mark.slow
@settings(max_examples=30)
@given(values_of(KIND.state).map(KIND.state.load))
def test_any_state_is_the_same_in_parts(state):
    for steps in (0, 12):
        assert_same_in_parts(KIND, state, steps)


def test_arrays_tuples_and_secrets_are_the_same_in_parts():
    assert_same_in_parts(test_arrays.KIND, test_arrays.STATE, 3)


def test_a_consumed_element_is_read_whole_and_then_emptied_from_its_leaves():
    root = parser.parse(b"<a><b><c>1</c><c>2</c></b></a>")
    inner = root[0]
    assert (
        parser.consume(lambda element, between: between.join(element.itertext()), root, "+")
        == "1+2"
    )
    assert (len(root), len(inner)) == (0, 0)
