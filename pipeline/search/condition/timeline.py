"""Puts frames on one line of time.

Time stamps decide continuity, and a stamp that breaks it must be confirmed.

A frame that does not fit is held. The frames after it show whether it was early (it is used in its
place), a repeat or wrongly stamped (it is dropped), or the start of a gap or of a clock jump (the
line moves there).
"""

import math
from bisect import bisect_left
from collections import deque
from collections.abc import Callable
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from pipeline.physics.arrays import Array
from pipeline.physics.gpstime import NS

OUTCOMES = ("accepted", "reordered", "overlapping", "repeated", "stray", "not_valid")
BREAKS = ("gap", "clock_jump")

_CONFIRM_BACKWARDS_NS = NS // 4  # long enough to hold a mark, if they are repeats
# A longer one is reported as a clock jump, and needs two frames in a row to be believed.
_LONGEST_GAP_NS = 60 * NS
_MARKS_PER_SECOND = 8
_MARKS = 4800  # repeats are recognized by their samples for ten minutes
_ROUNDING_NS = 250  # stamps that passed through a float64 are this coarse


class Clock:
    """GPS time of the samples of one unbroken stretch, exact over any length of it."""

    def __init__(self, origin_ns: int, rate_hz: float) -> None:
        self.origin_ns = origin_ns
        self._ns, self._samples = (NS / Fraction(rate_hz)).as_integer_ratio()

    def gps_ns(self, sample: float) -> int:
        whole = int(sample)
        exact = (2 * whole * self._ns + self._samples) // (2 * self._samples)
        return self.origin_ns + exact + round((sample - whole) * self._ns / self._samples)


class Piece(NamedTuple):
    samples: Array
    """Shape (rows, samples)."""
    clock: Clock
    """A new one whenever this piece does not follow the one before; its first sample is then sample
    0.
    """


class _Held(NamedTuple):
    gps_ns: int
    end_ns: int
    samples: Array
    valid: bool


