from functools import partial
from types import SimpleNamespace

import pytest

from tests.conformance.drivers import EndpointDriver
from tests.conformance.suite import Conformance


class TestInProcess(Conformance):
    @pytest.fixture
    def driver(self, bench):
        def by_name(name):
            request, subscribe = bench._node.request, bench._node.subscribe
            return SimpleNamespace(
                request=partial(request, name), subscribe=partial(subscribe, name)
            )

        return EndpointDriver(by_name)
