"""XML Schema for shapes: one schema for each namespace, importing one another."""

import itertools
import math

from lxml import etree

from ..core.model.arrays import Array
from ..core.model.messages import Message
from ..core.model.scalars import Choice, Float, Integer, Shape
from ..core.model.shapes import Entries, Fixed, Items, Json, Member, Nullable, Record, required
from .xml.parser import Element
from .xml.spelling import (
    ENTRY,
    KEY,
    SHAPE,
    VALUE,
    VALUES,
    XSD_TYPES,
    choice,
    item_name,
    may_be_empty,
    part_names,
)
from .xml.writer import Root

XS = "http://www.w3.org/2001/XMLSchema"
_MANY = {"minOccurs": "0", "maxOccurs": "unbounded"}
_CELL_TYPES = {
    "bool": "boolean",
    "int8": "byte",
    "int16": "short",
    "int32": "int",
    "int64": "long",
    "uint8": "unsignedByte",
    "uint16": "unsignedShort",
    "uint32": "unsignedInt",
    "uint64": "unsignedLong",
    "float16": "float",
    "float32": "float",
    "float64": "double",
}


def _add(parent: Element, tag: str, /, **attributes: str) -> Element:
    return etree.SubElement(parent, f"{{{XS}}}{tag}", attributes)


class Schemas:
    """Collects global elements, and every type that they lead to."""

    def __init__(self) -> None:
        self.prefixes: dict[str, str] = {}
        self._declarations: dict[str, Element] = {}
        self._elements: set[str] = set()
        self._types: dict[tuple[Record, str], str] = {}
        self._type_names: set[str] = set()

    def declare(self, root: Root) -> str:
        """Add a global element, and return its prefixed name."""
        prefixed = self._prefixed(root.namespace, root.name)
        if prefixed not in self._elements:
            self._elements.add(prefixed)
            self._element(self._declarations[root.namespace], root.shape, root.name, root.contract)
        return prefixed

    def declare_list(self, namespace: str, name: str, item: str) -> None:
        """Add a global element whose items each hold any elements."""
        self._prefixed(namespace, name)
        items = _sequence(_add(self._declarations[namespace], "element", name=name))
        parts = _sequence(_add(items, "element", name=item, maxOccurs="unbounded"))
        _add(parts, "any", processContents="lax", maxOccurs="unbounded")

    def documents(self) -> list[Element]:
        """The finished schemas. Each declares its prefixes, so it can also stand alone."""
        prefixes = {"xs": XS} | {prefix: namespace for namespace, prefix in self.prefixes.items()}
        schemas: list[Element] = []
        for namespace, declarations in self._declarations.items():
            attributes = {"targetNamespace": namespace, "elementFormDefault": "qualified"}
            schema = etree.Element(f"{{{XS}}}schema", attributes, nsmap=prefixes)
            references = declarations.xpath(".//@type | .//@base")
            used = {prefixes[reference.partition(":")[0]] for reference in references}
            for other in sorted(used - {namespace, XS}):
                _add(schema, "import", namespace=other)
            schema.extend(declarations)
            schemas.append(schema)
        return schemas

    def _prefixed(self, namespace: str, name: str) -> str:
        if namespace not in self.prefixes:
            self.prefixes[namespace] = f"n{len(self.prefixes)}"
            self._declarations[namespace] = etree.Element("declarations")
        return f"{self.prefixes[namespace]}:{name}"

    def _element(self, parent: Element, shape: Shape, name: str, contract: str) -> Element:
        element = _add(parent, "element", name=name)
        if isinstance(shape, Nullable):
            element.set("nillable", "true")
        shape = required(shape)
        if isinstance(shape, Record):
            element.set("type", self._record(shape, contract))
        elif isinstance(shape, Items):
            item = self._element(_sequence(element), shape.item, item_name(shape), contract)
            item.attrib.update(_MANY)
        elif isinstance(shape, Entries):
            entry = _sequence(_add(_sequence(element), "element", name=ENTRY, **_MANY))
            _add(entry, "element", name=KEY, type="xs:string")
            self._element(entry, shape.item, VALUE, contract)
        elif isinstance(shape, Fixed):
            parts = _sequence(element)
            for part, part_name in zip(shape.items, part_names(shape), strict=True):
                declared = self._element(parts, part, part_name, contract)
                if may_be_empty(part):
                    declared.set("minOccurs", "0")
        elif isinstance(shape, Array):
            _array(_sequence(element), shape)
        else:
            _simple_type(element, shape)
        return element

    def _record(self, record: Record, contract: str) -> str:
        """A schema declares only elements of its own namespace. So a struct whose fields are in
        several becomes a chain of types, each extending the last with one run of fields."""
        if (record, contract) in self._types:
            return self._types[record, contract]
        grouped = itertools.groupby(record.members.values(), lambda m: m.namespace or contract)
        runs = [(namespace, list(members)) for namespace, members in grouped]
        runs = runs or [(record.namespace or contract, [])]
        names = [self._new_type(namespace, record.element) for namespace, _ in runs[::-1]][::-1]
        self._types[record, contract] = names[-1]  # before its members, which may refer to it
        for (namespace, members), name, base in zip(runs, names, [None, *names], strict=False):
            parent = _add(self._declarations[namespace], "complexType", name=name.partition(":")[2])
            if base:
                parent = _add(_add(parent, "complexContent"), "extension", base=base)
            sequence = _add(parent, "sequence")
            for member in members:
                self._member(sequence, record, member, contract)
        return names[-1]

    def _new_type(self, namespace: str, name: str) -> str:
        stem = self._prefixed(namespace, name)
        candidates = itertools.chain([stem], (f"{stem}{n}" for n in itertools.count(2)))
        unique = next(candidate for candidate in candidates if candidate not in self._type_names)
        self._type_names.add(unique)
        return unique

    def _member(self, sequence: Element, record: Record, member: Member, contract: str) -> None:
        element = self._element(sequence, member.shape, member.xml, contract)
        # UPDATE carries the state's element with only some of its fields, so none is required.
        if member.make_default is not None or not issubclass(record.cls, Message):
            element.set("minOccurs", "0")
        field = member.field
        notes = [field.doc, field.unit and f"In {field.unit}"]
        if isinstance(member.shape, Json):
            notes.append("JSON text")
        if isinstance(array := required(member.shape), Array):
            notes.append(array.description.capitalize())
        if text := ". ".join(filter(None, notes)):
            annotation = _add(element, "annotation")
            _add(annotation, "documentation").text = text
            element.insert(0, annotation)


