"""`spherewatch simulate`: a stand-in for the antenna and its acquisition system."""

import math
from pathlib import Path
from typing import Any

import click

from pipeline.commands._signals import stop_on_signals


class _Number(click.types.FloatParamType):
    """click's own range lets NaN through."""

    name = "number"

    def __init__(self, low: float, high: float) -> None:
        self._low = low
        self._high = high

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        number = super().convert(value, param, ctx)
        if not self._low <= number <= self._high:
            self.fail(
                f"expected a number from {self._low:g} to {self._high:g}, got {value}", param, ctx
            )
        return number


_FILE = click.Path(path_type=Path)
_CAUSES = click.Choice(["wave", "blow", "kick", "spike", "junk", "creak", "step", "glitch"])
_SHAPES = click.Choice(["burst", "sine_gaussian", "ringdown"])
_KINDS = ("f4", "f8", "i2", "i4", "u2", "u4", "c8", "c16")
_SECONDS = _Number(0, 1e9)
_POSITIVE = _Number(1e-6, 1e9)


@click.command()
@click.argument("path", metavar="CONFIG", type=_FILE)
@click.option(
    "--scenario", type=_FILE, help="TOML file of noise, injections, conditions and faults."
)
@click.option("--out", type=_FILE, help="Write a recording instead of publishing. Needs --seconds.")
@click.option("--seconds", type=_POSITIVE, help="Length of the stream.  [default: endless]")
@click.option(
    "--seed", type=click.IntRange(0), default=0, help="The same seed gives the same data."
)
@click.option(
    "--start-gps",
    type=_Number(0, 3e9),
    help="The first sample's GPS time, in seconds.  [default: now; for a recording, 1400000000]",
)
@click.option(
    "--every",
    type=_SECONDS,
    help="Seconds between injections, 0 for none.  [default: 5; 0 with --scenario]",
)
@click.option("--snr", type=_POSITIVE, default=20.0, help="Optimal SNR of those injections.")
@click.option(
    "--cause",
    type=_CAUSES,
    multiple=True,
    default=["wave"],
    help="What to inject. Repeat it to take several in turn.",
)
@click.option(
    "--shape",
    type=_SHAPES,
    multiple=True,
    default=["burst"],
    help="The waves' shape. Repeat it likewise.",
)
@click.option(
    "--as-built",
    type=click.IntRange(0),
    metavar="SEED",
    help="Give the antenna random departures from its design.",
)
@click.option(
    "--imperfect-readout",
    type=click.IntRange(0),
    metavar="SEED",
    help="Give the channels random phases, delays and cross-talk.",
)
@click.option(
    "--mark-injections",
    is_flag=True,
    help="Mark each wave as a test signal, to keep it out of the background.",
)
@click.option(
    "--stamp-error",
    type=_Number(0, 10),
    metavar="SECONDS",
    help="Scatter of the time stamps.  [default: input.stamp_error_s]",
)
@click.option(
    "--crystal-ppm", type=_Number(-1e4, 1e4), help="How much too fast the sampling clock runs."
)
@click.option("--truth", type=_FILE, help="Write what was injected, as JSON lines.")
@click.option("--blows", type=_FILE, help="Write the blows as a table for `calibrate`.")
@click.option(
    "--built", type=_FILE, help="Write the configuration of the antenna that was simulated."
)
@click.option(
    "--frame-samples",
    type=click.IntRange(1),
    help="Length of a frame.  [default: 1/64 s; recorded, 1/4 s]",
)
@click.option(
    "--dtype",
    type=click.Choice([order + kind for order in "<>" for kind in _KINDS]),
    metavar="TYPE",
    help=f"The samples' type: < or >, then one of {', '.join(_KINDS)}."
    "  [default: <f4; <c8 with input.heterodyne_hz]",
)
@click.option(
    "--speed",
    type=_Number(1e-3, math.inf),
    default=1.0,
    help="Times real time; inf for as fast as it is taken.",
)
@click.option(
    "--hurry",
    is_flag=True,
    help="Wait for a subscriber, then send the warm-up at 25 times real time.",
)
@click.option("--wait", is_flag=True, help="Start only when there is a subscriber.")
@click.option("--endpoint", help="Publish here.  [default: input.endpoint]")
@click.option(
    "--secret-key", type=_FILE, help="The sender's .key_secret file: encrypts the frames."
)
@click.option("--allowed-clients", type=_FILE, help="Folder of the .key files that may subscribe.")
@click.option(
    "--allow-unencrypted-network", is_flag=True, help="Publish beyond loopback without keys."
)
def command(**given: Any) -> None:
    """Simulate the antenna, live or to a file.

    It publishes frames as an acquisition system would, or with --out writes a recording. Injections
    begin after the warm-up. Ctrl-C or SIGTERM ends the stream after a whole frame, with status 0.
    """
    stop = stop_on_signals()

    from pipeline import logs
    from pipeline.simulate.job import Job, run

    logs.configure()
    run(Job(**given), stop)
