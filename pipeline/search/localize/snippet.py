"""A trigger's data in the frequency domain, where each template has a closed form.

Frequencies are offsets from the band's centre, and times count from the first whitened sample.
"""

import math
from typing import NamedTuple

import numpy as np

from pipeline.physics.arrays import Array
from pipeline.search.trigger.cluster import EXCESS_ENERGY
from pipeline.search.trigger.segment import Detection


class Residual(NamedTuple):
    chi2: float
    dof: float

    def excess(self, sigmas: float) -> float:
        """The chi-square beyond what noise explains at that significance."""
        return max(0.0, self.chi2 - self.dof - sigmas * math.sqrt(2 * self.dof))


class Snippet:
    """A detection's data, scaled so that a signal s leaves a chi-square of the sum of |data
    - s|^2."""

    def __init__(self, detection: Detection) -> None:
        self.model = detection.model
        self.spectra = detection.model.spectra
        baseband = self.model.baseband
        crossing = detection.crossing
        size = self.spectra.size
        self.rate_hz = baseband.rate_hz
        self.offsets_hz = self.spectra.frequency_hz - baseband.centre_hz
        self.data = np.fft.fft(detection.whitened.astype(complex), size, axis=0)[
            self.spectra.bins
        ] * math.sqrt(2 / size)
        self.matched = (self.data.conj()[:, None] @ self.spectra.waves)[:, 0].conj()
        self.duration_s = len(detection.whitened) / self.rate_hz

        at = crossing.position - detection.start
        level = self.model.bank.levels[max(crossing.level, 0)]
        reach = self.model.core + round(level.tau)
        early = self.model.look if crossing.level == EXCESS_ENERGY else 0
        self.window = max(0, at - reach - early), min(size, at + reach + 1)
        """The samples between which the event is looked for."""
        self.hint: tuple[float, float, float] | None = None
        """The time, frequency and duration of the sine-Gaussian that raised the trigger, if one
        did.
        """
        if level.half:
            offset_hz = float(level.frequency_hz[crossing.template]) - baseband.centre_hz
            self.hint = at / self.rate_hz, offset_hz, level.tau_s

    def series(self, spectrum: Array, oversampling: int = 1) -> Array:
        """The sum over frequencies at every delay, up to a phase: (frequencies, ...) to (delays,
        ...).
        """
        return np.fft.ifft(spectrum, self.spectra.size * oversampling, axis=0, norm="forward")

    def near(
        self, left: Array, start_s: float, end_s: float, dimensions: int
    ) -> tuple[Array, Residual]:
        """The series of a residual, zero except about these times, and its size.

        It spans so many `dimensions`.
        """
        size = self.spectra.size
        margin = self.model.core - self.model.lead // 2
        first = min(max(0, round(start_s * self.rate_hz) - margin), size - 1)
        last = max(first + 1, min(round(end_s * self.rate_hz) + margin + 1, size))
        series = self.series(left)
        series[:first] = series[last:] = 0
        return series, Residual(
            float(np.vdot(series, series).real) / size,
            2 * dimensions * len(left) * (last - first) / size,
        )

    def information(self, spectrum: Array) -> Array:
        table = self.spectra.information
        flat = (spectrum.real**2 + spectrum.imag**2) @ table.reshape(len(table), -1).view(float)
        return np.asarray(flat.view(complex).reshape(table.shape[1:]))


def vertex(power: Array) -> tuple[float, float]:
    """The position and height of the peak, from a Gaussian through its three highest points."""
    at = int(power.argmax())
    if not 0 < at < len(power) - 1:
        return at, float(power[at])
    before, top, after = (
        math.log(max(value, 1e-3 * power[at], 1e-300)) for value in power[at - 1 : at + 2].tolist()
    )
    shift = (after - before) / max(2 * (2 * top - before - after), 1e-300)
    return at + shift, math.exp(top + shift * (after - before) / 4)
