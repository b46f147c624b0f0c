"""`spherewatch backup`: a copy of the journal, while the service runs."""

from pathlib import Path

import click

from pipeline.commands._options import config_argument


@click.command("backup")
@config_argument
@click.option(
    "--out",
    required=True,
    type=click.Path(path_type=Path),
    help="The file to write. An earlier backup is replaced once the new one is whole.",
)
def command(config_path: Path, out: Path) -> None:
    """Copy the service's journal to one file.

    The service may be running. The copy holds the candidates, the live time and the saved models as
    they stood when it began. `restore` puts it back, and `export` reads it.
    """
    from pipeline.config.schema import load_config
    from pipeline.journal.backup import back_up

    config = load_config(config_path)
    copy = back_up(Path(config.output.state_dir), config.antenna.name, out)
    click.echo(f"{out}: {copy.size_bytes / 1e6:,.1f} MB, up to candidate {copy.last_seq}")
