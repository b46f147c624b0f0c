"""Recognizes an event that is found a second time, as when a sender repeats old frames after a
restart.
"""

from collections import deque
from collections.abc import Iterable, Mapping
from typing import Any

from pipeline.physics.gpstime import NS

REACH_NS = NS // 4
"""How far about a candidate its earlier self is looked for: beyond the longest template."""

_SAME_TIME_S = 1e-3
# A long signal that is first fitted with too short a template loses a quarter of its SNR.
_SNR_RATIO = 1.5


class Repeats:
    """A second search has another noise model.

    It may choose another shape, which moves the time by up to a duration.

    So much latitude is given only towards an earlier pass over the same time, and once for each of
    its candidates. Two events in quick succession therefore stay two.
    """

    def __init__(self, last_seq: int) -> None:
        self._earlier_pass_seq = last_seq
        self._previous_ns = 0
        self._matched: deque[int] = deque(maxlen=64)

    def is_one(
        self, candidate: Mapping[str, Any], near: Iterable[Mapping[str, Any]], last_seq: int
    ) -> bool:
        """Call it for each candidate in turn, with the published ones within REACH_NS."""
        if candidate["gps_ns"] < self._previous_ns - REACH_NS:
            self._earlier_pass_seq = last_seq
            self._matched.clear()
        self._previous_ns = gps_ns = candidate["gps_ns"]
        for other in sorted(near, key=lambda other: abs(other["gps_ns"] - gps_ns)):
            latitude_s = _SAME_TIME_S
            if other["seq"] <= self._earlier_pass_seq and other["seq"] not in self._matched:
                latitude_s += max(
                    c.get("duration_s", 0) + 4 * c.get("time_error_s", 0)
                    for c in (candidate, other)
                )
            alike = 1 / _SNR_RATIO < other["snr"] / candidate["snr"] < _SNR_RATIO
            if alike and abs(other["gps_ns"] - gps_ns) <= latitude_s * NS:
                self._matched.append(other["seq"])
                return True
        return False
