"""A seeded run of commands, stops and failures in any order, checked at the devices."""

import asyncio
import collections
import contextlib
import random
from unittest import mock

import dssp
from dssp.contracts import SetDrivePower, SetMotorPower
from dssp.transport.remote_clock import RemoteClock
from dssp.transport.stamps import clock_of
from tests.stopping.rig import PATIENCE, Rig
from tests.support.fleet import eventually

WINCHES = ["near", "left", "port", "right"]  # "port" is an alias
HANDLERS = ["relay", "task"]  # the routes on which a command is given later, so after any halt
STEPS = {
    "command": 10,
    "repeat": 6,
    "lease": 3,
    "job": 8,
    "cancel": 3,
    "cancel_fresh_job": 2,
    "leave": 2,
    "halt": 4,
    "engage": 1,
    "brief_stop": 3,
    "overtake": 4,
    "release": 3,
    "press": 1,
    "fail_trigger": 0.5,
    "cut": 3,
    "mend": 3,
    "lose_connections": 0.3,
    "restart": 0.4,
    "restart_engaged": 0.2,
    "wait": 12,
    "recover": 3,
}


async def run(folder, seed, node_count, steps):
    """Gives how many outputs each kind of intent caused. Even seeds estimate every far clock."""
    clock_of.cache_clear()
    estimating = mock.patch.object(RemoteClock, "identify", lambda *_: None)
    with contextlib.nullcontext() if seed % 2 else estimating:
        async with Rig(folder, node_count) as rig:
            await Scenario(rig, seed).play(steps)
    clock_of.cache_clear()
    return rig.model.moved


