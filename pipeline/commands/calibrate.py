"""`spherewatch calibrate`: fit the antenna as built to a recording of blows."""

from pathlib import Path

import click

from pipeline.errors import MissingExtraError, require

_FILE = click.Path(exists=True, dir_okay=False, path_type=Path)
_NEW_FILE = click.Path(dir_okay=False, path_type=Path)


@click.command()
@click.argument("config", type=_FILE)
@click.argument("recording", nargs=-1, required=True, type=_FILE)
@click.argument("blows", type=_FILE)
@click.option(
    "--out",
    required=True,
    type=_NEW_FILE,
    help="The configuration to write. Its plots go beside it.",
)
def command(config: Path, recording: tuple[Path, ...], blows: Path, out: Path) -> None:
    """Fit the antenna to blows at known places, and write its configuration.

    CONFIG holds the design values. BLOWS is a table with the columns gps_s, theta_deg, phi_deg and,
    optionally, impulse_newton_s.
    """
    from tqdm import tqdm

    from pipeline.calibration.blows import read_blows
    from pipeline.calibration.procedure import calibrate
    from pipeline.calibration.report import calibrated_text, report_lines
    from pipeline.config.schema import load_config
    from pipeline.files.replacing import refuse_overwriting, replacing
    from pipeline.formats.sources import read_sources

    picture = out.with_name(f"{out.stem}.calibration.png")
    refuse_overwriting([out, picture], [config, *recording, blows])
    design = load_config(config)
    listed = read_blows(blows)
    size = sum(path.stat().st_size for path in recording)
    # Opened first, so that a folder that cannot be written is reported before the work and not
    # after it.
    with (
        replacing(out) as file,
        tqdm(total=size, unit="B", unit_scale=True, disable=None, leave=False) as bar,
    ):
        calibration = calibrate(design, read_sources(recording, design, bar.update), listed)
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
