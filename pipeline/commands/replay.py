"""`spherewatch replay`: the search on files."""

import signal
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

import click

from pipeline.commands._files import file_options
from pipeline.commands._options import config_argument, recordings_argument, split_options
from pipeline.errors import InputError

if TYPE_CHECKING:
    from pipeline.archive.workers import Split
    from pipeline.formats.file_options import FileOptions


@click.command("replay")
@config_argument
@recordings_argument
@click.option(
    "--out",
    required=True,
    type=click.Path(path_type=Path),
    help="X.jsonl, for the candidates. The live time goes to X.segments.",
)
@split_options
@file_options
def command(
    config_path: Path,
    recordings: tuple[Path, ...],
    out: Path,
    split: "Split | None",
    files: "FileOptions",
) -> None:
    """Search recorded data, exactly as the service would have.

    A RECORDING is a file from `record` or `simulate`, or a GWF, HDF5, TDMS, WAV, NumPy or raw
    binary file. Several are read as one stream. The first search.warmup_s of data serve only to
    learn the noise. `report` draws the result.
    """
    import structlog

    from pipeline import heap, logs
    from pipeline.config.schema import load_config
    from pipeline.files.replacing import refuse_overwriting, replacing
    from pipeline.formats.lists import CandidateList, json_line
    from pipeline.formats.segments import companions
    from pipeline.formats.sources import read_sources
    from pipeline.search.replay import Replay
    from pipeline.search.setup import search_setup

    logs.configure()
    # So that drafts are removed and workers end.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    config = load_config(config_path)
    found = CandidateList(out)
    _, summary_path = companions(out)
    refuse_overwriting([found.path, found.segments_path, summary_path], [config_path, *recordings])
    with _progress(sum(path.stat().st_size for path in recordings)) as advance:
        if split:
            from pipeline.archive.split import replay_split

            summary, idle_reason = replay_split(recordings, config, found, split, advance, files)
        else:
            replay = Replay(search_setup(config), time.time_ns())
            heap.reuse_large_arrays()
            heap.exempt_from_collection()
            frames = read_sources(recordings, config, advance, join=True, options=files)
            with found:
                for result in replay.search(frames):
                    if isinstance(result, tuple):
                        found.add_segment(*result)
                    else:
                        found.add(result.as_record())
                if replay.stage.timeline.end_ns is None:
                    cause = replay.first_refusal or replay.stage.timeline.trouble or "empty"
                    raise InputError(
                        f"{recordings[0]}: holds no frame that fits {config_path}: {cause}"
                    )
            summary = replay.summary()
            idle_reason = replay.idle_reason
    with replacing(summary_path) as file:
        file.write(json_line(summary))
    log = structlog.get_logger()
    if not found.live_ns:
        log.warning("nothing was searched", reason=idle_reason)
    if summary["calibration_stale"]:
        log.warning(
            "calibration is stale, so directions may be wrong; see `spherewatch calibrate`",
            reason=summary["calibration_reason"],
        )
    log.info(
        "replayed",
        candidates=found.count,
        live_s=round(found.live_ns / 1e9, 3),
        troubles=summary["troubles"],
    )


@contextmanager
def _progress(total_bytes: int) -> Iterator[Callable[[int], object]]:
    if not sys.stderr.isatty():
        yield lambda size: None
        return
    from tqdm import tqdm

    with tqdm(total=total_bytes or None, unit="B", unit_scale=True, leave=False) as bar:
        yield bar.update
