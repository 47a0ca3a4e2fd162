"""From a manifest to running services, in this process."""

import logging
from pathlib import Path

import pytest

import dssp.testing
from dssp import manifest
from tests.manifest.writing import check, journal, sound, steps, write


async def test_partners_start_first_and_stop_last():
    path = write("m.toml", steps(top=(["middle"], ""), bottom=([], ""), middle=(["bottom"], "")))
    async with dssp.testing.start(path):
        assert Path("journal").read_text().split()[1::2] == [
            *["bottom"] * 2,
            *["middle"] * 2,
            *["top"] * 2,
        ]
    assert journal("stopping") == ["top", "middle", "bottom"]


@pytest.mark.parametrize("needs", [([], []), (["b"], ["a"])], ids=["independent", "mutual"])
async def test_services_that_need_no_order_start_concurrently(node, needs):
    text = steps(a=(needs[0], 'meets = "starting b"'), b=(needs[1], 'meets = "starting a"'))
    await manifest.launch(node, sound(check(text)))
    assert sorted(journal("started")) == ["a", "b"]


async def test_a_failed_start_stops_what_was_started(node):
    plan = check(steps(good=([], ""), bad=(["good"], 'fault = "start"'), later=(["bad"], "")))
    with pytest.raises(dssp.Fault, match="bad failed to start: OSError: no such device"):
        await manifest.launch(node, sound(plan))
    assert (journal("started"), journal("stopping")) == (["good"], ["bad", "good"])
    assert node.hosts.keys() == node.permanent


async def test_a_partner_linked_automatically_is_logged(node, caplog):
    caplog.set_level(logging.INFO)
    plan = check('services.g.use = "parts:Gadget"\nservices.u.use = "parts:User"')
    await manifest.launch(node, sound(plan))
    assert "u: linked partner gadget to g" in caplog.text


async def test_persist_without_a_store_is_warned_about(node, caplog):
    await manifest.launch(node, sound(check('services.d = { use = "document", persist = true }')))
    assert "without --store DIR, the state of d is not kept" in caplog.text


async def test_a_test_cannot_start_a_manifest_with_errors():
    with pytest.raises(dssp.InvalidValue, match=r"m\.toml:1: .*documnt"):
        async with dssp.testing.start(write("m.toml", 'services.d.use = "documnt"')):
            pass


async def test_restarts_back_off_up_to_a_limit_and_show_in_the_directory():
    text = steps(a=([], 'fault = "run"')) + "\nrestart = { limit = 2, backoff = 10 }"
    async with dssp.testing.start(write("m.toml", text)) as bench:
        seen = []
        for seconds in (9, 2, 18, 2, 1000):
            await bench.advance(seconds)
            entry = (await bench["directory"].get()).services["a"]
            seen.append((entry.status, entry.restarts))
    assert seen == [("restarting", 0), *[("restarting", 1)] * 2, *[("failed", 2)] * 2]
    assert entry.last_error == "RuntimeError: worn out"


async def test_a_subscriber_of_a_restarted_service_carries_on_with_a_resync():
    text = 'services.c = { use = "tests.support.probe:Counter", restart = "on-failure" }'
    async with dssp.testing.start(write("m.toml", text)) as bench:
        events = aiter(bench["c"].watch())
        await anext(events)
        await bench["c"].call("Crash")
        await bench.advance(1)
        await bench["c"].call("Increment")
        assert (await anext(events)).resync and (await anext(events)).state.count == 1


@pytest.mark.slow
async def test_a_trigger_named_in_the_manifest_engages_the_emergency_stop():
    path = write("m.toml", 'include = ["rover"]\nservices.estop.partners.triggers = ["bumper"]')
    async with dssp.testing.start(path) as bench:
        assert (
            await bench["estop"].until(lambda estop: estop.engaged)
        ).reason == "bumper is pressed"


async def test_create_can_make_more_of_what_the_manifest_loaded_or_bound():
    text = 'bind."urn:example:old" = "document"\nservices.g.use = "parts:Gadget"'
    async with dssp.testing.start(write("m.toml", text)) as bench:
        for contract in ("urn:example:gadget", "urn:example:old"):
            await bench["constructor"].call("Create", {"contract": contract})
        assert {"gadget-1", "document-1"} < (await bench["directory"].get()).services.keys()


async def test_an_edit_restarts_only_what_changed(node):
    before = sound(check(steps(same=(["edited"], ""), edited=([], ""), gone=([], ""))))
    after = sound(check(steps(same=(["edited"], ""), edited=(["new"], ""), new=([], ""))))
    await manifest.launch(node, before)
    Path("journal").unlink()
    await manifest.relaunch(node, before, after)
    assert (journal("stopping"), journal("started")) == (["gone", "edited"], ["new", "edited"])


async def test_an_edit_that_fails_to_start_is_undone(node):
    before = sound(check(steps(edited=([], ""), gone=([], ""))))
    after = sound(check(steps(edited=([], 'fault = "start"'), new=([], ""))))
    await manifest.launch(node, before)
    with pytest.raises(dssp.Fault, match="edited failed to start"):
        await manifest.relaunch(node, before, after)
    left = {name: h.status for name, h in node.hosts.items() if name not in node.permanent}
    assert left == {"edited": "running", "gone": "running"}
    assert node.hosts["edited"].spec == before.services["edited"].spec


async def test_editing_a_trigger_away_does_not_engage_the_emergency_stop(node):
    world = 'services.world.use = "sim.world"\n'
    bumper = 'services.b.use = "sim.bumper"\nservices.estop.partners.triggers = ["b"]'
    before, after = sound(check(world + bumper)), sound(check(world))
    await manifest.launch(node, before)
    await manifest.relaunch(node, before, after)
    assert "b" not in node.hosts and not node.hosts["estop"].feed.state.engaged
