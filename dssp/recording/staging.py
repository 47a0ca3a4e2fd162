"""Fills a node with a recording's services and a manifest's behaviours, but not its devices."""

import dataclasses
import logging
from collections.abc import Mapping
from typing import Any

from .. import manifest
from ..core.model.faults import Fault
from ..core.node.node import Node
from ..core.service import registry
from ..core.service.contract import service_type
from ..core.service.device import Device
from ..core.service.partner import Partner
from ..core.service.service import Service
from ..core.service.spec import Spec
from ..system import BUILT_IN
from .clock import ReplayClock
from .doubles import Double, double_of
from .format import RecordingError
from .player import Replay
from .reader import Recording

PLAYER = "replay"

_log = logging.getLogger("dssp")


def recorded_services(recording: Recording) -> dict[str, type[Service[Any]]]:
    """A double for each recorded service, but for those that a replaying node has of its own."""
    names = [name for name in recording.first_states if name not in (*BUILT_IN, PLAYER)]
    known = {name: registry.known_class(recording.tracks[name].contracts) for name in names}
    return {name: _recorded_double(recording, name, known[name]) for name in names}


def _recorded_double(
    recording: Recording, name: str, original: type[Service[Any]] | None
) -> type[Double]:
    try:
        first = recording.first_states[name].state()
        double = double_of(original, recording.tracks[name], first)
        service_type(double).state.load(first, True)
    except (Fault, TypeError, AttributeError, ValueError) as error:  # the schema is the file's
        raise RecordingError(f"{recording.path}: {name} cannot be replayed: {error}") from None
    return double


def _touches_hardware(cls: type[Service[Any]]) -> bool:
    """Every adapter, the simulator, and any device but ours that work only through partners."""
    if any(base.__module__.startswith("dssp.hardware.") for base in cls.__mro__):
        return True
    return issubclass(cls, Device) and not cls.__module__.startswith("dssp.services.")


def _double_spec(name: str, double: type[Service[Any]], recording: Recording) -> Spec:
    first = recording.first_states[name].state()
    return Spec(name, double, first, labels={"replay": recording.path.name})


def _defused(spec: Spec, recording: Recording) -> Spec:
    """A manifest's service as a replay runs it."""
    if not _touches_hardware(spec.cls):
        return dataclasses.replace(spec, persist=False)
    if spec.name in recording.first_states:
        double = _double_spec(
            spec.name, _recorded_double(recording, spec.name, spec.cls), recording
        )
    else:
        _log.warning("%s is not in the recording, so its state will stand still", spec.name)
        idle = double_of(spec.cls, None, {})
        double = Spec(spec.name, idle, spec.state, labels={"replay": "not recorded"})
    return dataclasses.replace(
        double, aliases=spec.aliases, labels={**spec.labels, **double.labels}
    )


async def stage(
    node: Node,
    recording: Recording,
    doubles: Mapping[str, type[Service[Any]]],
    plan: manifest.Plan | None,
    settings: Mapping[str, Any],
) -> Partner[Replay]:
    """Start everything, then play. `settings` are fields of the player's state."""
    if plan and (urls := plan.urls()):
        problem = (
            f"a replay reaches no other node, which could have real hardware ({len(urls)} named)"
        )
        raise RecordingError(f"{problem}. Name recorded services as partners instead of URLs")
    # With these gone, no request can bring a device or another node into the replay.
    node.schemes.clear()
    node.permanent.discard("constructor")
    await node.drop("constructor")

    planned = plan.services if plan else {}
    state = {"file": recording.path.name, "duration": recording.duration, **settings}
    specs = [
        _double_spec(name, doubles[name], recording) for name in doubles if name not in planned
    ]
    await node.start([Spec(PLAYER, Replay, state), *specs])
    clock = None
    if plan:
        clock = ReplayClock()
        defused = {
            name: dataclasses.replace(
                each,
                spec=each.spec and dataclasses.replace(_defused(each.spec, recording), clock=clock),
            )
            for name, each in planned.items()
        }
        with clock.letting_services_start():
            await manifest.launch(node, dataclasses.replace(plan, services=defused))
    player = node.host(PLAYER).service
    assert isinstance(player, Replay)
    played = {name for name in doubles if issubclass(node.host(name).spec.cls, Double)}
    player.play(recording, played, clock)
    return node.partner(PLAYER)
