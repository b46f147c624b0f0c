"""Places frames whose stamps come from a host's clock, and scatter by more than a sample.

Samples are counted, and their times come from a line fitted to the stamps. A frame continues the
stream if its stamp is near that line and, where the sender counts its frames, it is the next one.
Any other frame is held. If a later frame is back on the line, the held stamps were only late, as
when the host was busy. If none is, samples were lost or the clock has jumped.
"""

import statistics
from collections import OrderedDict, deque
from itertools import accumulate
from typing import NamedTuple

from pipeline.physics.arrays import Array
from pipeline.physics.gpstime import NS
from pipeline.search.condition.clock import LONGEST_GAP_NS, Line, Piece
from pipeline.search.condition.stamp_fit import MOST_SCATTER, StampFit

# A break is believed after this much data and this many frames. A busy host stalls for less.
_CONFIRM_S = 0.25
_CONFIRM_FRAMES = 3
_MOST_HELD = 256  # frames, however short they are
_REMEMBERED_FRAMES = 40_000  # repeats are recognized for ten minutes, at 64 frames a second
# `seq` is taken for a count of frames if it rose by one in over a quarter of this many.
_COUNTER_FRAMES = 64
_NEGLIGIBLE = 0.1  # of its error: a smaller change is not passed on to the clock


class _Held(NamedTuple):
    gps_ns: int
    samples: Array
    valid: bool
    seq: int | None