class Timeline:
    def __init__(self, rate_hz: float, note: Callable[[str, str], None]) -> None:
        """`note(what, detail)` is told once of each frame's outcome, unless it is "accepted", and
        of each break.
        """
        self._rate_hz = rate_hz
        self._note = note
        self._sample_ns = NS / rate_hz
        self._tolerance_ns = max(self._sample_ns / 2, _ROUNDING_NS)
        self._clock: Clock | None = None
        self._count = 0
        self._last: Array | None = None
        self._held: list[_Held] = []
        self._marks: deque[tuple[int, list[float]]] = deque(maxlen=_MARKS)
        self._next_mark = 0
        self._mark_every = math.ceil(rate_hz / _MARKS_PER_SECOND)
        self.end_ns: int | None = None
        """Where the next frame should start."""
        self.accepted = 0

    @property
    def interrupted(self) -> bool:
        """Whether the latest frame was marked not valid."""
        return self._clock is None

    def push(self, gps_ns: int, samples: Array, valid: bool = True) -> list[Piece]:
        if self.end_ns is None or abs(gps_ns - self.end_ns) <= self._tolerance_ns:
            pieces = self._use(gps_ns, samples, valid, "accepted")
        elif overlap := self._overlap(gps_ns, samples):
            if overlap == samples.shape[1]:
                self._note("repeated", "")
                return []
            pieces = self._use(self.end_ns, samples[:, overlap:], valid, "overlapping")
        else:
            return self._hold(
                _Held(gps_ns, gps_ns + round(samples.shape[1] * self._sample_ns), samples, valid)
            )
        return pieces + self._settle() if self._held else pieces

    def push_joined(self, gps_ns: int, samples: Array, parts: int) -> list[Piece]:
        """As `push` for each of several valid frames of one length that follow each other."""
        pieces: list[Piece] = []
        length = samples.shape[1] // parts
        for part in range(parts):
            start_ns = gps_ns + round(part * length * self._sample_ns)
            if (
                not self._held
                and self.end_ns is not None
                and abs(start_ns - self.end_ns) <= self._tolerance_ns
            ):
                self.accepted += parts - part - 1
                return pieces + self._use(start_ns, samples[:, part * length :], True, "accepted")
            pieces += self.push(start_ns, samples[:, part * length : (part + 1) * length])
        return pieces

    def finish(self) -> list[Piece]:
        """No more frames will come to confirm the held ones."""
        if self._held and 0 < self._ahead_ns(self._held[0]) < _LONGEST_GAP_NS:
            return self._follow()
        self._drop()
        return []

    def _use(self, gps_ns: int, samples: Array, valid: bool, outcome: str) -> list[Piece]:
        if not valid:
            self._note("not_valid", "")
            self._clock = None
            self._last = samples
            self.end_ns = gps_ns + round(samples.shape[1] * self._sample_ns)
            return []
        if self._clock is None:
            self._clock = Clock(gps_ns, self._rate_hz)
            self._count = 0
            self._next_mark = 0
        elif self.end_ns is not None and abs(gps_ns - self.end_ns) > _ROUNDING_NS:
            self._clock.origin_ns += gps_ns - self.end_ns  # the sampling clock drifts against GPS
        if outcome == "accepted":
            self.accepted += 1
        else:
            self._note(outcome, "")
        first = self._count
        self._count = self._count + samples.shape[1]
        self._last = samples
        self.end_ns = self._clock.gps_ns(self._count)
        while self._next_mark < self._count:
            column = self._next_mark - first
            self._marks.append(
                (gps_ns + round(column * self._sample_ns), samples[:, column].tolist())
            )
            self._next_mark += self._mark_every
        return [Piece(samples, self._clock)]

    def _ahead_ns(self, frame: _Held) -> int:
        return frame.gps_ns - (self.end_ns or 0)

    def _overlap(self, gps_ns: int, samples: Array) -> int:
        """How many leading samples have come before.

        The values must agree: otherwise the clock has stepped back.
        """
        count = round(((self.end_ns or 0) - gps_ns) / self._sample_ns)
        if self._last is None or not 0 < count <= samples.shape[1]:
            return 0
        shared = min(count, self._last.shape[1])
        same = np.array_equal(
            samples[:, count - shared : count], self._last[:, -shared:], equal_nan=True
        )
        return count if same else 0

    def _settle(self) -> list[Piece]:
        """The line has gone on.

        Held frames either fit now, are still a little early, or never will fit.
        """
        ahead_ns = self._ahead_ns(self._held[0])
        if abs(ahead_ns) <= self._tolerance_ns:
            return self._release("reordered")
        if not 0 < ahead_ns < _LONGEST_GAP_NS:
            self._drop()
        return []

    def _hold(self, frame: _Held) -> list[Piece]:
        if self._held:
            first = self._held[0]
            last = self._held[-1]
            after_ns = frame.gps_ns - last.end_ns
            if frame.gps_ns == last.gps_ns:
                self._note("repeated", "")
                return []
            if abs(after_ns) > self._tolerance_ns:
                if (
                    0 < self._ahead_ns(first) < _LONGEST_GAP_NS
                    and 0 < self._ahead_ns(frame) < _LONGEST_GAP_NS
                ):
                    return self._follow_earlier(frame)
                self._drop()
        self._held.append(frame)
        if len(self._held) < 2:
            return []
        if self._ahead_ns(self._held[0]) > 0:
            return self._follow()
        if self._seen_before():
            self._drop()
        elif frame.end_ns - self._held[0].gps_ns >= _CONFIRM_BACKWARDS_NS:
            return self._follow()
        return []

    def _follow_earlier(self, frame: _Held) -> list[Piece]:
        """Two frames lie ahead, but not end to end. The hole before the earlier one is a gap."""
        if frame.gps_ns < self._held[0].gps_ns:
            frame, self._held = self._held[0], [frame]
        return self._follow() + self.push(frame.gps_ns, frame.samples, frame.valid)

    def _follow(self) -> list[Piece]:
        ahead_ns = self._ahead_ns(self._held[0])
        self._note(
            "gap" if 0 < ahead_ns < _LONGEST_GAP_NS else "clock_jump", f"{ahead_ns / NS:+.9g} s"
        )
        while self._marks and self._marks[-1][0] >= self._held[0].gps_ns:
            self._marks.pop()
        self._clock = None
        return self._release("accepted")

    def _release(self, outcome: str) -> list[Piece]:
        held = self._held
        self._held = []
        return [
            piece
            for frame in held
            for piece in self._use(frame.gps_ns, frame.samples, frame.valid, outcome)
        ]

    def _seen_before(self) -> bool:
        for frame in self._held[-2:]:
            index = bisect_left(
                self._marks, frame.gps_ns - self._tolerance_ns, key=lambda mark: mark[0]
            )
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
            remembered = (
                self._marks and self._marks[0][0] <= frame.gps_ns and self._ahead_ns(frame) < 0
            )
            self._note(
                "repeated" if remembered else "stray",
                f"{self._ahead_ns(frame) / NS:+.9g} s from its place",
            )
        self._held = []
