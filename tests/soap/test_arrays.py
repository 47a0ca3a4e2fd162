"""Arrays and fixed tuples through a stock zeep client."""

import asyncio

import numpy as np
import pytest
import requests
import zeep
from numpy.typing import NDArray

import dssp
from dssp.core.model.verbs import DSSP
from tests.support.soap import envelope, post
from tests.support.web import served

pytestmark = pytest.mark.slow


class ChartState(dssp.State):
    grid: dssp.Writable[NDArray[np.int8]] = ((0, 1, 2), (3, 4, 5))
    ranges: dssp.Writable[NDArray[np.float32]] = (0.5, np.inf, np.nan)
    empty: dssp.Writable[NDArray[np.bool_]] = ()
    mark: dssp.Writable[tuple[str, float, int | None]] = ("", 1.5, None)


class Doubled(dssp.State):
    points: NDArray[np.float64]


class Double(dssp.Query[Doubled]):
    points: NDArray[np.float64]


class Chart(dssp.Service[ChartState]):
    contract = "urn:example:chart"

    @dssp.on
    async def double(self, request: Double) -> Doubled:
        return Doubled(points=request.points * 2)


def use(url):
    with requests.Session() as session:
        session.trust_env = False
        chart = zeep.Client(f"{url}chart?wsdl", transport=zeep.Transport(session=session)).service
        state = chart.Get()
        assert (state.Grid.Shape, state.Grid.Values) == ([2, 3], [0, 1, 2, 3, 4, 5])
        state.Grid.Values[4] = -7
        state.Mark.Item2 = 2.5
        chart.Replace(**{name: state[name] for name in state})
        return chart.Double(Points={"Shape": [1, 2], "Values": [1.5, -2]})


async def test_zeep_gets_edits_and_replaces_arrays_and_sends_one_in_a_message():
    async with served({"chart": Chart}) as site:
        doubled = await asyncio.to_thread(use, site.node.url)
        state = site.node.host("chart").head
    assert (doubled.Shape, doubled.Values) == ([1, 2], [3, -4])
    assert state.grid.dtype == "int8"
    assert dssp.to_json(state) == {
        "grid": [[0, 1, 2], [3, -7, 5]],
        "ranges": [0.5, "Infinity", "NaN"],
        "empty": [],
        "mark": ["", 2.5, None],
    }


async def test_a_large_array_goes_in_and_comes_back_whole():
    values = " ".join(map(str, np.arange(500_000) % 100))
    grid = f"<Grid><Shape>500 1000</Shape><Values>{values}</Values></Grid>"
    update = envelope("UPDATE", f'<ChartState xmlns="{Chart.contract}">{grid}</ChartState>')
    async with served({"chart": Chart}) as site:
        assert (await post(f"{site.url}chart", update)).status == 200
        reply = await post(f"{site.url}chart", envelope("GET", f'<GetRequestType xmlns="{DSSP}"/>'))
    assert reply.body.findtext("{*}Grid/{*}Values") == values
