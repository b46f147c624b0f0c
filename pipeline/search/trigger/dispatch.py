"""Completes each trigger: its times, its raw samples and what the auxiliary channels saw."""

import math
from collections import deque
from dataclasses import dataclass, replace

import numpy as np

from pipeline.events.segments import Segment, around, within
from pipeline.physics.arrays import Array
from pipeline.physics.gpstime import NS
from pipeline.search.condition.front_end import FrontEnd
from pipeline.search.condition.witness import BASELINE_S, disturbed
from pipeline.search.filters.model import Model
from pipeline.search.provenance import Calibration
from pipeline.search.setup import Setup
from pipeline.search.trigger.generator import Found
from pipeline.search.trigger.livetime import LiveTime
from pipeline.search.trigger.whitened import WhitenedData

# The raw samples that a trigger carries from before its peak: a quarter of a second, or fewer.
_RAW_STEPS = 16
_RAW_SAMPLES = 1 << 14
_HELD_STEPS = 20  # the longest that clustering holds a short event
_RESTORING_STEPS = 48  # a saved model, once accepted, goes back over the steps that tried it
_REMEMBERED_MARKS = 1024


@dataclass(frozen=True)
class Trigger:
    """All that the fit needs, so that nothing the stream does later can change the candidate."""

    whitened: WhitenedData
    start_ns: int
    """When its first whitened sample was."""
    gps_ns: int
    """When its statistic peaked."""
    span: Segment
    """The live time that it holds until it has been examined."""
    live_s: float
    """Searched before it."""
    rows: tuple[int, ...]
    """The row of `raw` for each whitened channel."""
    raw: Array
    """Shape (samples, rows), real or complex."""
    raw_start_ns: int
    flags: tuple[str, ...]
    simulated: bool
    calibration: Calibration
    clock_error_s: float = 0.0
    """One standard deviation of the time stamps about it."""
    injections: tuple[Segment, ...] = ()
    """The times near it at which frames were marked as holding a test signal."""
    stretch: int = 0
    """Numbers the runs of unbroken samples. After a clock's step back, two may share a time."""


class Dispatch:
    """A trigger waits here until the auxiliary channels' windows about it are complete."""

    def __init__(self, setup: Setup, live: LiveTime) -> None:
        self._setup = setup
        self._live = live
        self._baseband = setup.baseband
        self._witnesses = setup.config.auxiliary
        rate_hz = setup.baseband.sample_rate_hz
        scatter_s = 1 / rate_hz + 6 * (setup.config.input.stamp_error_s or 0)
        self._stamp_scatter_ns = round(scatter_s * NS)
        self._window = math.ceil(max((w.window_s for w in self._witnesses), default=0) * rate_hz)
        self._baseline = round(BASELINE_S * rate_hz) if self._witnesses else 0
        self._held: list[Trigger] = []
        self._front_end: FrontEnd | None = None
        self._stretch = 0
        self._marked: deque[Segment] = deque(maxlen=_REMEMBERED_MARKS)

    @property
    def waiting(self) -> bool:
        return bool(self._held)

    def kept_samples(self, model: Model | None, restoring: bool) -> int:
        """How many raw samples a trigger may need."""
        step = self._baseband.step
        steps = _RAW_STEPS + _HELD_STEPS + 5 * self._setup.bank.levels[-1].half // step
        if model and model.whitening.resonators:
            steps += model.size // step
        if restoring:
            steps += _RESTORING_STEPS + (2 * model.impulse_length // step if model else 0)
        return steps * self._baseband.raw_step + 2 * self._window + self._baseline

    def mark_injection(self, start_ns: int, end_ns: int) -> None:
        """A frame with these time stamps says that a test signal was being applied."""
        if self._marked:
            last_start_ns, last_end_ns = self._marked[-1]
            if last_start_ns <= start_ns <= last_end_ns + self._stamp_scatter_ns:
                start_ns = self._marked.pop()[0]
        self._marked.append((start_ns, end_ns))

    def add(
        self, found: Found, front_end: FrontEnd, rows: list[int], flags: list[str], simulated: bool
    ) -> None:
        if front_end is not self._front_end:
            self._front_end = front_end
            self._stretch += 1
        whitened = found.whitened
        gps_ns = front_end.gps_ns(whitened.crossing.position)
        span = around(gps_ns)
        if whitened.shadow:
            span = (front_end.gps_ns(whitened.shadow[0]), front_end.gps_ns(whitened.shadow[1]))
        trigger = Trigger(
            whitened=whitened,
            start_ns=front_end.gps_ns(whitened.start),
            gps_ns=gps_ns,
            span=span,
            live_s=found.live_s,
            rows=tuple(rows),
            raw=np.empty((0, 0)),
            raw_start_ns=gps_ns,
            flags=tuple(flags),
            simulated=simulated,
            calibration=found.calibration,
            stretch=self._stretch,
        )
        self._live.hold(trigger.span)
        self._held.append(trigger)

    def ready(self, front_end: FrontEnd, end: int, everything: bool) -> list[Trigger]:
        """With the raw samples before `end`. `everything` is for when no more will come."""
        triggers = []
        while self._held and (everything or self._peak(self._held[0]) + self._window <= end):
            triggers.append(self._complete(self._held.pop(0), front_end, end))
        return triggers

    def _peak(self, trigger: Trigger) -> int:
        """As a raw sample."""
        return round(self._baseband.raw_position(trigger.whitened.crossing.position))

    def _complete(self, trigger: Trigger, front_end: FrontEnd, end: int) -> Trigger:
        baseband = self._baseband
        peak = self._peak(trigger)
        first = max(0, front_end.raw.first)

        def samples(start: int, stop: int) -> Array:
            return front_end.raw[max(first, start) : max(first, min(end, stop))]

        flags = list(trigger.flags)
        for row, witness in enumerate(self._witnesses, len(self._setup.channels)):
            reach = round(witness.window_s * baseband.sample_rate_hz)
            before = samples(peak - reach - self._baseline, peak - reach)
            during = samples(peak - reach, peak + reach)
            if disturbed(before[:, row], during[:, row], witness.threshold_sigma):
                flags.append(f"auxiliary:{witness.channel}")
        whitened_end = trigger.whitened.start + len(trigger.whitened.samples)
        start = max(first, peak - min(_RAW_STEPS * baseband.raw_step, _RAW_SAMPLES))
        stop = min(baseband.raw_count(whitened_end), peak + _RAW_SAMPLES)
        return replace(
            trigger,
            raw=samples(start, stop).copy(order="F"),
            raw_start_ns=front_end.raw_gps_ns(start),
            flags=(*flags, *front_end.clock.flags_at(peak)),
            clock_error_s=front_end.clock.error_s_at(peak),
            injections=tuple(within(self._marked, (trigger.start_ns, trigger.gps_ns + NS))),
        )
