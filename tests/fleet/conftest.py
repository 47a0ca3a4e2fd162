import importlib.util

import pytest

from tests.support.needs import need


@pytest.fixture(autouse=True)
def _zenoh():
    need(importlib.util.find_spec("zenoh"), 'pip install ".[zenoh]"')


@pytest.fixture
def on_two_machines(monkeypatch):
    """Nodes share no memory, so all that they send crosses their link."""
    monkeypatch.setattr("dssp.transport.zenoh.shared_memory.is_possible", lambda: False)
