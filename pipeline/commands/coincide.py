import math
from pathlib import Path

import click

from pipeline.commands._options import key_option
from pipeline.commands._signals import stop_on_signals
from pipeline.errors import InputError


@click.command()
@click.argument("sources", nargs=-1, required=True)
@click.option(
    "--out",
    required=True,
    type=click.Path(path_type=Path),
    help="X.jsonl, for the coincidences. A live run appends to it.",
)
@click.option(
    "--slides",
    default=1000,
    type=click.IntRange(1, 1_000_000),
    help="Time slides for the background.",
)
@click.option(
    "--axis-error-deg",
    default=1.0,
    type=click.FloatRange(0, 45),
    help="Each site's alignment error.",
)
@click.option(
    "--clock-error-s", default=5e-5, type=click.FloatRange(0, 1), help="Each site's clock error."
)
@click.option(
    "--gain-error",
    default=0.15,
    type=click.FloatRange(0, 10),
    help="Each site's relative strain error.",
)
@click.option(
    "--table-error-s",
    default=0.01,
    type=click.FloatRange(0, 1),
    help="The time error of a partner's table that gives none.",
)
@click.option(
    "--history",
    default=10_000,
    type=click.IntRange(10, 1_000_000),
    help="When live, keep this many waves of each site.",
)
@key_option
def command(
    sources: tuple[str, ...],
    out: Path,
    slides: int,
    axis_error_deg: float,
    clock_error_s: float,
    gain_error: float,
    table_error_s: float,
    history: int,
    key: Path | None,
) -> None:
    """Find waves that several antennas heard together.

    SOURCES are files, each with its live time: candidate lists, the tables that `export` writes, or
    partners' tables of times. Or they are running services, followed until the command is stopped:
    configurations (.toml), or ENDPOINT,RECOVERY_ENDPOINT[,SERVER.key]. Errors are standard
    deviations.
    """
    from pipeline.coincidence.agreement import Tolerances
    from pipeline.coincidence.finding import MAX_SITES
    from pipeline.logs import configure
    from pipeline.network.source import is_service, parse_source

    configure()
    if not 2 <= len(sources) <= MAX_SITES:
        raise InputError(f"SOURCES: expected 2 to {MAX_SITES} sites, got {len(sources)}")
    if math.isnan(axis_error_deg + clock_error_s + gain_error + table_error_s):
        raise InputError("the options for errors: expected numbers, got nan")
    tolerances = Tolerances(axis_error_deg, clock_error_s, gain_error)
    services = [source for source in sources if is_service(source)]
    if not services:
        from pipeline.coincidence.offline import coincide_files

        written = coincide_files(
            [Path(source) for source in sources], out, slides, tolerances, table_error_s
        )
        click.echo(
            f"{out}: {written.count} coincidences in {written.live_ns / 1e9:.1f} s of common live"
            " time"
        )
        return
    if len(services) < len(sources):
        raise InputError(
            f"{services[0]}: is a service, and cannot be mixed with files; `export` saves it as a"
            " list"
        )

    from pipeline.coincidence.history import History
    from pipeline.network.lines import coincidence_line
    from pipeline.network.live_coincidence import coincide_live

    followed = [parse_source(service, key) for service in services]
    if len({source.endpoint for source in followed}) < len(followed):
        raise InputError("SOURCES: two of them have the same endpoint")
    recent = History(len(followed), history, slides, tolerances)
    coincide_live(
        followed,
        out,
        recent,
        history,
        stop_on_signals(),
        lambda new: click.echo(coincidence_line(new)),
    )