def _sequence(element: Element) -> Element:
    return _add(_add(element, "complexType"), "sequence")


def _array(parts: Element, shape: Array) -> None:
    def listed(name: str) -> Element:
        return _add(_add(_add(parts, "element", name=name, minOccurs="0"), "simpleType"), "list")

    listed(SHAPE).set("itemType", "xs:unsignedInt")
    cell = _add(listed(VALUES), "simpleType")
    restriction = _add(cell, "restriction", base=f"xs:{_CELL_TYPES[shape.dtype]}")
    for facet, value in _facets(shape.cell):
        _add(restriction, facet, value=value)


def _simple_type(element: Element, shape: Shape) -> None:
    base = f"xs:{XSD_TYPES[type(shape)]}"
    if facets := _facets(shape):
        restriction = _add(_add(element, "simpleType"), "restriction", base=base)
        for facet, value in facets:
            _add(restriction, facet, value=value)
    else:
        element.set("type", base)


def _facets(shape: Shape) -> list[tuple[str, str]]:
    if isinstance(shape, Choice):
        return [("enumeration", choice(value)) for value in shape.choices]
    if isinstance(shape, Integer):
        bounds = (("minInclusive", shape.low, math.ceil), ("maxInclusive", shape.high, math.floor))
        return [(facet, str(whole(limit))) for facet, limit, whole in bounds if abs(limit) < 2**63]
    if isinstance(shape, Float) and not shape.field.live:  # a reading may be NaN, outside any range
        field = shape.field
        low = ("minInclusive", shape.low) if field.gt is None else ("minExclusive", field.gt)
        limits = (low, ("maxInclusive", shape.high))
        return [(facet, repr(at)) for facet, at in limits if math.isfinite(at)]
    return []
