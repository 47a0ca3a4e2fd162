"""An upper bound on the work an XPath 1.0 expression takes, found without running it.

libxml2 cannot be interrupted, and predicates nested k deep can cost the size of the document to
the power k. So the expression is first walked with sizes in place of nodes. A predicate is costed
for all its context nodes together, which keeps `//Entry[Value > 3]` linear, as it really is.
"""

import re
from collections import Counter
from typing import NamedTuple, Self

from lxml import etree

_TOKEN = re.compile(
    r"""\s*("[^"]*"|'[^']*'|[0-9.]*[0-9]\.?(?:[eE][-+]?[0-9]+)?|//|::|\.\.|[!<>]="""
    r"|[^\W\d][\w.\-]*|\S)"
)
_STEP = re.compile(r"[\w*@.]")
_NODE_TESTS = {"node", "text", "comment", "processing-instruction"}
# From loosest to tightest. Operators that cost the same share a level.
_PRECEDENCE = (("or", "and"), ("=", "!="), ("<", "<=", ">", ">="), ("+", "-", "*", "div", "mod"))
_NEEDS_NO_TEXT = {"count", "not", "boolean", "true", "false", "position", "last"}
_SEARCHES = {"contains", "substring-before", "substring-after", "translate"}
_CHARACTERS_PER_STEP = 8
_NUMBER_LENGTH = 24
_MAX_NESTING = 20


class Sizes(NamedTuple):
    """The sizes of a document that decide what a query over it can cost."""

    nodes: int
    depth: int
    text: int
    widest: int
    named: Counter[str]
    """How many elements have each name."""
    siblings: Counter[str]
    """For each name that repeats, the most children of that name under one parent."""

    @classmethod
    def of(cls, root: etree._Element, text: int) -> Self:
        """`text` is how many characters it holds."""
        named: Counter[str] = Counter()
        siblings: Counter[str] = Counter()
        depth, widest, level = 2, 1, [root]
        while level:
            named.update([str(element.tag) for element in level])
            families = [parent[:] for parent in level if len(parent)]
            for children in families:
                widest = max(widest, len(children))
                # Names repeat only in a collection, and there all the children share one.
                if len(children) > 1 and children[0].tag == children[1].tag:
                    name = str(children[0].tag)
                    siblings[name] = max(siblings[name], len(children))
            depth, level = depth + 1, [child for children in families for child in children]
        return cls(2 * named.total() + 1, depth, text, widest, named, siblings)


class _Nodes(NamedTuple):
    """A node set, summed over every time its expression is evaluated."""

    runs: int
    total: int
    largest: int
    """The most nodes in one run."""
    repeats: int
    """The most runs in which any one node turns up."""


class _Text(NamedTuple):
    """A string, number or boolean, by its length in all runs and in the longest."""

    total: int
    longest: int


def estimate(expression: str, sizes: Sizes) -> int:
    """A bound on the node visits of a well-formed `expression`. ValueError if it has none."""
    walk = _Walk(expression, sizes)
    walk.expression(_Nodes(1, 1, 1, 1))
    if walk.peek():
        raise ValueError(f"unexpected {walk.peek()!r}")
    return walk.cost


