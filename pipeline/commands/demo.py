"""`spherewatch demo`: the whole chain on this machine."""

import click

from pipeline.commands._signals import stop_on_signals


@click.command()
@click.option(
    "--keep-running",
    is_flag=True,
    help="Go on until Ctrl-C, to leave time for the control-room page.",
)
@click.option(
    "--network", is_flag=True, help="Add a second antenna, and pair the two with `coincide`."
)
@click.option(
    "--events", default=8, type=click.IntRange(1, 10_000), help="End after this many events."
)
@click.option(
    "--seed",
    default=1,
    type=click.IntRange(0),
    help="Draws the antenna, its noise and the sources.",
)
def command(keep_running: bool, network: bool, events: int, seed: int) -> int:
    """Calibrate and search a simulated antenna, live.

    The antenna differs from its design, and is calibrated from its own noise. Waves and
    disturbances are then injected, and compared with what the service finds. Everything runs on
    loopback, in a temporary folder. The exit status is 1 if an event is missed, misplaced or
    wrongly ranked.
    """
    stop = stop_on_signals()

    import structlog

    from pipeline.demo.show import run_demo

    # The client's remarks on a starting service would only puzzle. A real failure is reported.
    structlog.configure(logger_factory=structlog.ReturnLoggerFactory())
    return run_demo(None if keep_running else events, network, seed, stop)
