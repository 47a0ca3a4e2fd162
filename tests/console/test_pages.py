"""What the overview and a service's page show, and how they follow the node."""

import asyncio
import re

import pytest
from playwright.async_api import expect

import dssp
from dssp.testing import use
from tests.support.link import Link, free_port
from tests.support.probe import Counter, Shelf
from tests.support.process import running

pytestmark = pytest.mark.asyncio(loop_scope="module")

MARKUP = "<img src=x onerror=alert(1)><script>alert(1)</script>"
PHONE = {"viewport": {"width": 360, "height": 740}, "is_mobile": True, "has_touch": True}


class Sensor(dssp.Device[dssp.DeviceState]):
    source: dssp.Partner[Counter]


def value(page, pointer):
    return page.locator(f'[data-path="{pointer}"] .value')


def card(page, title):
    return page.get_by_role("region", name=title, exact=True)


async def test_the_state_is_a_live_tree_with_its_notifications_over_one_socket(serve, visit):
    bench = await serve(services={"counter": Counter, "shelf": Shelf})
    count = "window.sockets = 0; WebSocket = class extends WebSocket { n = ++window.sockets }"
    page = await visit(bench.url + "counter", count)
    await expect(value(page, "/count")).to_have_text("0")
    await expect(card(page, "Notifications")).to_contain_text("the whole state")
    await bench["counter"].call("Increment", {"times": 5})
    await expect(value(page, "/count")).to_have_text("5")
    await expect(card(page, "Notifications")).to_contain_text("Increment /count = 5")

    await bench["shelf"].set(parts={"a": {"mass": 2.5}}, reading="-Infinity")
    await page.get_by_role("link", name="shelf").click()
    await page.locator('[data-path="/parts/a"] button').click()
    await expect(page.locator('[data-path="/parts/a/mass"]')).to_have_text("mass2.5kg")
    await expect(value(page, "/reading")).to_have_text("-∞")
    assert await page.evaluate("window.sockets") == 1
    await page.go_back()
    await expect(value(page, "/count")).to_have_text("5")


async def test_a_page_links_to_its_other_formats_and_its_partners(serve, visit):
    bench = await serve(services={"counter": Counter, "sensor": Sensor})
    page = await visit(bench.url + "sensor")
    await card(page, "Partners").get_by_role("link", name="counter").click()
    await expect(card(page, "Partners")).to_contain_text("used bysensor")
    for label, content in {"JSON": '"count"', "XML": "Count>", "WSDL": "definitions"}.items():
        href = await page.get_by_role("link", name=label).get_attribute("href")
        response = await page.request.get(bench.url + href[1:], headers={"Accept": "text/html"})
        assert content in await response.text()


async def test_the_overview_follows_services_their_health_and_their_partners(serve, visit):
    bench = await serve(services={"counter": Counter, "sensor": Sensor})
    page = await visit(bench.url)
    await expect(page.locator(".graph > path title")).to_have_text(["sensor.source = counter"])
    request = {"contract": "history", "service": "past", "partners": {"source": "counter"}}
    await bench["constructor"].call("Create", request)
    await expect(page.locator(".graph a")).to_have_count(3)

    bench["sensor"].local.mark_failed("the cable is out")
    await expect(card(page, "Services").locator("tbody tr").first).to_contain_text(
        "sensordegradedthe cable is out"
    )
    await page.locator(".graph a.bad").click()
    await expect(page.locator(".notice")).to_contain_text("the cable is out. The values shown are")
    await bench["sensor"].call("Drop")
    await expect(page.locator(".notice")).to_contain_text("Not available")
    await expect(page.locator("#services")).not_to_contain_text("sensor")


async def test_markup_stays_text_everywhere(serve, visit):
    name = "<img src=x onerror=alert(1)>"
    document = use("document", state={"data": {MARKUP: MARKUP}}, labels={MARKUP: MARKUP})
    bench = await serve(
        services={name: document, "past": use("history", partners={"source": name})}
    )
    await bench["estop"].call("Engage", {"reason": MARKUP})
    page = await visit(bench.url)
    await page.locator(".graph").get_by_role("link", name="img").click()
    await expect(page.locator("h1")).to_have_text(name)
    await expect(card(page, "State").locator(".value")).to_have_text(MARKUP)
    await expect(page.locator("#banners")).to_contain_text(MARKUP)
    await bench[name].call("InsertEntry", {"path": "/data/__proto__", "value": {"x": MARKUP}})
    await expect(value(page, "/data/__proto__/x")).to_have_text(MARKUP)
    assert await page.evaluate("[({}).x, document.images.length, document.scripts.length]") == [
        *(None, 1, 1)
    ]


