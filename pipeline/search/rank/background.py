"""The false-alarm rate: how often this antenna's own noise makes a wave of at least a given ranking
SNR.

It has two parts. Steady noise has a Gaussian tail, whose form is known and whose height is fitted
to the counted triggers. Each event too loud for that tail adds a power law of its own. Both are
kept over the last ten minutes and over the last month of live time, and the higher rate counts, so
it rises as soon as the data turn glitchy.
"""

import math
from typing import NamedTuple

import numpy as np

from pipeline.physics.arrays import Array
from pipeline.search.setup import Setup

HORIZONS_S = np.array([600.0, 30 * 86400.0])
LOWEST_HZ = 1e-20

_RATIO = 1.01
_BINS = 800
_EDGES = 4.0 * _RATIO ** np.arange(_BINS)
_PRIOR_COUNTS = 3.0  # the theoretical height is trusted as much as this many counted triggers
_FORM_COUNTS = 8.0  # and the form as much as this many
_FITTED_BINS = 12
_OUTLIER = 0.01  # expected count of Gaussian events, below which one that is seen is not Gaussian
_VETO_LEAK = 0.05  # for each vetoed disturbance, this many like it are taken to pass as waves
_SLOPE = 4  # a disturbance twice as loud is taken to be 16 times as rare
_SHORTEST_S = 30.0


class Significance(NamedTuple):
    far_hz: float
    gaussian_hz: float
    extrapolated: bool


class Counts(NamedTuple):
    counts: Array
    """Shape (horizons, 2, bins): waves, then vetoed events."""
    live_s: Array


class Background:
    def __init__(self, setup: Setup, saved: Counts | None = None) -> None:
        self._bank = setup.bank
        self._width_hz = setup.baseband.width_hz
        self._modes = setup.response.modes
        self._counts = saved.counts.copy() if saved else np.zeros((len(HORIZONS_S), 2, _BINS))
        self._live_s = saved.live_s.copy() if saved else np.zeros(len(HORIZONS_S))
        self._seen_s = 0.0
        self._first = int(np.searchsorted(_EDGES, setup.counted_snr))
        self._curve: tuple[float, Array] = (0.0, _EDGES)

    @property
    def saved(self) -> Counts:
        return Counts(self._counts.copy(), self._live_s.copy())

    def gaussian_hz(self, rank: Array | float, spread_hz: float) -> Array:
        """Hotelling's tube formula: the volume of the family of templates sets the rate of its
        maxima.

        A short burst ranges over time, direction and polarization; the bank adds frequency and
        duration.
        """
        power = np.square(rank)
        bank = self._bank
        durations = math.log(bank.longest_s / bank.shortest_s)
        rate = 1.25 * spread_hz * power**2.5
        rate = rate + 0.1 * self._width_hz * durations * (power + bank.penalty) ** 3.5 * math.exp(
            -bank.penalty / 2
        )
        return np.asarray(rate * (power / 4) ** (self._modes - 5) * np.exp(-power / 2))

    def advance(self, live_s: float) -> None:
        """To this much live time since the search started."""
        kept = np.exp(-max(0.0, live_s - self._seen_s) / HORIZONS_S)
        self._counts *= kept[:, None, None]
        self._live_s = self._live_s * kept + HORIZONS_S * (1 - kept)
        self._seen_s = max(live_s, self._seen_s)

    def add(self, rank: float, is_wave: bool) -> None:
        self._counts[:, 0 if is_wave else 1, self._bin(rank)] += 1

    def significance(self, rank: float, spread_hz: float) -> Significance:
        """`spread_hz` is the rms width of the sensitive band."""
        if self._curve[0] != spread_hz:
            self._curve = spread_hz, self.gaussian_hz(_EDGES, spread_hz)
        curve = self._curve[1]
        first = self._first
        above = self._bin(rank) + 1
        tail_hz = float(self.gaussian_hz(rank, spread_hz))
        reach = np.minimum(_EDGES * _RATIO / rank, 1) ** _SLOPE
        # Of its own bin that lies above it.
        share = min(max(math.log(_EDGES[above - 1] * _RATIO / rank, _RATIO), 0), 1)
        rates = []
        gaussian = []
        for (waves, vetoed), live_s in zip(
            self._counts, np.maximum(self._live_s, _SHORTEST_S).tolist(), strict=True
        ):
            expected = live_s * float(curve[first] - curve[first + _FITTED_BINS])
            height = (_PRIOR_COUNTS + float(waves[first : first + _FITTED_BINS].sum())) / (
                _PRIOR_COUNTS + expected
            )
            loud = int((curve > _OUTLIER / (height * live_s)).sum())
            outliers = float((waves[loud:] + _VETO_LEAK * vetoed[loud:]) @ reach[loud:])
            counted = float(waves[above:].sum() + waves[above - 1] * share)
            # Where the tail has been counted, the count outweighs the formula, which is right only
            # far out.
            steady = counted - float(waves[max(loud, above - 1) :].sum())
            fitted_hz = height * tail_hz
            gaussian.append(
                fitted_hz * (_FORM_COUNTS + max(steady, 0)) / (_FORM_COUNTS + fitted_hz * live_s)
            )
            rates.append(
                max(gaussian[-1] + outliers / live_s, (counted - 2 * math.sqrt(counted)) / live_s)
            )
        extrapolated = float(self._counts[-1, 0, above - 1 :].sum()) < 0.5
        return Significance(max(*rates, LOWEST_HZ), max(gaussian[-1], LOWEST_HZ), extrapolated)

    @staticmethod
    def _bin(rank: float) -> int:
        return min(max(int(math.log(max(rank, 1) / _EDGES[0], _RATIO)), 0), _BINS - 1)
