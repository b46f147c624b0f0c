"""Time series in GWF, the frame format of the interferometers.

The format's unit of reading is one whole frame.
"""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from pipeline.errors import InputError, require
from pipeline.formats.segments import parse_seconds
from pipeline.formats.traces import MAX_SKEW_NS, Trace
from pipeline.physics.arrays import Array


class _File:
    def __init__(self, path: Path) -> None:
        self._reader = require("gwframe", "gwf").FrameReader(path)
        self._starts_s = np.array([span.start for span in self._reader.frame_spans])
        self._held: dict[str, tuple[int, int, Array]] = {}

    def read(self, trace: Trace, first: int, count: int) -> Array:
        parts = []
        while count > 0:
            key, at, samples = self._held.get(trace.channel, (-1, 0, np.empty(0)))
            if key != trace.key or not at <= first < at + len(samples):
                self._held[trace.channel] = key, at, samples = self._frame(trace, first)
            parts.append(samples[first - at : first - at + count].copy())
            first = first + len(parts[-1])
            count = count - len(parts[-1])
            if first == trace.count:
                del self._held[trace.channel]
        return np.concatenate(parts)

    def _frame(self, trace: Trace, sample: int) -> tuple[int, int, Array]:
        """The trace's key, and the first index and the samples of the frame that holds `sample`."""
        key = int(trace.key)
        wanted_s = self._starts_s[key] + (sample + 0.5) / trace.rate_hz
        index = key + int(np.argmax(np.append(self._starts_s[key + 1 :], np.inf) > wanted_s))
        try:
            series = self._reader.read(trace.channel, index, allow_invalid=True, aux_mask=True)
        except Exception as error:
            raise ValueError(f"frame {index}: {error}") from None
        offset = (series.start - trace.start_ns / 1e9) * trace.rate_hz
        at = round(offset)
        if (
            not at <= sample < at + len(series.array)
            or abs(offset - at) / trace.rate_hz > MAX_SKEW_NS / 1e9
            or not np.isclose(series.sample_rate, trace.rate_hz, rtol=1e-7, atol=0)
        ):
            raise ValueError(f"frame {index} is not sampled as the channel's first frame is")
        return (
            key,
            at,
            series.array if series.mask is None else np.where(series.mask, np.nan, series.array),
        )

    def close(self) -> None:
        self._reader.close()


def gwf_traces(
    path: Path, wanted: Sequence[str], known: dict[str, tuple[float, float]]
) -> tuple[list[Trace], list[str]]:
    """The traces of the wanted channels, and the names of all the file's channels.

    `known` gathers each channel's rate and its delay after a frame's start. Finding them takes
    reading a whole frame, so later files are taken to be like the first until they are read.
    """
    gwframe = require("gwframe", "gwf")
    try:
        with gwframe.FrameReader(path) as reader:
            names = list(reader.channels)
            spans = reader.frame_spans
            present = [name for name in wanted if name in names]
            for name in set(present) - set(known):
                series = reader.read(name, 0, allow_invalid=True)
                if series.array.dtype.kind not in "fiu" or not 0 < series.sample_rate < np.inf:
                    raise ValueError(f"{name} is not a series of real samples")
                known[name] = float(series.sample_rate), series.start - spans[0].start
        traces = [trace for name in present for trace in _runs(path, name, *known[name], spans)]
    # The library's errors, such as a failed checksum, have no narrower common base.
    except Exception as error:
        raise InputError(f"{path}: not readable as GWF: {error}") from None
    per_sample = path.stat().st_size / max(1, sum(trace.count for trace in traces))
    return [replace(trace, size_bytes=trace.count * per_sample) for trace in traces], names


def _runs(
    path: Path, channel: str, rate_hz: float, delay_s: float, spans: Sequence[Any]
) -> list[Trace]:
    """One trace for each run of frames that follow each other without a gap."""
    runs: list[Trace] = []
    for index, span in enumerate(spans):
        start_ns = parse_seconds(repr(span.start + delay_s))
        count = round(span.duration * rate_hz)
        if runs and abs(start_ns - runs[-1].end_ns) <= MAX_SKEW_NS:
            runs[-1] = replace(runs[-1], count=runs[-1].count + count)
        elif count:
            runs.append(Trace(channel, start_ns, rate_hz, count, path, 0, _File, index))
    return runs