class HostStamps:
    def __init__(self, line: Line, stamp_error_s: float) -> None:
        self._line = line
        self._fit = StampFit(stamp_error_s)
        self.tolerance_ns = MOST_SCATTER * stamp_error_s * NS
        """For the step between two stamps. If many are further out, no line is fitted well."""
        self._held: list[_Held] = []
        self._recent: OrderedDict[int, None] = OrderedDict()
        self._last_seq: int | None = None
        self._next_seq: int | None = None
        self._rises: deque[bool] = deque(maxlen=_COUNTER_FRAMES)

    def push(self, gps_ns: int, samples: Array, valid: bool, seq: int | None) -> list[Piece]:
        frame = _Held(gps_ns, samples, valid, seq)
        if self._is_repeat(frame):
            self._line.on_event("repeated", "")
            return []
        if seq is not None and self._last_seq is not None:
            self._rises.append(seq == self._last_seq + 1)
        self._last_seq = seq
        if self._fits(frame):
            pieces = self._use(frame, "accepted")
            self._drop_passed()
            return pieces + self._place("reordered", ended=False)
        self._held.append(frame)
        return self._place("accepted", ended=False)

    def takes_at_once(self, gps_ns: int) -> bool:
        return False

    def finish(self) -> list[Piece]:
        return self._place("accepted", ended=True)

    @property
    def _counting(self) -> bool:
        return 4 * sum(self._rises) > len(self._rises)

    def _has_count(self, frame: _Held) -> bool:
        return frame.seq is not None and self._counting

    def _is_repeat(self, frame: _Held) -> bool:
        mark = hash((frame.gps_ns, frame.samples[:, 0].tobytes()))
        if mark in self._recent:
            return True
        self._recent[mark] = None
        if len(self._recent) > _REMEMBERED_FRAMES:
            self._recent.popitem(last=False)
        return False

    def _is_next(self, frame: _Held, seq: int | None) -> bool:
        """Whether the counter leaves it possible that this is the frame `seq`."""
        return frame.seq == seq or seq is None or not self._has_count(frame)

    def _fits(self, frame: _Held) -> bool:
        if self._line.end_ns is None or not self._is_next(frame, self._next_seq):
            return False
        return abs(self._fit.late_s(frame.gps_ns)) <= self._fit.tolerance_s()

    def _place(self, outcome: str, ended: bool) -> list[Piece]:
        """Uses as many of the held frames as can now be placed."""
        pieces: list[Piece] = []
        while self._held:
            if all(map(self._has_count, self._held)):
                self._sort_by_counter()
            count = self._back_on_line()
            if not count and (ended or self._confirmed()):
                count = self._follow()
                outcome = "accepted"
            elif not count:
                break
            for frame in self._held[:count]:
                pieces += self._use(frame, outcome)
            del self._held[:count]
        return pieces

    def _drop_passed(self) -> None:
        """The line has gone on, so held frames that lie behind it came too late."""
        kept = []
        for frame in self._held:
            late_s = self._fit.late_s(frame.gps_ns)
            if late_s < -self._fit.tolerance_s():
                self._line.on_event("stray", f"{late_s:+.9g} s from its place")
            else:
                kept.append(frame)
        self._held = kept

    def _sort_by_counter(self) -> None:
        """Only frames that are near each other in it: the counter may have restarted."""
        numbers = [frame.seq or 0 for frame in self._held]
        if max(numbers) - min(numbers) < 2 * len(numbers):
            self._held.sort(key=lambda frame: frame.seq or 0)

    def _run(self) -> list[tuple[_Held, float]]:
        """The first held frames, while they may follow each other, and their nominal starts."""
        run = self._held[:1]
        for frame in self._held[1:]:
            seq = run[-1].seq
            if not self._is_next(frame, None if seq is None else seq + 1):
                break
            run.append(frame)
        starts_s = accumulate(map(self._nominal_s, run), initial=0.0)
        return list(zip(run, starts_s, strict=False))

    def _back_on_line(self) -> int:
        """How many held frames continue the line, as the stamp of the last of them shows."""
        if self._line.end_ns is None or not self._is_next(self._held[0], self._next_seq):
            return 0
        fit = self._fit
        latest_s = 0.0
        for count, (frame, after_s) in enumerate(self._run(), 1):
            # A busy host's stamps are late but in order. Without a counter, a frame out of order
            # could make up for a lost one.
            stamp_s = fit.late_s(frame.gps_ns)
            if not self._has_count(frame) and stamp_s < latest_s - 2 * fit.tolerance_s():
                break
            latest_s = max(latest_s, stamp_s)
            if abs(fit.late_s(frame.gps_ns, after_s)) <= fit.tolerance_s(after_s):
                return count
        return 0

    def _confirmed(self) -> bool:
        held = self._held
        if len(held) < _CONFIRM_FRAMES:
            return False
        return len(held) >= _MOST_HELD or sum(map(self._nominal_s, held)) >= _CONFIRM_S

    def _follow(self) -> int:
        """Moves the line to the first held frame and returns 1, or drops that frame as a stray."""
        fit = self._fit
        run = self._run()
        starts_ns = [frame.gps_ns - round(after_s * (1 + fit.drift) * NS) for frame, after_s in run]
        counted = self._has_count(run[0][0])
        # Without a counter the run may hold further gaps, so only the first stamp can place it.
        start_ns = statistics.median_low(starts_ns) if counted else starts_ns[0]
        end_ns = self._line.end_ns
        ahead_ns = start_ns - (end_ns or start_ns)
        if len(run) > 1:
            apart_s = abs(starts_ns[1] - starts_ns[0]) / NS
            supported = counted or apart_s <= 2 * fit.tolerance_s(run[1][1])
        else:
            supported = 0 <= ahead_ns < LONGEST_GAP_NS
        if not supported:
            self._line.on_event("stray", f"{ahead_ns / NS:+.9g} s from its place")
            del self._held[0]
            return 0
        if end_ns is not None:
            self._line.jump(ahead_ns, least_gap_ns=-fit.tolerance_s() * NS)
            if self._is_next(run[0][0], self._next_seq):  # perhaps it is the rate that has changed
                fit.forget_rate()
        fit.restart(start_ns, span_s=run[-1][1])
        return 1

    def _nominal_s(self, frame: _Held) -> float:
        return int(frame.samples.shape[1]) / self._line.rate_hz

    def _use(self, frame: _Held, outcome: str) -> list[Piece]:
        line = self._line
        fit = self._fit
        self._next_seq = None if frame.seq is None else frame.seq + 1
        fit.take(frame.gps_ns)
        gps_ns = fit.gps_ns
        error_s = fit.error_s
        fit.advance(self._nominal_s(frame))
        if not frame.valid:
            line.skip(fit.gps_ns)
            return []
        error_s = max(error_s, fit.error_s)  # over a long frame, the rate's error adds to it
        clock = line.clock or line.begin(gps_ns)
        moved_s = abs(fit.gps_ns - clock.gps_ns(clock.length + frame.samples.shape[1])) / NS
        if max(moved_s, abs(error_s - clock.error_s)) > _NEGLIGIBLE * error_s:
            clock.correct(gps_ns, fit.drift, error_s)
        return [line.extend(clock, frame.samples, outcome)]
