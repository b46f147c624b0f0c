"""The kind of wave that is injected, and one injection of it."""

import math
from dataclasses import dataclass
from typing import NamedTuple, get_args

import numpy as np

from pipeline.analysis.waveform_table import WaveformTable
from pipeline.config.schema import Config
from pipeline.errors import InputError
from pipeline.events.records import Record
from pipeline.physics.arrays import Complexes, Reals
from pipeline.physics.quadrupole import angles_of, spherical_amplitudes
from pipeline.simulate.injection import MAX_DURATION_S, Injection, Shape
from pipeline.simulate.signals import build_signal

_SHORTEST_S = 1e-6
_INTEGRATION_POINTS = 4096
# With less of its energy in the band than this, the hrss needed would be a million times the noise.
_LEAST_IN_BAND = 1e-12


@dataclass(frozen=True)
class Wave:
    """One of the simulator's shapes, or a waveform table.

    >>> Wave("sine_gaussian", frequency_hz=3200, duration_s=0.005).ellipticity is None
    True
    """

    shape: Shape | WaveformTable = "burst"
    frequency_hz: float | None = None
    """By default the middle of the band."""
    duration_s: float | None = None
    """τ in exp(-t²/τ²), or in exp(-t/τ) for a ring-down. The defaults are the simulator's."""
    ellipticity: float | None = None
    """h× over h+. By default drawn evenly from -1 to 1; a table's h× is then left as it is."""

    def __post_init__(self) -> None:
        if isinstance(self.shape, WaveformTable):
            if self.frequency_hz is not None or self.duration_s is not None:
                raise InputError("a waveform table has its own frequency and duration")
        elif self.shape not in get_args(Shape):
            raise InputError(f"shape: expected {', '.join(get_args(Shape))}, got {self.shape!r}")
        if self.frequency_hz is not None and not 0 < self.frequency_hz < math.inf:
            raise InputError(f"frequency_hz: expected a positive number, got {self.frequency_hz}")
        if self.duration_s is not None and not _SHORTEST_S <= self.duration_s <= MAX_DURATION_S:
            raise InputError(
                f"duration_s: expected {_SHORTEST_S:g} to {MAX_DURATION_S:g}, got {self.duration_s}"
            )
        if self.ellipticity is not None and not -1 <= self.ellipticity <= 1:
            raise InputError(f"ellipticity: expected -1 to 1, got {self.ellipticity}")


class Trial(NamedTuple):
    """One injection."""

    gps_ns: int
    """Of its peak at the sphere, or of a ring-down's start."""
    hrss: float
    """The root of the integral of h+² + h×² over all time, per root hertz."""
    axis: tuple[float, float, float]
    """Towards the source, in the lab."""
    polarization_deg: float
    ellipticity: float
    phase_deg: float


