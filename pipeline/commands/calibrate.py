"""`spherewatch calibrate`: fit the antenna as built to its own noise, or to blows."""

from pathlib import Path
from typing import TYPE_CHECKING

import click

from pipeline.commands._files import file_options
from pipeline.errors import InputError, MissingExtraError, require

if TYPE_CHECKING:
    from pipeline.formats.file_options import FileOptions

_FILE = click.Path(exists=True, dir_okay=False, path_type=Path)
_NEW_FILE = click.Path(dir_okay=False, path_type=Path)


@click.command()
@click.argument("config", type=_FILE)
@click.argument("inputs", nargs=-1, required=True, type=_FILE, metavar="RECORDING... [BLOWS]")
@click.option(
    "--out",
    required=True,
    type=_NEW_FILE,
    help="The configuration to write. Its plots go beside it.",
)
@file_options
def command(config: Path, inputs: tuple[Path, ...], out: Path, files: "FileOptions") -> None:
    """Fit the antenna as built, from its noise or from blows.

    CONFIG holds the design values, and a RECORDING is any file that `replay` reads. With no BLOWS,
    a few minutes of the antenna's own noise are enough. BLOWS is a table of hammer blows or
    calibrator pulses, with the columns gps_s, theta_deg, phi_deg and, optionally, impulse_newton_s.
    """
    from tqdm import tqdm

    from pipeline.calibration.blows import is_table, read_blows
    from pipeline.calibration.procedure import calibrate
    from pipeline.calibration.report import calibrated_text, report_lines
    from pipeline.config.schema import load_config
    from pipeline.files.replacing import refuse_overwriting, replacing
    from pipeline.formats.sources import read_sources

    picture = out.with_name(f"{out.stem}.calibration.png")
    refuse_overwriting([out, picture], [config, *inputs])
    tables = [path for path in inputs if is_table(path)]
    recording = [path for path in inputs if path not in tables]
    if not recording:
        raise InputError(f"{inputs[0]}: this is text or a table, and a recording is needed")
    if len(tables) > 1:
        raise InputError(f"{tables[0]} and {tables[1]} are both tables; put all the blows in one")
    design = load_config(config)
    listed = read_blows(tables[0]) if tables else None
    size = sum(path.stat().st_size for path in recording)
    # Opened first, so that a folder that cannot be written is reported before the work.
    with (
        replacing(out) as file,
        tqdm(total=size, unit="B", unit_scale=True, disable=None, leave=False) as bar,
    ):
        frames = read_sources(recording, design, bar.update, options=files)
        calibration = calibrate(design, frames, listed)
        file.write(calibrated_text(calibration, out.absolute().parent).encode())
    click.echo("\n".join(report_lines(calibration)))
    click.echo(f"wrote {out}")
    try:
        require("matplotlib", "plots")
    except MissingExtraError as error:
        click.echo(f"spherewatch: no plots were drawn: {error}", err=True)
        return
    from pipeline.calibration.plots import draw_calibration

    with replacing(picture) as file:
        draw_calibration(calibration).savefig(file, format="png", dpi=90)
    click.echo(f"wrote {picture}")
