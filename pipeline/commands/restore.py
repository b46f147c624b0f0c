"""`spherewatch restore`: puts a backup in the journal's place."""

from pathlib import Path

import click

from pipeline.commands._options import config_argument


@click.command("restore")
@config_argument
@click.argument("backup", type=click.Path(path_type=Path))
def command(config_path: Path, backup: Path) -> None:
    """Put a BACKUP in the place of the journal. Stop the service first, and run this as its user.

    The backup is checked, and an existing journal is moved aside. Consumers will skip no new
    candidate: the service either goes on from the last number that it gave out or, if it no longer
    knows that, tells them where to read from.
    """
    from pipeline.config.schema import load_config
    from pipeline.journal.backup import restore

    config = load_config(config_path)
    folder = Path(config.output.state_dir)
    copy, aside = restore(backup, folder, config.antenna.name)
    click.echo(f"{folder}: restored, up to candidate {copy.last_seq}")
    if aside:
        click.echo(f"the journal that was there is now in {aside}")
