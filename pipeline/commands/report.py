"""`spherewatch report`: the control-room page for a replay's output."""

from pathlib import Path
from typing import TYPE_CHECKING

import click

from pipeline.commands._files import file_options
from pipeline.errors import InputError

if TYPE_CHECKING:
    from pipeline.formats.file_options import FileOptions

_FILE = click.Path(path_type=Path)


@click.command("report")
@click.argument("events", metavar="X.jsonl", type=_FILE)
@click.option("--out", type=_FILE, help="The file to write.  [default: X.html]")
@click.option(
    "--config",
    "config_path",
    type=_FILE,
    help="The antenna, to draw its transducers and threshold.",
)
@click.option(
    "--most",
    default=500,
    type=click.IntRange(1, 10_000),
    help="List this many of each kind: the loudest.",
)
@click.option(
    "--skymaps",
    default=10,
    type=click.IntRange(0, 100),
    help="Include sky maps of this many loudest waves.",
)
@click.option(
    "--recording",
    "recordings",
    multiple=True,
    type=_FILE,
    help="The data that were replayed, to reconstruct waves from. Repeat it for each file.",
)
@click.option(
    "--waveforms",
    default=10,
    type=click.IntRange(0, 100),
    help="Include reconstructions of this many loudest waves.",
)
@file_options
def command(
    events: Path,
    out: Path | None,
    config_path: Path | None,
    most: int,
    skymaps: int,
    recordings: tuple[Path, ...],
    waveforms: int,
    files: "FileOptions",
) -> None:
    """Draw a list of candidates as one HTML file.

    It needs no server and no network. The live time and the sensitivity come from X.segments and
    X.summary, which `replay` writes beside the list. Waves are reconstructed from --recording, or
    else from what the service of --config has stored.
    """
    from pipeline import logs
    from pipeline.commands._waveform import ReportWaveforms
    from pipeline.config.schema import load_config
    from pipeline.files.replacing import refuse_overwriting, replacing
    from pipeline.formats.segments import companions
    from pipeline.page.document import document
    from pipeline.page.report import gather
    from pipeline.page.skymaps import missing_extra

    if recordings and not config_path:
        raise InputError("--recording: needs --config, to search it with")
    logs.configure()
    inputs = [events, *companions(events), *recordings, *filter(None, [config_path])]
    out = out or events.with_suffix(".html")
    refuse_overwriting([out], inputs)
    config = load_config(config_path) if config_path else None
    reconstruct = ReportWaveforms(config, recordings, files)
    with replacing(out) as file:
        report = gather(events, config, most, skymaps, waveforms, reconstruct)
        file.write(document(report))
    if skymaps and (problem := missing_extra()):
        click.echo(f"spherewatch: {problem}", err=True)
    total = sum(report["status"]["counts"].values())
    listed = len(report["briefs"])
    click.echo(
        f"{out}: {total:,} candidates"
        + (f", the loudest {listed:,} of them listed" if listed < total else "")
    )
