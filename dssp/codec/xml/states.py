"""The XML element of a service's state."""

import dataclasses
import functools
from typing import Any
from urllib.parse import quote

from ...core.model.scalars import Shape
from ...core.service.contract import ServiceType
from .writer import Writer, element_writer


def as_namespace(identifier: str) -> str:
    """A contract's identifier may be any text, but a namespace must be a URI."""
    return quote(identifier, safe="%/:?#@!$&'()*+,;=")


@dataclasses.dataclass(frozen=True)
class Root:
    """An element that stands alone: a document, or the body of a message."""

    shape: Shape
    name: str
    namespace: str
    contract: str  # the namespace of the fields that have none of their own

    @functools.cached_property
    def write(self) -> Writer:
        return element_writer(self.shape, self.name, self.namespace, self.contract)


@functools.cache
def state_root(kind: ServiceType) -> Root:
    return Root(kind.state, kind.element, as_namespace(kind.namespace), as_namespace(kind.contract))


def state_document(kind: ServiceType, state: Any) -> bytes:
    return f'<?xml version="1.0" encoding="utf-8"?>\n{state_root(kind).write(state)}\n'.encode()
