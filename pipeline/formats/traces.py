"""Frames from formats that store each channel on its own, in one file or many."""

import math
import struct
import zipfile
import zlib
from collections import OrderedDict
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass
from fractions import Fraction
from pathlib import Path
from typing import NamedTuple

import numpy as np

from pipeline.config.schema import Config
from pipeline.errors import InputError
from pipeline.formats.containers.contents import Reader
from pipeline.formats.frames import Frame, FrameError
from pipeline.formats.recording import DamageError
from pipeline.formats.sample_types import as_floats, in_frame_type, in_one_type
from pipeline.formats.segments import seconds_text
from pipeline.physics.arrays import Array
from pipeline.physics.gpstime import MAX_GPS_NS, NS

BLOCK_SAMPLES = 1 << 15
MAX_SKEW_NS = 1000
"""Between the channels' sample clocks. Start times stored as floats differ by up to 238 ns; a true
skew would turn the channels' phases against each other, and so the direction.
"""
_DAMAGE = (
    OSError,
    RuntimeError,
    ValueError,
    LookupError,
    EOFError,
    struct.error,
    zlib.error,
    zipfile.BadZipFile,
)


@dataclass(frozen=True, slots=True)
class Trace:
    """An unbroken run of one channel's samples in one file."""

    channel: str
    start_ns: int
    rate_hz: float
    count: int
    path: Path
    size_bytes: float
    """Its share of the file, for reporting progress."""
    open_file: Callable[[Path], Reader]
    key: Hashable
    """Where in the file it is, in the format's own terms."""
    imaginary_key: Hashable | None = None
    """Likewise of its imaginary part, if that is stored as a channel of its own."""

    @property
    def end_ns(self) -> int:
        return self.start_ns + round(self.count * 1e9 / self.rate_hz)


def check_traces(
    traces: Sequence[Trace], config: Config, place: Path, names: Sequence[str]
) -> None:
    """Raises InputError unless every channel is there at the configured rate.

    `names` are those in the files.
    """
    present = {trace.channel for trace in traces}
    rate_hz = config.input.sample_rate_hz
    if missing := [name for name in config.input.channels if name not in present]:
        raise InputError(
            f"{place}: input.channels {', '.join(missing)} not found here or in the files given"
            f" with it; they hold {', '.join(names[:20]) or 'no time series'}"
        )
    for trace in traces:
        if not (trace.rate_hz > 0 and 0 <= trace.start_ns <= trace.end_ns <= MAX_GPS_NS):
            raise InputError(f"{trace.path}: {trace.channel} does not lie in GPS time")
        slow_witness = trace.channel not in config.input.channels and trace.rate_hz < rate_hz
        if not (slow_witness or _same_rate(trace, rate_hz)):
            raise InputError(
                f"{trace.path}: {trace.channel} is sampled at {trace.rate_hz:.10g} Hz, "
                f"but input.sample_rate_hz is {rate_hz:.10g}"
            )


def read_traces(
    traces: Sequence[Trace],
    config: Config,
    progress: Callable[[int], object] = lambda size: None,
    start_ns: int = 0,
    end_ns: int = MAX_GPS_NS,
) -> Iterator[Frame | FrameError]:
    """Frames in time order, from `start_ns` to `end_ns`.

    A channel reads as NaN wherever only it is absent.
    """
    rate_hz = config.input.sample_rate_hz
    required = len(config.input.channels)
    with closing(_OpenFiles(len(config.rows))) as files:
        for block in _blocks(traces, config, start_ns, end_ns):
            rows: list[Array] = [np.full(block.samples, np.nan, np.float32)] * len(config.rows)
            for row, trace in enumerate(block.traces):
                if trace is None:
                    continue
                offset = (block.gps_ns - trace.start_ns) * Fraction(rate_hz) / NS
                if row < required:
                    _check_skew(trace, offset, block)
                try:
                    rows[row] = _samples(files[trace], trace, float(offset), block.samples, rate_hz)
                except _DAMAGE as error:
                    place = f"{trace.path}: {trace.channel} at GPS {seconds_text(block.gps_ns)}"
                    yield DamageError(f"{place}: {error}")
                share = block.samples * trace.rate_hz / rate_hz / trace.count
                progress(round(trace.size_bytes * share))
            samples = in_frame_type(np.stack(in_one_type(rows)))
            if config.input.heterodyne_hz and samples.dtype.kind != "c":  # every channel is lost
                samples = samples.astype(complex)
            yield Frame(block.gps_ns, samples)


