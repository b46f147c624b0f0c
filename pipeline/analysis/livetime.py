"""Segments of live time laid end to end, so that they can be drawn from and cut into windows."""

from collections.abc import Sequence

import numpy as np

from pipeline.events.segments import Segment
from pipeline.physics.arrays import Integers


class LiveClock:
    """Counts nanoseconds of live time from the start of the first segment."""

    def __init__(self, segments: Sequence[Segment]) -> None:
        self._starts, self._ends = np.array(segments, np.int64).reshape(-1, 2).T
        self._before = np.concatenate([[0], np.cumsum(self._ends - self._starts)])
        self.total_ns = int(self._before[-1])

    def spread(self, count: int, rng: np.random.Generator) -> Integers:
        """Rising readings, one at random in each of `count` equal parts of the live time."""
        shares = (np.arange(count) + rng.random(count)) / count
        return np.minimum((shares * self.total_ns).astype(np.int64), self.total_ns - 1)

    def gps_ns(self, readings: Integers) -> Integers:
        segment = np.searchsorted(self._before, readings, "right") - 1
        return np.asarray(self._starts[segment] + readings - self._before[segment])

    def readings(self, gps_ns: Integers) -> Integers:
        """At these times, and -1 at those that are not live. The segments must be in order."""
        if not self.total_ns:
            return np.full(len(gps_ns), -1)
        segment = np.searchsorted(self._starts, gps_ns, "right") - 1
        live = (segment >= 0) & (gps_ns < self._ends[segment])
        return np.where(live, self._before[segment] + gps_ns - self._starts[segment], -1)
