"""Starting or stopping services in the order of their dependencies."""

import asyncio
from collections.abc import Awaitable, Callable, Hashable, Iterator, Mapping, Sequence
from typing import TypeVar

T = TypeVar("T", bound=Hashable)


def _finish_order(roots: Sequence[T], edges: Mapping[T, Sequence[T]], seen: set[T]) -> Iterator[T]:
    for root in roots:
        if root in seen:
            continue
        seen.add(root)
        stack = [(root, iter(edges[root]))]
        while stack:
            following = next((item for item in stack[-1][1] if item not in seen), None)
            if following is None:
                yield stack.pop()[0]
            else:
                seen.add(following)
                stack.append((following, iter(edges[following])))


def reverse(edges: Mapping[T, Sequence[T]]) -> dict[T, list[T]]:
    reversed_edges: dict[T, list[T]] = {item: [] for item in edges}
    for item, targets in edges.items():
        for target in targets:
            reversed_edges[target].append(item)
    return reversed_edges


def _cycles(needs: Mapping[T, Sequence[T]]) -> list[list[T]]:
    """The groups that all need each other, with what they need before them (Kosaraju)."""
    order = list(_finish_order(list(needs), reverse(needs), set()))
    seen: set[T] = set()
    return [
        group for item in reversed(order) if (group := list(_finish_order([item], needs, seen)))
    ]


async def in_order(needs: Mapping[T, Sequence[T]], action: Callable[[T], Awaitable[None]]) -> None:
    """Act on each item once all that it needs is done, and on the rest concurrently.

    Items that need each other go together. The first failure cancels the rest and is raised.
    """
    cycles = _cycles(needs)
    cycle_of = {item: index for index, cycle in enumerate(cycles) for item in cycle}
    waits = [{cycle_of[n] for item in c for n in needs[item]} - {i} for i, c in enumerate(cycles)]
    followers = reverse(dict(enumerate(map(list, waits))))
    unfinished = [len(cycle) for cycle in cycles]
    group = asyncio.TaskGroup()  # with anyio's, each start costs a fifth more

    async def act(item: T) -> None:
        await action(item)
        index = cycle_of[item]
        unfinished[index] -= 1
        for follower in () if unfinished[index] else followers[index]:
            waits[follower].discard(index)
            if not waits[follower]:
                begin(follower)

    def begin(index: int) -> None:
        for item in cycles[index]:
            group.create_task(act(item))

    async def act_on_all() -> None:
        async with group:
            for index in reversed(range(len(cycles))):
                if not waits[index]:
                    begin(index)

    try:
        # Before Python 3.13, a group that fails leaves its task marked as being cancelled.
        await asyncio.create_task(act_on_all())
    except ExceptionGroup as failures:
        raise failures.exceptions[0] from failures.exceptions[0].__cause__
