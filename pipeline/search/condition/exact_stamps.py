"""Places frames whose stamps are good to half a sample.

The stamps decide continuity, and one that breaks it must be confirmed. A frame that does not fit is
held. The frames after it show whether it was early (it is used in its place), a repeat or wrongly
stamped (it is dropped), or the start of a gap or of a clock jump (the line moves there).
"""

import math
from bisect import bisect_left
from collections import deque
from typing import NamedTuple

import numpy as np

from pipeline.physics.arrays import Array
from pipeline.physics.gpstime import NS
from pipeline.search.condition.clock import LONGEST_GAP_NS, MAX_DRIFT, Clock, Line, Piece

ROUNDING_NS = 250
"""Stamps that passed through a float64 are this coarse."""
_CONFIRM_BACKWARDS_NS = NS // 4  # long enough to hold a mark, if they are repeats
_MARKS_PER_SECOND = 8
_MARKS = 4800  # repeats are recognized by their samples for ten minutes
_DRIFT_CHANGE = 10e-6  # more than a room's temperature does to a crystal between two frames
_BASELINE_NS = 30 * NS  # the drift is measured over one to two times this


class _Held(NamedTuple):
    gps_ns: int
    end_ns: int
    samples: Array
    valid: bool


class _Mark(NamedTuple):
    """One sample of each row, by which a repeated frame is known."""

    gps_ns: int
    values: list[complex]

    def __deepcopy__(self, memo: dict[int, object]) -> "_Mark":
        """It never changes, and a search that is copied has thousands."""
        return self


