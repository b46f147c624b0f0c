"""What a wave adds to an antenna's raw samples.

The antenna rings for minutes, so an FFT of a few seconds would wrap that around. The signal is
therefore damped by exp(-σt), which means taking its spectrum at complex frequencies, and the
damping is undone in the time domain.
"""

import cmath
import math
from collections.abc import Callable
from fractions import Fraction
from functools import lru_cache

import numpy as np

from pipeline.analysis.poles import PoleModel, fit_poles
from pipeline.analysis.waves import Trial, Waveform
from pipeline.config.schema import Config
from pipeline.errors import InputError
from pipeline.formats.response_table import load_response_table
from pipeline.physics.antenna import Mechanics
from pipeline.physics.arrays import Array, Complexes, Reals
from pipeline.physics.gpstime import NS

_DAMPING = 12.0  # σ times the FFT's length: 6 parts in a million of the ringing wrap around
# The vetoes look at raw samples, so the signal is made this many band widths beyond the band.
_REACH_WIDTHS = 8.0
_TABLE_REACH_WIDTHS = 0.1
# The spectrum ends in error functions, of these widths at least and at most, in band widths.
_EDGE_WIDTHS = (0.004, 0.04)
_EDGE_SIGMAS = 4.5  # the error function is within 1e-10 of its limits from there on
# An injection's SNR and direction are wrong by about the misfit, and errors of 10% would show.
_WORST_MISFIT = 0.1


class Renderer:
    """For one description of the antenna, and `hold_s` of ringing after the wave has ended."""

    def __init__(self, config: Config, waveform: Waveform, hold_s: float) -> None:
        self._config = config
        self._waveform = waveform
        self._rate_hz = rate_hz = config.input.sample_rate_hz
        response, lowest_hz, highest_hz = _response_of(config)
        low_hz, high_hz = config.search.band_hz
        room_hz = min(low_hz - lowest_hz, highest_hz - high_hz)
        narrowest, widest = _EDGE_WIDTHS
        edge_hz = max(narrowest * (high_hz - low_hz), room_hz / (2 * _EDGE_SIGMAS))
        edge_hz = min(edge_hz, widest * (high_hz - low_hz))

        self.lead_s = waveform.before_s + _EDGE_SIGMAS / (math.pi * edge_hz)
        """From the first sample that a wave changes to its peak."""
        self.length = math.ceil((self.lead_s + waveform.after_s + hold_s) * rate_hz)
        self._size = _smooth_size(self.length * 9 // 8)
        step_hz = rate_hz / self._size
        reference_hz = config.input.heterodyne_hz or 0.0
        self._bins = np.arange(
            math.ceil((lowest_hz - reference_hz) / step_hz),
            math.floor((highest_hz - reference_hz) / step_hz),
        )
        damping = _DAMPING * step_hz
        self._frequency_hz = reference_hz + self._bins * step_hz - 1j * damping / (2 * np.pi)
        inside = np.minimum(
            self._frequency_hz.real - lowest_hz, highest_hz - self._frequency_hz.real
        )
        window = [(1 + math.erf(x - _EDGE_SIGMAS)) / 2 for x in (inside / edge_hz).tolist()]
        spectra = waveform.spectra(self._frequency_hz[0], step_hz, len(self._bins))
        self._spectra = spectra * np.array(window)[:, None]
        self._response = np.ascontiguousarray(response(self._frequency_hz).swapaxes(0, 1))
        self._undamping = rate_hz * np.exp(damping * np.arange(self.length) / rate_hz)

    def __call__(self, trial: Trial, start_ns: int) -> Array:
        """Shape (channels, `length`), real or complex, from the sample that is stamped `start_ns`.

        That must be `lead_s` before the wave shows in the samples, to within a sample or so.
        """
        config = self._config
        at_sphere_ns = start_ns - round(config.readout.common_delay_s * NS)
        delay = np.exp(-2j * np.pi * self._frequency_hz * ((trial.gps_ns - at_sphere_ns) / NS))
        modes = (self._spectra * delay[:, None]) @ self._waveform.modes(trial)
        outputs = np.einsum("cfm,fm->cf", self._response, modes)
        heterodyne_hz = config.input.heterodyne_hz
        bins = self._size if heterodyne_hz else self._size // 2 + 1
        spectrum = np.zeros((len(outputs), bins), complex)
        spectrum[:, self._bins] = outputs
        if not heterodyne_hz:
            return np.asarray(np.fft.irfft(spectrum)[:, : self.length] * self._undamping)
        cycles = Fraction(heterodyne_hz) * Fraction(start_ns, NS) % 1
        reference = 2 * cmath.exp(-2j * math.pi * cycles)
        return np.asarray(np.fft.ifft(spectrum)[:, : self.length] * (reference * self._undamping))


def _smooth_size(least: int) -> int:
    """An even length whose FFT is quick."""
    return min(factor << math.ceil(math.log2(max(2, least / factor))) for factor in (1, 3, 5))


def _response_of(config: Config) -> tuple[Callable[[Complexes], Complexes], float, float]:
    """Counts per unit strain in g1..g5, and the frequencies between which a signal is made."""
    low_hz, high_hz = config.search.band_hz
    width_hz = high_hz - low_hz
    reference_hz = config.input.heterodyne_hz or 0.0
    nyquist_hz = config.input.sample_rate_hz / 2
    lowest_hz = max(0.0, reference_hz - nyquist_hz, low_hz - _REACH_WIDTHS * width_hz)
    highest_hz = min(reference_hz + nyquist_hz, high_hz + _REACH_WIDTHS * width_hz)
    channels = len(config.input.channels)
    if config.input.response_table is not None:
        model, covered_hz = _fitted_table(config)
        lowest_hz = max(lowest_hz, covered_hz[0] - _TABLE_REACH_WIDTHS * width_hz)
        highest_hz = min(highest_hz, covered_hz[-1] + _TABLE_REACH_WIDTHS * width_hz)
        return model, lowest_hz, highest_hz
    mechanics = Mechanics(config.sphere, config.transducers) if config.sphere else None

    def response(frequency_hz: Complexes) -> Complexes:
        ideal = mechanics.wave_response(frequency_hz) if mechanics else np.eye(channels, 5)
        return np.asarray(config.readout.matrix(frequency_hz, channels) @ ideal)

    return response, lowest_hz, highest_hz


def _fitted_table(config: Config) -> tuple[PoleModel, Reals]:
    path = str(config.input.response_table)
    frequency_hz, values = load_response_table(path, config)
    low_hz, high_hz = config.search.band_hz
    near = np.abs(frequency_hz - (low_hz + high_hz) / 2) <= high_hz - low_hz
    model = _cached_fit(frequency_hz[near].tobytes(), values[near].astype(complex).tobytes())
    if model.error > _WORST_MISFIT:
        raise InputError(
            f"{path}: no sum of resonances comes within {model.error:.0%} of this response, so"
            " waves cannot be injected through it"
        )
    return model, frequency_hz[near]


@lru_cache(maxsize=2)
def _cached_fit(frequencies: bytes, values: bytes) -> PoleModel:
    frequency_hz = np.frombuffer(frequencies)
    return fit_poles(frequency_hz, np.frombuffer(values, complex).reshape(len(frequency_hz), -1, 5))
