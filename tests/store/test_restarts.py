"""What a stored service starts with, also when its manifest or its class has changed."""

from collections.abc import Mapping
from contextlib import closing
from typing import Annotated

import pytest

import dssp
from dssp import Field, Writable
from dssp.services.document import Document
from dssp.store.database import FILE_NAME, Database
from tests.support.probe import Counter
from tests.support.stored import persisted, send, state_of, stored_node


class Part(dssp.State):
    mass: Annotated[float, Field(ge=0)] = 0.0


class OldState(dssp.State):
    speed: Writable[float] = 1.0
    label: Writable[str] = ""
    parts: Writable[Mapping[str, Mapping[str, float]]] = {}


class Old(dssp.Service[OldState]):
    contract = "urn:example:tool"


class NewState(dssp.State):
    top_speed: Writable[float] = 1.0
    label: Writable[int] = 0
    parts: Writable[Mapping[str, Part]] = {}
    added: str = "default"


class New(dssp.Service[NewState]):
    contract = "urn:example:tool"


class Renaming(New):
    @classmethod
    def migrate(cls, stored):
        if "speed" in stored:
            stored["top_speed"] = stored.pop("speed")
        return stored


class Login(dssp.State):
    user: Annotated[str, Field(unique=True)] = ""
    password: Annotated[str, Field(secret=True)] = ""


class VaultState(dssp.State):
    key: Annotated[str, Field(secret=True)] = ""
    logins: tuple[Login, ...] = ()
    reading: Annotated[float, Field(live=True)] = 0.0


class Vault(dssp.Service[VaultState]):
    async def on_start(self):
        self.change(reading=123.456)


class Fragile(Counter):
    contract = "urn:example:fragile"

    async def on_start(self):
        raise dssp.Fault("no device")


async def started(directory, cls, write=None, **options):
    async with stored_node(directory, persisted("it", cls, **options)) as node:
        if write:
            await send(node, "it", "Update", **write)
        return state_of(node, "it")


def kept(directory):
    with closing(Database(directory / FILE_NAME)) as database:
        return {each.path: each.value for _, _, each in database.kept()}


async def test_a_stored_value_wins_over_the_manifest_and_the_log_says_so(tmp_path, caplog):
    await started(tmp_path, Old, {"speed": 2}, state={"label": "same"})
    state = await started(tmp_path, Old, state={"speed": 3, "label": "same"})
    assert state.speed == 2
    assert caplog.messages == ["it: /speed is 2.0 from the store, over the manifest's 3.0"]


async def test_set_wins_over_a_stored_value_and_is_then_stored(tmp_path, caplog):
    await started(tmp_path, Document, {"data": {"a": 1, "b": 2}})
    given = {"data": {"a": 5, "c": {"d": 6}}}
    state = await started(tmp_path, Document, state=given, overrides=given)
    assert state.data == {"a": 5, "b": 2, "c": {"d": 6}}
    assert "it: /data/a is 5 from --set, over the stored 1" in caplog.messages
    assert await started(tmp_path, Document) == state


async def test_a_new_field_takes_the_manifests_value(tmp_path):
    await started(tmp_path, Old)
    assert (await started(tmp_path, New, state={"added": "given"})).added == "given"


async def test_what_a_new_class_cannot_read_is_kept_and_the_rest_loads(tmp_path, caplog):
    parts = {"good": {"mass": 1, "width": 2}, "bad": {"mass": -1}}
    await started(tmp_path, Old, {"speed": 2, "label": "text", "parts": parts})
    state = await started(tmp_path, New)
    assert state == NewState(parts={"good": Part(mass=1), "bad": Part()})
    expected = {"/speed": 2, "/label": "text", "/parts/good/width": 2, "/parts/bad/mass": -1}
    assert kept(tmp_path) == expected
    assert all(path in caplog.text for path in expected)
    caplog.clear()
    await started(tmp_path, New)
    assert (kept(tmp_path), caplog.messages) == (expected, [])


async def test_a_lost_field_returns_with_the_class_that_has_it(tmp_path):
    await started(tmp_path, Old, {"speed": 2})
    await started(tmp_path, New, {"top_speed": 9})
    assert (await started(tmp_path, Old)).speed == 2
    assert (await started(tmp_path, New)).top_speed == 9