async def test_a_large_collection_comes_a_page_at_a_time(serve, visit):
    data = {f"key{number}": number for number in range(10_000)}
    bench = await serve(services={"big": use("document", state={"data": data})})
    page = await visit(bench.url + "big")
    await page.locator('[data-path="/data"] > button').click()
    await expect(page.locator(".tree .value")).to_have_count(50)
    await page.get_by_role("button", name="Show more (9950 left)").click()
    await expect(page.locator(".tree .value")).to_have_count(200)


async def test_without_javascript_the_page_still_shows_the_state(serve, visit):
    bench = await serve(services={"shelf": use(Shelf, state={"label": MARKUP})})
    page = await visit(bench.url, java_script_enabled=False)
    await page.get_by_role("link", name="shelf", exact=True).click()
    await expect(page.locator("dd").first).to_have_text(MARKUP)
    await page.get_by_role("button", name="Emergency stop").click()
    await bench["estop"].until(lambda state: state.engaged)


async def test_a_silently_lost_connection_is_shown_and_then_reconnects(serve, visit, stack):
    bench = await serve(services={"counter": Counter})
    link = await stack.enter_async_context(Link(int(bench.url.split(":")[2].strip("/"))))
    page = await visit(f"http://127.0.0.1:{link.port}/counter")
    await expect(value(page, "/count")).to_have_text("0")
    link.cut()
    await bench["counter"].call("Increment")
    await expect(page.locator("#banners")).to_contain_text("The values shown are stale")
    await expect(page.locator(".tree")).to_have_css("filter", "grayscale(1)")
    await link.reset()
    link.mend()
    await expect(value(page, "/count")).to_have_text("1")
    await expect(page.locator("#banners")).to_be_empty()
    await expect(page.locator(".tree")).to_have_css("filter", "none")


async def test_the_page_carries_on_when_its_node_has_restarted(visit, tmp_path):
    manifest, port = tmp_path / "node.toml", free_port()
    manifest.write_text('[services.notes]\nuse = "document"\nstate = { data = "first" }\n')
    with running(manifest, port=port) as node:
        page = await visit(node.url + "notes")
        await expect(value(page, "/data")).to_have_text("first")
    await expect(page.locator("#connection")).to_have_text("Offline")
    await page.get_by_role("button", name="Emergency stop").click()
    await expect(page.locator("#banners")).to_contain_text("NOT confirmed")
    with running(manifest, "--set", "notes.data=second", port=port):
        await expect(value(page, "/data")).to_have_text("second")
        await expect(page.locator(".notice")).to_be_empty()


async def test_signing_in_and_out(visit, tmp_path):
    (tmp_path / "node.toml").write_text('[services.notes]\nuse = "document"\n')
    token = "a-long-enough-token-for-a-test"
    with running(tmp_path / "node.toml", env={"DSSP_TOKEN": token}) as node:
        page = await visit(node.url + "notes")
        await page.get_by_label("Token").fill("wrong")
        await page.keyboard.press("Enter")
        await expect(page.locator(".fault")).not_to_be_empty()
        await page.get_by_label("Token").fill(token)
        await page.keyboard.press("Enter")
        await expect(value(page, "/data")).to_have_text("{}")
        assert await page.evaluate("[document.cookie, localStorage.length]") == ["", 0]
        await page.get_by_role("button", name="Sign out").click()
        await expect(page.get_by_label("Token")).to_be_visible()


async def test_a_stand_in_is_marked(visit, tmp_path):
    (tmp_path / "node.toml").write_text(
        '[services.old]\nuse = "http://example.org/2009/old.html"\n'
    )
    with running(tmp_path / "node.toml", "--stand-ins") as node:
        page = await visit(node.url + "old")
        await expect(page.locator("#services")).to_contain_text("oldstand-in")
        await expect(page.locator(".notice")).to_contain_text("This is a stand-in")
        await expect(card(page, "State")).to_be_visible()


