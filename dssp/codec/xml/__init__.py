"""States and messages as XML: `parser` makes a tree, `reader` reads it, and `writer` goes back."""

from .parser import XmlError, parse
from .reader import locate, read, read_leniently
from .writer import state_document

__all__ = ["XmlError", "locate", "parse", "read", "read_leniently", "state_document"]
