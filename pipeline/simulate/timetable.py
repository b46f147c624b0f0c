"""The injected events, from when they are asked for until the stream has passed them."""

import heapq
import itertools
import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

from pipeline.config.schema import Config
from pipeline.errors import InputError
from pipeline.physics.arrays import Reals
from pipeline.physics.gpstime import NS
from pipeline.simulate.apparatus import Apparatus
from pipeline.simulate.chance import Seed, Use
from pipeline.simulate.circumstances import row_of
from pipeline.simulate.injection import Injection, Truth
from pipeline.simulate.motion import STRIDE
from pipeline.simulate.population import Population
from pipeline.simulate.sampler import Sampler
from pipeline.simulate.signals import MAX_WAVEFORM_S, Signal, build_signal

MARK_MARGIN_S = 0.05
"""Frames are marked this long before and after a test signal, so that its candidate is too."""
_LIGHT_TRAVEL_S = 0.1  # more than from the Earth's centre to any site
_ABSURD_STRAIN = 1e-6


@dataclass(order=True)
class Event:
    """`first` and `length` are those of a window of the antenna's outputs that holds it."""

    first: int
    order: int
    length: int = field(compare=False)
    offset_s: float = field(compare=False)
    signal: Signal = field(compare=False)
    witness: tuple[int, float] | None = field(compare=False)
    sampled: tuple[Reals, Reals | None] | None = field(compare=False, default=None)


class _Schedule(NamedTuple):
    time_s: float
    number: int
    following: Injection
    rest: Iterator[Injection]
    on_injection: Callable[[Truth], object]


class Timetable:
    def __init__(
        self, config: Config, seed: Seed, start_gps_ns: int, apparatus: Apparatus, sampler: Sampler
    ) -> None:
        self._config = config
        self._seed = seed
        self._start_gps_ns = start_gps_ns
        self._apparatus = apparatus
        self._sampler = sampler
        self._waiting: list[Event] = []
        self._active: list[Event] = []
        self._scheduled: list[_Schedule] = []
        self._marks_s: list[tuple[float, float]] = []
        self._order = itertools.count()
        self._schedules = itertools.count()

    def add(self, injection: Injection, earliest: int) -> tuple[Event, Truth]:
        """Raises InputError if it would begin before the step `earliest`."""
        event, truth = self._prepare(injection)
        if event.first < earliest:
            early_s = (earliest - event.first) / self._sampler.rate_hz
            raise InputError(
                f"time_s: an event at {injection.time_s:g} s begins {early_s:.3f} s before the"
                " time that the stream is already at"
            )
        self._enter(event, truth)
        return event, truth

    def schedule(
        self, injections: Iterable[Injection] | Population, on_injection: Callable[[Truth], object]
    ) -> None:
        number = next(self._schedules)
        if isinstance(injections, Population):
            band_hz = self._config.search.band_hz
            seed = [self._seed.value, int(Use.POPULATIONS), number]
            # A mistake is reported now, not when the stream gets there.
            for trial in itertools.islice(
                injections.injections(band_hz, seed), len(injections.causes)
            ):
                self._prepare(trial)
            injections = injections.injections(band_hz, seed)
        self._continue(number, iter(injections), on_injection)

    def during(self, first: int, end: int, earliest: int) -> list[Event]:
        """The events that overlap these steps, which never go back.

        Scheduled ones that would begin before the step `earliest` are left out.
        """
        horizon_s = (end + STRIDE) / self._sampler.rate_hz + self._sampler.spread_s
        horizon_s += MAX_WAVEFORM_S + _LIGHT_TRAVEL_S - self._config.readout.common_delay_s
        while self._scheduled and self._scheduled[0].time_s < horizon_s:
            due = heapq.heappop(self._scheduled)
            event, truth = self._prepare(due.following)
            if event.first >= earliest:
                self._enter(event, truth)
                due.on_injection(truth)
            self._continue(due.number, due.rest, due.on_injection)
        self._active = [event for event in self._active if event.first + event.length > first]
        while self._waiting and self._waiting[0].first < end:
            self._active.append(heapq.heappop(self._waiting))
        return self._active

    def forget_marks(self, before_s: float) -> None:
        while self._marks_s and self._marks_s[0][1] <= before_s:
            heapq.heappop(self._marks_s)

    def marked(self, start_s: float, end_s: float) -> bool:
        """Whether a test signal is being applied between these times, which never go back."""
        self.forget_marks(start_s)
        return bool(self._marks_s) and self._marks_s[0][0] < end_s

    def _continue(
        self, number: int, rest: Iterator[Injection], on_injection: Callable[[Truth], object]
    ) -> None:
        following = next(rest, None)
        if following is not None:
            entry = _Schedule(following.time_s, number, following, rest, on_injection)
            heapq.heappush(self._scheduled, entry)

    def _enter(self, event: Event, truth: Truth) -> None:
        heapq.heappush(self._waiting, event)
        if truth.marked:
            time_s = event.first / self._sampler.rate_hz + event.offset_s
            start_s = time_s - event.signal.waveforms.before_s - MARK_MARGIN_S
            end_s = time_s + event.signal.waveforms.after_s + MARK_MARGIN_S
            heapq.heappush(self._marks_s, (start_s, end_s))

    def _prepare(self, injection: Injection) -> tuple[Event, Truth]:
        config = self._config
        rng = self._seed.at(Use.INJECTIONS, round(injection.time_s * NS)).rng()
        signal, truth = build_signal(injection, config, self._start_gps_ns, rng)
        time_s = (truth.gps_ns - self._start_gps_ns) / NS + config.readout.common_delay_s
        self._scale(injection, signal, truth, time_s)
        truth.witness = injection.witness
        truth.marked = injection.marked
        witness = None
        if injection.witness is not None:
            row = row_of(injection.witness, config.rows[len(config.input.channels) :])
            witness = (row, injection.witness_sigma)
        first, length = self._sampler.window(signal, time_s)
        offset_s = time_s - first / self._sampler.rate_hz
        return Event(first, next(self._order), length, offset_s, signal, witness), truth

    def _scale(self, injection: Injection, signal: Signal, truth: Truth, time_s: float) -> None:
        """Brings the signal and its truth from unit size to the size that was asked for."""
        snr, bound = self._apparatus.judge(signal, time_s)
        impulsive = signal.port == "force" and injection.cause != "junk"
        if injection.impulse_newton_s and not impulsive:
            raise InputError("impulse_newton_s: mode channels have no mass to push; give snr")
        for_snr = injection.snr / snr if snr else math.inf
        scale = injection.strain or injection.impulse_newton_s or for_snr
        if math.isinf(scale) or (truth.strain is not None and scale > _ABSURD_STRAIN):
            size = "size" if truth.strain is None else "strain"
            raise InputError(
                f"the {injection.cause} at {injection.time_s:g} s needs an absurd {size}: is it"
                " outside search.band_hz?"
            )
        signal.amplitudes = signal.amplitudes * scale
        truth.snr = snr * abs(scale)
        truth.direction_bound_deg = bound and min(90.0, math.degrees(bound / abs(scale)))
        truth.strain = truth.strain and truth.strain * scale
        truth.scalar_strain = truth.scalar_strain and truth.scalar_strain * scale
        truth.impulse_newton_s = scale if impulsive else None
