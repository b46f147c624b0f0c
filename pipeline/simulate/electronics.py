"""The simulated readout as a filter: each channel's phase and delay, and then cross-talk.

A constant phase has no causal filter, so an output sample depends on the antenna's outputs up to
`reach` samples after it as well as before it.
"""

import math

import numpy as np

from pipeline.config.schema import Config
from pipeline.physics.arrays import Complexes, Reals
from pipeline.simulate.motion import STRIDE
from pipeline.simulate.sampler import roll_off_hz, smooth_step

# The filter's ringing is down to 1e-7 after this many periods of its narrowest transition.
_RINGING_PERIODS = 16


class Electronics:
    """Applies `config.readout`, apart from its common delay, to a stream given in blocks."""

    def __init__(self, config: Config) -> None:
        self._readout = config.readout
        self._channels = len(config.input.channels)
        self._rate_hz = config.input.sample_rate_hz
        self._mixing = np.array(config.readout.crosstalk or np.eye(self._channels))
        low_hz, high_hz = config.search.band_hz
        self._lower_width_hz = roll_off_hz(low_hz, self._rate_hz / 2)
        self._upper_width_hz = roll_off_hz(self._rate_hz / 2 - high_hz, self._rate_hz / 2)
        self._responses: dict[int, Complexes] = {}
        self.reach = 0
        """Half the filter's length in samples, a whole number of strides."""
        if any(config.readout.phase_deg) or any(config.readout.delay_s):
            reach_s = _RINGING_PERIODS / min(self._lower_width_hz, self._upper_width_hz)
            reach_s += max(map(abs, config.readout.delay_s), default=0.0)
            self.reach = STRIDE * math.ceil(reach_s * self._rate_hz / STRIDE)

    def __call__(self, outputs: Reals) -> Reals:
        """From shape (channels, reach + samples + reach) to (channels, samples), in counts."""
        if self.reach:
            length = outputs.shape[1]
            padded = _fast_length(length)
            spectrum = np.fft.rfft(outputs, padded) * self._response(padded)
            outputs = np.fft.irfft(spectrum, padded)[:, self.reach : length - self.reach]
        return self._mixing @ outputs if self._readout.crosstalk else outputs.copy()

    def _response(self, length: int) -> Complexes:
        """Each channel's own, at the frequencies of a real FFT: shape (channels, frequencies).

        A real filter must have a real response at zero and at the Nyquist frequency. Outside the
        band the phase is therefore eased back to that of a delay by whole samples.
        """
        if length not in self._responses:
            frequency_hz = np.fft.rfftfreq(length, 1 / self._rate_hz)
            share = smooth_step(frequency_hz / self._lower_width_hz)
            share *= smooth_step((self._rate_hz / 2 - frequency_hz) / self._upper_width_hz)
            phase_deg = np.array(self._readout.phase_deg or np.zeros(self._channels))
            phase = np.radians((phase_deg + 180) % 360 - 180)
            delay_s = np.array(self._readout.delay_s or np.zeros(self._channels))
            whole_s = np.rint(delay_s * self._rate_hz) / self._rate_hz
            eased = phase[:, None] - 2 * np.pi * np.outer(delay_s - whole_s, frequency_hz)
            angle = share * eased - 2 * np.pi * np.outer(whole_s, frequency_hz)
            self._responses[length] = np.exp(1j * angle)
        return self._responses[length]


def _fast_length(least: int) -> int:
    """The first of 4, 5, 6 or 8 times a power of two that is at least this."""
    unit = 1 << (least.bit_length() - 3)
    return next(factor * unit for factor in (4, 5, 6, 8) if factor * unit >= least)
