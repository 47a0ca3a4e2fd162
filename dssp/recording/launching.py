"""Fills a node with a recording's services and a manifest's behaviours, but not its devices."""

import logging
from collections.abc import Mapping
from dataclasses import replace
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
from .format import RecordingError
from .player import Replay, ReplayClock
from .reader import Recording
from .replay_services import ReplayService, replay_class

PLAYER = "replay"

_log = logging.getLogger("dssp")


def recorded_services(recording: Recording) -> dict[str, type[Service[Any]]]:
    """The class that replays each recorded service, except those that every node has already."""
    names = [name for name in recording.first_states if name not in (*BUILT_IN, PLAYER)]
    known = {name: registry.known_class(recording.tracks[name].contracts) for name in names}
    return {name: _recorded_class(recording, name, known[name]) for name in names}


def _recorded_class(
    recording: Recording, name: str, original: type[Service[Any]] | None
) -> type[ReplayService]:
    try:
        first = recording.first_states[name].state()
        cls = replay_class(original, recording.tracks[name], first)
        service_type(cls).state.load(first, True)
    except (Fault, TypeError, AttributeError, ValueError) as error:  # the schema is the file's
        raise RecordingError(f"{recording.path}: {name} cannot be replayed: {error}") from None
    return cls


def _touches_hardware(cls: type[Service[Any]]) -> bool:
    """True of adapters, the simulator and users' devices. Our own devices only use partners."""
    if any(base.__module__.startswith("dssp.hardware.") for base in cls.__mro__):
        return True
    return issubclass(cls, Device) and not cls.__module__.startswith("dssp.services.")


def _recorded_spec(name: str, cls: type[Service[Any]], recording: Recording) -> Spec:
    first = recording.first_states[name].state()
    return Spec(name, cls, first, labels={"replay": recording.path.name})


def _for_replay(spec: Spec, recording: Recording, clock: ReplayClock) -> Spec:
    """A manifest's service as a replay runs it: never stored, and never on hardware."""
    name = spec.name
    if not _touches_hardware(spec.cls):
        return replace(spec, persist=False, clock=clock)
    if name in recording.first_states:
        safe = _recorded_spec(name, _recorded_class(recording, name, spec.cls), recording)
    else:
        _log.warning("%s is not in the recording, so its state will stand still", name)
        idle = replay_class(spec.cls, None, {})
        safe = Spec(name, idle, spec.state, labels={"replay": "not recorded"})
    return replace(safe, aliases=spec.aliases, labels={**spec.labels, **safe.labels}, clock=clock)


async def launch_replay(
    node: Node,
    recording: Recording,
    classes: Mapping[str, type[Service[Any]]],
    plan: manifest.Plan | None,
    settings: Mapping[str, Any],
) -> Partner[Replay]:
    """Start everything, then play. `settings` are fields of the player's state."""
    if plan and (urls := plan.urls()):
        raise RecordingError(
            f"a replay reaches no other node, which could have real hardware ({len(urls)} named). "
            "Name recorded services as partners instead of URLs"
        )
    # With these gone, no request can bring a device or another node into the replay.
    node.schemes.clear()
    node.permanent.discard("constructor")
    await node.drop("constructor")

    planned = plan.services if plan else {}
    state = {"file": recording.path.name, "duration": recording.duration, **settings}
    specs = [_recorded_spec(n, cls, recording) for n, cls in classes.items() if n not in planned]
    await node.start([Spec(PLAYER, Replay, state), *specs])
    clock = None
    if plan:
        clock = ReplayClock()
        services = {
            name: replace(each, spec=each.spec and _for_replay(each.spec, recording, clock))
            for name, each in planned.items()
        }
        with clock.letting_services_start():
            await manifest.launch(node, replace(plan, services=services))
    player = node.host(PLAYER).service
    assert isinstance(player, Replay)
    played = {name for name in classes if issubclass(node.host(name).spec.cls, ReplayService)}
    player.play(recording, played, clock)
    return node.partner(PLAYER)
