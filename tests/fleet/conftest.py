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


@pytest.fixture
def sharing():
    from dssp.transport.zenoh import shared_memory

    need(shared_memory.is_possible(), "raise `ulimit -l` to 8192, and give /dev/shm some room")
    return shared_memory
