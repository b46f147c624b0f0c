from pathlib import Path

import click

from pipeline.commands._consumer import key_option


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
    type=click.Choice(["wave", "impulse", "glitch"]),
    help="Only these kinds.",
)
@key_option
def command(source: str, out: Path, kind: tuple[str, ...], key: Path | None) -> None:
    """Write candidates and live time as tables.

    SOURCE is a list of candidates or coincidences, a running service's configuration (.toml), or
    ENDPOINT,RECOVERY_ENDPOINT[,SERVER.key].
    """
    from pipeline.logs import configure
    from pipeline.network.export import export
    from pipeline.network.source import is_service, parse_source

    configure()
    for path in export(
        parse_source(source, key) if is_service(source) else Path(source), out, kind
    ):
        click.echo(f"wrote {path}")