class _Walk:
    """Recursive descent over the grammar of XPath 1.0 section 3, adding up costs."""

    def __init__(self, expression: str, sizes: Sizes) -> None:
        self.tokens: list[str] = _TOKEN.findall(expression)[::-1]
        self.sizes = sizes
        self.cost = 0
        self.nesting = 0
        if ":" in self.tokens:
            raise ValueError("leave the prefix out, as in //Count")
        if "$" in self.tokens:
            raise ValueError("there are no variables")

    def peek(self, ahead: int = 1) -> str:
        return self.tokens[-ahead] if len(self.tokens) >= ahead else ""

    def take(self, *wanted: str) -> str:
        return self.tokens.pop() if self.peek() in wanted else ""

    def next(self) -> str:
        if not self.tokens:
            raise ValueError("it ends too early")
        return self.tokens.pop()

    def expect(self, token: str) -> None:
        if (found := self.next()) != token:
            raise ValueError(f"expected {token!r}, not {found!r}")

    def expression(self, context: _Nodes) -> _Nodes | _Text:
        self.nesting += 1
        if self.nesting > _MAX_NESTING:
            raise ValueError(f"brackets nest more than {_MAX_NESTING} deep")
        value = self.binary(context, 0)
        self.nesting -= 1
        return value

    def binary(self, context: _Nodes, level: int) -> _Nodes | _Text:
        if level == len(_PRECEDENCE):
            return self.union(context)
        left = self.binary(context, level + 1)
        while self.take(*_PRECEDENCE[level]):
            right = self.binary(context, level + 1)
            if level > 0:
                self.compare(left, right)
            left = self.scalar(context)
        return left

    def compare(self, left: _Nodes | _Text, right: _Nodes | _Text) -> None:
        # Each node of one side meets each of the other.
        for one, other in ((left, right), (right, left)):
            meetings = other.largest if isinstance(other, _Nodes) else 1
            size = one.total if isinstance(one, _Nodes) else 0
            self.cost += (size + self.text(one).total // _CHARACTERS_PER_STEP) * meetings

    def union(self, context: _Nodes) -> _Nodes | _Text:
        negated = False
        while self.take("-"):
            negated = True
        left = self.path(context)
        while self.take("|"):
            one, other = self.nodes(left), self.nodes(self.path(context))
            left = _Nodes(
                context.runs,
                one.total + other.total,
                one.largest + other.largest,
                one.repeats + other.repeats,
            )
            self.merge(left)
        return self.text(left) if negated else left

    def path(self, context: _Nodes) -> _Nodes | _Text:
        self.cost += context.runs
        if self.peek() in ("/", "//"):
            nodes = _Nodes(context.runs, context.runs, 1, context.runs)
            if not _STEP.match(self.peek(2)):
                self.next()
                return nodes
        elif (value := self.primary(context)) is None:
            nodes = self.step(context)
        elif self.peek() in ("[", "/", "//"):
            nodes = self.predicates(self.nodes(value))
        else:
            return value
        while separator := self.take("/", "//"):
            if separator == "//":
                nodes = self.along(nodes, "descendant-or-self", None)
            nodes = self.step(nodes)
        return nodes

    def primary(self, context: _Nodes) -> _Nodes | _Text | None:
        token = self.peek()
        if self.take("("):
            value = self.expression(context)
            self.expect(")")
            return value
        if token[:1] in ("'", '"') or token.lstrip(".")[:1].isdigit():
            self.next()
            return _Text(len(token) * context.runs, len(token))
        if self.peek(2) == "(" and token not in _NODE_TESTS:
            return self.call(context)
        return None

    def call(self, context: _Nodes) -> _Text:
        name = self.next()
        self.expect("(")
        if name == "id":
            raise ValueError("a state has no IDs for id() to find")
        arguments = []
        while not self.take(")"):
            arguments.append(self.expression(context))
            self.take(",")
        if name in _NEEDS_NO_TEXT:
            return self.scalar(context)
        if name in ("name", "local-name", "namespace-uri"):
            longest = max(map(len, self.sizes.named))
            return _Text(longest * context.runs, longest)
        texts = [self.text(argument) for argument in arguments or [context]]
        total = sum(text.total for text in texts)
        passes = len(texts)
        if name in _SEARCHES:
            passes *= 1 + sum(text.longest for text in texts[1:])
        self.cost += total * passes // _CHARACTERS_PER_STEP
        return _Text(total, sum(text.longest for text in texts) + _NUMBER_LENGTH)

    def step(self, nodes: _Nodes) -> _Nodes:
        if self.take("."):
            return self.predicates(nodes)
        if self.take(".."):
            return self.predicates(self.along(nodes, "parent", None))
        axis = "attribute" if self.take("@") else "child"
        if self.peek(2) == "::":
            axis = self.next()
            self.next()
        name = self.next()
        if self.take("("):
            while self.next() != ")":
                pass
            name = "*"
        return self.along(nodes, axis, None if name == "*" else name)

    def along(self, start: _Nodes, axis: str, name: str | None) -> _Nodes:
        sizes = self.sizes
        reach, overlap = self.axis(axis)
        repeats = min(start.total, start.repeats * overlap)
        visited = min(start.total * reach, repeats * sizes.nodes)
        self.cost += start.total + visited
        candidates = sizes.nodes if name is None else sizes.named[name]
        if name is not None and axis == "child":
            reach = sizes.siblings[name] or 1
        largest = min(start.largest * reach, candidates)
        found = _Nodes(start.runs, min(visited, repeats * candidates), largest, repeats)
        found = self.predicates(found)
        if overlap > 1 and start.largest > 1:
            self.merge(found)
        return _Nodes(
            start.runs, min(found.total, start.runs * largest), largest, min(repeats, start.runs)
        )

    def axis(self, axis: str) -> tuple[int, int]:
        """How many nodes one node can reach, and from how many one node can be reached."""
        nodes, depth, widest = self.sizes.nodes, self.sizes.depth, self.sizes.widest
        match axis.removesuffix("-or-self"):
            case "self" | "attribute":
                return 1, 1
            case "child":
                return widest, 1
            case "parent":
                return 1, widest + 1
            case "descendant":
                return nodes, depth
            case "ancestor":
                return depth, nodes
            case "following-sibling" | "preceding-sibling":
                return widest, widest + 1
            case "following" | "preceding":
                return nodes, nodes
        raise ValueError(f"the axis {axis} is not offered")

    def predicates(self, nodes: _Nodes) -> _Nodes:
        while self.take("["):
            self.expression(_Nodes(nodes.total, nodes.total, 1, nodes.repeats))
            self.expect("]")
        return nodes

    def merge(self, nodes: _Nodes) -> None:
        # libxml2 removes duplicates by comparing each node with every node it already has.
        self.cost += nodes.total * nodes.largest // _CHARACTERS_PER_STEP

    def text(self, value: _Nodes | _Text) -> _Text:
        if isinstance(value, _Text):
            return value
        # A node's text is that of all below it, so each node is read once for each ancestor.
        readings = min(value.total, value.repeats * self.sizes.depth)
        self.cost += readings * (self.sizes.nodes + self.sizes.text // _CHARACTERS_PER_STEP)
        return _Text(readings * self.sizes.text, self.sizes.text)

    def scalar(self, context: _Nodes) -> _Text:
        self.cost += context.runs
        return _Text(_NUMBER_LENGTH * context.runs, _NUMBER_LENGTH)

    def nodes(self, value: _Nodes | _Text) -> _Nodes:
        if isinstance(value, _Text):
            raise ValueError("a path must start from nodes, not from a value")
        return value
