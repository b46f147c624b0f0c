"""Finds a span of time in a long recording without reading all of it."""

from bisect import bisect_left
from collections.abc import Callable, Iterator
from functools import cache
from itertools import islice, pairwise, takewhile
from pathlib import Path
from typing import BinaryIO, NamedTuple

from pipeline.config.schema import Config
from pipeline.events.segments import Segment
from pipeline.formats.frames import Frame, FrameDecoder, FrameError
from pipeline.formats.joined import read_joined
from pipeline.formats.recording import read_messages

BLOCK_BYTES = 4 << 20
_CHECKS = 8
_VOTES = 3  # frames, whose middle time is taken: one stamp may be wild


class _Place(NamedTuple):
    gps_ns: int
    offset: int
    """Of a frame's first byte."""


class _NoFrameError(LookupError):
    pass


def frames_near(
    path: Path, config: Config, span: Segment, progress: Callable[[int], object]
) -> Iterator[Frame | FrameError]:
    """All that lie in the span, and some that do not.

    The file is read whole if it is short, or if its times do not seem to rise through it.
    """
    size = path.stat().st_size
    decode = FrameDecoder(config)
    with path.open("rb") as file:
        try:
            start, stop = _bytes_of(span, file, size, decode)
        except _NoFrameError:
            start = 0
            stop = size
        file.seek(start)
        done = 0
        for offset, frame in read_joined(file, decode, stop):
            progress(offset - done)
            done = offset
            yield frame
    progress(size - done)


def _bytes_of(span: Segment, file: BinaryIO, size: int, decode: FrameDecoder) -> tuple[int, int]:
    """With a block or two to spare at each end, so that it is never empty."""
    blocks = size // BLOCK_BYTES
    if blocks < _CHECKS:
        return 0, size

    @cache
    def place(block: int) -> _Place:
        return _place_after(block * BLOCK_BYTES, file, decode)

    checks = [place(k * (blocks - 1) // _CHECKS).gps_ns for k in range(_CHECKS + 1)]
    if any(later < earlier for earlier, later in pairwise(checks)):
        return 0, size
    first, last = (
        bisect_left(range(blocks), gps_ns, key=lambda block: place(block).gps_ns) for gps_ns in span
    )
    start = place(first - 1).offset if first > 1 else 0
    return start, place(last + 1).offset if last + 1 < blocks else size


def _place_after(offset: int, file: BinaryIO, decode: FrameDecoder) -> _Place:
    file.seek(offset)
    frames = ((at, decode.or_error(message)) for at, message in read_messages(file))
    near = takewhile(lambda found: found[0] < offset + BLOCK_BYTES, frames)
    usable = (_Place(frame.gps_ns, at) for at, frame in near if isinstance(frame, Frame))
    places = list(islice(usable, _VOTES))
    if len(places) < _VOTES:
        raise _NoFrameError
    return _Place(sorted(places)[_VOTES // 2].gps_ns, places[0].offset)
