"""`spherewatch reconstruct`: both polarizations of an event against time."""

from pathlib import Path
from typing import TYPE_CHECKING

import click

from pipeline.commands import _analysis
from pipeline.commands._analysis import direction_options, plot_options
from pipeline.commands._files import file_options
from pipeline.commands._options import PATH, config_argument
from pipeline.errors import InputError

if TYPE_CHECKING:
    from pipeline.analysis import Reconstruction
    from pipeline.formats.file_options import FileOptions


@click.command("reconstruct")
@config_argument
@click.argument("recordings", metavar="[RECORDING...]", nargs=-1, type=PATH)
@click.option("--out", required=True, type=PATH, help="X.h5, which GWpy reads; X.csv; or X.json.")
@click.option("--gps", metavar="TIME", help="The event's time in the recordings, to within 50 ms.")
@click.option("--candidate", metavar="ID", help="In place of --gps: a candidate's id.")
@click.option("--before-s", default=0.2, help="How far before that time the wave may reach.")
@click.option("--after-s", default=0.2, help="How far after it the wave may reach.")
@direction_options(default="its candidate's")
@plot_options
@file_options
def command(
    config_path: Path,
    recordings: tuple[Path, ...],
    out: Path,
    gps: str | None,
    candidate: str | None,
    before_s: float,
    after_s: float,
    direction: tuple[float, float] | None,
    plot: Path | None,
    no_plot: bool,
    files: "FileOptions",
) -> None:
    """Solve for h+ and h× against time: what did it look like?

    No template is assumed. With no RECORDING, the data are what the service of CONFIG stored for
    the --candidate.
    """
    from pipeline.analysis import reconstruct, write_reconstruction
    from pipeline.analysis.strain_files import format_of
    from pipeline.commands._waveform import from_the_store, time_in_id
    from pipeline.config.schema import load_config

    plot = _analysis.prepare(out, plot, no_plot, [config_path, *recordings])
    format_of(out)
    config = load_config(config_path)
    if (gps is None) == (candidate is None):
        raise InputError("--gps and --candidate: give one or the other")
    if recordings:
        gps_ns = _analysis.gps_ns_of(gps) if gps is not None else time_in_id(str(candidate), config)
        with _analysis.progress_bars() as progress:
            wave = reconstruct(
                config,
                recordings,
                gps_ns,
                before_s,
                after_s,
                direction=direction,
                files=files,
                progress=progress,
            )
    elif candidate is not None:
        wave = from_the_store(candidate, config, direction)
    else:
        raise InputError("--gps: needs a RECORDING; for what the service stored, give --candidate")
    write_reconstruction(out, wave)
    _analysis.write_plot(plot, wave)
    click.echo("\n".join(_lines(wave)))


def _lines(wave: "Reconstruction") -> list[str]:
    from pipeline.analysis.reconstruction import FRAME

    subject = wave.subject
    lines = [
        f"event   {subject.id}, from RA {subject.ra_deg:.1f}°, Dec {subject.dec_deg:.1f}°",
        f"band    {wave.band_hz[0]:.0f} to {wave.band_hz[1]:.0f} Hz",
        f"signal  SNR {wave.snr:.1f}, hrss {wave.hrss:.3g} /sqrt(Hz); wavelets: {wave.wavelets}",
        f"frame   {FRAME}",
    ]
    if subject.kind not in (None, "wave"):
        lines.append(f"Its candidate's kind is {subject.kind}: this is the wave most like it.")
    return lines
