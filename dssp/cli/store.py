"""``dssp store``: back up, restore and read a store, whether or not a node is using it."""

from pathlib import Path

import click

_PATH = click.Path(path_type=Path)


@click.group()
def store() -> None:
    """Back up, restore and read stored state.

    Each works while a node runs on the store.
    """


@store.command()
@click.argument("directory", type=_PATH)
@click.argument("file", type=_PATH)
def backup(directory: Path, file: Path) -> None:
    """Check the store in DIRECTORY and copy it to a new FILE."""
    from dssp.store import backups

    backups.back_up(directory, file)


@store.command()
@click.argument("file", type=_PATH)
@click.argument("directory", type=_PATH)
def restore(file: Path, directory: Path) -> None:
    """Make the store in DIRECTORY what it was in the backup FILE.

    What it holds now moves to DIRECTORY/before-restore-TIME. A running node restarts its stored
    services.
    """
    from dssp.store import backups

    if directory.is_file():
        raise click.UsageError(f"{directory} is a file: name the backup first, then the store")
    backups.restore(file, directory)


@store.command()
@click.argument("directory", type=_PATH)
def show(directory: Path) -> None:
    """Print a store, or a backup, as JSON."""
    import msgspec

    from dssp.codec import json
    from dssp.store import backups

    with backups.opened(directory) as database, database.transaction():
        snapshots = {name: database.read(name) for name in database.services()}
        content = {
            "services": {name: each._asdict() for name, each in snapshots.items() if each},
            "created": database.recipes(),
            "kept": [{"service": name, **kept._asdict()} for _, name, kept in database.kept()],
        }
    click.echo(msgspec.json.format(json.encode(content)))
