"""Each channel's spectrum as measured, and as an antenna in thermal equilibrium would give it."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import least_squares

from pipeline.physics.antenna import Instrument
from pipeline.physics.arrays import Reals
from pipeline.search.tracking.ringing import Segments

_LONGEST_S = 4.0
_KAISER_BETA = 14.0  # side lobes 105 dB down: resonances stand 80 dB above the readout's noise
_MARGIN = 0.35  # of the resonances' span, each side


@dataclass(frozen=True)
class NoiseSpectra:
    frequency_hz: Reals
    measured: Reals
    """One-sided, in counts² per hertz: shape (frequencies, channels)."""
    model: Reals
    """Through the same window. One temperature and each channel's white level are fitted."""


def compare_spectra(segments: Segments, antenna: Instrument) -> NoiseSpectra:
    """Around the antenna's resonances, by Welch's method."""
    lengths = np.sort([len(run) for run in segments.runs])
    typical = lengths[np.searchsorted(np.cumsum(lengths), lengths.sum() / 2)]
    size = int(min(typical, _LONGEST_S * segments.rate_hz))
    window = np.kaiser(size, _KAISER_BETA)
    window /= np.linalg.norm(window)
    power = np.zeros((2 * size, len(antenna.transducers)))
    count = 0
    for run in segments.runs:
        for start in range(0, len(run) - size + 1, size // 3):
            tapered = run[start : start + size] * window[:, None]
            power += np.abs(np.fft.fft(tapered, 2 * size, axis=0)) ** 2
            count += 1
    low, *_, high = antenna.mechanics.resonances_hz
    margin_hz = _MARGIN * (high - low)
    spacing_hz = segments.rate_hz / (2 * size)
    bins = np.arange(int((low - margin_hz) / spacing_hz), int((high + margin_hz) / spacing_hz))
    measured = 2 * power[bins % (2 * size)] / (count * segments.rate_hz)
    thermal = _thermal(antenna, window, segments.rate_hz)[bins % (2 * size)]

    def model(logs: Reals) -> Reals:
        return np.asarray(np.exp(logs[0]) * thermal + np.exp(logs[1:]))

    guess = np.log([np.quantile(measured / thermal, 0.2), *np.quantile(measured, 0.1, axis=0)])
    best = least_squares(lambda logs: np.log(model(logs) / measured).ravel(), guess, loss="cauchy")
    return NoiseSpectra(bins * spacing_hz, measured, model(best.x))


def _thermal(antenna: Instrument, window: Reals, rate_hz: float) -> Reals:
    """The expected periodogram, up to a factor, under force noise proportional to the friction."""
    mechanics = antenna.mechanics
    poles, shapes, drives = mechanics.modal
    positive = poles.imag > 0
    poles = poles[positive]
    drives = drives[positive]
    electronics = antenna.readout.matrix(poles / (2j * np.pi), len(shapes))
    shapes = np.einsum("kij,jk->ik", electronics, shapes[:, positive])
    covariance = -(drives @ mechanics.damping @ drives.conj().T) / (poles[:, None] + poles.conj())
    weights = shapes.T * (covariance @ shapes.conj().T)
    size = len(window)
    correlation = np.exp(np.outer(np.arange(size) / rate_hz, poles)) @ weights
    correlation *= np.correlate(window, window, "full")[size - 1 :, None]
    correlation[0] /= 2
    return np.asarray(np.abs(np.fft.fft(correlation, 2 * size, axis=0).real))
