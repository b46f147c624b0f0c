"""An archive as one stream that can be read from any position, and where it can be cut."""

from bisect import bisect_right
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import accumulate, islice
from pathlib import Path
from typing import NamedTuple, TypeAlias

from pipeline.config.schema import Config
from pipeline.errors import InputError
from pipeline.events.segments import Segment, union
from pipeline.formats.file_options import FileOptions
from pipeline.formats.frames import Frame, FrameDecoder, FrameError
from pipeline.formats.indexing import Index
from pipeline.formats.joined import read_joined
from pipeline.formats.recording import DamageError, read_messages
from pipeline.formats.sources import index_sources
from pipeline.formats.traces import Trace, read_traces
from pipeline.physics.gpstime import NS
from pipeline.search.condition.clock import MAX_DRIFT
from pipeline.search.condition.stamp_fit import MOST_SCATTER

SEAM_HALF_NS = 6 * NS
"""Longer than the search holds data before it reports on them."""
_LOOK_FOR_SEAM_S = 120
_FRAMES_TO_MEASURE = 1000


class Seam(NamedTuple):
    """Between the two positions, time runs forwards and passes `gps_ns` with `SEAM_HALF_NS` to
    spare on each side.
    """

    start: int
    stop: int
    gps_ns: int


@dataclass(frozen=True)
class Recordings:
    """Positions count bytes through all the files."""

    config: Config
    files: tuple[tuple[Path, int, int], ...]
    """Each with its first position, and the one after its last."""
    size: int
    per_second: float = 1.0
    options: None = None

    @property
    def paths(self) -> list[Path]:
        return [path for path, _, _ in self.files]

    def part(self, start: int, stop: int) -> "Recordings":
        """Enough to read between two positions, and small enough to send to a worker."""
        first, last = (
            bisect_right(self.files, at, key=lambda file: file[2]) for at in (start, stop)
        )
        return replace(self, files=self.files[first : last + 1])

    def read(self, start: int, stop: int) -> Iterator[Frame | FrameError]:
        decode = FrameDecoder(self.config)
        for path, first, end in self.part(start, stop).files:
            with path.open("rb") as file:
                file.seek(max(0, start - first))
                yield from (frame for _, frame in read_joined(file, decode, min(stop, end) - first))

    def placed(self, start: int, stop: int) -> Iterator[tuple[int, int, Frame | FrameError]]:
        """What begins between two positions, each with its position and its size in bytes."""
        decode = FrameDecoder(self.config)
        for path, first, _ in self.part(start, stop).files:
            with path.open("rb") as file:
                file.seek(max(0, start - first))
                for offset, message in read_messages(file):
                    if first + offset >= stop:
                        return
                    yield (
                        first + offset,
                        0 if isinstance(message, FrameError) else len(message),
                        decode.or_error(message),
                    )

    def seam_after(self, position: int) -> Seam | None:
        """Only where the stamps are unbroken: a wild one or a clock jump would give the seam's time
        two meanings.
        """
        sample_ns = NS / self.config.input.sample_rate_hz
        allowed_ns = sample_ns + MOST_SCATTER * (self.config.input.stamp_error_s or 0) * NS
        since_ns = 0
        duration_ns = 0
        end_ns = None
        seam = None
        for at, _, frame in self.placed(
            position, position + round(_LOOK_FOR_SEAM_S * self.per_second)
        ):
            if isinstance(frame, FrameError):
                continue
            if end_ns is None or abs(frame.gps_ns - end_ns) > allowed_ns + MAX_DRIFT * duration_ns:
                since_ns = frame.gps_ns
                seam = None
            duration_ns = round(frame.samples.shape[1] * sample_ns)
            end_ns = frame.gps_ns + duration_ns
            if seam and frame.gps_ns >= seam.gps_ns + SEAM_HALF_NS:
                return seam._replace(stop=at)
            if seam is None and frame.gps_ns >= since_ns + SEAM_HALF_NS:
                seam = Seam(at, at, frame.gps_ns + SEAM_HALF_NS)
        return None


