"""The GPS time of each sample, and the line of time on which frames are laid."""

from bisect import bisect_right
from collections import deque
from collections.abc import Callable, Sequence
from fractions import Fraction
from typing import NamedTuple

from pipeline.events.segments import Segment
from pipeline.physics.arrays import Array
from pipeline.physics.gpstime import NS

REPEATED_TIME = "repeated_time"
"""The flag for a time that other samples had before, because the stamps have stepped back."""
LONGEST_GAP_NS = 60 * NS
"""A longer one is reported as a clock jump."""
MAX_DRIFT = 250e-6
"""Of a sampling clock against the stamps. Ordinary crystals are specified to 100e-6."""

_KEPT_S = 300.0  # of corrections: far longer than the search lags behind the frames
_KEPT_SPANS = 1000


class _Correction(NamedTuple):
    """From sample `first` on, how far the time is from what the nominal rate gives."""

    first: int
    offset_ns: float
    drift_ns: float
    """For each further sample."""
    error_s: float


class Clock:
    """GPS time of the samples of one unbroken segment, exact over any length of it.

    A correction holds from its own sample on and leaves earlier times as they were. The time of a
    sample therefore does not depend on when it is asked for, and is the same live and in a replay.
    """

    def __init__(self, origin_ns: int, rate_hz: float, seen: Sequence[Segment] = ()) -> None:
        """`seen` are the times that earlier segments covered."""
        self.origin_ns = origin_ns
        self._ns, self._samples = (NS / Fraction(rate_hz)).as_integer_ratio()
        self._kept_samples = _KEPT_S * rate_hz
        self._seen = [span for span in seen if span[1] > origin_ns]
        self._corrections = [_Correction(0, 0.0, 0.0, 0.0)]
        self.length = 0
        """Samples so far."""

    def gps_ns(self, sample: float) -> int:
        correction = self._correction(sample)
        late_ns = correction.offset_ns + correction.drift_ns * (sample - correction.first)
        return self._nominal_ns(sample) + round(late_ns)

    def error_s_at(self, sample: float) -> float:
        """One standard deviation of `gps_ns(sample)`. It is zero where stamps are exact."""
        return self._correction(sample).error_s

    def flags_at(self, sample: float) -> tuple[str, ...]:
        """For a candidate at this sample."""
        gps_ns = self.gps_ns(sample)
        return (REPEATED_TIME,) if any(a <= gps_ns < b for a, b in self._seen) else ()

    @property
    def error_s(self) -> float:
        """Of the newest sample."""
        return self.error_s_at(self.length - 1)

    @property
    def flags(self) -> tuple[str, ...]:
        """Of the newest sample."""
        return self.flags_at(self.length - 1)

    def correct(self, gps_ns: int, drift: float, error_s: float = 0.0) -> None:
        """The next sample is at `gps_ns`, and samples last 1 + `drift` times the nominal time."""
        offset_ns = gps_ns - self._nominal_ns(self.length)
        drift_ns = drift * self._ns / self._samples
        corrections = self._corrections
        if corrections[-1].first == self.length:
            corrections.pop()
        corrections.append(_Correction(self.length, offset_ns, drift_ns, error_s))
        if corrections[len(corrections) // 2].first < self.length - self._kept_samples:
            del corrections[: len(corrections) // 2]

    def _correction(self, sample: float) -> _Correction:
        if sample >= self._corrections[-1].first:
            return self._corrections[-1]
        after = bisect_right(self._corrections, sample, key=lambda correction: correction.first)
        return self._corrections[max(0, after - 1)]

    def _nominal_ns(self, sample: float) -> int:
        whole = int(sample)
        exact = (2 * whole * self._ns + self._samples) // (2 * self._samples)
        return self.origin_ns + exact + round((sample - whole) * self._ns / self._samples)


class Piece(NamedTuple):
    samples: Array
    """Shape (rows, samples)."""
    clock: Clock
    """A new one whenever this piece does not follow the last. Its first sample is then sample 0."""


class Line:
    """What the two ways of reading stamps share: the present segment, and the account of frames."""

    def __init__(self, rate_hz: float, on_event: Callable[[str, str], None]) -> None:
        self.rate_hz = rate_hz
        self.sample_ns = NS / rate_hz
        self.on_event = on_event
        self.clock: Clock | None = None
        self.end_ns: int | None = None
        """Where the next frame should start."""
        self.accepted = 0
        self._seen: deque[Segment] = deque(maxlen=_KEPT_SPANS)

    def begin(self, gps_ns: int) -> Clock:
        self.clock = Clock(gps_ns, self.rate_hz, self._seen)
        return self.clock

    def extend(self, clock: Clock, samples: Array, outcome: str) -> Piece:
        if outcome == "accepted":
            self.accepted += 1
        else:
            self.on_event(outcome, "")
        clock.length += samples.shape[1]
        self.end_ns = clock.gps_ns(clock.length)
        return Piece(samples, clock)

    def skip(self, end_ns: int) -> None:
        """Passes over a frame that is marked not valid."""
        self.on_event("not_valid", "")
        self.close()
        self.end_ns = end_ns

    def jump(self, ahead_ns: int, least_gap_ns: float = 0) -> None:
        """The stream goes on this far from its end. It is a gap if that is over `least_gap_ns`."""
        what = "gap" if least_gap_ns < ahead_ns < LONGEST_GAP_NS else "clock_jump"
        self.on_event(what, f"{ahead_ns / NS:+.9g} s")
        self.close()

    def close(self) -> None:
        if self.clock is None or self.end_ns is None:
            return
        start_ns = self.clock.origin_ns
        # Short gaps are forgotten, so that a stream with many does not fill the memory of spans.
        if self._seen and 0 <= start_ns - self._seen[-1][1] < NS:
            start_ns = self._seen.pop()[0]
        self._seen.append((start_ns, self.end_ns))
        self.clock = None
