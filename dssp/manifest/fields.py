"""Checks the fields that a manifest gives against a state's shape, finding every mistake."""

from dataclasses import dataclass
from typing import Any

from dssp.core.changes.edits import resolve
from dssp.core.model.arrays import Array
from dssp.core.model.faults import Fault
from dssp.core.model.frozen import is_array
from dssp.core.model.plain import plain, spell
from dssp.core.model.pointer import parse_pointer
from dssp.core.model.scalars import Choice, Float, Integer, Shape, Text
from dssp.core.model.shapes import Entries, Fixed, Items, Json, Nullable, Record, required
from dssp.manifest.environment import Unresolved, Untyped
from dssp.manifest.problems import Key, Place, Problems, Unreadable, dotted, suggest
from dssp.manifest.syntax import parse_json, parse_toml

LEFT_OUT: Any = object()


@dataclass(frozen=True)
class FieldCheck:
    service: str
    problems: Problems
    saved: bool = False
    """Whether it is a saved state, where readings are normal. In a manifest they get a warning."""

    def fit(self, shape: Shape, value: Any, place: Place, key: Key = ()) -> Any:
        """`value` as JSON, without what is wrong in it. Fields may be left out."""
        if isinstance(value, Unresolved):
            return LEFT_OUT
        if isinstance(value, Untyped):
            return self._fit_text(shape, value, place, key)
        inner = required(shape)
        if isinstance(value, dict) and isinstance(inner, Record | Entries | Json):
            fitted = {k: self._fit_part(inner, k, v, place, key) for k, v in value.items()}
            return {name: part for name, part in fitted.items() if part is not LEFT_OUT}
        if isinstance(value, list) and isinstance(inner, Items | Json):
            each = inner.item if isinstance(inner, Items) else inner
            items = [self.fit(each, v, place / n, (*key, n)) for n, v in enumerate(value)]
            return [item for item in items if item is not LEFT_OUT]
        if isinstance(value, list) and isinstance(inner, Fixed) and len(value) == len(inner.items):
            parts = [self.fit(inner.items[n], v, place / n, (*key, n)) for n, v in enumerate(value)]
            return LEFT_OUT if any(part is LEFT_OUT for part in parts) else parts
        if isinstance(inner, Array) and (isinstance(value, list) or is_array(value)):
            return self._fit_array(inner, value, place, key)
        try:
            shape.load(value)
        except Fault as fault:
            # A table or a list in the wrong place may have a secret inside.
            detail = f"expected {inner.expects}" if isinstance(value, dict | list) else fault.detail
            return self.refuse(place, key, detail)
        return spell(value) if isinstance(value, float) else value  # NaN would not equal itself

    def _fit_array(self, shape: Array, value: Any, place: Place, key: Key) -> Any:
        """Only the first mistake is reported, since it may be in each of a million cells."""
        if is_array(value):
            return plain(value)  # XML's reader has checked it
        if (value := self._with_variables(shape, value, place, key)) is LEFT_OUT:
            return LEFT_OUT
        try:
            return plain(shape.load(value))
        except Fault as fault:
            path = parse_pointer(fault.path or "")
            is_table = isinstance(resolve(value, path), dict)
            for index in map(int, path):
                place, key = place / index, (*key, index)
            return self.refuse(
                place, key, f"expected {shape.cell.expects}" if is_table else fault.detail
            )

    def _with_variables(self, shape: Array, value: Any, place: Place, key: Key) -> Any:
        """Nested lists, with each variable's text read as a number."""
        if isinstance(value, Untyped):
            return self.fit(shape.cell, value, place, key)
        if not isinstance(value, list) or set(map(type, value)) <= {int, float, bool}:
            return value
        items = [self._with_variables(shape, v, place / n, (*key, n)) for n, v in enumerate(value)]
        return LEFT_OUT if any(item is LEFT_OUT for item in items) else items

    def _fit_part(self, shape: Shape, name: str, value: Any, place: Place, key: Key) -> Any:
        place, key = place / name, (*key, name)
        if not self.has_part(shape, name, place, key):
            return LEFT_OUT
        return self.fit(shape.child(name) or shape, value, place, key)

    def has_part(self, shape: Shape, name: str, place: Place, key: Key) -> bool:
        """Whether an initial state can give `name`. If not, that is reported."""
        members = shape.members if isinstance(shape, Record) else {}
        if isinstance(shape, Fixed) and shape.child(name) is None:
            self.refuse(place, key, f"no such item: the list has {len(shape.items)}")
            return False
        if shape.child(name) is None:
            settable = [field for field, member in members.items() if not member.field.live]
            self.refuse(place, key, f"unknown field.{suggest(name, settable, 'Fields here')}")
            return False
        is_live = name in members and bool(members[name].field.live)
        if is_live and not self.saved:
            reason = "a reading or a command is never taken from an initial state"
            self.problems.warn(place, f"{self.label(key)} is ignored: {reason}")
        return not is_live

    def _fit_text(self, shape: Shape, text: Untyped, place: Place, key: Key) -> Any:
        value = _typed(shape, str(text))
        if isinstance(value, str):
            try:
                shape.load(value)
            except Fault:  # Its detail would quote the text, which may be a secret.
                return self.refuse(place, key, f"expected {required(shape).expects}")
        return self.fit(shape, value, place, key)

    def refuse(self, place: Place, key: Key, reason: str) -> Any:
        self.problems.error(place, f"{self.label(key)}: {reason}")
        return LEFT_OUT

    def label(self, key: Key) -> str:
        return dotted((self.service, "state", *key))


def _typed(shape: Shape, text: str) -> Any:
    inner = required(shape)
    word = text.strip()
    if isinstance(shape, Nullable) and word == "null":
        return None
    if isinstance(inner, Text) or (isinstance(inner, Choice) and text in inner.choices):
        return text
    numbers = (int, float) if isinstance(inner, Integer | Float | Array) else ()
    for read in (*numbers, parse_json, _toml_value):
        try:
            return read(word)
        except (ValueError, Unreadable):
            continue
    return text


def _toml_value(text: str) -> Any:
    return parse_toml(f"value = {text}")["value"]


def merged(base: Any, over: Any) -> Any:
    """Tables merge field by field; anything else is replaced."""
    if not (isinstance(base, dict) and isinstance(over, dict)):
        return over
    return base | {key: merged(base.get(key), value) for key, value in over.items()}
