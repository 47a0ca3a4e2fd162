"""XPath 1.0 over a state's XML, with no namespaces, and without holding up the event loop."""

import asyncio
import functools
import re
import threading
import weakref
from collections import deque
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from lxml import etree

from ..core.model.faults import Fault, InvalidValue
from ..core.model.plain import plain, spell
from ..core.model.state import State
from ..core.service.contract import ServiceType, service_type
from ..core.service.service import Service
from .xml.spelling import VALUES
from .xpath_cost import estimate
from .xpath_tree import CHARACTERS_PER_UNIT, Budget, Exhausted, Tree, YieldingBudget

_MAX_LENGTH = 1000
# A step takes some tens of nanoseconds. Any query that passes over the state a few times fits.
_FREE_STEPS = 3_000_000
_STEPS_PER_NODE = 50
_STEPS_PER_UNIT = 200
_UNITS_PER_MATCH = 3
# What all queries together may do in one loop iteration: those that could go to the worker,
# and those that cannot wait for it.
_QUICK_UNITS, _URGENT_UNITS = 3_000, 15_000
# The loop still waits while the garbage collector visits the tree, and as matches are encoded.
_MOST_UNITS = 150_000
_LITERAL_OR_PREFIX = re.compile(r"""("[^"]*"|'[^']*')|(?<![\w.])[^\W\d][\w.-]*:(?=[^\W\d]|\*)""")


class Matches(list[Any]):
    """What an expression found. As a condition it follows XPath: `Count > 3` can be false."""

    def __init__(self, values: list[Any], holds: bool) -> None:
        super().__init__(values)
        self._holds = holds

    def __bool__(self) -> bool:
        return self._holds


class _Evaluator(threading.local):
    """Each thread has its own trees and expressions, since one is locked as it runs."""

    def __init__(self, trees: int) -> None:
        # Subscribers with conditions all ask about the newest state.
        self._recent: deque[Tree] = deque()
        self._trees = trees
        self._compiled = functools.lru_cache(maxsize=256)(_compile)

    def tree(self, kind: ServiceType, state: State, budget: Budget, with_values: bool) -> Tree:
        for tree in self._recent:
            if tree.state is state and tree.kind is kind and tree.with_values == with_values:
                return tree
        self._recent.appendleft(tree := Tree(kind, state, budget, with_values))
        if len(self._recent) > self._trees:
            self._recent.pop().dismantle()
        return tree

    def run(self, expression: str, tree: Tree, budget: Budget | None = None) -> Any:
        try:
            query = self._compiled(expression)
            steps = estimate(query.path, tree.sizes)
            if steps > _FREE_STEPS + _STEPS_PER_NODE * tree.sizes.nodes:
                raise InvalidValue(
                    f"the XPath {expression!r} is too costly for this state. Name the elements, "
                    "and inside [...] look only at the node being tested and what is under it"
                )
            if budget is not None:
                budget.spend(steps // _STEPS_PER_UNIT)
            return query(tree.root)
        except (etree.XPathError, ValueError) as error:
            raise InvalidValue(f"the XPath {expression!r} is not valid: {error}") from None


def _compile(expression: str) -> etree.XPath:
    source = _LITERAL_OR_PREFIX.sub(r"\1", expression)
    # lxml cannot return the document node, and its one element has the same value.
    return etree.XPath("/*" if source.strip() == "/" else source, regexp=False, smart_strings=False)


def _matches(result: Any, tree: Tree, budget: Budget) -> Matches:
    """The JSON value of each node that matches, or the one value that the expression computes."""
    if isinstance(result, list):
        values = [_value(node, tree, budget) for node in result]
    elif isinstance(result, float):
        values = [int(result) if result.is_integer() else spell(result)]
    else:
        values = [result]
    return Matches(values, bool(result) and result == result)  # NaN is false


def _value(node: Any, tree: Tree, budget: Budget) -> Any:
    if isinstance(node, str):
        budget.spend(_UNITS_PER_MATCH + len(node) // CHARACTERS_PER_UNIT)
        return node
    budget.spend(_UNITS_PER_MATCH + tree.units[node] - 1)
    return plain(tree.values[node])


_on_loop, _in_worker = _Evaluator(trees=4), _Evaluator(trees=1)
_worker = ThreadPoolExecutor(1, "dssp xpath")
_budgets = weakref.WeakKeyDictionary[asyncio.AbstractEventLoop, tuple[Budget, Budget]]()


def _loop_budgets() -> tuple[Budget, Budget]:
    loop = asyncio.get_running_loop()
    if loop not in _budgets:
        _budgets[loop] = Budget(_QUICK_UNITS), Budget(_URGENT_UNITS)
        loop.call_soon(_budgets.pop, loop)
    return _budgets[loop]


class Selection:
    """An expression over the states of one type of service."""

    def __init__(self, kind: ServiceType, expression: str) -> None:
        """Raises if the expression is malformed, or too costly for any state."""
        if len(expression) > _MAX_LENGTH:
            raise InvalidValue(f"the XPath is too costly: it is over {_MAX_LENGTH} characters long")
        _on_loop.run(expression, Tree(service_type(Service), State(), Budget(1)))
        self._kind = kind
        self._expression = expression
        self._with_values = VALUES in expression

    def start(self, state: State) -> asyncio.Future[list[Any]]:
        """The matches: already there if that took little, and otherwise on their way."""
        loop = asyncio.get_running_loop()
        future: asyncio.Future[list[Any]] = loop.create_future()
        try:
            future.set_result(self._select_on_loop(state, _loop_budgets()[0]))
        except Fault as fault:
            future.set_exception(fault)
        except Exhausted:
            return loop.run_in_executor(_worker, self._select_in_worker, state)
        return future

    def __call__(self, state: State) -> list[Any]:
        """The matches, for a caller that cannot wait."""
        try:
            return self._select_on_loop(state, _loop_budgets()[1])
        except Exhausted:
            raise InvalidValue(
                f"the XPath {self._expression!r} is too costly to run at once on this state. "
                "Send it in a request of its own, or use a path"
            ) from None

    def _select_on_loop(self, state: State, budget: Budget) -> list[Any]:
        budget.spend(len(self._expression))  # for working out its cost
        tree = _on_loop.tree(self._kind, state, budget, self._with_values)
        return _matches(_on_loop.run(self._expression, tree, budget), tree, budget)

    def _select_in_worker(self, state: State) -> list[Any]:
        try:
            tree = _in_worker.tree(
                self._kind, state, YieldingBudget(_MOST_UNITS), self._with_values
            )
            result = _in_worker.run(self._expression, tree)
            return _matches(result, tree, YieldingBudget(_MOST_UNITS))
        except Exhausted:
            raise InvalidValue(
                f"the XPath {self._expression!r} is too costly: the state, or what matches, is "
                f"larger than about {_MOST_UNITS:,} elements. Use a path, with offset and limit"
            ) from None