class Scenario:
    def __init__(self, rig, seed):
        self.rig, self.model, self.random = rig, rig.model, random.Random(seed)
        self.seed = seed
        self.tasks = set()
        self.blocks = []  # the events that end the `repeat` and `lease` blocks
        self.jobs = []  # each a ticket and an intent
        self.cut_at = {}  # by link
        self.unheard = []  # the stops and cancels that a cut link holds up: how to await each
        self.history = collections.deque(maxlen=40)

    async def play(self, steps):
        self.model.held = set(self.rig.names)
        try:
            for name in self.random.choices(list(STEPS), list(STEPS.values()), k=steps):
                await self.step(name)
            await self.step("recover")
        except AssertionError as error:
            error.add_note(f"seed {self.seed}, after: {', '.join(self.history)}")
            raise
        finally:
            for link in self.rig.links.values():
                link.mend()
            for task in self.tasks:
                task.cancel()
            await asyncio.gather(*self.tasks, return_exceptions=True)

    async def step(self, name):
        self.history.append(name)
        await getattr(self, name)()
        self.model.check()
        for _ in range(self.random.choice([0, 1, 3])):  # so that the next may race with this one
            await asyncio.sleep(0)
        if self.random.random() < 0.7:
            await self.settle()

    async def settle(self):
        """Give what is on the open links the time of a round trip."""
        way = "main" if "client" in self.cut_at else "json"
        with contextlib.suppress(dssp.Fault):
            await self.rig.partner("near" if "fleet" in self.cut_at else "left", way).lookup()
        await self.rig.clock.advance(0)
        self.model.check()

    def start(self, work):
        async def ignoring_refusals():
            with contextlib.suppress(dssp.Fault):
                await work

        task = asyncio.create_task(ignoring_refusals())
        self.tasks.add(task)
        task.add_done_callback(self.ended)
        return task

    def ended(self, task):
        self.tasks.discard(task)
        if not task.cancelled() and task.exception():
            self.model.violations.append(repr(task.exception()))

    def way(self):
        return self.random.choice([*self.rig.names, "json", "json", "soap"])

    # Intents. Each begins inside its task, just before its first request.

    def request(self, route, move):
        """A function from a power to a service, a message and a body."""
        winch, seconds = self.random.choice(WINCHES), self.random.choice([0.3, 1000])
        group = self.random.choice(["wheels", "mixed"])

        def make(power):
            message = "Travel" if move else "SetMotorPower"
            body = {"power": power, "seconds": seconds} if move else {"target_power": power}
            inner = {"message": message, "body": body}
            return {
                "direct": (winch, message, body),
                "group": (group, "FanOut", inner),
                "relay": ("relay", "Pass", {"service": winch, **inner}),
                "task": ("relay", "Pass", {"service": winch, "in_background": True, **inner}),
                "batch": (
                    "batch",
                    "Apply",
                    {"allow_partial": True, "requests": [{"service": winch, **inner}]},
                ),
            }[route]

        return make

    async def command(self):
        route, move = self.random.choice(["direct", "group", "batch", *HANDLERS]), self.coin()
        way, make = self.way(), self.request(route, move)

        async def send():
            what = f"a command ({route})"
            intent = self.model.begin(what, lapses=not move, heeds_halts=route not in HANDLERS)
            service, message, body = make(intent.power)
            await self.rig.partner(service, way).call(message, body)

        self.start(send())

    async def repeat(self, leased=False):
        service, way = self.random.choice([*WINCHES, "drive"]), self.way()
        priority, leave = self.random.randrange(3), asyncio.Event()

        async def keep():
            intent = self.model.begin("a leased repeat" if leased else "a repeat", lapses=True)
            command = SetMotorPower(target_power=intent.power)
            if service == "drive":
                command = SetDrivePower(left_wheel_power=intent.power, right_wheel_power=0)
            async with contextlib.AsyncExitStack() as stack:
                partner = self.rig.partner(service, way)
                if leased:  # its commands are not yet given, so a halt does not end them
                    intent.heeds_halts = False
                    partner = await stack.enter_async_context(partner.lease(priority))
                    intent.heeds_halts = True
                await stack.enter_async_context(partner.repeat(command))
                await leave.wait()

        self.blocks.append(leave)
        self.start(keep())

    async def lease(self):
        await self.repeat(leased=True)

    async def leave(self):
        if self.blocks:
            self.blocks.pop(self.random.randrange(len(self.blocks))).set()

    async def job(self):
        route = self.random.choice(["direct", "direct", "group", "relay", "batch"])
        move = route != "direct" or self.coin()
        way, make = self.way(), self.request(route, move)

        async def enqueue():
            what = f"a job ({route})"
            intent = self.model.begin(what, lapses=not move)
            job = dict(zip(("service", "message", "body"), make(intent.power), strict=True))
            job |= {"repeat_for": 0 if move else 60, "timeout": 10_000}
            node = self.rig.nodes["main"]
            ticket = await self.rig.partner("jobs", way).call("Enqueue", job)
            if node is self.rig.nodes["main"]:
                self.jobs.append((ticket, intent))

        self.start(enqueue())

    def coin(self):
        return self.random.random() < 0.5

    # Stops.

    async def cancel(self):
        if not self.jobs:
            return
        powers = {power for power, _ in self.model.outputs.values()}
        moving = [job for job in self.jobs if job[1].power in powers]
        ticket, intent = job = self.random.choice(moving + self.jobs[-2:])
        self.jobs.remove(job)
        canceling = self.start(self.rig.partner("jobs").call("Cancel", ticket))

        async def has_arrived():
            await canceling
            await eventually(lambda: all(p != intent.power for p, _ in self.model.outputs.values()))
            await self.settle()
            self.model.end([intent], "Cancel")

        await self.across_the_fleet(has_arrived)

    async def cancel_fresh_job(self):
        await self.job()
        await self.pass_time(2)
        await self.cancel()

    async def across_the_fleet(self, arrival):
        if "fleet" in self.cut_at:
            self.unheard.append(arrival)
        else:
            await arrival()

    async def halt(self):
        device = self.random.choice(list(self.model.places))
        older = [intent for intent in self.model.so_far() if intent.heeds_halts]
        self.model.end(older, "Halt", [device])  # it acts as it arrives, ahead of any queue
        await self.rig.partner(device, self.model.places[device]).call("Halt")

    async def stop_from(self, node, cause, *, lasting=True):
        """`cause` stops `node` at once, and the other when the news gets there."""
        older = self.model.so_far()
        watches = {
            other: self.rig.partner("estop", other).watch(messages=["Engage"])
            for other in self.rig.names
            if other != node
        }
        self.model.end(older, "the stop", self.model.devices_on(node))
        await cause()
        if lasting:
            self.model.engaged.add(node)
        for other, events in watches.items():

            async def has_arrived(other=other, events=events):
                async with asyncio.timeout(60):
                    await anext(events), await anext(events)  # the state, and then an Engage
                self.model.end(older, "the stop", self.model.devices_on(other))

            await self.across_the_fleet(has_arrived)

    async def engage(self):
        node = self.random.choice(self.rig.names)
        await self.stop_from(node, lambda: self.rig.partner("estop", node).call("Engage"))

    async def brief_stop(self):
        node = self.random.choice(self.rig.names)

        async def engage_and_release():
            await self.rig.partner("estop", node).call("Engage")
            await self.release(node)

        await self.stop_from(node, engage_and_release, lasting=False)

    async def overtake(self):
        """A stop comes while new intents wait in a queue, in a handler or on the wire."""
        for device, node in self.model.places.items():
            self.start(self.rig.partner(device, node).call("Dawdle"))
        for begin in self.random.choices([self.command, self.command, self.job], k=4):
            await begin()
        for _ in range(self.random.choice([1, 5])):
            await asyncio.sleep(0)
        await self.random.choice([self.halt, self.brief_stop])()
        await self.pass_time(2)

    async def release(self, node=None):
        engaged, self.model.engaged = self.model.engaged, set()
        try:
            await self.rig.partner("estop", node or self.random.choice(self.rig.names)).call(
                "Release"
            )
        except dssp.Refused:
            self.model.engaged = engaged

    def button(self):
        return self.rig.nodes["main"].hosts["button"].service

    async def press(self, act=None):
        if self.model.pressed or self.button().state.health != "ok":
            return

        async def press():
            self.model.pressed = act is None
            (act or self.button().read)()
            self.model.held.add("main")

        await self.stop_from("main", press)

    async def fail_trigger(self):
        await self.press(lambda: self.button().mark_failed("unplugged"))

    # Failures, and time.

    async def cut(self):
        name = self.random.choice(list(self.rig.links))
        self.cut_at.setdefault(name, self.rig.clock.now())
        self.rig.links[name].cut()

    async def mend(self):
        for link in self.rig.links.values():
            link.mend()
        self.cut_at.clear()
        if "base" in self.rig.names:
            await eventually(self.nodes_have_met)
        while self.unheard:
            await self.unheard.pop(0)()

    async def nodes_have_met(self):
        with contextlib.suppress(dssp.Fault):
            await self.rig.partner("left", "main").call("Get", timeout=1)
            await self.rig.partner("near", "base").call("Get", timeout=1)
            return True

    async def lose_connections(self):
        await self.rig.links[self.random.choice(list(self.rig.links))].reset()
        await self.mend()

    async def restart(self):
        await self.mend()
        node, older = self.random.choice(self.rig.names), self.model.so_far()
        await self.rig.stop(node)
        self.model.end(older, "the restart", self.model.devices_on(node))
        if node == "main" or self.model.pressed:
            self.model.held.add(node)
        if node == "main":
            self.jobs.clear()
        await self.rig.start(node)
        await self.mend()
        if "base" in self.rig.names:  # what each has heard of the other's stops is now settled
            await self.settle()

    async def restart_engaged(self):
        await self.engage()
        await self.restart()
        await self.pass_time(3)  # for the trigger to report, so that only the stop holds
        for _ in range(3):
            await self.command()
        await self.settle()

    async def pass_time(self, tenths):
        for _ in range(tenths):
            await self.rig.clock.advance(0.1)
            await self.settle()

    async def wait(self):
        await self.pass_time(self.random.choice([1, 1, 2, 7]))
        if "fleet" in self.cut_at and self.random.random() < 0.2:
            older = self.model.so_far()
            await self.rig.clock.advance(PATIENCE + 0.5)
            self.model.end(older, "the trigger's silence", self.model.devices_on("base"))

    async def recover(self):
        """With everything put right, a fresh command moves a motor."""
        await self.mend()
        self.model.pressed = False
        self.button().mark_ok()
        self.button().read()
        device, way = self.random.choice(list(self.model.places)), self.way()

        async def moves():
            await self.rig.clock.advance(0.1)
            await self.release()
            intent = self.model.begin("a fresh command", lapses=True)
            before = self.model.moved[intent.what]
            with contextlib.suppress(dssp.Fault):
                async with self.rig.partner(device, way).lease(9) as mine:
                    await mine.send(SetMotorPower(target_power=intent.power))
            return self.model.moved[intent.what] > before

        await eventually(moves)
