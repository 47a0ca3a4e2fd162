import importlib.util

import pytest

from dssp import manifest
from dssp.access import Access
from dssp.access.urls import UrlPolicy
from tests.conformance.drivers import EndpointDriver
from tests.conformance.suite import SERVICES, Conformance
from tests.support.fleet import endpoint, eventually, member, write_manifest
from tests.support.needs import need

pytestmark = pytest.mark.slow


class LoopbackUrls(UrlPolicy):
    """Stands for --allow-url: a Zenoh caller has no address for a subscriber's URL to match."""

    def objection(self, url, address):
        return super().objection(url, "127.0.0.1")


class TestOverZenoh(Conformance):
    @pytest.fixture
    async def driver(self, bench, tmp_path):
        need(importlib.util.find_spec("zenoh"), 'pip install ".[zenoh]"')
        from dssp.fleet.membership import join

        nodes = {"main": {"listen": [endpoint()]}, "other": {}}
        path = write_manifest(tmp_path / "m.toml", nodes=nodes, fleet={"link_timeout": 20})
        kinds = {name: bench._node.names[name].type for name in SERVICES}
        access = Access(urls=LoopbackUrls())
        async with (
            join(bench._node, manifest.load([path]), access),
            member(path, "other") as other,
        ):
            await eventually(lambda: other["dssp://main/counter"].reachable)

            def endpoint_of(name):
                return other.node.endpoint(f"dssp://main/{name}", kinds.get(name))

            yield EndpointDriver(endpoint_of)
