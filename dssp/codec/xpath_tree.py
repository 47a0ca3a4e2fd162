"""A state as the elements that XPath runs over, and the budget that bounds the work."""

import dataclasses
import re
import time
from collections.abc import Mapping
from typing import Any

from lxml import etree

from ..core.model.arrays import Array
from ..core.model.scalars import Bytes, Shape, Text
from ..core.model.shapes import JSON, Entries, Fixed, Items, Json, Record, required
from ..core.model.state import State
from ..core.service.contract import ServiceType
from .xml.arrays import spell_lengths, spell_values
from .xml.parser import Element, parse
from .xml.spelling import (
    ENTRY,
    KEY,
    SHAPE,
    SPELLINGS,
    VALUE,
    VALUES,
    choice,
    escape,
    item_name,
    part_names,
)
from .xpath_cost import Sizes

CHARACTERS_PER_UNIT = 200
_NUMBERS_PER_UNIT, _UNITS_PER_ARRAY = 4, 4
_UNITS_PER_PAUSE = 256
_RUN = 3 * 2**18  # characters, or bytes that base64 needs no padding for
# A small state is costed as one of this size, so that a query that explodes is refused from the
# start, and not on the day that the state has grown.
_FEWEST_NODES = 300
# What looks like an escape is escaped too, so that no two keys share a name.
_ESCAPED = re.compile(r"_(?=x[0-9A-F]{4})|^_(?=x_$)")
_NOT_IN_NAME = re.compile(rf"^[^A-Za-z_]|[^A-Za-z0-9_.\-]|{_ESCAPED.pattern}")


class Exhausted(Exception):
    """The work does not fit its budget."""


@dataclasses.dataclass(slots=True)
class Budget:
    """Work that may yet be done. One unit is about what it takes to make an element."""

    left: int

    def spend(self, units: int) -> None:
        if units > self.left:
            raise Exhausted
        self.left -= units


class YieldingBudget(Budget):
    """For a worker thread. It lets go of the GIL, or the loop would wait 5 ms after each call."""

    def spend(self, units: int) -> None:
        super().spend(units)
        if self.left % _UNITS_PER_PAUSE < units:
            time.sleep(0)


class Tree:
    """Remembers the value that each element stands for, and the units that it takes as a match.

    Arrays have their numbers as text only `with_values`, so that a large one costs nothing to a
    query about something else.
    """

    def __init__(
        self, kind: ServiceType, state: State, budget: Budget, with_values: bool = False
    ) -> None:
        self.kind = kind
        self.with_values = with_values
        self.state = state
        self.root = etree.Element(kind.element)
        self.values: dict[Element, Any] = {}
        self.units: dict[Element, int] = {}
        self._budget = budget
        self._cells = self._characters = 0  # of the arrays, and of the text, so far
        try:
            self._fill(self.root, kind.state, state)
        except Exhausted:
            self.dismantle()
            raise
        sizes = Sizes.of(self.root, self._characters)
        self.sizes = sizes._replace(nodes=max(sizes.nodes, _FEWEST_NODES))

    def dismantle(self) -> None:
        """Free it piece by piece. All at once, no other thread could run meanwhile."""
        while self.values:
            del self.units[self.values.popitem()[0]]

    def _fill(self, element: Element, shape: Shape, value: Any) -> None:
        budget = self._budget
        before = budget.left - self._cells
        # Text is paid for first, since spelling a long one is itself slow.
        budget.spend(
            1 + (len(value) // CHARACTERS_PER_UNIT if isinstance(value, str | bytes) else 0)
        )
        if type(value) in (str, bytes) and len(value) > _RUN:
            self._fill_with_long_text(element, value)
        elif value is not None and (text := self._fill_in(element, required(shape), value)):
            self._set_text(element, text)
        self.values[element], self.units[element] = value, before - budget.left + self._cells

    def _set_text(self, element: Element, text: str) -> None:
        element.text = text
        self._characters += len(text)

    def _fill_with_long_text(self, element: Element, value: str | bytes) -> None:
        """By way of the parser, which lets other threads run. Setting `text` does not."""
        spell, parts = SPELLINGS[Bytes if isinstance(value, bytes) else Text], [b"<a><a/>"]
        for start in range(0, len(value), _RUN):
            parts.append(escape(text := spell(value[start : start + _RUN])).encode())
            self._characters += len(text)
        element.append(parse(b"".join([*parts, b"</a>"]))[0])  # with the text, as its tail
        etree.strip_tags(element, "a")

    def _fill_in(self, element: Element, shape: Shape, value: Any) -> str | None:
        """Add the children of a value that has parts, or else return its text."""
        if isinstance(shape, Json):
            return self._fill_in_json(element, value)
        if isinstance(shape, Record):
            for name, member in shape.members.items():
                if (field := getattr(value, name)) is not None:
                    self._fill(etree.SubElement(element, member.xml), member.shape, field)
        elif isinstance(shape, Items):
            name = item_name(shape)
            for item in value:
                self._fill(etree.SubElement(element, name), shape.item, item)
        elif isinstance(shape, Entries):
            for key, item in value.items():
                self._fill_entry(etree.SubElement(element, ENTRY), key, shape.item, item)
        elif isinstance(shape, Fixed):
            for name, part, item in zip(part_names(shape), shape.items, value, strict=True):
                self._fill(etree.SubElement(element, name), part, item)
        elif isinstance(shape, Array):
            self._fill_array(element, value)
        else:
            return SPELLINGS[type(shape)](value)
        return None

    def _fill_array(self, element: Element, array: Any) -> None:
        self._budget.spend(_UNITS_PER_ARRAY + self.with_values * array.size // _NUMBERS_PER_UNIT)
        lengths, values = etree.SubElement(element, SHAPE), etree.SubElement(element, VALUES)
        self._set_text(lengths, spell_lengths(array))
        if self.with_values:
            self._set_text(values, "".join(spell_values(array)))
        self.values[lengths], self.units[lengths] = array.shape, 1
        self.values[values], self.units[values] = array.reshape(-1), 1 + array.size
        self._cells += max(array.size, len(array))

    def _fill_entry(self, entry: Element, key: str, shape: Shape, value: Any) -> None:
        before = self._budget.left - self._cells
        self._budget.spend(1)
        self._fill(etree.SubElement(entry, KEY), JSON, key)
        self._fill(etree.SubElement(entry, VALUE), shape, value)
        self.values[entry] = {"key": key, "value": value}
        self.units[entry] = before - self._budget.left + self._cells

    def _fill_in_json(self, element: Element, value: Any) -> str | None:
        if isinstance(value, Mapping):
            for key, item in value.items():
                self._budget.spend(len(key) // 32)  # escaping a name is slow
                self._fill(etree.SubElement(element, _element_name(key)), JSON, item)
        elif isinstance(value, list | tuple):
            for item in value:
                self._fill(etree.SubElement(element, "Item"), JSON, item)
        else:
            return choice(value)
        return None


def _element_name(key: str) -> str:
    """A JSON key as an XML name, escaped as .NET does it: Pan/Tilt is Pan_x002F_Tilt."""
    if key.isidentifier() and not key.isascii() and not _ESCAPED.search(key):
        try:
            return etree.QName(key).localname
        except ValueError:
            pass
    return _NOT_IN_NAME.sub(lambda found: f"_x{ord(found[0]):04X}_", key) or "_x_"
