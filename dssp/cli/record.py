"""`dssp record`."""

import contextlib
from pathlib import Path

import click

from ..recording.format import require_mcap
from . import FILE
from .remote import Remote, Seconds, until_stopped, with_remote
from .text import printable


@click.command()
@click.argument("out", type=FILE)
@click.argument("services", nargs=-1, metavar="[SERVICE]...")
@click.option("--for", "seconds", type=Seconds(), help="End after this long, not at Ctrl-C.")
@click.option("--min-interval", type=Seconds(), help="Keep a service's states this far apart.")
@with_remote
async def record(
    remote: Remote,
    out: Path,
    services: tuple[str, ...],
    seconds: float | None,
    min_interval: float | None,
) -> None:
    """Record services to an MCAP file.

    With no SERVICE, it records them all, also those that start later.
    """
    require_mcap()
    from ..recording.recorder import Recorder, describe
    from ..recording.writer import RecordingWriter

    if any("://" in service for service in services):
        raise click.UsageError("name each SERVICE as `dssp ls` does, and give its node as --url")
    # Whatever can be wrong is found before the file is made.
    tracks = [
        await describe(remote, name) for name in dict.fromkeys(s.strip("/") for s in services)
    ]
    if not tracks:
        await remote.call("directory", "Lookup")
    with contextlib.closing(RecordingWriter(out)) as writer:
        recorder = Recorder(remote, writer, min_interval or 0, _warn)
        click.echo(f"Recording to {out}. Ctrl-C ends it.", err=True)
        await until_stopped(recorder.run(tracks), seconds)
    names, size = sorted(recorder.recorded), out.stat().st_size
    remote.show(
        {"file": str(out), "services": names, "messages": writer.messages, "bytes": size},
        lambda: f"{out}: {writer.messages} messages of {len(names)} services, {size / 1e3:,.0f} kB",
    )


def _warn(text: str) -> None:
    click.echo(f"Warning: {printable(text)}", err=True)
