"""What ``dssp run`` does once its node is served: join the fleet, launch, and follow edits."""

import asyncio
import contextlib
import logging
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING

from dssp import manifest
from dssp.cli.hosting import Hosted
from dssp.cli.serving import Serving
from dssp.core.model.faults import Fault
from dssp.core.node.node import Node
from dssp.manifest import Plan
from dssp.system.estop import Engage

if TYPE_CHECKING:
    from dssp.fleet.membership import Fleet

_log = logging.getLogger("dssp")

_TRIGGER_SECONDS = 1.0


@dataclass(frozen=True)
class Run:
    """The options of one `dssp run`, and the work that they ask for."""

    manifests: tuple[str, ...]
    sets: tuple[str, ...]
    stand_ins: bool
    watch: bool
    stopped: bool
    node: str | None
    serving: Serving

    async def work(self, plan: Plan, hosted: Hosted) -> None:
        node = hosted.node
        if self.stopped:
            await node.request("estop", Engage(reason="started with --stopped"))
        if not plan.is_fleet:
            return await self._launch(hosted, plan, None)
        from dssp.fleet import import_zenoh

        await import_zenoh()
        from dssp.fleet.membership import join

        child_argv = None if self.node else partial(self._argv, plan, node)
        fleet = await hosted.stack.enter_async_context(join(node, plan, hosted.access, child_argv))
        hosted.signals.relay_to(fleet.signal_children)
        return await fleet.run(self._launch(hosted, plan, fleet))

    async def _launch(self, hosted: Hosted, plan: Plan, fleet: "Fleet | None") -> None:
        await manifest.launch(hosted.node, plan, in_fleet=fleet is not None)
        if hosted.store is not None:
            from dssp.store import resumed

            await hosted.stack.enter_async_context(resumed(hosted.node, hosted.store))
        if fleet is not None:
            await fleet.ready()
        if plan.triggers:
            await _wait_for_triggers(hosted.node, fleet)
        hosted.ready()
        await (self._follow_edits(hosted, plan, fleet) if self.watch else asyncio.Event().wait())

    def _argv(self, plan: Plan, parent: Node, child: str) -> list[str]:
        return [
            *self.manifests,
            *(f"--set={setting}" for setting in self.sets),
            *["--stand-ins"] * self.stand_ins,
            *["--watch"] * self.watch,
            *["--stopped"] * parent.safety.emergency,  # or it could move before it hears of that
            *self.serving.arguments(child, plan.nodes[child].host),
        ]

    async def _follow_edits(self, hosted: Hosted, running: Plan, fleet: "Fleet | None") -> None:
        latest = running
        while True:
            await latest.files.edited()
            try:
                # On a thread, since a long check must not hold up the robot that is running.
                latest = await asyncio.to_thread(
                    manifest.check, self.manifests, sets=self.sets, stand_ins=self.stand_ins
                )
                await _apply(hosted, running, latest, fleet)
            except Exception as error:
                is_bug = not isinstance(error, Fault | OSError)
                _log.error("keeping the running manifest: %s", error, exc_info=is_bug)
            else:
                running = latest
                _log.info("applied the edited manifest")


async def _apply(hosted: Hosted, running: Plan, edited: Plan, fleet: "Fleet | None") -> None:
    for problem in edited.problems:
        level = logging.ERROR if problem.severity == "error" else logging.WARNING
        _log.log(level, "%s", problem)
    if not edited.ok:
        raise Fault("the edited one has errors")
    if edited.is_fleet and fleet is None:
        raise Fault("joining a fleet needs a new `dssp run`")
    if fleet is not None:
        fleet.update(edited)
    hosted.access.urls.name(edited.urls())
    try:
        await manifest.relaunch(hosted.node, running, edited, in_fleet=fleet is not None)
    except Fault:
        if fleet is not None:
            fleet.update(running)
        raise


async def _wait_for_triggers(node: Node, fleet: "Fleet | None") -> None:
    """Give the triggers a moment to report, so that a command straight after "ready" works."""
    children = [f"{child.name}/estop" for child in fleet.children] if fleet else []
    with contextlib.suppress(TimeoutError, Fault):
        async with asyncio.timeout(_TRIGGER_SECONDS):
            for name in ("estop", *children):
                await node.partner(name).until(lambda state: not state.waiting_for)