async def test_migrate_renames_a_field_even_if_it_is_written_a_release_late(tmp_path):
    await started(tmp_path, Old, {"speed": 2})
    await started(tmp_path, New)
    assert (await started(tmp_path, Renaming)).top_speed == 2
    await started(tmp_path, Renaming, {"top_speed": 4})
    assert (await started(tmp_path, Renaming)).top_speed == 4


@pytest.mark.parametrize("hook", [lambda stored: stored.clear() or 1 / 0, lambda stored: None])
async def test_a_broken_migrate_stops_the_start_and_changes_nothing(tmp_path, hook):
    class Broken(Old):
        migrate = staticmethod(hook)

    await started(tmp_path, Old, {"speed": 2})
    with pytest.raises(dssp.Fault, match=r"Broken\.migrate.*left as it is"):
        await started(tmp_path, Broken)
    assert (await started(tmp_path, Old)).speed == 2


async def test_secrets_and_readings_stay_off_the_disk_and_secrets_come_from_the_manifest(
    tmp_path, caplog
):
    logins = [{"user": "a", "password": "hush-a"}, {"user": "b", "password": "hush-b"}]
    await started(tmp_path, Vault, state={"key": "hush-1", "logins": logins})
    state = await started(tmp_path, Vault, state={"key": "hush-2", "logins": logins[::-1]})
    assert str.__str__(state.key) == "hush-2"
    assert [str.__str__(login.password) for login in state.logins] == ["hush-a", "hush-b"]
    on_disk = b"".join(path.read_bytes() for path in tmp_path.iterdir())
    assert b'"user":"a"' in on_disk
    assert b"hush" not in on_disk and b"123.456" not in on_disk
    assert "hush" not in caplog.text


async def test_a_created_service_that_asked_to_comes_back_until_it_is_dropped(tmp_path):
    async with stored_node(tmp_path) as node:
        create = {"contract": "document", "labels": {"room": "lab"}}
        await send(node, "constructor", "Create", service="notes", persist=True, **create)
        await send(node, "constructor", "Create", service="scratch", **create)
        await send(node, "notes", "Update", data=[1])
    async with stored_node(tmp_path) as node:
        assert "scratch" not in node.hosts
        assert state_of(node, "notes").data == [1]
        assert node.host("notes").spec.labels == {"room": "lab"}
        await send(node, "notes", "Drop")
    async with stored_node(tmp_path) as node:
        assert "notes" not in node.hosts


async def test_created_services_come_back_with_their_partners(tmp_path):
    async with stored_node(tmp_path) as node:
        create = {"persist": True, "contract": "document"}
        await send(node, "constructor", "Create", service="z", **create)
        create |= {"contract": "group", "partners": {"members": ["z"]}}
        await send(node, "constructor", "Create", service="a", **create)
    async with stored_node(tmp_path) as node:
        assert node.host("a").status == "running"
        assert node.host("a").spec.targets() == ["z"]


async def test_a_create_that_failed_does_not_come_back(tmp_path):
    async with stored_node(tmp_path) as node:
        node.classes["fragile"] = Fragile
        with pytest.raises(dssp.Fault, match="no device"):
            await send(node, "constructor", "Create", contract="fragile", persist=True)
        assert await node.store.recipes() == {}


async def test_a_service_whose_class_is_gone_stays_in_the_store(tmp_path, caplog):
    async with stored_node(tmp_path) as node:
        node.classes["tool"] = Old
        await send(node, "constructor", "Create", contract="tool", service="it", persist=True)
        await send(node, "it", "Update", speed=2)
    async with stored_node(tmp_path) as node:
        assert 'it cannot come back, and stays in the store: "tool" is neither' in caplog.text
    assert (await started(tmp_path, Old)).speed == 2


async def test_dropping_a_manifests_service_keeps_its_state(tmp_path):
    async with stored_node(tmp_path, persisted("it", Old)) as node:
        await send(node, "it", "Update", speed=2)
        await send(node, "it", "Drop")
    assert (await started(tmp_path, Old)).speed == 2


async def test_a_new_service_under_an_old_name_starts_afresh_and_the_old_state_is_kept(tmp_path):
    await started(tmp_path, Document, {"data": "old"})
    async with stored_node(tmp_path) as node:
        await send(node, "constructor", "Create", contract="document", service="it", persist=True)
        assert state_of(node, "it").data == {}
    assert kept(tmp_path) == {"": {"data": "old"}}
