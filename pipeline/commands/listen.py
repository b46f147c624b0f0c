from pathlib import Path

import click

from pipeline.commands._options import key_option
from pipeline.commands._signals import stop_on_signals

RECENT = 10


@click.command()
@click.argument("source")
@click.option(
    "--json", "as_json", is_flag=True, help="Print each message whole, as a line of JSON."
)
@click.option(
    "--cursor",
    type=click.Path(path_type=Path),
    help="Keep the place in this file, and go on from it.",
)
@click.option(
    "--backlog",
    type=click.IntRange(min=0),
    help="With no saved place, start this many candidates back."
    f"  [default: {RECENT}; with --cursor, all]",
)
@click.option(
    "--status",
    is_flag=True,
    help="Also print status messages: each change of state, or all with --json.",
)
@click.option("--count", type=click.IntRange(min=1), help="End after this many candidates.")
@key_option
def command(
    source: str,
    as_json: bool,
    cursor: Path | None,
    backlog: int | None,
    status: bool,
    count: int | None,
    key: Path | None,
) -> None:
    """Print a service's candidates, each once and in order.

    SOURCE is the service's configuration, or ENDPOINT,RECOVERY_ENDPOINT[,SERVER.key], such as
    tcp://127.0.0.1:5560,tcp://127.0.0.1:5561.
    """
    from pipeline.formats.lists import json_line
    from pipeline.logs import configure
    from pipeline.network.client import Client
    from pipeline.network.lines import candidate_line, status_line
    from pipeline.network.source import parse_source

    configure()
    stop = stop_on_signals()
    printed = 0
    state = ""
    if backlog is None and not cursor:
        backlog = RECENT
    with Client(parse_source(source, key), cursor, backlog) as client:
        while not stop.is_set() and printed != count:
            message = client.receive(0.2)
            if message is None or not (
                message.kind == "candidate" or (message.kind == "status" and status)
            ):
                continue
            if message.kind == "candidate":
                printed += 1
            if as_json:
                click.echo(json_line(message.body), nl=False)
            elif message.kind == "candidate":
                click.echo(candidate_line(message.body))
            elif state != status_line(message.body):
                state = status_line(message.body)
                click.echo(state)
