"""The events that stand behind a background, in bounded memory.

The rarest and the newest are kept singly. Among common ones, a row stands for many like it.
"""

import math
from typing import NamedTuple, Self

import numpy as np

from pipeline.physics.arrays import Integers, Mask, Reals
from pipeline.search.localize.event import Profile
from pipeline.search.localize.profile import FAMILIES

ORIGINS = (*FAMILIES, "witnessed", "noise", "wave")
"""What can have made an event. "witnessed" is just like a wave, but an auxiliary channel saw it."""
WITNESSED, NOISE, WAVE = (ORIGINS.index(name) for name in ("witnessed", "noise", "wave"))

# A year of noise spans 15 e-folds of rate, so this leaves some 30 rows in each of them, and as
# many again for the disturbances.
MOST_ROWS = 1024
_THINNED_ROWS = 768
# Likelihoods are kept relative to a row's greatest, and a wave's must not round to zero.
_LEAST_LOG_LIKELIHOOD = -300.0


class History(NamedTuple):
    """Each array has a row for each event, in order of SNR."""

    log_snr: Reals
    live_s: Reals
    """The background's live time when it came."""
    counts: Reals
    """How many events the row stands for."""
    is_wave: Mask
    """Whether its `kind` was wave."""
    witnessed: Mask
    likelihoods: Reals
    """Shape (rows, origins), at any scale. That of the noise includes its rate."""
    shares: Reals
    """Shape (rows, origins): the probability of each origin."""

    @classmethod
    def empty(cls) -> Self:
        table = np.empty((0, len(ORIGINS)))
        flags = np.empty(0, bool)
        return cls(np.empty(0), np.empty(0), np.empty(0), flags, flags, table, table)

    @classmethod
    def of(cls, profile: Profile, log_noise_hz: float, is_wave: bool, live_s: float) -> Self:
        """One event, whose origin is still to be judged.

        `log_noise_hz` is the log rate, for each e-fold of SNR, of noise that makes such a wave.
        """
        logs = [profile.log_ratios.get(family, -math.inf) for family in FAMILIES]
        logs += [0.0 if profile.witnessed else -math.inf, log_noise_hz, 0.0]
        greatest = max(logs)
        relative = [each - greatest for each in logs]
        relative[WAVE] = max(relative[WAVE], _LEAST_LOG_LIKELIHOOD)
        return cls(
            log_snr=np.array([math.log(profile.snr)]),
            live_s=np.array([live_s]),
            counts=np.array([1.0]),
            is_wave=np.array([is_wave]),
            witnessed=np.array([profile.witnessed]),
            likelihoods=np.exp([relative]),
            shares=np.zeros((1, len(ORIGINS))),
        )

    def with_event(self, event: "History") -> "History":
        at = int(self.log_snr.searchsorted(event.log_snr[0]))
        return History._make(
            np.concatenate([old[:at], new, old[at:]]) for old, new in zip(self, event, strict=True)
        )

    def thinned(self, weights: Reals, order: Integers, offset: float) -> "History":
        """With fewer rows, and the same count of anything, on average.

        A row is kept with a chance in proportion to its weight, and then stands for more events by
        that factor. Rows are picked at even steps through `order`, from an `offset` of 0 to 1,
        which keeps counts along that order right to one row.
        """
        chances = _chances(weights, _THINNED_ROWS)
        passed = np.floor(np.cumsum(chances[order]) + offset)
        kept = np.sort(order[np.diff(passed, prepend=0) > 0])
        fewer = History._make(column[kept] for column in self)
        return fewer._replace(counts=fewer.counts / chances[kept])


def _chances(weights: Reals, total: int) -> Reals:
    """In proportion to the weights but at most 1, and adding up to `total`."""
    descending = np.sort(weights)[::-1] + 1e-300
    from_here_on = np.cumsum(descending[::-1])[::-1]
    scales = (total - np.arange(total)) / from_here_on[:total]
    # The heaviest are kept for certain, and the rest share what is left of the total.
    certain = int(np.argmax(scales * descending[:total] <= 1))
    return np.asarray(np.minimum(scales[certain] * weights, 1))
