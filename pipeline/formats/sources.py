"""Frames from files of any supported format.

The reader is chosen by a file's content, not its name.
"""

from collections.abc import Callable, Iterator, Sequence
from itertools import groupby
from pathlib import Path
from typing import TYPE_CHECKING, Literal

from pipeline.config.schema import Config
from pipeline.formats.frames import Frame, FrameDecoder, FrameError
from pipeline.formats.joined import read_joined
from pipeline.formats.recording import read_recording

if TYPE_CHECKING:
    from pipeline.formats.traces import Trace

_HDF5_MARK = b"\x89HDF\r\n\x1a\n"
_GWF_MARK = b"IGWD\x00"


def file_format(path: Path) -> Literal["msgpack", "hdf5", "gwf"]:
    if path.exists() and not path.is_file():  # looking into a pipe would consume its first frame
        return "msgpack"
    with path.open("rb") as file:
        head = file.read(4096 + len(_HDF5_MARK))
    # HDF5 allows a block of the user's own before its signature.
    if any(head.startswith(_HDF5_MARK, at) for at in (0, 512, 1024, 2048, 4096)):
        return "hdf5"
    return "gwf" if head.startswith(_GWF_MARK) else "msgpack"


def read_sources(
    paths: Sequence[Path],
    config: Config,
    progress: Callable[[int], object] = lambda size: None,
    join: bool = False,
) -> Iterator[Frame | FrameError]:
    """Each frame in turn, or why some data are of no use.

    `progress` is told of each further number of bytes read.

    Recordings are read in the order given. Neighbouring HDF5 and GWF files are read together and in
    time order, since one moment's channels may be spread over several of them. `join` lets a frame
    hold many `parts`, which is faster.
    """
    for is_recording, group in groupby(paths, lambda path: file_format(path) == "msgpack"):
        if is_recording:
            for path in group:
                yield from (_read_joined if join and path.is_file() else read_recording)(
                    path, config, progress
                )
        else:
            from pipeline.formats.traces import read_traces

            yield from read_traces(index_traces(list(group), config), config, progress)


def _read_joined(
    path: Path, config: Config, progress: Callable[[int], object]
) -> Iterator[Frame | FrameError]:
    size = path.stat().st_size
    told = 0
    with path.open("rb") as file:
        for offset, frame in read_joined(file, FrameDecoder(config), size):
            progress(offset - told)
            told = offset
            yield frame
    progress(size - told)


def index_traces(paths: Sequence[Path], config: Config) -> list["Trace"]:
    """Where the configuration's channels are in HDF5 and GWF files.

    Raises InputError if they do not fit it.
    """
    from pipeline.formats.gwf import gwf_traces
    from pipeline.formats.hdf5 import hdf5_traces
    from pipeline.formats.traces import check_traces

    traces: list[Trace] = []
    others: dict[str, None] = {}
    known: dict[str, tuple[float, float]] = {}
    for path in paths:
        found, names = (
            hdf5_traces(path, config.rows)
            if file_format(path) == "hdf5"
            else gwf_traces(path, config.rows, known)
        )
        traces += found
        others |= dict.fromkeys(names[:20])
    check_traces(traces, config, paths[0], list(others))
    return traces
