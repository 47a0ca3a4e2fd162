"""`python -m benchmarks.stop_property` runs the same for much longer."""

import importlib.util

import pytest

from tests.stopping import scenario
from tests.support.needs import need

pytestmark = pytest.mark.slow


@pytest.mark.parametrize(
    ("node_count", "seed", "steps"), [(1, 1, 1200), (1, 2, 1200), (2, 3, 300), (2, 4, 300)]
)
async def test_every_output_traces_to_a_live_intent(tmp_path, node_count, seed, steps):
    need(node_count == 1 or importlib.util.find_spec("zenoh"), 'pip install ".[zenoh]"')
    moved = await scenario.run(tmp_path, seed, node_count, steps)
    kinds = {what.partition(" (")[0] for what in moved}
    assert kinds >= {"a command", "a repeat", "a job"}, "too little moved to show anything"
