"""The forms that the console makes from a service's schema."""

import asyncio
import os
import shutil
import sys

import pytest
from playwright.async_api import expect

import dssp
from dssp.testing import use
from tests.support.needs import need
from tests.support.probe import Counter, Shelf

pytestmark = pytest.mark.asyncio(loop_scope="module")

AWKWARD = """it's "$HOME" `x` \\ é\t😀"""


class Size(dssp.State):
    width: int = 0


class Report(dssp.Query[dssp.Media]):
    size: Size = Size()
    titles: tuple[str, ...] = ()


class Reporter(Counter):
    @dssp.on
    async def report(self, request: Report) -> dssp.Media:
        text = f"{request.size.width} {request.titles}"
        return dssp.Media(content_type="text/plain", data=text.encode())


async def form(page, message):
    """Unfold the form of a message."""
    details = page.locator(f'[data-message="{message}"]')
    await details.locator("summary").click()
    return details


async def send(form, **fields):
    for label, text in fields.items():
        await form.get_by_label(label, exact=True).last.fill(text)
    await form.get_by_role("button", name="Send").click()


async def test_a_form_sends_its_message_and_shows_the_reply(serve, visit):
    bench = await serve(services={"counter": Counter})
    page = await visit(bench.url + "counter")
    await send(add := await form(page, "Add"), terms="[1, 2.5]")
    await expect(add.locator("pre")).to_contain_text('"total": 3.5')
    await send(await form(page, "Increment"))
    await bench["counter"].until(lambda state: state.count == 1)


async def test_a_fault_is_shown_at_its_field(serve, visit):
    bench = await serve(services={"counter": Counter})
    page = await visit(bench.url + "counter")
    increment = await form(page, "Increment")
    times = increment.get_by_label("times")
    for text, fault in [("1,5", "Enter a number"), ("1.5", "/times: "), ("1" * 18, "would round")]:
        await send(increment, times=text)
        await expect(increment.locator(".field .fault")).to_contain_text(fault)
        await expect(times).to_have_attribute("aria-invalid", "true")
    await send(explode := await form(page, "Explode"))
    await expect(explode.locator(".fault")).not_to_be_empty()
    assert (await bench["counter"].get()).count == 0


async def test_settings_follow_the_state_until_edited_and_apply_together(serve, visit):
    bench = await serve(services={"shelf": Shelf})
    page = await visit(bench.url + "shelf")
    settings = page.get_by_role("region", name="Settings")
    await settings.get_by_label("label").fill("mine")
    await bench["shelf"].set(label="theirs", reading=3)
    await expect(settings.get_by_label("reading")).to_have_value("3")
    await expect(settings.get_by_label("label")).to_have_value("mine")
    await expect(settings.get_by_label("fixed")).to_have_count(0)

    await settings.get_by_label("colour").select_option("Green")
    await settings.get_by_label("seen").fill("yesterday")
    await settings.get_by_role("button", name="Apply").click()
    await expect(settings.get_by_label("seen")).to_have_attribute("aria-invalid", "true")
    assert (await bench["shelf"].get()).label == "theirs"
    await settings.get_by_label("seen").fill("")
    await settings.get_by_role("button", name="Apply").click()
    state = await bench["shelf"].until(lambda state: state.label == "mine")
    assert (state.colour.value, state.seen, state.reading) == ("Green", None, 3)


@pytest.mark.parametrize("language", ["curl", "Python"])
async def test_copied_code_makes_the_same_request(serve, visit, language):
    need(language == "Python" or shutil.which("curl"), "install curl")
    bench = await serve(services={"it's": Shelf})
    page = await visit(bench.url + "it's", permissions=["clipboard-read", "clipboard-write"])
    settings = page.get_by_role("region", name="Settings")
    await settings.get_by_label("label").fill(AWKWARD)
    await settings.get_by_label("notes").fill("[true, null]")
    await settings.get_by_role("button", name=f"Copy as {language}").click()
    await expect(settings.get_by_role("status")).to_have_text("Copied")
    code = await page.evaluate("navigator.clipboard.readText()")
    program = "sh" if language == "curl" else sys.executable
    process = await asyncio.create_subprocess_exec(
        program, "-c", code, env={"PATH": os.environ["PATH"]}
    )
    assert await process.wait() == 0
    state = await bench["it's"].call("Get")
    assert (state["label"], state["notes"]) == (AWKWARD, [True, None])


async def test_a_batch_is_built_row_by_row_and_its_fault_shown_at_the_row(serve, visit):
    bench = await serve(services={"counter": Counter})
    page = await visit(bench.url + "batch")
    apply = await form(page, "Apply")
    await apply.get_by_role("button", name="Add to requests").click()
    await apply.get_by_label("service").fill("counter")
    await apply.get_by_label("message").fill("Increment")
    await apply.get_by_role("button", name="Add to requests").click()
    await send(apply, service="counter", message="Update", body='{"step": 101}')
    await expect(apply.locator(".item").last).to_contain_text("nothing was applied")
    await send(apply, body='{"step": 7}')
    state = await bench["counter"].until(lambda state: state.step == 7)
    assert state.count == 1


async def test_groups_jobs_and_creation_work_through_their_forms(serve, visit):
    group = use("group", partners={"members": ["a", "b"]})
    bench = await serve(services={"a": Counter, "b": Counter, "both": group, "jobs": "queue"})
    page = await visit(bench.url + "both")
    await send(await form(page, "FanOut"), message="Increment")
    await expect(page.locator('[data-path="/members/b/count"] .value')).to_have_text("1")

    await page.locator("#services").get_by_role("link", name="jobs").click()
    await send(await form(page, "Enqueue"), service="a", message="Increment", body='{"times": 2}')
    await expect(page.get_by_role("region", name="Notifications")).to_contain_text("JobFinished")
    assert (await bench["a"].get()).count == 3

    await page.locator("#services").get_by_role("link", name="constructor").click()
    await send(await form(page, "Create"), contract="document", service="notes")
    await expect(page.locator("#services")).to_contain_text("notes")


async def test_a_historys_csv_is_a_download(serve, visit):
    bench = await serve(services={"a": Counter, "past": use("history", partners={"source": "a"})})
    page = await visit(bench.url + "past")
    csv = await form(page, "Csv")
    await csv.get_by_label("path").fill("/step")
    async with page.expect_download() as download:
        await csv.get_by_role("button", name="Open").click()
    assert "step" in (await (await download.value).path()).read_text()


async def test_structs_and_lists_reach_a_message_whose_reply_opens_in_a_tab(serve, visit):
    bench = await serve(services={"reporter": Reporter})
    page = await visit(bench.url + "reporter")
    report = await form(page, "Report")
    await report.get_by_label("width").fill("3")
    await report.get_by_label("titles").fill('["left, front", "right"]')
    async with page.context.expect_event("response", lambda r: ":Report" in r.url) as response:
        await report.get_by_role("button", name="Open").click()
    assert await (await response.value).text() == "3 ('left, front', 'right')"
