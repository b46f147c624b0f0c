"""The false-alarm rate: how often this antenna makes a wave with at least a given statistic.

It is a count of the earlier events, each ranked as it would be now. Where the count runs out, the
events of steady noise go on by their known law, and the others by their measured spacing.
"""

import math
from typing import NamedTuple

import numpy as np

from pipeline.physics.arrays import Reals
from pipeline.search.localize.event import Event
from pipeline.search.rank.history import MOST_ROWS, NOISE, History
from pipeline.search.rank.rates import Rates, remembered_s
from pipeline.search.rank.steady_noise import SteadyNoise
from pipeline.search.setup import Setup

LONGEST_EXTRAPOLATION = 1000
"""No event is called rarer than one in so many times the background's live time."""

# The height of the steady noise's law is right to about 60%, and its form between one SNR and
# another to about 35%. Counts of these sizes have such errors.
_HEIGHT_COUNTS = 3.0
_FORM_COUNTS = 8.0
# The spacing of the rarest disturbances is measured on this many, to about 20%.
_TAIL_EVENTS = 20
# If the odds were exact, the rate would fall by e for each unit of the statistic. That is trusted
# as much as this many events, and the rate is never taken to fall faster.
_TAIL_PRIOR_EVENTS = 5
_LEAST_LIVE_S = 1e-3
_GOLDEN_RATIO = (1 + math.sqrt(5)) / 2  # whose multiples are spread evenly, modulo 1


class Significance(NamedTuple):
    statistic: float
    far_hz: float
    gaussian_hz: float
    """The part of `far_hz` that steady noise accounts for."""
    extrapolated: bool
    background_s: float


class Learnt(NamedTuple):
    """All that a background has learnt."""

    history: History
    live_s: float


class _Judged(NamedTuple):
    event: Event
    rates: Rates
    statistic: float
    row: History
    """With its shares."""


class Background:
    def __init__(self, setup: Setup, saved: Learnt | None = None) -> None:
        self._setup = setup
        self._history = saved.history if saved else History.empty()
        self._live_s = saved.live_s if saved else 0.0
        self._steady: SteadyNoise | None = None
        self._rates: Rates | None = None
        self._latest: _Judged | None = None

    @property
    def saved(self) -> Learnt:
        return Learnt(self._history, self._live_s)

    def add_live_time(self, seconds: float) -> None:
        if seconds > 0:
            self._live_s += seconds
            self._rates = None

    def add(self, event: Event) -> None:
        rates = self._present_rates()
        row = self._judged(event).row
        if not math.isfinite(row.shares.sum()):
            raise ArithmeticError("the event's origin could not be judged")
        history = rates.revised()
        if len(history.counts) >= MOST_ROWS:
            history = history.thinned(*rates.importance(), history.live_s.max() * _GOLDEN_RATIO % 1)
        self._history = history.with_event(row)
        self._rates = None

    def significance(self, event: Event) -> Significance:
        """Of an event that has not been added."""
        return self.significance_at(self._judged(event).statistic, event.spread_hz)

    def significance_at(self, statistic: float, spread_hz: float) -> Significance:
        """`spread_hz` is the rms width of the sensitive band."""
        rates = self._present_rates()
        history = self._history
        wave_hz = rates.row_hz * history.is_wave
        steady_hz = wave_hz * history.shares[:, NOISE]
        gaussian_hz = self._gaussian_hz(statistic, spread_hz, steady_hz)
        far_hz = gaussian_hz + self._disturbance_hz(statistic, wave_hz - steady_hz)

        background_s = max(remembered_s(self._live_s), _LEAST_LIVE_S)
        far_hz = max(far_hz, 1 / (LONGEST_EXTRAPOLATION * background_s))
        counted = rates.counts @ (history.is_wave & (rates.statistics >= statistic))
        return Significance(statistic, far_hz, gaussian_hz, bool(counted < 0.5), background_s)

    def _gaussian_hz(self, statistic: float, spread_hz: float, steady_hz: Reals) -> float:
        """The law, with its height fitted to the counts. Where those are many, they take over."""
        rates = self._present_rates()
        law = self._steady_noise(spread_hz)

        def corrected(law_hz: float, reached: float, trust: float) -> float:
            counted = float(steady_hz @ (rates.statistics >= reached)) * rates.span_s
            return (trust + counted) / (trust + law_hz * rates.span_s)

        # Disturbances only lower a statistic, so noise needs at least this SNR to reach it.
        snr = max(law.snr_at(-statistic), self._setup.least_snr)
        complete_snr = self._setup.counted_snr
        complete = -law.log_density(complete_snr)
        height = corrected(law.rate_hz(complete_snr), complete, _HEIGHT_COUNTS)
        law_hz = height * law.rate_hz(snr)
        return law_hz * corrected(law_hz, statistic, _FORM_COUNTS)

    def _disturbance_hz(self, statistic: float, row_hz: Reals) -> float:
        """Those that reach the statistic, and a part of the next one below."""
        rates = self._present_rates()
        reached = rates.statistics >= statistic
        shortfalls = statistic - rates.statistics[~reached]
        events, spacing = self._tail()
        # An exponential tail, averaged over the doubt about its scale, is Lomax's distribution.
        chances = (1 + shortfalls / (events * spacing)) ** -events
        next_hz = (row_hz[~reached] * chances).max(initial=0)
        return float(row_hz @ reached + next_hz)

    def _tail(self) -> tuple[int, float]:
        """How many events measure it, and the rise in the statistic for each e-fold of rate."""
        history = self._history
        disturbances = history.is_wave & (history.shares[:, NOISE] < 0.5)
        rarest = np.sort(self._present_rates().statistics[disturbances])[-_TAIL_EVENTS:]
        excesses = rarest[1:] - rarest[:1]
        events = _TAIL_PRIOR_EVENTS + len(excesses)
        return events, max(1.0, (_TAIL_PRIOR_EVENTS + float(excesses.sum())) / events)

    def _judged(self, event: Event) -> _Judged:
        """Kept, since a candidate is added as soon as it has its significance."""
        rates = self._present_rates()
        latest = self._latest
        if latest is None or latest.event is not event or latest.rates is not rates:
            row = self._row(event)
            statistic, shares = rates.judge(row)
            latest = self._latest = _Judged(event, rates, statistic, row._replace(shares=shares))
        return latest

    def _row(self, event: Event) -> History:
        log_noise_hz = self._steady_noise(event.spread_hz).log_density(event.profile.wave_snr)
        return History.of(event.profile, log_noise_hz, event.kind == "wave", self._live_s)

    def _present_rates(self) -> Rates:
        if self._rates is None:
            self._rates = Rates(self._history, self._live_s)
        return self._rates

    def _steady_noise(self, spread_hz: float) -> SteadyNoise:
        if self._steady is None or self._steady.spread_hz != spread_hz:
            self._steady = SteadyNoise(self._setup, spread_hz)
        return self._steady
