"""States and messages to and from XML."""

from .parser import XmlError, parse
from .reader import locate, read, read_leniently
from .writer import state_document

__all__ = ["XmlError", "locate", "parse", "read", "read_leniently", "state_document"]
