"""Driving from the console.

The command timeout is off here, so only the console or the end of its lease can stop the motors.
"""

import pytest
import pytest_asyncio
from playwright.async_api import expect

import dssp
from dssp.contracts import SetDrivePower
from dssp.core.service.spec import Spec
from dssp.testing import use
from tests.stopping.parts import SoftButton
from tests.support.link import Link
from tests.support.probe import RecordingMotor

pytestmark = pytest.mark.asyncio(loop_scope="module")

GAMEPAD = "window.axes = [0, -1]; navigator.getGamepads = () => [null, { axes: window.axes }]"
CALL = """async () => {
    const { node } = await import("/_console/node.js");
    window.outcome = node.call("left", "SetMotorPower", { target_power: 1 }).catch((f) => f.cause);
}"""


@pytest_asyncio.fixture(loop_scope="module")
async def bench(serve):
    partners = {"left_motor": "left", "right_motor": "right"}
    drive = use("drive.differential", partners=partners, state={"command_timeout": 0})
    motor = use(RecordingMotor, state={"command_timeout": 0})
    return await serve(services={"left": motor, "right": motor, "drive": drive})


async def wheels(bench, left, right):
    """Wait until the motors' outputs are these."""
    for name, power in {"left": left, "right": right}.items():
        await bench[name].until(
            lambda state, power=power: state.current_power == pytest.approx(power), timeout=30
        )
        assert bench[name].local.outputs[-1] == pytest.approx(power)


async def take_control(page):
    await page.get_by_role("button", name="Take control").press("Enter")
    await expect(page.get_by_role("button", name="Hand back")).to_be_visible()


async def driving(visit, bench, url=None):
    page = await visit(url or bench.url)
    await take_control(page)
    await page.keyboard.down("ArrowUp")
    await wheels(bench, 0.5, 0.5)
    return page


async def ticks_pass(page):
    """Wait until the page has had time to repeat a command three times, and has its answers."""
    await page.evaluate("""async () => {
        await new Promise((done) => setTimeout(done, 350));
        await (await import("/_console/node.js")).node.call("drive", "Get");
    }""")


async def test_the_rover_is_driven_by_keyboard_and_stops_when_the_tab_closes(serve, visit):
    bench = await serve("rover", settings=["wander.enabled=false", "drive.command_timeout=0"])
    page = await visit(bench.url + "drive")
    await page.get_by_role("application").focus()
    await page.keyboard.down("w")
    await bench["odometry"].until(lambda pose: pose.x > 0.05)
    await expect(page.locator('[data-path="/left_wheel/travel"] .value')).not_to_have_text("0")
    await page.close()
    await bench["drive"].until(lambda drive: drive.lease is None)
    await bench["odometry"].until(lambda pose: pose.speed == 0)
    assert (await bench["left"].get()).current_power == 0


async def test_letting_go_stops_and_keeps_the_lease_until_it_is_handed_back(bench, visit):
    page = await driving(visit, bench)
    await page.keyboard.down("a")
    await wheels(bench, 0.125, 0.5)
    await page.keyboard.up("ArrowUp")
    await wheels(bench, -0.3, 0.3)
    await page.keyboard.up("a")
    await wheels(bench, 0, 0)
    command = SetDrivePower(left_wheel_power=1, right_wheel_power=1)
    with pytest.raises(dssp.Refused, match="leased"):
        await bench["drive"].send(command)
    await page.keyboard.press("Escape")
    await bench["drive"].until(lambda drive: drive.lease is None)
    await bench["drive"].send(command)


async def test_losing_focus_stops_and_a_key_still_held_does_not_restart(bench, visit):
    page = await driving(visit, bench)
    # Headless Chromium gives every page the focus, so the test sends the event itself.
    await page.evaluate("dispatchEvent(new Event('blur'))")
    await wheels(bench, 0, 0)
    await page.keyboard.down("ArrowUp")  # as it is down already, this is an auto-repeat
    await ticks_pass(page)
    assert bench["left"].local.outputs[-1] == 0


async def test_going_to_another_page_stops(bench, visit):
    page = await driving(visit, bench)
    await page.locator("#services").get_by_role("link", name="left").click()
    await wheels(bench, 0, 0)
    await bench["drive"].until(lambda drive: drive.lease is None)


async def test_losing_the_network_stops_and_nothing_resumes(bench, visit, stack):
    link = await stack.enter_async_context(Link(int(bench.url.split(":")[2].strip("/"))))
    page = await driving(visit, bench, f"http://127.0.0.1:{link.port}/")
    link.cut()
    await wheels(bench, 0, 0)
    await expect(page.locator("#connection")).to_have_text("Offline")
    outputs = bench["left"].local.outputs
    outputs.clear()
    link.mend()  # the frames that were held up arrive late
    await expect(page.locator("#connection")).to_have_text("Live")
    await ticks_pass(page)
    assert not any(outputs)


