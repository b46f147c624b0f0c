"""What `efficiency`, `followup` and `reconstruct` share: waves, progress bars, results, plots."""

import functools
import importlib.util
import os
import signal
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from pipeline.commands._options import PATH, Command, Decorator, stacked
from pipeline.errors import InputError, require

if TYPE_CHECKING:
    from pipeline.analysis.inputs import Progress

_PLOT_FORMATS = ("png", "pdf", "svg")

json_out_option = click.option("--out", required=True, type=PATH, help="X.json, for the result.")
seed_option = click.option(
    "--seed", default=0, type=click.IntRange(0), help="The same seed gives the same injections."
)
plot_options = stacked(
    click.option(
        "--plot",
        type=PATH,
        help="A .png, .pdf or .svg file.  [default: X.png, if the 'plots' extra is installed]",
    ),
    click.option("--no-plot", is_flag=True, help="Draw nothing."),
)
_WAVE_OPTIONS = stacked(
    click.option(
        "--shape",
        type=click.Choice(["burst", "sine_gaussian", "ringdown"]),
        help="The injected waves' shape.  [default: burst]",
    ),
    click.option("--frequency-hz", type=float, help="Their frequency.  [default: mid-band]"),
    click.option(
        "--duration-s",
        type=float,
        help="Their 1/e decay time.  [default: 0.01; for a burst, up to 0.0002]",
    ),
    click.option(
        "--ellipticity",
        type=float,
        help="Their h× over h+, from -1 to 1.  [default: random; a table keeps its own]",
    ),
    click.option(
        "--waveform", type=PATH, help="In place of a shape: a table of time_s, h_plus, h_cross."
    ),
    click.option(
        "--waveform-columns",
        metavar="T,PLUS,CROSS",
        help="The table's own headings for those columns.",
    ),
    click.option("--time-unit-s", type=float, help="The table's unit of time, if not the second."),
)


def wave_options(command: Command) -> Command:
    """The command's function gets `wave`, a Wave, and `wave_files`, the paths that it came from."""

    @functools.wraps(command)
    def with_wave(
        *,
        shape: Any,
        frequency_hz: float | None,
        duration_s: float | None,
        ellipticity: float | None,
        waveform: Path | None,
        waveform_columns: str | None,
        time_unit_s: float | None,
        **others: Any,
    ) -> None:
        from pipeline.analysis.waveform_table import read_waveform
        from pipeline.analysis.waves import Wave

        if waveform and shape:
            raise InputError("--shape and --waveform: give one or the other")
        if not waveform and (waveform_columns or time_unit_s is not None):
            raise InputError("--waveform-columns and --time-unit-s: are for a --waveform")
        if waveform:
            columns = waveform_columns.split(",") if waveform_columns else None
            shape = read_waveform(waveform, columns, time_unit_s)
        wave = Wave(shape or "burst", frequency_hz, duration_s, ellipticity)
        command(wave=wave, wave_files=[waveform] if waveform else [], **others)

    return _WAVE_OPTIONS(with_wave)


def direction_options(default: str) -> Decorator:
    """The command's function gets `direction`: RA and Dec in degrees, or None.

    `default` says in the help what the command does without them.
    """
    options = stacked(
        click.option(
            "--ra-deg",
            type=float,
            help=f"The source's right ascension, in ICRS.  [default: {default}]",
        ),
        click.option("--dec-deg", type=float, help="Its declination."),
    )

    def decorate(command: Command) -> Command:
        @functools.wraps(command)
        def with_direction(*, ra_deg: float | None, dec_deg: float | None, **others: Any) -> None:
            if (ra_deg is None) != (dec_deg is None):
                raise InputError("--ra-deg and --dec-deg go together")
            command(direction=None if ra_deg is None else (ra_deg, dec_deg), **others)

        return options(with_direction)

    return decorate


def prepare(out: Path, plot: Path | None, no_plot: bool, inputs: Sequence[Path]) -> Path | None:
    """Refuses now what could not be written after the work. Returns where the plot goes."""
    from pipeline import logs
    from pipeline.files.replacing import refuse_overwriting

    logs.configure()
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that drafts are removed
    if plot and no_plot:
        raise InputError("--plot and --no-plot: give one or the other")
    _refuse_unwritable(out)
    if plot:
        require("matplotlib", "plots")
    elif not no_plot and importlib.util.find_spec("matplotlib"):
        plot = out.with_suffix(".png")
    elif not no_plot:
        click.echo("spherewatch: no plot will be drawn: that needs the 'plots' extra", err=True)
    if plot:
        _refuse_unwritable(plot)
        if plot.suffix.lower()[1:] not in _PLOT_FORMATS:
            raise InputError(f"--plot: {plot}: expected a name that ends in .png, .pdf or .svg")
        if plot.resolve() == out.resolve():
            raise InputError(f"--out: {out} is where the plot goes; the result is not a picture")
    refuse_overwriting([out, plot] if plot else [out], inputs)
    return plot


def _refuse_unwritable(path: Path) -> None:
    if path.exists() and not path.is_file():
        raise InputError(f"{path}: is a folder or a device; name a file to write")
    if not (path.parent.is_dir() and os.access(path.parent, os.W_OK)):
        raise InputError(f"{path}: cannot be written: its folder is missing or read-only")


def write_json(path: Path, result: object) -> None:
    import msgspec

    from pipeline.files.replacing import replacing

    with replacing(path) as file:
        file.write(msgspec.json.format(msgspec.json.encode(result), indent=1) + b"\n")


def write_plot(path: Path | None, result: Any) -> None:
    if path is None:
        return
    from pipeline.analysis.plots import plot
    from pipeline.files.replacing import replacing

    with replacing(path) as file:
        plot(result).savefig(file, format=path.suffix.lower()[1:], dpi=110)


def gps_ns_of(text: str) -> int:
    from pipeline.formats.file_options import parse_time

    try:
        return parse_time(text)
    except InputError as error:
        raise InputError(f"--gps: {error}") from None


@contextmanager
def progress_bars() -> Iterator["Progress"]:
    """One bar for each stage, on a terminal."""
    from tqdm import tqdm

    with ExitStack() as bars:

        def begin(stage: str, total: int, unit: str) -> Callable[[int], object]:
            bars.close()
            bar = tqdm(
                desc=stage,
                total=total or None,
                unit=unit if unit == "B" else f" {unit}",
                unit_scale=unit == "B",
                leave=False,
                disable=not sys.stderr.isatty(),
            )
            update: Callable[[int], object] = bars.enter_context(bar).update
            return update

        yield begin
