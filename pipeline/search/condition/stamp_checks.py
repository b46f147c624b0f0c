"""Says in words what is wrong with a sender's time stamps."""

import math
import statistics
from collections import deque
from typing import NamedTuple

from pipeline.physics.gpstime import NS, gps_ns_from_unix, utc_text
from pipeline.search.condition.clock import MAX_DRIFT

_UNITS = {"microseconds": 10**3, "milliseconds": 10**6, "seconds": 10**9}
_KEPT = 32
# Misfits count for this much data or this many frames, whichever is longer.
_MEMORY_NS = 20 * NS
_MEMORY_FRAMES = 16
_LEAST_EACH_WAY = 3  # one wild stamp makes one misfit each way
_LEAST_IN_A_ROW = 8
_SIGMAS_PER_MEDIAN = 1.48  # of the size of a Gaussian number
_FUTURE_NS = 86_400 * NS  # more than any time zone
_GPS_2000_NS = 630_720_013 * NS  # no stamp in a coarser unit is taken to be older


class _Step(NamedTuple):
    """From one stamp to the next."""

    late_ns: float
    duration_ns: float
    number: int
    data_ns: float
    """How much data had come by then."""


class StampWatch:
    """Looks at the steps between stamps, in the order in which they come."""

    def __init__(self, rate_hz: float, tolerance_ns: float, stamp_error_s: float | None) -> None:
        self._rate_hz = rate_hz
        self._tolerance_ns = tolerance_ns
        self._stamp_error_s = stamp_error_s
        self._last: tuple[int, float] | None = None
        self._frames = 0
        self._data_ns = 0.0
        self._misfits: deque[_Step] = deque(maxlen=_KEPT)
        self._sizes_ns: deque[float] = deque(maxlen=8 * _KEPT)

    def see(self, gps_ns: int, samples: int) -> None:
        if self._last:
            last_ns, duration_ns = self._last
            late_ns = gps_ns - last_ns - duration_ns
            self._sizes_ns.append(abs(late_ns))
            if abs(late_ns) > self._tolerance_ns + MAX_DRIFT * duration_ns:
                self._misfits.append(_Step(late_ns, duration_ns, self._frames, self._data_ns))
        self._last = gps_ns, samples * NS / self._rate_hz
        self._frames += 1
        self._data_ns += self._last[1]

    @property
    def trouble(self) -> str:
        """Empty unless the stamps have lately been unfit to make a line of time."""
        recent = [
            step
            for step in self._misfits
            if self._data_ns - step.data_ns < _MEMORY_NS
            or self._frames - step.number < _MEMORY_FRAMES
        ]
        # Lost, repeated and swapped frames are whole frames out, and no fault of the stamps.
        odd = [step for step in recent if not self._is_whole_frames(step)]
        in_a_row = [step for step in recent if self._frames - step.number <= _LEAST_IN_A_ROW]
        pace = 1.0
        if len(in_a_row) == _LEAST_IN_A_ROW:
            pace = 1 + statistics.median(step.late_ns / step.duration_ns for step in in_a_row)
        if abs(pace) < 0.01:
            return _too_slow(pace)
        late = sum(step.late_ns > 0 for step in odd)
        if min(late, len(odd) - late) >= _LEAST_EACH_WAY:
            return self._scattered()
        if pace != 1 and set(in_a_row) <= set(odd):
            return (
                f"the time stamps imply {self._rate_hz / pace:.7g} samples a second, not the"
                f" {self._rate_hz:.10g} of input.sample_rate_hz"
            )
        return ""

    def _is_whole_frames(self, step: _Step) -> bool:
        frames = round(step.late_ns / step.duration_ns)
        allowed_ns = min(self._tolerance_ns, step.duration_ns / 100) + MAX_DRIFT * abs(step.late_ns)
        return abs(step.late_ns - frames * step.duration_ns) <= allowed_ns

    def _scattered(self) -> str:
        # A step has the scatter of two stamps. The median passes over gaps. If most stamps are
        # good, the misfits say how far out the rest are.
        typical_ns = _SIGMAS_PER_MEDIAN * statistics.median(self._sizes_ns)
        if typical_ns < self._tolerance_ns / 10:
            typical_ns = statistics.median(abs(step.late_ns) for step in self._misfits)
        scatter_s = typical_ns / math.sqrt(2) / NS
        said = f"the time stamps scatter by about {scatter_s:.1g} s"
        if self._stamp_error_s:
            return f"{said}, far more than input.stamp_error_s = {self._stamp_error_s:g}"
        return f"{said}; if a host's clock makes them, set input.stamp_error_s to that"


def _too_slow(pace: float) -> str:
    for name, factor in _UNITS.items():
        if 0.5 < pace * factor < 2:
            return f"the time stamps seem to be in {name}; gps_ns is in nanoseconds"
    return "the time stamps hardly advance; gps_ns is in nanoseconds, and of each frame's start"


def doubt_about_date(gps_ns: int, now_unix_ns: int) -> str:
    """Why a stream's first stamp is probably not GPS time in nanoseconds, or nothing.

    `now_unix_ns` is `time.time_ns()`. Stamps in the past are no reason for doubt.
    """
    now_ns = gps_ns_from_unix(now_unix_ns)
    if gps_ns > now_ns + _FUTURE_NS:
        said = f"gps_ns = {gps_ns} is in the future ({utc_text(gps_ns)[:10]})"
        if gps_ns > now_unix_ns + _FUTURE_NS:
            return said
        return (
            f"{said}, and looks like Unix time ({utc_text(gps_ns_from_unix(gps_ns))[:10]});"
            " GPS time counts from 1980, and every sky position depends on it"
        )
    for name, factor in _UNITS.items():
        if _GPS_2000_NS < gps_ns * factor <= now_unix_ns + _FUTURE_NS:
            return f"gps_ns = {gps_ns} is in 1980, and looks like {name}; it must be nanoseconds"
    return ""
