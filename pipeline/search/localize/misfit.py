"""Whether a fit explains the data, and what the fits of loud events say about the calibration."""

import math
from collections import deque
from collections.abc import Iterable
from statistics import median
from typing import NamedTuple

from pipeline.search.filters.model import Model
from pipeline.search.localize.hypotheses import Hypothesis, SkyHypothesis
from pipeline.search.localize.snippet import Residual

# Shares of a signal's energy that its fit leaves unexplained.
_ALLOWED = 0.1  # a gain that is wrong by a factor of 2 in one channel of six leaves about this
_MOST_ALLOWED = 0.6  # however far the resonances have moved
_STALE = 0.01  # moves a direction by 6 degrees, as noise does at an SNR of 10
_LEAST = 2e-7  # the filters and templates are no better; it limits a direction to 0.03 degrees
_NOT_THE_CALIBRATION = 0.25  # more than any antenna that is still recognizable would leave

# From here on, one event measures its misfit to about 1%.
_TELLING_SNR = 30.0
_REMEMBERED_EVENTS = 15
_FEWEST_EVENTS = 5
# Noise with a new line in it gives triggers up to about this SNR before it has been learnt.
_PERSISTENT_SNR = 14.0


class Verdict(NamedTuple):
    explained: bool
    error_scale: float
    """By how much the misfit widens the errors."""


class MisfitMonitor:
    def __init__(self, saved: Iterable[float] = ()) -> None:
        self.recent: deque[float] = deque(saved, maxlen=_REMEMBERED_EVENTS)
        """The misfits of the latest loud waves and blows."""

    @property
    def typical(self) -> float:
        """Their median; zero until there are enough."""
        return median(self.recent) if len(self.recent) >= _FEWEST_EVENTS else 0.0

    @property
    def too_high(self) -> bool:
        """Whether the configuration no longer describes the antenna."""
        return self.typical > _STALE

    @property
    def complaint(self) -> str:
        """That in words; empty if it is not."""
        words = f"loud events leave {self.typical:.0%} of their energy unexplained"
        return words if self.too_high else ""

    def judge(
        self, model: Model, best: Hypothesis, residual: Residual, persists: bool, learn: bool = True
    ) -> Verdict:
        """Also learns from the event, if it may.

        One that `persists` has not died away since its peak.
        """
        # A resonance that has moved turns the phase over the length of the response.
        delay_s = model.filter_delay / model.baseband.rate_hz
        detuned = min(1.0, (math.pi * model.shift_hz * delay_s / 2) ** 2)
        expected = max(detuned / 4, self.typical if self.too_high else _LEAST)
        # A wrong gain leaves its misfit in one dimension, and moves the direction as much in each
        # of two.
        error_scale = math.sqrt(1 + max(residual.excess(sigmas=3), expected * best.snr2))

        misfit = residual.excess(sigmas=1) / best.snr2
        telling = isinstance(best, SkyHypothesis) and best.snr2 > _TELLING_SNR**2
        if learn and telling and misfit < _NOT_THE_CALIBRATION:
            self.recent.append(misfit)

        explained = residual.excess(sigmas=5) <= min(_ALLOWED + detuned, _MOST_ALLOWED) * best.snr2
        if persists:  # more likely a new line than a signal beyond the bank, so it must fit well
            explained = explained and best.snr2 > _PERSISTENT_SNR**2 and misfit < _ALLOWED
        return Verdict(explained, error_scale)
