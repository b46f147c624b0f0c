"""Signals as they are sampled: through an ideal anti-alias filter, flat over the search band."""

import math
from functools import lru_cache

import numpy as np

from pipeline.physics.arrays import Reals
from pipeline.simulate.motion import STRIDE, Motion
from pipeline.simulate.signals import Signal

WIDEST_ROLL_OFF = 0.2
"""Of the Nyquist frequency."""
_NARROWEST_ROLL_OFF = 0.002


class Sampler:
    def __init__(self, rate_hz: float, highest_hz: float) -> None:
        self.rate_hz = rate_hz
        nyquist_hz = self.rate_hz / 2
        self._roll_off_hz = roll_off_hz(nyquist_hz - highest_hz, nyquist_hz)
        self.spread_s = 10 / self._roll_off_hz
        """The filter's ringing is down to 1e-7 this long before and after an impulse."""

    def window(self, signal: Signal, time_s: float) -> tuple[int, int]:
        """The first sample and the length of a window that holds the signal, in whole strides."""
        first = math.floor(
            (time_s - signal.waveforms.before_s - self.spread_s) * self.rate_hz / STRIDE
        )
        last = math.ceil(
            (time_s + signal.waveforms.after_s + self.spread_s) * self.rate_hz / STRIDE
        )
        return first * STRIDE, STRIDE << (last - first - 1).bit_length()

    def sample(
        self, signal: Signal, offset_s: float, length: int, motion: Motion | None
    ) -> tuple[Reals, Reals | None]:
        """The outputs, (length, channels), of an event `offset_s` in, and the motion it leaves."""
        frequency_hz, passed = _filter(length, self.rate_hz, self._roll_off_hz)
        delay = passed * np.exp(-2j * np.pi * frequency_hz * offset_s)
        spectra = signal.waveforms.spectra(frequency_hz) * delay[:, None]
        spectrum = np.asarray(spectra @ (signal.amplitudes @ signal.patterns), complex)
        if motion is None or signal.port == "readout":
            return np.fft.irfft(spectrum, length, axis=0) * self.rate_hz, None
        if signal.port == "strain":
            acceleration = -((2 * np.pi * frequency_hz[:, None]) ** 2)
            spectrum *= acceleration * motion.mechanics.force_per_strain
        force = np.zeros((len(spectrum), motion.mechanics.size), complex)
        force[:, : spectrum.shape[1]] = spectrum
        return motion.driven(force, length)


def roll_off_hz(room_hz: float, nyquist_hz: float) -> float:
    """The width of a filter's edge, given the room that the search band leaves for it.

    A band that leaves almost none loses its edge, rather than have the filter ring for ever.
    """
    return min(WIDEST_ROLL_OFF * nyquist_hz, max(room_hz, _NARROWEST_ROLL_OFF * nyquist_hz))


def smooth_step(position: Reals) -> Reals:
    """Rises from 1e-8 at 0 to 1 - 1e-8 at 1, as an error function."""
    return np.array([math.erfc(4 - 8 * x) / 2 for x in position.tolist()])


@lru_cache(maxsize=16)
def _filter(length: int, rate_hz: float, width_hz: float) -> tuple[Reals, Reals]:
    frequency_hz = np.fft.rfftfreq(length, 1 / rate_hz)
    return frequency_hz, smooth_step((rate_hz / 2 - frequency_hz) / width_hz)
