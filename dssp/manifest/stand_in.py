"""A stand-in: a placeholder for a service that nobody has ported yet."""

import functools
import json
import keyword
import re
import types
from typing import TYPE_CHECKING, Annotated, Any

from dssp.core.model.state import Field, State
from dssp.core.service.service import Service
from dssp.manifest.spelling import snake_case

if TYPE_CHECKING:
    from lxml.etree import _Element

_NUMBER = re.compile(r"-?(0|[1-9][0-9]{0,14})(\.[0-9]+)?([eE][-+]?[0-9]{1,2})?")
_FIELD_NAME = re.compile(r"[A-Za-z][A-Za-z0-9_]*")


def stand_in_for(
    contract: str, saved: "dict[str, Any] | _Element"
) -> tuple[type[Service[Any]], dict[str, Any]]:
    """A class whose state has the shape of what was saved, and that state.

    With a type of its own, the state is served as XML much as the file has it.
    """
    if isinstance(saved, dict):
        element, namespace = "StandInState", None
    else:
        element = _local(saved)
        namespace = str(saved.tag)[1:].rpartition("}")[0] or None
        saved = _fields_of(saved)
    outline, state = _outline(saved)
    return _class_for(contract, element, namespace, json.dumps(outline)), state


class _Listed(list[Any]):
    """The items of an XML list, with the name of their element."""

    def __init__(self, element: "_Element") -> None:
        super().__init__(map(_value_of, element))
        self.item = _local(element[0])


def _local(element: "_Element") -> str:
    return str(element.tag).rpartition("}")[2]


def _fields_of(element: "_Element") -> dict[str, Any]:
    groups: dict[str, list[Any]] = {}
    for name, text in element.items():
        if not name.startswith("{"):
            groups[name] = [_scalar(text)]
    for child in element:
        groups.setdefault(_local(child), []).append(_value_of(child))
    return {name: values if len(values) > 1 else values[0] for name, values in groups.items()}


def _value_of(element: "_Element") -> Any:
    text = (element.text or "").strip()
    if not len(element) and (text or not _fields_of(element)):
        return _scalar(text)
    if len(element) > 1 and len({child.tag for child in element}) == 1:
        return _Listed(element)
    return _fields_of(element)


def _scalar(text: str) -> Any:
    if _NUMBER.fullmatch(text):
        return json.loads(text)
    return {"true": True, "false": False}.get(text.lower(), text)


def _outline(value: Any) -> tuple[Any, Any]:
    """A value's type, as JSON so that equal types share a class, and the value in our spelling."""
    if isinstance(value, dict):
        members = []
        fields: dict[str, Any] = {}
        for written, part in value.items():
            name = _field_name(written, fields)
            outline, fields[name] = _outline(part)
            members.append([name, written if written[:1].isupper() else None, outline])
        return {"members": members}, fields
    if isinstance(value, list):
        pairs = [_outline(item) for item in value]
        alike = bool(pairs) and all(outline == pairs[0][0] for outline, _ in pairs)
        each = pairs[0][0] if alike else "Any"
        return {"each": each, "item": getattr(value, "item", None)}, [item for _, item in pairs]
    return type(value).__name__, value


def _field_name(written: str, taken: dict[str, Any]) -> str:
    name = re.sub(r"[^A-Za-z0-9_]", "_", written if written.islower() else snake_case(written))
    if not _FIELD_NAME.fullmatch(name):
        name = f"field_{name}"
    while name in taken or keyword.iskeyword(name):
        name += "_"
    return name


@functools.cache  # so that --watch sees an unchanged stand-in as unchanged
def _class_for(
    contract: str, element: str, namespace: str | None, outline: str
) -> type[Service[Any]]:
    body = {
        "__doc__": "A stand-in: it answers LOOKUP, serves its state file and does nothing else.",
        "__annotations__": {"state": _annotation(json.loads(outline), element, namespace)},
        "__module__": __name__,
        "contract": contract,
        "_stand_in": True,
    }
    return type("StandIn", (Service,), body)


def _annotation(outline: Any, name: str, namespace: str | None = None) -> Any:
    if isinstance(outline, str):
        return {"bool": bool, "int": int, "float": float, "str": str}.get(outline, Any)
    if "each" in outline:
        each = _annotation(outline["each"], outline["item"] or f"{name}Item")
        return Annotated[types.GenericAlias(list, each), Field(item=outline["item"])]
    annotations = {
        field: Annotated[_annotation(part, _xml_name(xml) or field), Field(xml=_xml_name(xml))]
        for field, xml, part in outline["members"]
    }
    body = {"__annotations__": annotations, "__module__": __name__}
    return types.new_class(name, (State,), {"namespace": namespace}, lambda ns: ns.update(body))


def _xml_name(written: str | None) -> str | None:
    return written if written and _FIELD_NAME.fullmatch(written) else None