class ExactStamps:
    def __init__(self, line: Line) -> None:
        self._line = line
        self._sample_ns = line.sample_ns
        self.tolerance_ns = max(self._sample_ns / 2, ROUNDING_NS)
        """For a stamp, apart from what the sampling clock drifts."""
        self._allowed_ns = self.tolerance_ns
        self._drift = 0.0
        self._baselines: deque[tuple[int, int]] = deque(maxlen=2)  # sample, and its stamp
        self._last: Array | None = None
        self._held: list[_Held] = []
        self._marks: deque[_Mark] = deque(maxlen=_MARKS)
        self._next_mark = 0
        self._mark_every = math.ceil(line.rate_hz / _MARKS_PER_SECOND)

    def push(self, gps_ns: int, samples: Array, valid: bool, seq: int | None) -> list[Piece]:
        end_ns = self._line.end_ns
        if end_ns is None or abs(gps_ns - end_ns) <= self._allowed_ns:
            pieces = self._use(gps_ns, samples, valid, "accepted")
        elif overlap := self._overlap(end_ns - gps_ns, samples):
            if overlap == samples.shape[1]:
                self._line.on_event("repeated", "")
                return []
            pieces = self._use(end_ns, samples[:, overlap:], valid, "overlapping")
        else:
            return self._hold(_Held(gps_ns, gps_ns + self._duration_ns(samples), samples, valid))
        return pieces + self._settle() if self._held else pieces

    def takes_at_once(self, gps_ns: int) -> bool:
        """Whether frames that follow each other evenly from this stamp can be pushed as one."""
        end_ns = self._line.end_ns
        if self._held or self._drift or end_ns is None:
            return False
        return abs(gps_ns - end_ns) <= ROUNDING_NS

    def finish(self) -> list[Piece]:
        if self._held and self._after_gap(self._held[0]):
            return self._follow()
        self._drop()
        return []

    def _duration_ns(self, samples: Array) -> int:
        return round(int(samples.shape[1]) * self._sample_ns * (1 + self._drift))

    def _use(self, gps_ns: int, samples: Array, valid: bool, outcome: str) -> list[Piece]:
        line = self._line
        self._last = samples
        duration_ns = self._duration_ns(samples)
        # The drift is known once two stamps of one segment have come.
        unknown_drift = MAX_DRIFT if line.clock is None or not valid else _DRIFT_CHANGE
        self._allowed_ns = self.tolerance_ns + unknown_drift * duration_ns
        if not valid:
            line.skip(gps_ns + duration_ns)
            return []
        clock = line.clock or self._begin(gps_ns)
        if clock.length and abs(self._ahead_ns(gps_ns)) > ROUNDING_NS:
            self._measure_drift(clock.length, gps_ns)
            clock.correct(gps_ns, self._drift)
        while self._next_mark < clock.length + samples.shape[1]:
            column = self._next_mark - clock.length
            mark_ns = gps_ns + round(column * self._sample_ns)
            self._marks.append(_Mark(mark_ns, samples[:, column].tolist()))
            self._next_mark += self._mark_every
        return [line.extend(clock, samples, outcome)]

    def _begin(self, gps_ns: int) -> Clock:
        clock = self._line.begin(gps_ns)
        clock.correct(gps_ns, self._drift)
        self._baselines.clear()
        self._baselines.append((0, gps_ns))
        self._next_mark = 0
        return clock

    def _measure_drift(self, sample: int, gps_ns: int) -> None:
        first, first_ns = self._baselines[0]
        nominal_ns = (sample - first) * self._sample_ns
        late_ns = gps_ns - first_ns - nominal_ns
        drift = late_ns / nominal_ns if abs(late_ns) > ROUNDING_NS else 0.0
        self._drift = min(max(drift, -MAX_DRIFT), MAX_DRIFT)
        if gps_ns - self._baselines[-1][1] > _BASELINE_NS:
            self._baselines.append((sample, gps_ns))

    def _ahead_ns(self, gps_ns: int) -> int:
        return gps_ns - (self._line.end_ns or 0)

    def _after_gap(self, frame: _Held) -> bool:
        return 0 < self._ahead_ns(frame.gps_ns) < LONGEST_GAP_NS

    def _overlap(self, behind_ns: int, samples: Array) -> int:
        """How many leading samples have come before.

        The values must agree: otherwise the clock has stepped back.
        """
        count = round(behind_ns / (self._sample_ns * (1 + self._drift)))
        if self._last is None or not 0 < count <= samples.shape[1]:
            return 0
        shared = min(count, self._last.shape[1])
        again = samples[:, count - shared : count]
        return count if np.array_equal(again, self._last[:, -shared:], equal_nan=True) else 0

    def _settle(self) -> list[Piece]:
        """The line has gone on. Held frames fit now, are still a little early, or never will."""
        if abs(self._ahead_ns(self._held[0].gps_ns)) <= self._allowed_ns:
            return self._release("reordered")
        if not self._after_gap(self._held[0]):
            self._drop()
        return []

    def _hold(self, frame: _Held) -> list[Piece]:
        if self._held:
            last = self._held[-1]
            if frame.gps_ns == last.gps_ns:
                self._line.on_event("repeated", "")
                return []
            allowed_ns = self.tolerance_ns + MAX_DRIFT * (last.end_ns - last.gps_ns)
            if abs(frame.gps_ns - last.end_ns) > allowed_ns:
                if self._after_gap(self._held[0]) and self._after_gap(frame):
                    return self._follow_earlier(frame)
                self._drop()
        self._held.append(frame)
        if len(self._held) < 2:
            return []
        if self._ahead_ns(self._held[0].gps_ns) > 0:
            return self._follow()
        if self._seen_before():
            self._drop()
        elif frame.end_ns - self._held[0].gps_ns >= _CONFIRM_BACKWARDS_NS:
            return self._follow()
        return []

    def _follow_earlier(self, frame: _Held) -> list[Piece]:
        """Two frames lie ahead, but not end to end. The hole before the earlier one is a gap."""
        later = frame
        if frame.gps_ns < self._held[0].gps_ns:
            later = self._held[0]
            self._held = [frame]
        return self._follow() + self.push(later.gps_ns, later.samples, later.valid, None)

    def _follow(self) -> list[Piece]:
        gps_ns = self._held[0].gps_ns
        self._line.jump(self._ahead_ns(gps_ns))
        while self._marks and self._marks[-1].gps_ns >= gps_ns:
            self._marks.pop()
        return self._release("accepted")

    def _release(self, outcome: str) -> list[Piece]:
        pieces = []
        for frame in self._held:
            pieces += self._use(frame.gps_ns, frame.samples, frame.valid, outcome)
        self._held = []
        return pieces

    def _seen_before(self) -> bool:
        for frame in self._held[-2:]:
            earliest_ns = frame.gps_ns - self.tolerance_ns
            index = bisect_left(self._marks, earliest_ns, key=lambda mark: mark.gps_ns)
            if index < len(self._marks):
                gps_ns, values = self._marks[index]
                column = max(0, round((gps_ns - frame.gps_ns) / self._sample_ns))
                if column < frame.samples.shape[1] and np.array_equal(
                    frame.samples[:, column], values, equal_nan=True
                ):
                    return True
        return False

    def _drop(self) -> None:
        for frame in self._held:
            ahead_ns = self._ahead_ns(frame.gps_ns)
            remembered = self._marks and self._marks[0].gps_ns <= frame.gps_ns and ahead_ns < 0
            detail = f"{ahead_ns / NS:+.9g} s from its place"
            self._line.on_event("repeated" if remembered else "stray", detail)
        self._held = []
