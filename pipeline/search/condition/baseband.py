"""From real samples to the search band alone: a complex band-pass filter, read out at about twice
the band's width.

Nothing is mixed down. A frequency f appears in the baseband as exp(2 pi i f n / rate_hz), and since
the band is narrower than that rate, it cannot be taken for another.
"""

import math

import numpy as np
from numpy.lib.stride_tricks import as_strided

from pipeline.physics.arrays import Array

_STOP_BAND_DB = 110.0  # disturbances 10^4 times the noise then alias in at 3% of it
_STEPS_PER_SECOND = 64
_BLOCK = 8


class Baseband:
    """Also fixes the *step*: the unit, about 16 ms, in which everything downstream advances and is
    scheduled.
    """

    def __init__(self, sample_rate_hz: float, band_hz: tuple[float, float]) -> None:
        self.sample_rate_hz = sample_rate_hz
        self.band_hz = band_hz
        self.width_hz = band_hz[1] - band_hz[0]
        self.centre_hz = (band_hz[0] + band_hz[1]) / 2
        self.decimation = max(1, int(sample_rate_hz / (2 * self.width_hz)))
        self.rate_hz = sample_rate_hz / self.decimation
        self.step = max(4, 1 << max(0, round(math.log2(self.rate_hz / _STEPS_PER_SECOND))))
        """Baseband samples in a step."""
        self.block = min(self.step, _BLOCK)
        self.raw_step = self.step * self.decimation
        self.step_s = self.step / self.rate_hz

        self._low_pass = self._design()
        self._lags = np.arange(len(self._low_pass)) - (len(self._low_pass) - 1) / 2
        self.context = len(self._low_pass) - self.decimation
        """Raw samples needed before a step's own."""
        taps = self._low_pass * np.exp(-2j * np.pi * self.centre_hz * self._lags / sample_rate_hz)
        matrix = np.zeros((self.context + self.block * self.decimation, self.block), complex)
        for j in range(self.block):
            matrix[j * self.decimation : j * self.decimation + len(taps), j] = taps
        self._matrices = matrix.view(float), matrix.view(float).astype(np.float32)

    def _design(self) -> Array:
        """A Kaiser window whose stop band starts where aliases would fall into the search band."""
        if self.decimation == 1:
            return np.ones(1)
        transition = 2 * np.pi * (self.rate_hz - self.width_hz) / self.sample_rate_hz
        half = math.ceil((_STOP_BAND_DB - 7.95) / (2.285 * transition) / 2)
        taps = np.sinc(np.arange(-half, half + 1) / self.decimation)
        taps *= np.kaiser(2 * half + 1, 0.1102 * (_STOP_BAND_DB - 8.7))
        return np.asarray(taps / taps.sum())

    def __call__(self, raw: Array, single: bool = False) -> Array:
        """(context + steps * raw_step, channels) real to (steps * step, channels) complex, in
        either precision.
        """
        matrix = self._matrices[single]
        hop = self.block * self.decimation
        (along, across) = raw.strides
        shape = (raw.shape[1], (len(raw) - self.context) // hop, len(matrix))
        windows = np.ascontiguousarray(
            as_strided(raw, shape, (across, hop * along, along)), matrix.dtype
        )
        pairs = np.dot(windows.reshape(-1, shape[2]), matrix)
        return np.asarray(pairs.view(np.complex64 if single else complex).reshape(shape[0], -1).T)

    def raw_position(self, position: float) -> float:
        """The raw sample on which a baseband sample is centred.

        Raw sample 0 is the first of step 0.
        """
        return position * self.decimation - self.context + (len(self._low_pass) - 1) / 2

    def gain(self, frequency_hz: Array) -> Array:
        """The filter's response, which is real: 1 throughout the band."""
        phase = 2 * np.pi * (frequency_hz - self.centre_hz) / self.sample_rate_hz
        return np.array([np.cos(angle * self._lags) @ self._low_pass for angle in phase])