class _Block(NamedTuple):
    """A time in which no channel begins or ends."""

    gps_ns: int
    samples: int
    traces: list[Trace | None]
    """One for each row, or None where it is absent."""
    lead: Trace
    """The one whose samples set the times."""


def _blocks(traces: Sequence[Trace], config: Config, now_ns: int, end_ns: int) -> Iterator[_Block]:
    period_ns = NS / Fraction(config.input.sample_rate_hz)
    half_ns = int(period_ns / 2)
    # Latest first, so that the next one is popped off the end.
    queues = [
        sorted((t for t in traces if t.channel == row), key=lambda t: -t.start_ns)
        for row in config.rows
    ]
    while True:
        for queue in queues:
            while queue and queue[-1].end_ns - half_ns <= now_ns:
                queue.pop()
        heads = [queue[-1] if queue else None for queue in queues]
        searched = [trace for trace in heads[: len(config.input.channels)] if trace]
        if not searched:
            return
        lead = min(searched, key=lambda trace: trace.start_ns)
        first = max(0, round((now_ns - lead.start_ns) / period_ns))
        now_ns = lead.start_ns + round(first * period_ns)
        if now_ns + half_ns >= end_ns:
            return
        begun = [t if t and t.start_ns <= now_ns + half_ns else None for t in heads]
        changes_ns = [
            t.end_ns if t.start_ns <= now_ns + half_ns else t.start_ns for t in heads if t
        ]
        count = max(1, min(BLOCK_SAMPLES, round((min(*changes_ns, end_ns) - now_ns) / period_ns)))
        yield _Block(now_ns, count, begun, lead)
        now_ns = lead.start_ns + round((first + count) * period_ns)


def _check_skew(trace: Trace, offset: Fraction, block: _Block) -> None:
    skew_ns = float(abs(offset - round(offset))) * NS / trace.rate_hz
    if skew_ns > MAX_SKEW_NS:
        raise InputError(
            f"{trace.path}: {trace.channel} is sampled {skew_ns / 1000:.1f} µs apart from"
            f" {block.lead.channel} at GPS {seconds_text(block.gps_ns)}; the channels must share"
            " one clock"
        )


def _same_rate(trace: Trace, rate_hz: float) -> bool:
    return math.isclose(trace.rate_hz, rate_hz, rel_tol=1e-7)


def _samples(file: Reader, trace: Trace, offset: float, count: int, rate_hz: float) -> Array:
    """`offset` and `count` are in samples at `rate_hz`.

    A slower channel holds each value until its next.
    """
    if _same_rate(trace, rate_hz) and 0 <= round(offset) <= trace.count - count:
        return _read(file, trace, round(offset), count)
    middles = (offset + np.arange(count) + 0.5) * (trace.rate_hz / rate_hz)
    index = np.clip(middles.astype(int), 0, trace.count - 1)
    values = _read(file, trace, int(index[0]), int(index[-1] - index[0]) + 1)
    return np.asarray(values[index - index[0]])


def _read(file: Reader, trace: Trace, first: int, count: int) -> Array:
    samples = file.read(trace.key, first, count)
    if trace.imaginary_key is not None:
        samples = as_floats(samples) + 1j * as_floats(file.read(trace.imaginary_key, first, count))
    if len(samples) != count:
        raise OSError("the file has fewer samples than it says")
    return samples


class _OpenFiles:
    """Keeps only the files in use open: an archive has more than a process may hold."""

    def __init__(self, limit: int) -> None:
        self._limit = limit
        self._files: OrderedDict[Path, Reader] = OrderedDict()

    def __getitem__(self, trace: Trace) -> Reader:
        if trace.path not in self._files:
            self.close(keep=self._limit - 1)
            self._files[trace.path] = trace.open_file(trace.path)
        self._files.move_to_end(trace.path)
        return self._files[trace.path]

    def close(self, keep: int = 0) -> None:
        while len(self._files) > keep:
            self._files.popitem(last=False)[1].close()
