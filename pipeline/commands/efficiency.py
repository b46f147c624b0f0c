"""`spherewatch efficiency`: the share of waves that the search finds in real recordings."""

from pathlib import Path
from typing import TYPE_CHECKING

import click

from pipeline.commands import _analysis
from pipeline.commands._analysis import PATH, plot_options, wave_options
from pipeline.commands._files import file_options
from pipeline.errors import InputError

if TYPE_CHECKING:
    from pipeline.analysis import Efficiency, Wave
    from pipeline.analysis.curve import Estimate
    from pipeline.formats.file_options import FileOptions


@click.command("efficiency")
@click.argument("config_path", metavar="CONFIG", type=PATH)
@click.argument("recordings", metavar="RECORDING...", nargs=-1, required=True, type=PATH)
@click.option("--out", required=True, type=PATH, help="X.json, for the result.")
@click.option(
    "--far-hz",
    default=1 / 3600,
    show_default=False,
    help="A wave is found if its false-alarm rate is at most this.  [default: one an hour]",
)
@click.option("--injections", default=1000, help="How many waves in all.")
@click.option(
    "--hrss",
    type=(float, float),
    metavar="LEAST GREATEST",
    help="The amplitudes, per root hertz.  [default: from the noise]",
)
@wave_options
@click.option("--seed", default=0, type=click.IntRange(0), help="Of the injections.")
@click.option(
    "--split", is_flag=True, help="Share the work among Dask workers. The next three imply it."
)
@click.option(
    "--workers", type=click.IntRange(1, 1024), help="Local processes.  [default: one for each core]"
)
@click.option(
    "--scheduler", metavar="ADDRESS", help="An existing cluster, whose workers see the same files."
)
@click.option(
    "--piece-s",
    type=click.IntRange(min=20),
    help="Seconds of data in a piece.  [default: up to 3600]",
)
@plot_options
@file_options
def command(
    config_path: Path,
    recordings: tuple[Path, ...],
    out: Path,
    far_hz: float,
    injections: int,
    hrss: tuple[float, float] | None,
    wave: "Wave",
    wave_files: list[Path],
    seed: int,
    split: bool,
    workers: int | None,
    scheduler: str | None,
    piece_s: int | None,
    plot: Path | None,
    no_plot: bool,
    files: "FileOptions",
) -> None:
    """Add simulated waves to recordings: what would we have seen?

    Each wave is put into the raw samples and looked for by the real search. The result is the share
    found against hrss, the root of the integral of h+² + h×² over time.
    """
    from pipeline.analysis import Split, measure_efficiency

    if workers and scheduler:
        raise InputError("--workers: a cluster at --scheduler has its own; give one or the other")
    plot = _analysis.prepare(out, plot, no_plot, [config_path, *recordings, *wave_files])
    shared = split or workers or scheduler or piece_s
    with _analysis.progress_bars() as progress:
        result = measure_efficiency(
            config_path,
            recordings,
            wave,
            far_hz,
            injections,
            hrss_range=hrss,
            seed=seed,
            files=files,
            split=Split(workers, scheduler, piece_s) if shared else None,
            resume_beside=out,
            progress=progress,
        )
    _analysis.write_json(out, result)
    _analysis.write_plot(plot, result)
    click.echo("\n".join(_lines(result)))


def _lines(result: "Efficiency") -> list[str]:
    lines = ["       hrss  injected  found  median direction error"]
    for level in result.levels:
        error = "" if level.median_error_deg is None else f"{level.median_error_deg:.1f}°"
        lines.append(f"{level.hrss:11.3g}  {level.injected:8}  {level.found:5}  {error}".rstrip())
    lines.append(f"At a false-alarm rate of {result.far_hz:.3g} Hz, in {result.live_s:.0f} s live:")
    lines.append(f"  hrss at 50%  {_with_interval(result.hrss50)}")
    lines.append(f"  hrss at 90%  {_with_interval(result.hrss90)}")
    return lines + result.notes


def _with_interval(estimate: "Estimate | None") -> str:
    if estimate is None:
        return "outside the amplitudes tried"
    low, high = (f"{end:.3g}" if end else "unknown" for end in (estimate.low, estimate.high))
    return f"{estimate.value:.3g} /sqrt(Hz) (68% interval: {low} to {high})"
