"""Work in an executor, on the virtual clock."""

import asyncio
import threading
import time

import numpy as np
import pytest

from dssp.core.node.virtual_clock import VirtualClock


async def test_time_stands_still_while_an_executor_works():
    clock, seen = VirtualClock(), []

    async def work():
        async for _ in clock.every(1):
            await clock.run_in_executor(None, time.sleep, 0.002)
            seen.append(clock.now())

    task = asyncio.create_task(work())
    await clock.advance(3)
    task.cancel()
    assert seen == [1, 2, 3]


async def test_results_come_in_the_order_of_asking():
    clock, second_done, order = VirtualClock(), threading.Event(), []

    async def ask(name, function):
        await clock.run_in_executor(None, function)
        order.append(name)

    await asyncio.gather(ask("first", second_done.wait), ask("second", second_done.set))
    assert order == ["first", "second"]


async def test_work_that_fails_or_is_given_up_does_not_hold_the_clock():
    clock, release = VirtualClock(), threading.Event()
    with pytest.raises(ZeroDivisionError):
        await clock.run_in_executor(None, divmod, 1, 0)
    task = asyncio.create_task(clock.run_in_executor(None, release.wait))
    await asyncio.sleep(0)
    task.cancel()
    await clock.advance(1)
    release.set()
    assert clock.now() == 1


async def test_a_short_numpy_float_does_not_round_the_clock():
    clock, ticks = VirtualClock(), []

    async def work():
        await clock.sleep(np.float32(0.25))
        async for _ in clock.every(np.float32(0.5)):
            ticks.append(clock.time() - 1_700_000_000)

    task = asyncio.create_task(work())
    await clock.advance(np.float32(1.5))
    task.cancel()
    assert ticks == [0.75, 1.25]
    assert type(clock.now()) is float
