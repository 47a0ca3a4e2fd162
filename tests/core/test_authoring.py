"""What a newcomer may write: it works, or the error says what to write instead."""

from __future__ import annotations

import enum
from typing import TYPE_CHECKING, Annotated, Literal, NewType

import msgspec
import pytest
from typing_extensions import TypeAliasType

import dssp
from dssp.core.model.derive import record_of
from dssp.testing import start, use
from tests.support.probe import Counter, Increment, Shelf

if TYPE_CHECKING:
    from decimal import Decimal

Tally = dssp.Partner[Counter]
Spare = TypeAliasType("Spare", dssp.Partner[Counter] | None)  # as `type Spare = ...` makes it
Speed = TypeAliasType("Speed", dssp.Writable[Annotated[float, dssp.Field(ge=0)]])
Port = NewType("Port", int)


class Gear(enum.IntEnum):
    LOW = 1
    HIGH = 2


class Corner(enum.Enum):
    TOP = (0, 1)


class Ask(dssp.Query):
    pass


async def test_a_partner_can_be_declared_through_an_alias():
    class User(dssp.Service):
        tally: Tally
        spare: Spare
        price: Decimal

    async with start(services={"counter": Counter, "user": User}) as bench:
        user = bench["user"].local
        assert (user.tally.name, user.spare) == ("counter", None)


async def test_a_field_can_be_an_alias_a_new_type_or_some_of_an_enum():
    class CarState(dssp.State):
        speed: Speed = 0.0
        port: Port = Port(1)
        gear: dssp.Writable[Gear] = Gear.LOW
        start_in: Literal[Gear.LOW] = Gear.LOW

    class Car(dssp.Service[CarState]):
        pass

    async with start(services={"car": Car}) as bench:
        await bench["car"].set(speed=2, gear=2)
        with pytest.raises(dssp.InvalidValue, match="at least 0"):
            await bench["car"].set(speed=-1)
        assert await bench["car"].get() == CarState(speed=2.0, gear=Gear.HIGH)


def test_a_type_that_would_not_hold_on_the_wire_is_refused():
    class Cornered(dssp.State):
        corner: Corner = Corner.TOP

    class Limited(dssp.State):
        text: Annotated[str, msgspec.Meta(max_length=3)] = ""

    with pytest.raises(TypeError, match=r"Cornered\.corner: .* strings or numbers"):
        record_of(Cornered)
    with pytest.raises(TypeError, match=r"Limited\.text: max_length .* __post_init__"):
        record_of(Limited)


async def waits(self): ...


def returns(self): ...


@pytest.mark.parametrize(
    ("name", "value", "advice"),
    [
        ("make_safe", waits, "must be a plain `def`"),
        ("on_halt", waits, "must be a plain `def`"),
        ("on_stop", returns, "must be `async def`"),
        ("run", returns, "must be `async def`"),
        ("state", dssp.ActuatorState(), "runtime uses this name"),
        ("change", returns, "runtime uses this name"),
        ("halt", waits, "runtime uses this name"),
    ],
)
def test_a_member_that_would_silently_break_the_service_is_refused(name, value, advice):
    with pytest.raises(TypeError, match=rf"Mine\.{name}.*{advice}"):
        type("Mine", (dssp.Actuator,), {name: value})


async def test_a_handler_may_share_its_name_with_a_partner():
    class Front(Counter):
        tally: Tally

        @dssp.on
        async def tally(self, request: Increment) -> None:
            await self.tally.send(request)

    services = {"back": Counter, "front": use(Front, partners={"tally": "back"})}
    async with start(services=services) as bench:
        await bench["front"].send(Increment())
        assert (await bench["back"].get()).count == 1


def test_a_handler_cannot_hide_its_parents_handler_of_another_message():
    class Child(Counter):
        @dssp.on
        async def increment(self, request: Ask) -> None: ...

    with pytest.raises(TypeError, match="increment handles both Increment and Ask"):
        dssp.core.service.contract.service_type(Child)


async def test_a_reply_that_was_not_declared_says_how_to_declare_it():
    class Oracle(dssp.Service):
        @dssp.on
        async def ask(self, request: Ask) -> int:
            return 42

    async with start(services={"oracle": Oracle}) as bench:
        with pytest.raises(dssp.ServiceFailed, match=r"class Ask\(dssp\.Query\[int\]\)"):
            await bench["oracle"].send(Ask())


async def test_a_path_given_as_text_and_an_assignment_to_the_state_are_explained():
    async with start(services={"shelf": Shelf}) as bench:
        shelf = bench["shelf"].local
        with pytest.raises(TypeError, match="tuple of keys"):
            shelf.put_entry("/notes", 1)
        with pytest.raises(AttributeError, match=r"self\.change"):
            shelf.state = None


async def test_a_fault_with_a_constructor_of_its_own_keeps_its_words():
    class Jammed(dssp.Refused):
        def __init__(self):
            super().__init__("it is jammed")

    class Press(dssp.Service):
        async def on_start(self):
            raise Jammed

    with pytest.raises(dssp.Refused, match="press failed to start: it is jammed"):
        async with start(services={"press": Press}):
            pass


@pytest.mark.timeout(20)
async def test_a_service_that_sleeps_as_it_starts_starts_on_the_virtual_clock():
    class Warming(dssp.Service):
        async def on_start(self):
            await self.clock.sleep(2)

    async with start(services={"lamp": Warming}) as bench:
        assert bench.clock.now() == 2
