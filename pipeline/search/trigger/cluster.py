"""Makes one trigger of the many threshold crossings that one event causes.

A crossing is dropped when a louder one could have put it there. How much a louder one can leak at
each distance follows from the model's own filters, so a loud glitch hides no more than it must.
"""

import math
from functools import reduce
from typing import NamedTuple

import numpy as np

from pipeline.physics.arrays import Reals
from pipeline.search.filters.model import Model

EXCESS_ENERGY = -1
"""In place of a level of the bank: more whitened energy in a step than noise makes, of any form."""

# The SNR that a crossing finds can be this much less than the event's, when no template fits well.
_SAFETY = 1.4
# Excess energy is valued at two fifths of the squared SNR: √(5/2).
_EXCESS_SAFETY = 1.6
# The share of its energy that an event may keep in a long, faint tail, as a merger does.
_TAIL = 0.02
# Neighbouring levels of the bank overlap by about this much in squared SNR.
_NEARLY = 0.7
# Whitening draws a short burst out, so on a wide antenna it has about 0.73 of its squared SNR in
# the second level too. This lies half way from there to an equal fit.
_NEARLY_FOR_SHORT = 0.85
_RINGING = 1e-5  # share of an event's power that imperfectly cancelled resonances may keep up
_RINGING_STEPS = 24  # after which the local noise level has seen them
_LOUD = 40.0**2  # from here on, the last of the whitened response matters to the direction


class Crossing(NamedTuple):
    position: int
    """In baseband samples."""
    value: float
    """Comparable with a squared SNR."""
    level: int
    template: int
    extent: int
    """The longest level that fits nearly as well. It decides the wait, and how far it may leak."""


def _merged(loud: Crossing, faint: Crossing) -> Crossing:
    """The loud one, with the faint one's extent if that suggests a longer event.

    Any short burst fits the first level of sine-Gaussians nearly as well, so that says nothing.
    """
    longer = loud.level != EXCESS_ENERGY and faint.extent > max(loud.extent, 1)
    nearly = _NEARLY_FOR_SHORT if loud.extent == 0 else _NEARLY
    if longer and faint.value > nearly * loud.value:
        return loud._replace(extent=faint.extent)
    return loud


class Clusterer:
    def __init__(self, model: Model, threshold: float) -> None:
        self._threshold_snr = math.sqrt(threshold)
        self.pending: list[Crossing] = []
        self._released: list[Crossing] = []
        self.use(model)

    def use(self, model: Model) -> None:
        self._model = model
        self._taus = [level.tau for level in model.bank.levels] + [model.baseband.step / 2]
        """In samples. The last is for EXCESS_ENERGY."""
        self._leaks: dict[tuple[int, int], Reals] = {}
        ringing = _RINGING_STEPS * model.baseband.step
        self._span = max(model.size, 2 * model.impulse_length + ringing)
        self.precursor = model.cluster_window + math.ceil(3 * max(self._taus))
        """How long before an event a crossing may still be waiting, and give way to it."""
        self.longest_hold = max(model.filter_delay, model.impulse_length) + self.precursor
        """No crossing waits for data further than this beyond its position."""

    def add(self, new: Crossing) -> None:
        for index, old in enumerate(self.pending):
            if self._explains(old, new):
                self.pending[index] = _merged(old, new)
                return
        self._released = [old for old in self._released if new.position - old.position < self._span]
        for old in self._released:
            beside = abs(new.position - old.position) <= self._model.cluster_window
            if (beside and new.value < 2 * old.value) or self._explains(old, new):
                return
        explained = [old for old in self.pending if self._explains(new, old)]
        others = [old for old in self.pending if old not in explained]
        self.pending = [*others, reduce(_merged, explained, new)]

    def release(self, frontier: int) -> list[Crossing]:
        """Those that the data before `frontier` have settled, in order of time."""
        self.pending.sort()
        ready = []
        while self.pending and self._due(self.pending[0]) < frontier:
            ready.append(self.pending.pop(0))
        self._released += ready
        return ready

    def reach(self, crossing: Crossing, snr: float) -> int:
        """Samples after a crossing within which it may leak more than `snr` into a short burst."""
        return int((self._leak(crossing.extent, 0) * math.sqrt(crossing.value) > snr).sum())

    def _due(self, crossing: Crossing) -> float:
        model = self._model
        delay = model.filter_delay
        if crossing.value > _LOUD:
            delay = max(delay, model.impulse_length)
        return crossing.position + delay + model.cluster_window + 3 * self._taus[crossing.extent]

    def _explains(self, loud: Crossing, faint: Crossing) -> bool:
        lag = faint.position - loud.position
        if faint.value > loud.value or not -self._model.size < lag < self._span:
            return False
        leak = float(self._leak(loud.extent, faint.level)[abs(lag)])
        return math.sqrt(faint.value) - leak * math.sqrt(loud.value) < self._threshold_snr

    def _leak(self, source: int, victim: int) -> Reals:
        if (source, victim) not in self._leaks:
            self._leaks[source, victim] = self._leak_table(source, victim)
        return self._leaks[source, victim]

    def _leak_table(self, source: int, victim: int) -> Reals:
        """By lag, the most SNR that an event at one level puts into another, for each of
        its own."""
        model = self._model
        lags = np.arange(self._span)
        longest_tau = model.bank.longest_s * model.baseband.rate_hz
        share = np.full(self._span, _RINGING)
        share[: len(model.tail)] = np.maximum(model.tail, _RINGING)
        # The event may be a ring-down, longer than the template that found it.
        tau = self._taus[source]
        decay = min(max(2.5 * tau, model.lead), 1.5 * longest_tau)
        share = np.maximum(share, np.exp(-2 * np.maximum(lags - tau, 0) / decay))
        share = np.maximum(share, _TAIL * np.exp(-2 * lags / longest_tau))
        # A long template reaches back towards the event, by up to two of its durations.
        offsets = np.linspace(0, 2, 5)[:, None]
        shifted = share[np.maximum(lags - offsets * self._taus[victim], 0).astype(int)]
        share = (shifted * np.exp(-2 * offsets**2)).max(axis=0)
        safety = _SAFETY * _EXCESS_SAFETY if source == EXCESS_ENERGY else _SAFETY
        return np.asarray(np.sqrt(share) * safety)
