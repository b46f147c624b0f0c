"""Frames from formats that store each channel on its own, in one file or many."""

import math
from collections import OrderedDict
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from fractions import Fraction
from pathlib import Path
from typing import Protocol

import numpy as np

from pipeline.config.schema import Config
from pipeline.errors import InputError
from pipeline.formats.frames import Frame, FrameError
from pipeline.formats.recording import DamageError
from pipeline.formats.segments import seconds_text
from pipeline.physics.arrays import Array
from pipeline.physics.gpstime import MAX_GPS_NS

BLOCK_SAMPLES = 1 << 15
MAX_SKEW_NS = 1000
"""Between the channels' sample clocks. Start times stored as floats differ by up to 238 ns; a true
skew would turn the channels' phases against each other, and so the direction.
"""


class TraceFile(Protocol):
    def read(self, trace: "Trace", first: int, count: int) -> Array:
        """`count` samples from index `first` of the trace, with NaN where the file marks them as
        bad.
        """

    def close(self) -> None: ...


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
    open_file: Callable[[Path], TraceFile]
    key: str | int
    """Where in the file it is, in the format's own terms."""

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
    period_ns = 10**9 / Fraction(rate_hz)
    half_ns = int(period_ns / 2)
    # Latest first, so that the next one is popped off the end.
    queues = [
        sorted((t for t in traces if t.channel == row), key=lambda t: -t.start_ns)
        for row in config.rows
    ]
    now_ns = start_ns
    with ExitStack() as stack:
        files = _OpenFiles(len(queues))
        stack.callback(files.close)
        while True:
            for queue in queues:
                while queue and queue[-1].end_ns - half_ns <= now_ns:
                    queue.pop()
            heads = [queue[-1] for queue in queues[:required] if queue]
            if not heads:
                return
            lead = min(heads, key=lambda trace: trace.start_ns)
            first = max(0, round((now_ns - lead.start_ns) / period_ns))
            now_ns = lead.start_ns + round(first * period_ns)
            active = [
                queue[-1] if queue and queue[-1].start_ns <= now_ns + half_ns else None
                for queue in queues
            ]
            changes = [
                q[-1].end_ns if trace else q[-1].start_ns
                for q, trace in zip(queues, active, strict=True)
                if q
            ]
            if now_ns + half_ns >= end_ns:
                return
            count = max(1, min(BLOCK_SAMPLES, round((min(*changes, end_ns) - now_ns) / period_ns)))
            rows: list[Array] = []
            for row, trace in enumerate(active):
                rows.append(np.full(count, np.nan, np.float32))
                if trace is None:
                    continue
                offset = (now_ns - trace.start_ns) / period_ns
                if (
                    row < required
                    and (skew_ns := abs(offset - round(offset)) * period_ns) > MAX_SKEW_NS
                ):
                    raise InputError(
                        f"{trace.path}: {trace.channel} is sampled {float(skew_ns) / 1000:.1f} µs"
                        f" apart from {lead.channel} at GPS {seconds_text(now_ns)}; the channels"
                        " must share one clock"
                    )
                try:
                    rows[-1] = _samples(files[trace], trace, float(offset), count, rate_hz)
                except (OSError, RuntimeError, ValueError, KeyError, IndexError) as error:
                    yield DamageError(
                        f"{trace.path}: {trace.channel} at GPS {seconds_text(now_ns)}: {error}"
                    )
                progress(round(trace.size_bytes * count * trace.rate_hz / rate_hz / trace.count))
            yield Frame(now_ns, np.stack(rows))
            now_ns = lead.start_ns + round((first + count) * period_ns)


def _same_rate(trace: Trace, rate_hz: float) -> bool:
    return math.isclose(trace.rate_hz, rate_hz, rel_tol=1e-7)


def _samples(file: TraceFile, trace: Trace, offset: float, count: int, rate_hz: float) -> Array:
    """`offset` and `count` are in samples at `rate_hz`.

    A slower channel holds each value until its next.
    """
    if _same_rate(trace, rate_hz) and 0 <= round(offset) <= trace.count - count:
        return file.read(trace, round(offset), count)
    index = np.clip(
        ((offset + np.arange(count) + 0.5) * (trace.rate_hz / rate_hz)).astype(int),
        0,
        trace.count - 1,
    )
    return np.asarray(
        file.read(trace, int(index[0]), int(index[-1] - index[0]) + 1)[index - index[0]]
    )


class _OpenFiles:
    """Keeps only the files in use open: an archive has more than a process may hold."""

    def __init__(self, limit: int) -> None:
        self._limit = limit
        self._files: OrderedDict[Path, TraceFile] = OrderedDict()

    def __getitem__(self, trace: Trace) -> TraceFile:
        if trace.path not in self._files:
            self.close(keep=self._limit - 1)
            self._files[trace.path] = trace.open_file(trace.path)
        self._files.move_to_end(trace.path)
        return self._files[trace.path]

    def close(self, keep: int = 0) -> None:
        while len(self._files) > keep:
            self._files.popitem(last=False)[1].close()
