"""`dssp replay`."""

import asyncio
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from ..core.service.partner import Partner
from ..recording.format import MOST_SPEED, RecordingError, require_mcap
from . import FILE
from .check import checked, set_option
from .serving import Serving, host_option, port_option, serving_options

if TYPE_CHECKING:
    from .hosting import Hosted


@click.command()
@click.argument("file", type=FILE)
@click.argument("manifests", metavar="[MANIFEST]...", nargs=-1)
@click.option("--speed", type=float, default=1.0, help="2 is twice as fast as it was recorded.")
@click.option("--paused", is_flag=True, help="Wait for `dssp set replay paused=false`.")
@click.option("--exit", "then_exit", is_flag=True, help="Exit at the end, not at Ctrl-C.")
@port_option
@host_option
@set_option
@serving_options
def replay(
    serving: Serving,
    file: Path,
    manifests: tuple[str, ...],
    sets: tuple[str, ...],
    then_exit: bool,
    **settings: Any,
) -> None:
    """Serve a recording's services as they were.

    The behaviours of each MANIFEST run against them. Its devices never start: the recording plays
    in their place.

    \b
    dssp replay monday.mcap --speed 4
    dssp replay monday.mcap rover --exit
    """
    if not 0 < settings["speed"] <= MOST_SPEED:
        raise click.BadParameter(
            f"it must be above 0 and at most {MOST_SPEED:,.0f}", param_hint="--speed"
        )
    if serving.store:
        raise click.UsageError(
            "a replay takes no --store: it must not change what a robot has stored"
        )
    if sets and not manifests:
        raise click.UsageError("--set is for the services of a MANIFEST")
    require_mcap()
    from ..recording.launching import launch_replay, recorded_services
    from ..recording.reader import Recording
    from .hosting import host_node

    recording = Recording(file)
    if recording.damage:
        click.echo(
            f"Warning: {file}: {recording.damage}. Replaying the first {recording.duration:.1f} s.",
            err=True,
        )
    classes = recorded_services(recording)
    plan = checked(manifests, sets=sets, present=classes) if manifests else None

    async def work(hosted: "Hosted") -> None:
        player = await launch_replay(hosted.node, recording, classes, plan, settings)
        hosted.ready()
        await _show_progress(player)
        if not then_exit:
            click.echo("Serving the last states until Ctrl-C.", err=True)
            await asyncio.Future()

    host_node(work, serving)


async def _show_progress(player: Partner[Any]) -> None:
    """One line that updates on a terminal; in a log, a line for each tenth."""
    on_terminal, tenths = sys.stderr.isatty(), None
    async for event in player.watch():
        state = event.state
        share = state.position / state.duration if state.duration else float(state.finished)
        line = f"Replayed {state.position:.1f} of {state.duration:.1f} s ({share:.0%})"
        if on_terminal:
            click.echo(f"\r{line}", err=True, nl=state.finished)
        elif tenths != int(share * 10):
            tenths = int(share * 10)
            click.echo(line, err=True)
        if state.error:
            raise RecordingError(state.error)
        if state.finished:
            return
