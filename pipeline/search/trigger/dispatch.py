"""Makes triggers of detections: gives them their times, their raw samples and what the auxiliary
channels saw.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

from pipeline.physics.arrays import Array
from pipeline.search.condition.buffers import Tape
from pipeline.search.condition.timeline import Clock
from pipeline.search.condition.witness import BASELINE_S, disturbed
from pipeline.search.setup import Setup
from pipeline.search.trigger.segment import Detection

_EVIDENCE_STEPS = 16
_EVIDENCE_SAMPLES = 1 << 14
_HELD_STEPS = 20
_RESTORING_STEPS = 48


@dataclass(frozen=True)
class Trigger:
    """All that the worker needs, so that nothing the stream does later can change the candidate."""

    detection: Detection
    start_ns: int
    """When its first whitened sample was."""
    gps_ns: int
    rows: tuple[int, ...]
    """The row of `raw` for each whitened channel."""
    raw: Array
    """Shape (samples, rows), from a quarter of a second before it."""
    raw_start_ns: int
    flags: tuple[str, ...]
    simulated: bool


class _Held(NamedTuple):
    detection: Detection
    at: int
    """The raw sample of its crossing."""
    rows: tuple[int, ...]
    flags: list[str]
    simulated: bool


class Dispatch:
    """A detection waits here until the auxiliary channels' windows about it are complete."""

    def __init__(self, setup: Setup) -> None:
        self._setup = setup
        self._baseband = setup.baseband
        rate_hz = setup.baseband.sample_rate_hz
        self._window = math.ceil(
            max((witness.window_s for witness in setup.auxiliary), default=0) * rate_hz
        )
        self._baseline = round(BASELINE_S * rate_hz) if setup.auxiliary else 0
        self._held: list[_Held] = []

    @property
    def waiting(self) -> list[int]:
        """The baseband position at which each waiting detection's data start."""
        return [held.detection.start for held in self._held]

    def kept_samples(self, restoring: bool) -> int:
        """How many raw samples a trigger may need.

        A saved model, once accepted, goes back over those that tried it.
        """
        longest_steps = 5 * self._setup.bank.levels[-1].half // self._baseband.step
        steps = _EVIDENCE_STEPS + _HELD_STEPS + longest_steps + _RESTORING_STEPS * restoring
        return steps * self._baseband.raw_step + 2 * self._window + self._baseline

    def add(
        self, detection: Detection, rows: list[int], missing: list[str], simulated: bool
    ) -> None:
        at = round(self._baseband.raw_position(detection.crossing.position))
        self._held.append(
            _Held(detection, at, tuple(rows), [f"missing:{name}" for name in missing], simulated)
        )

    def ready(self, raw: Tape, end: int, clock: Clock, everything: bool) -> list[Trigger]:
        """With the samples before `end`. `everything` is for when no more will come."""
        triggers = []
        while self._held and (everything or self._held[0].at + self._window <= end):
            triggers.append(self._trigger(self._held.pop(0), raw, end, clock))
        return triggers

    def _trigger(self, held: _Held, raw: Tape, end: int, clock: Clock) -> Trigger:
        baseband = self._baseband
        detection = held.detection
        at = held.at
        first = max(0, raw.first)

        def samples(start: int, stop: int) -> Array:
            return raw[max(first, start) : max(first, min(end, stop))]

        for row, witness in enumerate(self._setup.auxiliary, len(self._setup.channels)):
            reach = round(witness.window_s * baseband.sample_rate_hz)
            before = samples(at - reach - self._baseline, at - reach)
            during = samples(at - reach, at + reach)
            if disturbed(before[:, row], during[:, row], witness.threshold_sigma):
                held.flags.append(f"auxiliary:{witness.channel}")
        start = max(first, at - min(_EVIDENCE_STEPS * baseband.raw_step, _EVIDENCE_SAMPLES))
        stop = min(
            (detection.start + len(detection.whitened)) * baseband.decimation,
            at + _EVIDENCE_SAMPLES,
        )
        return Trigger(
            detection=detection,
            start_ns=clock.gps_ns(baseband.raw_position(detection.start)),
            gps_ns=clock.gps_ns(baseband.raw_position(detection.crossing.position)),
            rows=held.rows,
            raw=samples(start, stop).copy(order="F"),
            raw_start_ns=clock.gps_ns(start),
            flags=tuple(held.flags),
            simulated=held.simulated,
        )
