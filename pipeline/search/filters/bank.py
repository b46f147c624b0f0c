"""The trigger's templates: a short burst, and sine-Gaussians that tile the band at a few durations.

They need only be close enough to raise a trigger. The worker then fits time, frequency and duration
freely.
"""

import math
from functools import cache

import numpy as np

from pipeline.config.search import SearchSettings
from pipeline.physics.arrays import Reals
from pipeline.search.condition.baseband import Baseband

_DURATION_RATIO = 2.5  # a duration half way between two levels keeps 90% of its power
_FREQUENCY_SPACING = 0.9  # times 1 / (pi tau): 7% of the power is lost on average


class Level:
    """Templates exp(-t^2 / tau^2 + 2 pi i f t) of one duration.

    With tau = 0, the single short burst.
    """

    def __init__(self, baseband: Baseband, tau_s: float, first_slot: int) -> None:
        self.tau_s = tau_s
        self.tau = tau_s * baseband.rate_hz
        self.half = round(1.75 * self.tau)  # the envelope beyond holds 0.05% of the power
        self.stride = min(baseband.step, 1 << int(math.log2(max(self.tau, 1))))
        count = max(1, round(baseband.width_hz * np.pi * tau_s / _FREQUENCY_SPACING))
        self.frequency_hz = (
            baseband.band_hz[0] + (np.arange(count) + 0.5) * baseband.width_hz / count
        )
        lags = np.arange(-self.half, self.half + 1)
        phase = 2j * np.pi * np.outer(self.frequency_hz / baseband.rate_hz, lags)
        self.taps = np.exp(-((lags / max(self.tau, 1e-9)) ** 2) - phase).astype(np.complex64)
        """Shape (frequencies, 2 * half + 1)."""
        self.evaluations = baseband.step // self.stride
        self.slots = slice(first_slot, first_slot + count * self.evaluations)
        """Among a step's values of the statistic: each frequency's evaluations in turn."""


class Bank:
    def __init__(self, baseband: Baseband, settings: SearchSettings) -> None:
        self.shortest_s = 0.25 / baseband.width_hz
        """A burst this short has a spectrum flat to 15% across the band, which cannot tell it from
        any shorter.
        """
        self.longest_s = (
            max(settings.max_duration_s, self.shortest_s) if settings.bank else self.shortest_s
        )
        durations = []
        tau_s = 0.8 * self.longest_s
        while tau_s > 2.5 * self.shortest_s:
            durations.append(tau_s)
            tau_s /= _DURATION_RATIO
        self.levels = [Level(baseband, 0.0, 0)]
        for tau_s in reversed(durations):
            self.levels.append(Level(baseband, tau_s, self.levels[-1].slots.stop))
        self.layout = np.array([(len(v.frequency_hz), v.half, v.stride) for v in self.levels])
        """For each level, its number of templates, `half` and `stride`."""
        longest = self.levels[-1].half
        self.later_taps = np.concatenate(
            [np.pad(v.taps[:, v.half :], [(0, 0), (0, longest - v.half)]) for v in self.levels]
        )
        """Each template's, from its centre on. The earlier ones are their conjugates."""
        self.size = len(self.later_taps)
        self.penalty = 2 * math.log(self.size)
        """Taken from the squared SNR of any template but the short burst, for having tried them
        all.
        """
        self.gains = cache(self._gains)

    def _gains(self, size: int) -> Reals:
        """Each template's power response at the frequencies of an FFT, shape (templates, size)."""
        return np.concatenate(
            [np.abs(np.fft.fft(level.taps.conj(), size)) ** 2 for level in self.levels]
        )
