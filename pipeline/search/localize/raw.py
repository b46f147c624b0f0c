"""A trigger's raw samples, on its snippet's time scale."""

from functools import cached_property

import numpy as np

from pipeline.physics.arrays import Array
from pipeline.physics.gpstime import NS
from pipeline.search.condition.baseband import Baseband
from pipeline.search.trigger.dispatch import Trigger

_LARGEST = 1e35  # as in the search itself, so that squares stay finite


class RawSamples:
    """One column for each whitened channel, in counts. They are real or complex.

    Those at either end may be bad data. Any that is not a usable number is given as zero.
    """

    def __init__(self, trigger: Trigger, baseband: Baseband) -> None:
        self._trigger = trigger
        self._rate_hz = baseband.sample_rate_hz
        self._start_s = (trigger.raw_start_ns - trigger.start_ns) / NS

    @cached_property
    def samples(self) -> Array:
        """All of them, shape (samples, channels)."""
        return self.between(0, len(self._trigger.raw))

    def between(self, start: int, stop: int) -> Array:
        """As many of these as there are."""
        raw = self._trigger.raw[max(0, start) : max(0, stop)]
        if self._trigger.rows != tuple(range(raw.shape[1])):
            raw = raw[:, list(self._trigger.rows)]
        samples = raw.astype(np.promote_types(raw.dtype, float), order="F")
        if not np.vdot(samples.T, samples.T).real < _LARGEST**2:
            samples[~(np.abs(samples) < _LARGEST)] = 0
        return samples

    def index(self, time_s: float) -> int:
        return round((time_s - self._start_s) * self._rate_hz)

    def time_s(self, index: float) -> float:
        return self._start_s + index / self._rate_hz