@dataclass(frozen=True)
class Channels:
    """Files of arrays. Positions count the nanoseconds that they cover."""

    config: Config
    traces: tuple[Trace, ...]
    covered: tuple[tuple[int, int], ...]
    """For each unbroken segment, its first position and its GPS time."""
    size: int
    damage: tuple[str, ...] = ()
    """What is lost of the files. It is reported once, at the end."""
    options: FileOptions | None = None
    per_second: float = NS

    @property
    def paths(self) -> list[Path]:
        return sorted({trace.path for trace in self.traces})

    def part(self, start: int, stop: int) -> "Channels":
        start_ns = self._gps_ns(start)
        end_ns = self._gps_ns(stop)
        first, last = (
            bisect_right(self.covered, at, key=lambda segment: segment[0]) for at in (start, stop)
        )
        traces = tuple(
            trace for trace in self.traces if trace.start_ns <= end_ns and trace.end_ns >= start_ns
        )
        return replace(self, traces=traces, covered=self.covered[first - 1 : last])

    def read(self, start: int, stop: int) -> Iterator[Frame | FrameError]:
        yield from read_traces(
            self.traces, self.config, start_ns=self._gps_ns(start), end_ns=self._gps_ns(stop)
        )
        if stop == self.size:
            yield from map(DamageError, self.damage)

    def seam_after(self, position: int) -> Seam | None:
        stop = position + 2 * SEAM_HALF_NS
        return (
            Seam(position, stop, self._gps_ns(position + SEAM_HALF_NS))
            if stop < self.size
            else None
        )

    def _gps_ns(self, position: int) -> int:
        first, gps_ns = self.covered[
            bisect_right(self.covered, position, key=lambda segment: segment[0]) - 1
        ]
        return gps_ns + position - first


Stream: TypeAlias = Recordings | Channels


def open_stream(
    paths: Sequence[Path | str], config: Config, options: FileOptions | None = None
) -> Stream:
    """Raises InputError unless the files fit the configuration and can be split."""
    files = [Path(path).absolute() for path in paths]
    for path in files:
        if path.exists() and not path.is_file():
            raise InputError(f"{path}: only files can be split among workers")
    sources = index_sources(files, config, options)
    recordings = [source for source in sources if isinstance(source, Path)]
    if isinstance(sources[0], Index) and not recordings:
        return _channels(sources[0], config, options)
    if len(recordings) < len(sources):
        raise InputError(f"{recordings[0]}: to be split, either all files are recordings or none")
    return _recordings(recordings, config)


def _channels(index: Index, config: Config, options: FileOptions | None) -> Channels:
    searched = [trace for trace in index.traces if trace.channel in config.input.channels]
    covered: list[Segment] = union((trace.start_ns, trace.end_ns) for trace in searched)
    firsts = list(accumulate((end - start for start, end in covered), initial=0))
    starts = tuple(zip(firsts, (start for start, _ in covered), strict=False))
    return Channels(config, tuple(index.traces), starts, firsts[-1], tuple(index.damage), options)


def _recordings(paths: list[Path], config: Config) -> Recordings:
    firsts = list(accumulate((path.stat().st_size for path in paths), initial=0))
    stream = Recordings(config, tuple(zip(paths, firsts, firsts[1:], strict=False)), firsts[-1])
    refusal: FrameError | None = None
    for start in (0, stream.size // 2):
        first = list(islice(stream.placed(start, start + (32 << 20)), _FRAMES_TO_MEASURE))
        if samples := sum(
            frame.samples.shape[1] for _, _, frame in first if isinstance(frame, Frame)
        ):
            at, size, _ = first[-1]
            return replace(
                stream, per_second=(at + size - start) * config.input.sample_rate_hz / samples
            )
        refusal = refusal or next(
            (frame for _, _, frame in first if isinstance(frame, FrameError)), None
        )
    raise InputError(
        f"{paths[0]}: holds no frame that fits the configuration: {refusal or 'empty'}"
    )
