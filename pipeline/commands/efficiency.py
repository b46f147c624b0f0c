"""`spherewatch efficiency`: the share of waves that the search finds in real recordings."""

from pathlib import Path
from typing import TYPE_CHECKING

import click

from pipeline.commands import _analysis
from pipeline.commands._analysis import json_out_option, plot_options, seed_option, wave_options
from pipeline.commands._files import file_options
from pipeline.commands._options import config_argument, recordings_argument, split_options

if TYPE_CHECKING:
    from pipeline.analysis import Efficiency, Split, Wave
    from pipeline.analysis.curve import Estimate
    from pipeline.formats.file_options import FileOptions


@click.command("efficiency")
@config_argument
@recordings_argument
@json_out_option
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
    help="The range of amplitudes to try, per root hertz.  [default: from the noise]",
)
@wave_options
@seed_option
@split_options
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
    split: "Split | None",
    plot: Path | None,
    no_plot: bool,
    files: "FileOptions",
) -> None:
    """Add simulated waves to recordings: what would we have seen?

    Each wave is put into the raw samples and looked for by the real search. The result is the share
    found against hrss, the root of the integral of h+² + h×² over time.
    """
    from pipeline.analysis import measure_efficiency
    from pipeline.heap import reuse_large_arrays

    plot = _analysis.prepare(out, plot, no_plot, [config_path, *recordings, *wave_files])
    reuse_large_arrays()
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
            split=split,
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