class Waveform:
    """A `Wave` for one antenna's band: two functions of time, which each trial mixes.

    They are a shape's envelope times a cosine and a sine, or a table's two columns.
    """

    def __init__(self, wave: Wave, config: Config) -> None:
        self.wave = wave
        self.description: Record
        if isinstance(wave.shape, WaveformTable):
            self.before_s = -float(wave.shape.time_s[0])
            self.after_s = float(wave.shape.time_s[-1])
            self.description = {"shape": "waveform", "waveform": wave.shape.name}
            self._products = wave.shape.products()
        else:
            self._take_shape(wave.shape, config)
        self._band_hz = config.search.band_hz
        frequency_hz, density = self._energy_density()
        in_band = float(np.trapezoid(density, frequency_hz))
        if not in_band > _LEAST_IN_BAND:
            low_hz, high_hz = self._band_hz
            raise InputError(
                f"{self.description.get('waveform', 'the wave')}: has nothing in the search band,"
                f" {low_hz:g} to {high_hz:g} Hz; check its frequency, or its unit of time"
            )
        self.description |= {"ellipticity": wave.ellipticity, "energy_in_band": min(in_band, 1.0)}

    def _take_shape(self, shape: Shape, config: Config) -> None:
        injection = Injection(
            0.0, shape=shape, frequency_hz=self.wave.frequency_hz, duration_s=self.wave.duration_s
        )
        signal, truth = build_signal(injection, config, 0, np.random.default_rng(0))
        assert truth.frequency_hz and truth.duration_s
        self._shape_spectra, self.before_s, self.after_s = signal.waveforms
        self.description = {
            "shape": shape,
            "frequency_hz": truth.frequency_hz,
            "duration_s": truth.duration_s,
        }
        # Parseval's integral, with f = f0 + width tan(angle) to take in a ring-down's long tails.
        width_hz = 1 / (2 * np.pi * truth.duration_s)
        edges = np.linspace(
            -math.atan(truth.frequency_hz / width_hz), np.pi / 2, _INTEGRATION_POINTS + 1
        )
        angles = (edges[1:] + edges[:-1]) / 2
        steps_hz = width_hz * np.diff(edges) / np.cos(angles) ** 2
        spectra = self._shape_spectra(truth.frequency_hz + width_hz * np.tan(angles))
        self._products = 2 * ((spectra.conj().T * steps_hz) @ spectra).real

    def spectra(self, first_hz: complex, step_hz: float, count: int) -> Complexes:
        """Of the two functions, at evenly spaced frequencies that may be complex: (count, 2)."""
        if isinstance(self.wave.shape, WaveformTable):
            return self.wave.shape.spectra(first_hz, step_hz, count)
        return self._shape_spectra(np.asarray(first_hz + step_hz * np.arange(count)))

    def draw(self, gps_ns: int, hrss: float, axis: Reals, rng: np.random.Generator) -> Trial:
        """With a random polarization angle, and whatever else the `Wave` leaves open."""
        polarization_deg = rng.uniform(0, 180)
        ellipticity = rng.uniform(-1, 1)
        phase_deg = rng.uniform(0, 360)
        if isinstance(self.wave.shape, WaveformTable):
            ellipticity = 1.0
            phase_deg = 0.0
        if self.wave.ellipticity is not None:
            ellipticity = self.wave.ellipticity
        x, y, z = axis.tolist()
        return Trial(gps_ns, hrss, (x, y, z), polarization_deg, ellipticity, phase_deg)

    def polarizations(self, trial: Trial) -> Reals:
        """How much of each function is in h+ and in h×, shape (functions, polarizations)."""
        cos = math.cos(math.radians(trial.phase_deg))
        sin = math.sin(math.radians(trial.phase_deg))
        mixing = np.array([[cos, sin], [-sin, cos]]) * [1, trial.ellipticity]
        energy = np.trace(mixing.T @ self._products @ mixing)
        if not energy > 0:
            raise InputError("ellipticity: at 0, nothing is left of a waveform that has no h+")
        return np.asarray(mixing * trial.hrss / math.sqrt(energy))

    def modes(self, trial: Trial) -> Reals:
        """How much of each function is in the strain of g1..g5, shape (functions, 5)."""
        h_plus, h_cross = self.polarizations(trial).T
        beta, gamma = angles_of(np.array(trial.axis))
        return spherical_amplitudes(
            h_plus, h_cross, beta, gamma, -math.radians(trial.polarization_deg)
        )

    def hrss_per_snr(self, frequency_hz: Reals, noise: Reals) -> float:
        """The hrss of optimal SNR 1, for a one-sided strain `noise` per root hertz."""
        at_hz, density = self._energy_density()
        weights = 2 / np.interp(at_hz, frequency_hz, noise) ** 2
        return 1 / math.sqrt(np.trapezoid(density * weights, at_hz))

    def _energy_density(self) -> tuple[Reals, Reals]:
        """Frequencies across the band, and the share of hrss² in each hertz."""
        frequency_hz = np.linspace(*self._band_hz, _INTEGRATION_POINTS // 4)
        step_hz = float(frequency_hz[1] - frequency_hz[0])
        spectra = self.spectra(self._band_hz[0], step_hz, len(frequency_hz))
        return frequency_hz, 2 * (np.abs(spectra) ** 2).sum(axis=1) / np.trace(self._products)
