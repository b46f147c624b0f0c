"""`spherewatch reset`: has the service forget its background."""

from pathlib import Path

import click

from pipeline.commands._options import config_argument
from pipeline.errors import InputError


@click.command("reset")
@config_argument
@click.option("--simulated", is_flag=True, help="Forget the background of simulated data instead.")
def command(config_path: Path, simulated: bool) -> None:
    """Start counting false-alarm rates afresh.

    The service forgets its background: the earlier events against which new ones are ranked. Use it
    after the antenna has been repaired, or after test signals that were not marked. A running
    service does it within a second, and a stopped one when it starts. Candidates, live time and the
    noise model are kept.
    """
    from pipeline.config.schema import load_config
    from pipeline.journal import database
    from pipeline.journal.reset_request import request_path

    config = load_config(config_path)
    folder = Path(config.output.state_dir)
    journal = database.open_for_reading(folder, config.antenna.name)
    if journal is None:
        raise InputError(f"{folder}: has no journal, so there is no background to reset")
    journal.close()
    request_path(folder, simulated).touch()
    click.echo(
        f"{folder}: the background of {'simulated' if simulated else 'real'} data will be"
        " forgotten, now if the service is running and otherwise when it starts"
    )
