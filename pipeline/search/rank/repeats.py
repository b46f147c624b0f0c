"""Drops an event that is found a second time, as when a sender repeats frames after a restart."""

from collections import deque
from collections.abc import Iterable
from typing import NamedTuple, Protocol, Self

from msgspec.structs import replace

from pipeline.events.candidate import Candidate
from pipeline.physics.gpstime import NS

# How far about a candidate its earlier self is looked for: beyond the longest template, 0.2 s.
_REACH_NS = NS // 4
# Nearer than this, the band cannot tell two events apart.
_SAME_TIME_S = 1e-3
# A long signal that is first fitted with too short a template loses a quarter of its SNR.
_SNR_RATIO = 1.5
_TIME_SIGMAS = 4
_REMEMBERED = 20_000


class Reported(NamedTuple):
    """What the rule needs of a candidate."""

    seq: int
    id: str
    gps_ns: int
    snr: float
    leeway_s: float
    """How far another noise model, choosing another shape, could move its time."""

    @classmethod
    def of(cls, candidate: Candidate) -> Self:
        leeway_s = (candidate.duration_s or 0) + _TIME_SIGMAS * (candidate.time_error_s or 0)
        return cls(candidate.seq, candidate.id, candidate.gps_ns, candidate.snr, leeway_s)


class Register(Protocol):
    """Whatever remembers the candidates that have been reported."""

    last_seq: int

    def reported_between(self, start_ns: int, end_ns: int) -> Iterable[Reported]: ...


class Repeats:
    """The one rule for repeats, live and in replay.

    A second search of the same time has another noise model, which may move an event's time by its
    leeway. So much is allowed only towards an earlier pass, and once for each of its candidates.
    Two events in quick succession therefore stay two.
    """

    def __init__(self, register: Register) -> None:
        self._register = register
        self._earlier_pass_seq = register.last_seq
        self._previous_ns = 0
        self._matched: deque[int] = deque(maxlen=64)

    def admit(self, candidate: Candidate) -> Candidate | None:
        """With the next `seq` and an `id` of its own, for the register; None if it is a repeat."""
        new = Reported.of(candidate)
        if new.gps_ns < self._previous_ns - _REACH_NS:
            self._earlier_pass_seq = self._register.last_seq
            self._matched.clear()
        self._previous_ns = new.gps_ns

        near = self._register.reported_between(new.gps_ns - _REACH_NS, new.gps_ns + _REACH_NS)
        near = sorted(near, key=lambda old: abs(old.gps_ns - new.gps_ns))
        for old in near:
            if self._are_one(old, new):
                self._matched.append(old.seq)
                return None
        seq = self._register.last_seq + 1
        # A clock that has jumped back can give two events one time.
        taken = any(old.id == new.id for old in near)
        return replace(candidate, seq=seq, id=f"{new.id}-{seq}" if taken else new.id)

    def _are_one(self, old: Reported, new: Reported) -> bool:
        leeway_s = _SAME_TIME_S
        if old.seq <= self._earlier_pass_seq and old.seq not in self._matched:
            leeway_s += max(old.leeway_s, new.leeway_s)
        alike = 1 / _SNR_RATIO < old.snr / new.snr < _SNR_RATIO
        return alike and abs(old.gps_ns - new.gps_ns) <= leeway_s * NS


class RecentCandidates:
    """A register in bounded memory, for searches that have no journal."""

    def __init__(self) -> None:
        self.last_seq = 0
        self._by_second: dict[int, list[Reported]] = {}
        self._in_order: deque[Reported] = deque()

    def add(self, candidate: Candidate) -> None:
        reported = Reported.of(candidate)
        self.last_seq = reported.seq
        self._by_second.setdefault(reported.gps_ns // NS, []).append(reported)
        self._in_order.append(reported)
        if len(self._in_order) > _REMEMBERED:
            second = self._in_order.popleft().gps_ns // NS
            del self._by_second[second][0]
            if not self._by_second[second]:
                del self._by_second[second]

    def reported_between(self, start_ns: int, end_ns: int) -> list[Reported]:
        seconds = range(start_ns // NS, end_ns // NS + 1)
        about = (each for second in seconds for each in self._by_second.get(second, ()))
        return [each for each in about if start_ns <= each.gps_ns < end_ns]
