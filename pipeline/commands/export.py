from pathlib import Path

import click

from pipeline.commands._options import key_option
from pipeline.events.kinds import KINDS


@click.command()
@click.argument("source")
@click.option(
    "--out",
    required=True,
    type=click.Path(path_type=Path),
    help="X.csv, X.h5 (for GWpy) or X.jsonl.",
)
@click.option(
    "--kind",
    multiple=True,
    type=click.Choice(KINDS),
    help="Keep only this kind. May be repeated.",
)
@key_option
def command(source: str, out: Path, kind: tuple[str, ...], key: Path | None) -> None:
    """Write candidates and live time as tables.

    SOURCE is a list of candidates or coincidences; the configuration (.toml) of a service, running
    or stopped; a backup of its journal; or ENDPOINT,RECOVERY_ENDPOINT[,SERVER.key].
    """
    from pipeline.logs import configure
    from pipeline.network.export import export

    configure()
    for path in export(source, out, kind, key):
        click.echo(f"wrote {path}")
