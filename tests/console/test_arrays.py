"""How the pages show and edit arrays, fixed tuples and long lists."""

from typing import Annotated

import numpy as np
import pytest
from numpy.typing import NDArray
from playwright.async_api import expect

import dssp
from tests.support.grid import Grid
from tests.support.link import Link
from tests.support.process import running

from .test_forms import form, send
from .test_pages import PHONE, card, shows, value

pytestmark = pytest.mark.asyncio(loop_scope="module")

BY = " \N{MULTIPLICATION SIGN} "
LOWEST, HIGHEST = "3b1c6e", "fae132"  # of a heat map
WRITABLE = dssp.Field(writable=True)


class Layer(dssp.State):
    title: str = ""
    cells: NDArray[np.int8] = ()


class Entry(dssp.State):
    number: int = 0


class SurveyState(dssp.State):
    grid: Annotated[NDArray[np.int8], WRITABLE] = ()
    cloud: Annotated[NDArray[np.float32], WRITABLE, dssp.Field(shape=(None, 3), unit="m")] = ()
    ranges: Annotated[NDArray[np.float16], WRITABLE, dssp.Field(unit="m")] = ()
    listed: Annotated[tuple[float, ...], WRITABLE] = ()
    table: Annotated[tuple[tuple[int, ...], ...], WRITABLE] = ()
    pixels: Annotated[NDArray[np.uint8], WRITABLE] = ()
    ids: Annotated[NDArray[np.uint64], WRITABLE] = ()
    layer: Annotated[Layer, WRITABLE] = Layer()
    log: Annotated[tuple[Entry, ...], WRITABLE] = ()
    mark: Annotated[tuple[str, int, bool], WRITABLE] = ("a", 1, True)


class Survey(dssp.Service[SurveyState]):
    pass


def row(page, pointer):
    return page.locator(f'[data-path="{pointer}"]')


async def unfold(page, pointer):
    await row(page, pointer).locator("> button").click()


async def opened(serve, visit, options=None, **state):
    bench = await serve(services={"survey": Survey})
    await bench["survey"].set(**state)
    return bench["survey"], await visit(bench.url + "survey", **(options or {}))


async def test_an_array_is_its_type_its_range_and_a_picture(serve, visit):
    grid, ranges = np.zeros((1000, 1000), "int8"), np.linspace(1, 8, 1440)
    ranges[100:200] = np.inf
    survey, page = await opened(
        *(serve, visit, PHONE),
        grid=grid,
        cloud=np.arange(300_000).reshape(-1, 3),
        ranges=ranges,
        listed=ranges.tolist(),
        table=[[0, 9]] * 60,
        pixels=np.full((480, 640, 3), (1, 2, 3), "uint8"),
    )
    await expect(row(page, "/grid")).to_have_text(f"gridint8, 1000{BY}1000all 0")
    await expect(row(page, "/cloud")).to_have_text(f"cloudfloat32, 100000{BY}30 to 299999 m")
    await expect(row(page, "/ranges")).to_have_text("rangesfloat16, 14401 to 8 m, 100 not finite")
    await shows(page.get_by_role("img", name="Image of /pixels"), "010203")
    await shows(page.get_by_role("img", name="Heat map of /table"), HIGHEST)
    for name in ("/ranges", "/listed"):
        path = page.get_by_role("img", name=f"Line of {name}").locator("path")
        assert (await path.get_attribute("d")).count("M") == 2  # it breaks where nothing is finite

    heat_map = page.get_by_role("img", name="Heat map of /grid")
    await shows(heat_map, LOWEST)
    grid[300:309] = 100
    await survey.set(grid=grid)
    await shows(heat_map, HIGHEST)
    await expect(row(page, "/grid").locator(".range")).to_have_text("0 to 100")
    await expect(card(page, "Notifications")).to_contain_text("9 rows (/grid/300 = [100, 100, ")
    assert await page.evaluate("document.querySelectorAll('*').length") < 1000
    assert await page.evaluate("document.documentElement.scrollWidth") == 360


