"""Frames from files of any supported format, which a file's content decides and not its name."""

from collections.abc import Callable, Iterator, Sequence
from itertools import groupby
from pathlib import Path

from pipeline.config.schema import Config
from pipeline.errors import InputError
from pipeline.formats.containers import FORMATS, RAW
from pipeline.formats.containers.contents import HEAD_BYTES, Format
from pipeline.formats.file_options import FileOptions
from pipeline.formats.frames import Frame, FrameDecoder, FrameError
from pipeline.formats.indexing import Index, index_files
from pipeline.formats.joined import read_joined
from pipeline.formats.recording import DamageError, is_recording, read_recording
from pipeline.formats.traces import read_traces

_FOREIGN = {
    b"\x1f\x8b": "compressed with gzip; unpack it first",
    b"BZh": "compressed with bzip2; unpack it first",
    b"\xfd7zXZ": "compressed with xz; unpack it first",
    b"\x28\xb5\x2f\xfd": "compressed with zstd; unpack it first",
    b"PK\x03\x04": "a zip archive or a workbook",
    b"TDSh": "the index of a TDMS file; give the .tdms file alone",
    b"MATLAB 5": "a MATLAB file; save it with -v7.3, which is HDF5",
    b"fLaC": "a FLAC file; convert it to WAV",
    b"SIMPLE  =": "a FITS file",
    b"SQLite format": "a database",
}


def container_format(path: Path, options: FileOptions) -> Format | None:
    """None for a recording. Raises InputError for a format that is not read."""
    if path.exists() and not (path.is_file() or path.is_dir()):
        return None  # looking into a pipe would consume its first frame
    with path.open("rb") as file:
        head = file.read(HEAD_BYTES)
        for known in FORMATS:
            if known.recognizes(head):
                return known
        file.seek(0)
        if is_recording(file):
            return None
    if options.dtype:
        return RAW
    if not head.strip(b"\0"):  # what a crash leaves of a recording
        return None
    for mark, what in _FOREIGN.items():
        if head.startswith(mark):
            raise InputError(f"{path}: is not in a format that is read: it is {what}")
    names = ", ".join(known.name for known in FORMATS)
    raise InputError(
        f"{path}: unknown format: it is not a recording of frames, nor {names}; for raw binary"
        " samples, give --dtype"
    )


def read_sources(
    paths: Sequence[Path | str],
    config: Config,
    progress: Callable[[int], object] = lambda size: None,
    join: bool = False,
    options: FileOptions | None = None,
) -> Iterator[Frame | FrameError]:
    """Each frame in turn, or why some data are of no use.

    Recordings are read in the order given. Neighbouring files of other formats are read together
    and in time order, since one moment's channels may be spread over several of them. `progress`
    hears of each further number of bytes read. `join` lets a frame hold many `parts`, which is
    faster. A file that does not fit raises InputError before any frame is given.

    >>> import numpy as np
    >>> from pipeline.presets import preset
    >>> np.save("run.npy", np.ones((6, 1000), np.int16))
    >>> options = FileOptions(start_gps_ns=1_400_000_000 * 10**9)
    >>> [frame] = read_sources(["run.npy"], preset("tiga"), options=options)
    >>> frame.gps_ns, frame.samples.shape
    (1400000000000000000, (6, 1000))
    """
    for source in index_sources(paths, config, options):
        if isinstance(source, Index):
            yield from read_traces(source.traces, config, progress)
            yield from map(DamageError, source.damage)
        elif join and source.is_file():
            yield from _read_joined(source, config, progress)
        else:
            yield from read_recording(source, config, progress)


def index_sources(
    paths: Sequence[Path | str], config: Config, options: FileOptions | None
) -> list[Path | Index]:
    """Each recording, and an index of each run of other files."""
    options = options or FileOptions()
    files = [(Path(path), container_format(Path(path), options)) for path in paths]
    sources: list[Path | Index] = []
    for recorded, run in groupby(files, lambda file: file[1] is None):
        if recorded:
            sources += [path for path, _ in run]
        else:
            sources.append(index_files([(p, f) for p, f in run if f], config, options))
    used = any(isinstance(source, Index) and source.used_options for source in sources)
    if files and options != FileOptions() and not used:
        raise InputError(
            f"{files[0][0]}: has its own times and channel names, so --start and the other options"
            " for files do not apply"
        )
    return sources


def _read_joined(
    path: Path, config: Config, progress: Callable[[int], object]
) -> Iterator[Frame | FrameError]:
    size = path.stat().st_size
    reported = 0
    with path.open("rb") as file:
        for offset, frame in read_joined(file, FrameDecoder(config), size):
            progress(offset - reported)
            reported = offset
            yield frame
    progress(size - reported)