async def test_any_nodes_console_shows_and_commands_the_whole_fleet(visit, tmp_path):
    (tmp_path / "fleet.toml").write_text(
        '[nodes.base]\n[services.counter]\nuse = "tests.support.probe:Counter"\nnode = "base"\n'
        '[services.past]\nuse = "history"\npartners = { source = "counter" }\n'
    )
    with running(tmp_path / "fleet.toml") as node:
        page = await visit(node.url)
        await expect(page.locator("#services")).to_contain_text("Node base")
        await page.locator(".graph").get_by_role("link", name="counter").click()
        await page.locator('[data-message="Increment"] summary').click()
        await page.get_by_role("button", name="Send").click()
        await expect(value(page, "/count")).to_have_text("1")
        await page.get_by_role("button", name="Plot /count").click()
        await expect(card(page, "Plots")).to_contain_text("earlier from past")


async def test_any_number_can_be_plotted_and_its_past_comes_from_a_history(serve, visit):
    history = use("history", partners={"source": "counter"}, state={"path": "/count"})
    bench = await serve(services={"counter": Counter, "past": history})
    for _ in range(4):
        await bench["counter"].call("Increment")
    page = await visit(bench.url + "counter")
    await page.get_by_role("button", name="Plot /step").click()
    await page.get_by_label("Time shown").select_option("1 hour")
    await page.get_by_role("button", name="Plot /count").click()
    await expect(page.locator("figcaption")).to_have_text(["step1", "count5 earlier from past4"])
    await page.get_by_role("button", name="Remove the plot of /step").click()
    await expect(page.locator("figure")).to_have_count(1)


async def test_a_plot_keeps_spikes_in_bounded_memory(serve, visit):
    page = await visit((await serve()).url)
    size, highest = await page.evaluate("""async () => {
        const { Series } = await import("/_console/panels/series.js");
        const series = new Series(30000);
        for (let ms = 0; ms < 600000; ms++) series.add(ms, ms === 590001 ? 99 : 0);
        return [series.buckets.length, Math.max(...series.buckets.map((bucket) => bucket.high))];
    }""")
    assert (size <= 602, highest) == (True, 99)


COLOURS = """(canvas) => {
    const { data } = canvas.getContext("2d").getImageData(0, 0, canvas.width, canvas.height);
    return [...new Set(new Uint32Array(data.buffer))].map((abgr) => abgr & 0xffffff);
}"""


async def shows(canvas, colour):
    """Wait until a canvas has a pixel of the colour "rrggbb", or any colours at all."""
    wanted = colour and int.from_bytes(bytes.fromhex(colour), "little")
    async with asyncio.timeout(30):
        while True:
            colours = await canvas.evaluate(COLOURS)
            if wanted in colours if colour else len(colours) > 3:
                return
            await asyncio.sleep(0.1)


async def test_the_rover_has_pictures_and_fits_a_phone(serve, visit):
    bench = await serve("rover", settings=["wander.enabled=false"])
    page = await visit(bench.url, **PHONE)
    robot, echo = "3b82f6", "c4222c"
    await shows(card(page, "World").locator("canvas"), robot)
    await shows(card(page, "World").locator("canvas"), echo)
    await shows(card(page, "Camera").locator("canvas"), None)
    await expect(page.get_by_role("meter")).to_have_attribute(
        "aria-valuenow", re.compile("^(99|100)")
    )
    bench["battery"].local.mark_failed("unplugged")
    await expect(page.locator(".slot.stale")).to_contain_text("Battery")
    for name, title, colour in [("laser", "Scan", echo), ("odometry", "Track", "2a5be0")]:
        assert await page.evaluate("document.documentElement.scrollWidth") == 360
        await page.get_by_role("button", name="Services").tap()
        await page.locator("#services").get_by_role("link", name=name).tap()
        await shows(card(page, title).locator("canvas"), colour)
    await card(page, "Notifications").scroll_into_view_if_needed()
    await expect(page.get_by_role("button", name="Emergency stop")).to_be_in_viewport(ratio=1)


async def test_a_slider_moves_a_joint(serve, visit):
    bench = await serve("arm")
    page = await visit(bench.url)
    await expect(page.get_by_label("leader/shoulder")).to_be_enabled()
    await page.get_by_label("leader/shoulder").press("End")
    await bench["follower/shoulder"].until(lambda joint: joint.position > 1.5)


async def test_the_theme_follows_the_system_until_the_user_chooses(serve, visit):
    page = await visit((await serve()).url, color_scheme="dark")
    await expect(page.locator("body")).to_have_css("background-color", "rgb(14, 17, 23)")
    await page.get_by_role("button", name="Switch between light and dark").click()
    await page.reload()
    await expect(page.locator("body")).to_have_css("background-color", "rgb(245, 246, 248)")