async def test_rows_and_cells_open_a_page_at_a_time_and_stay_live(serve, visit):
    grid = np.zeros((1000, 1000), "int8")
    survey, page = await opened(serve, visit, grid=grid, ids=[2**64 - 1])
    await unfold(page, "/ids")
    await expect(value(page, "/ids/0")).to_have_text(str(2**64 - 1))
    await unfold(page, "/grid")
    await expect(row(page, "/grid").locator("[data-path]")).to_have_count(50)
    rows = page.get_by_role("group", name="Pages of /grid", exact=True)
    await rows.get_by_label("Go to index").fill("700")
    await page.keyboard.press("Enter")
    await rows.get_by_role("button", name="Next").click()
    await expect(rows).to_contain_text("750 to 799")
    await unfold(page, "/grid/750")
    await row(page, "/grid/750").get_by_role("button", name="Last").click()
    await expect(row(page, "/grid").locator("[data-path]")).to_have_count(100)
    await page.get_by_role("button", name="Plot /grid/750/999").click()
    grid[750, 999] = -7
    await survey.set(grid=grid)
    await expect(value(page, "/grid/750/999")).to_have_text("-7")
    await expect(page.locator("figcaption")).to_have_text("grid/750/999-7")
    await expect(card(page, "Notifications")).to_contain_text("/grid/750/999 = -7")
    await survey.set(grid=grid[:2])
    await expect(row(page, "/grid").locator("[data-path]")).to_have_count(2)


async def test_a_state_arrives_over_a_link_so_slow_that_it_seems_silent(serve, visit, stack):
    bench = await serve(services={"survey": Survey})
    await bench["survey"].set(grid=np.random.default_rng(0).integers(-128, 128, (1000, 1000)))
    link = await stack.enter_async_context(Link(int(bench.url.split(":")[2].strip("/"))))
    page = await visit(f"http://127.0.0.1:{link.port}/")
    await expect(page.locator("#connection")).to_have_text("Live")
    link.down.bytes_per_second = 220_000
    await page.locator("#services").get_by_role("link", name="survey").click()
    await expect(row(page, "/grid")).to_contain_text("-128 to 127", timeout=60_000)
    assert link.up.carried.count(b"GET /:socket") <= 2  # once for each page


COUNT_NEW_ELEMENTS = """(list) => {
    window.added = 0;
    const count = ({ addedNodes }) => {
        for (const node of addedNodes) window.added += node instanceof Element;
    };
    const observer = new MutationObserver((changes) => changes.forEach(count));
    observer.observe(list, { childList: true, subtree: true });
}"""


async def test_an_append_or_a_sliding_window_keeps_a_long_lists_rows(serve, visit):
    log = [Entry(number=number) for number in range(10_005)]
    survey, page = await opened(serve, visit, log=log[:10_000])
    await unfold(page, "/log")
    await expect(row(page, "/log/0")).to_have_text("0{number: 0}")
    await row(page, "/log").evaluate(COUNT_NEW_ELEMENTS)
    await survey.set(log=log[:10_001])
    await expect(row(page, "/log")).to_contain_text("10001 items")
    await survey.set(log=log[3:10_004])
    await expect(row(page, "/log/0")).to_have_text("0{number: 3}")
    assert await page.evaluate("added") == 0

    await page.get_by_role("button", name="Last").click()
    await expect(row(page, "/log/10000")).to_have_text("10000{number: 10003}")
    await page.evaluate("added = 0")
    await survey.set(log=log[3:])
    await expect(row(page, "/log/10001")).to_have_text("10001{number: 10004}")
    assert await page.evaluate("added") == 1