async def test_the_emergency_stop_halts_and_nothing_resumes_on_release(bench, visit):
    page = await driving(visit, bench)
    await page.get_by_role("button", name="Emergency stop").dblclick()
    await wheels(bench, 0, 0)
    await expect(page.locator("#banners")).to_contain_text("Emergency stop engaged")
    await page.get_by_role("button", name="Release").click()
    await expect(page.locator("#banners")).to_be_empty()
    await ticks_pass(page)
    assert bench["left"].local.outputs[-1] == 0


async def test_a_stop_too_brief_to_refuse_a_command_still_ends_the_drive(bench, visit):
    page = await driving(visit, bench)
    await bench["estop"].call("Engage")
    await bench["estop"].call("Release")
    await ticks_pass(page)
    await wheels(bench, 0, 0)
    await page.keyboard.up("ArrowUp")
    await page.keyboard.down("ArrowUp")
    await wheels(bench, 0.5, 0.5)


async def test_somebody_elses_all_stop_ends_the_drive_until_the_key_is_pressed_again(bench, visit):
    page = await driving(visit, bench)
    await bench["drive"].call("AllStop")
    await wheels(bench, 0, 0)
    bench["left"].local.outputs[:] = [0]
    await expect(page.get_by_role("alert").filter(has_text="told to stop")).to_be_visible()
    await ticks_pass(page)
    assert not any(bench["left"].local.outputs)
    await page.keyboard.up("ArrowUp")
    await page.keyboard.down("ArrowUp")
    await wheels(bench, 0.5, 0.5)


@pytest.mark.parametrize("why", ["stop", "late"])
async def test_a_call_that_the_link_held_up_moves_nothing(bench, visit, why):
    async with Link(int(bench.url[:-1].rpartition(":")[2])) as link:
        page = await visit(f"http://127.0.0.1:{link.port}/")
        await expect(page.locator("#connection")).to_have_text("Live")
        await bench["left"].set(command_timeout=0.05 if why == "late" else 0)
        link.up.open.clear()
        await page.evaluate(CALL)
        if why == "late":
            await page.wait_for_timeout(100)  # a command's age is measured in real time
        else:
            await bench["estop"].call("Engage")
            await bench["estop"].call("Release")
        link.mend()
        assert await page.evaluate("window.outcome") == why
        assert not any(bench["left"].local.outputs)


async def test_a_banner_names_the_trigger_that_the_stop_waits_for(serve, visit):
    bench = await serve(services={"motor": RecordingMotor})
    bench["estop"].local.set_triggers(["red_button"])
    page = await visit(bench.url)
    await expect(page.locator("#banners")).to_contain_text("until there is word from red_button")
    await bench._node.start([Spec("red_button", SoftButton)])
    await expect(page.locator("#banners")).to_be_empty()


async def test_keys_do_not_drive_while_scrolling_or_typing(bench, visit):
    page = await visit(bench.url)
    await expect(page.get_by_role("application")).to_be_visible()
    await page.keyboard.down("ArrowDown")
    await take_control(page)
    await page.get_by_label("Filter services").focus()
    await page.keyboard.down("w")
    await ticks_pass(page)
    assert not any(bench["left"].local.outputs)


async def test_a_finger_drives_until_it_is_lifted(bench, visit):
    page = await visit(bench.url, has_touch=True)
    box = await page.get_by_role("application").bounding_box()
    touch = await page.context.new_cdp_session(page)
    rim = {"x": box["x"] + box["width"] / 2, "y": box["y"] + box["height"] - 5}
    await touch.send("Input.dispatchTouchEvent", {"type": "touchStart", "touchPoints": [rim]})
    await bench["left"].until(lambda motor: motor.current_power < -0.45)
    await touch.send("Input.dispatchTouchEvent", {"type": "touchEnd", "touchPoints": []})
    await wheels(bench, 0, 0)


async def test_a_gamepad_drives_once_its_stick_has_been_at_rest(bench, visit):
    page = await visit(bench.url, GAMEPAD)
    await take_control(page)
    await ticks_pass(page)
    assert not any(bench["left"].local.outputs)
    await page.evaluate("axes = [0.1, 0]")
    await ticks_pass(page)
    await page.evaluate("axes = [1, 0]")
    await wheels(bench, 0.3, -0.3)
    await page.evaluate("navigator.getGamepads = () => []")
    await wheels(bench, 0, 0)


async def test_a_lease_of_higher_priority_is_named_as_the_reason(bench, visit):
    page = await visit(bench.url)
    async with bench["drive"].lease(1000, holder="safety driver", duration=60):
        await page.get_by_role("button", name="Take control").click()
        await expect(page.get_by_role("region", name="Drive")).to_contain_text("safety driver")


async def test_choosing_another_robot_hands_the_first_one_back(serve, visit, tmp_path):
    (tmp_path / "two.toml").write_text(
        'include = [{ file = "rover", prefix = "a" }, { file = "rover", prefix = "b" }]'
    )
    bench = await serve(tmp_path / "two.toml")
    page = await visit(bench.url)
    await take_control(page)
    assert (await bench["a/drive"].get()).lease
    await page.get_by_label("Robot", exact=True).select_option("b/drive")
    await bench["a/drive"].until(lambda drive: drive.lease is None)
    await expect(page.get_by_role("region", name="Camera")).to_contain_text("b/camera")
