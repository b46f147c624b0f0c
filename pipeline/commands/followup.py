"""`spherewatch followup`: the search in one window about another observatory's event."""

from pathlib import Path
from typing import TYPE_CHECKING

import click

from pipeline.commands import _analysis
from pipeline.commands._analysis import (
    direction_options,
    json_out_option,
    plot_options,
    seed_option,
    wave_options,
)
from pipeline.commands._files import file_options
from pipeline.commands._options import PATH, config_argument, recordings_argument
from pipeline.errors import InputError

if TYPE_CHECKING:
    from pipeline.analysis import Followup, SkyRegion, Wave
    from pipeline.formats.file_options import FileOptions


@click.command("followup")
@config_argument
@recordings_argument
@json_out_option
@click.option(
    "--gps", metavar="TIME", help="The event's time: GPS seconds, or 2026-05-17T16:53:02Z."
)
@click.option("--notice", type=PATH, help="In place of --gps: a GCN or IGWN notice in JSON.")
@click.option("--before-s", default=5.0, help="The window opens this long before the event.")
@click.option("--after-s", default=1.0, help="It closes this long after.")
@direction_options(default="the notice's, or the whole sky")
@click.option("--error-deg", type=float, help="The radius about that place that holds 90%.")
@click.option("--skymap", type=PATH, help="In place of a position: a HEALPix map in FITS.")
@click.option(
    "--background-s",
    type=float,
    help="Seconds of background on each side.  [default: 250 windows, within 300 to 10800 s]",
)
@click.option(
    "--injections",
    default=200,
    help="Waves to inject for the upper limit: 50 or more, or 0 for no limit.",
)
@wave_options
@seed_option
@plot_options
@file_options
def command(
    config_path: Path,
    recordings: tuple[Path, ...],
    out: Path,
    gps: str | None,
    notice: Path | None,
    before_s: float,
    after_s: float,
    direction: tuple[float, float] | None,
    error_deg: float | None,
    skymap: Path | None,
    background_s: float | None,
    injections: int,
    wave: "Wave",
    wave_files: list[Path],
    seed: int,
    plot: Path | None,
    no_plot: bool,
    files: "FileOptions",
) -> None:
    """Search about another observatory's event: did we hear that?

    Gives the loudest event in the window, its p-value among equally long windows nearby, and a 90%
    upper limit on hrss, the wave's root-sum-square strain. The recordings should hold some
    minutes on each side.
    """
    from dataclasses import replace

    from pipeline.analysis import Target, follow_up, read_notice
    from pipeline.heap import reuse_large_arrays

    named = [path for path in (notice, skymap) if path]
    plot = _analysis.prepare(out, plot, no_plot, [config_path, *recordings, *wave_files, *named])
    if notice and gps is None:
        target = read_notice(notice)
    elif gps is not None and not notice:
        target = Target(_analysis.gps_ns_of(gps))
    else:
        raise InputError("--gps and --notice: give one or the other")
    region = _region(direction, error_deg, skymap)
    reuse_large_arrays()
    with _analysis.progress_bars() as progress:
        result = follow_up(
            config_path,
            recordings,
            replace(target, region=region or target.region),
            before_s,
            after_s,
            wave=wave,
            injections=injections,
            background_s=background_s,
            seed=seed,
            files=files,
            progress=progress,
        )
    _analysis.write_json(out, result)
    _analysis.write_plot(plot, result)
    click.echo("\n".join(_lines(result)))


def _region(
    direction: tuple[float, float] | None, error_deg: float | None, skymap: Path | None
) -> "SkyRegion | None":
    from pipeline.analysis import SkyRegion

    if direction and skymap:
        raise InputError("--skymap and --ra-deg: give one or the other")
    if direction:
        return SkyRegion.around(*direction, error_deg or 0.0)
    if error_deg is not None:
        raise InputError("--error-deg: needs --ra-deg and --dec-deg")
    return SkyRegion.from_map(skymap) if skymap else None


def _lines(result: "Followup") -> list[str]:
    lines = [
        "event     " + "; ".join(filter(None, [result.name, result.utc, result.region])),
        f"live      {result.live_s:.3f} s, {result.live_share:.1%} of the window",
    ]
    if result.loudest:
        lines.append(f"loudest   SNR {result.loudest.snr:.1f} at {result.loudest.offset_s:+.4f} s")
    if result.p_value is not None:
        lines.append(f"p-value   {result.p_value:.3g}, from {len(result.background)} like windows")
    if result.upper_limit and result.upper_limit.hrss:
        wave = result.upper_limit.wave
        lines.append(
            f"limit     hrss < {result.upper_limit.hrss:.3g} /sqrt(Hz) at 90%,"
            f" for {wave.get('waveform', 'a ' + wave['shape'])}"
        )
    return lines + result.notes