async def test_saving_a_setting_leaves_large_values_alone(serve, visit):
    cells, log = np.ones((100, 100), "int8"), [Entry()] * 10_000
    state = {"grid": cells, "layer": Layer(cells=cells), "log": log, "ids": [2**63 + 1]}
    survey, page = await opened(serve, visit, **state)
    settings = card(page, "Settings")
    for label, text in {
        "grid": f"int8, 100{BY}100. Too large to edit here.",
        "layer/cells": f"int8, 100{BY}100. Too large to edit here.",
        "log": "10000 items. Too large to edit here.",
        "ids": "uint64, 1. A browser would round these numbers.",
    }.items():
        await expect(settings.get_by_label(label, exact=True)).to_have_value(text)
        await expect(settings.get_by_label(label, exact=True)).to_be_disabled()
    before = survey.local.state
    await settings.get_by_label("layer/title").fill("walls")
    await settings.get_by_role("button", name="Copy as curl").click()
    sent = '{"operations":[{"op":"replace","path":"/layer/title","value":"walls"}]}'
    await expect(settings.locator("pre")).to_contain_text(sent)
    await settings.get_by_role("button", name="Apply").click()
    after = await survey.until(lambda state: state.layer.title == "walls")
    assert after.layer.cells is before.layer.cells
    await survey.set(grid=[[1, 2]])
    await expect(settings.get_by_label("grid")).to_have_value("[[1, 2]]")


async def test_small_arrays_and_fixed_tuples_are_settings(serve, visit):
    survey, page = await opened(serve, visit, grid=[[1, 2], [3, 4]], ranges=[0.5, "NaN"])
    settings = card(page, "Settings")
    apply, grid = settings.get_by_role("button", name="Apply"), settings.get_by_label("grid")
    await expect(grid).to_have_value("[[1, 2],\n [3, 4]]")
    await expect(settings.get_by_label("ranges")).to_have_value('[0.5, "NaN"]')
    await expect(settings).to_contain_text(f"float32, any{BY}3 m")
    for label, wrong, right, fault in [
        ("grid", "[[1, 300]]", "[[5, 6]]", "/grid/0/1"),
        ("ids", f"[{2**60 + 1}]", "[9]", "would round"),
        ("mark/1", "", "8", "/mark/1"),
    ]:
        await settings.get_by_label(label).fill(wrong)
        await apply.click()
        await expect(settings.get_by_label(label)).to_have_attribute("aria-invalid", "true")
        await expect(settings).to_contain_text(fault)
        await settings.get_by_label(label).fill(right)
    await settings.get_by_label("mark/0").fill("")
    await survey.set(grid=np.zeros((100, 100), "int8"))  # what is typed outlasts this
    await expect(row(page, "/grid")).to_contain_text(f"100{BY}100")
    await apply.click()
    state = await survey.until(lambda state: state.mark == ("", 8, True))
    assert (state.grid.tolist(), state.ids.tolist()) == ([[5, 6]], [9])


async def test_a_message_takes_an_array_and_a_fixed_tuple(serve, visit):
    page = await visit((await serve(services={"grid": Grid})).url + "grid")
    await expect(value(page, "/stamp")).to_have_text("2 bytes")
    await expect(value(page, "/made")).to_have_text("2025-05-01T00:00:00Z")
    await send(scale := await form(page, "Scale"), values="[2]")
    await expect(scale.locator("pre")).to_contain_text('"values": [ 2 ]')
    await send(scale, **{"by/1": "0.5"})  # the other place keeps its default
    await expect(scale.locator("pre")).to_contain_text('"values": [ 2.5 ]')


async def test_an_array_of_another_node_is_shown_and_edited(visit, tmp_path):
    (tmp_path / "fleet.toml").write_text(
        '[nodes.base]\n[services.grid]\nuse = "tests.support.grid:Grid"\nnode = "base"\n'
    )
    with running(tmp_path / "fleet.toml") as node:
        page = await visit(node.url)
        await page.locator("#services").get_by_role("link", name="grid").click()
        settings = card(page, "Settings")
        for last in (1, 9):
            await settings.get_by_label("cells").fill(str([0] * 99 + [last]))
            await settings.get_by_role("button", name="Apply").click()
            await expect(row(page, "/cells")).to_have_text(f"cellsint8, 1000 to {last}")
        await expect(card(page, "Notifications")).to_contain_text("/cells/99 = 9")
