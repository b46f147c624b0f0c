"""A trigger's data in the frequency domain, where each template has a closed form.

Frequencies are offsets from the band's centre, and times count from the first whitened sample.
"""

import math
from typing import NamedTuple

import numpy as np

from pipeline.physics.arrays import Complexes, Reals
from pipeline.search.trigger.cluster import EXCESS_ENERGY
from pipeline.search.trigger.whitened import WhitenedData


class Residual(NamedTuple):
    chi2: float
    dof: float

    def excess(self, sigmas: float) -> float:
        """The chi-square beyond what noise explains at that significance."""
        return max(0.0, self.chi2 - self.dof - sigmas * math.sqrt(2 * self.dof))


class Hint(NamedTuple):
    """The sine-Gaussian that raised a trigger."""

    time_s: float
    offset_hz: float
    tau_s: float


class Snippet:
    """Whitened data, scaled so that a signal s leaves a chi-square of the sum of |data - s|²."""

    def __init__(self, whitened: WhitenedData) -> None:
        self.model = model = whitened.model
        self.band = band = model.band
        self.rate_hz = model.baseband.rate_hz
        self.offsets_hz: Reals = band.frequency_hz - model.baseband.centre_hz
        self.duration_s = len(whitened.samples) / self.rate_hz

        scale = math.sqrt(2 / band.size)
        spectrum = np.fft.fft(_padded(whitened.samples[: band.size], band.size), axis=0)
        self.data: Complexes = spectrum[band.bins] * scale
        """Shape (frequencies, channels)."""
        if whitened.levels is not None:
            rewhitening = model.readouts.rewhitening(whitened.levels, band.bins)
            self.band = band = band.through(rewhitening)
            self.data = (rewhitening @ self.data[:, :, None])[:, :, 0]
        if whitened.taken_out is not None:
            self.data = self.data - whitened.taken_out
        self.counts_per_unit = whitened.noise_rms / scale
        """From an amplitude fitted to `data` to that of an impulse in the baseband."""
        self.matched = self.overlaps(band.waves)
        """With each mode's response, shape (frequencies, modes)."""

        crossing = whitened.crossing
        at = crossing.position - whitened.start
        level = model.bank.levels[max(crossing.level, 0)]
        reach = model.cluster_window + round(level.tau)
        # Excess energy peaks where the response does, which is after the event itself.
        early = model.filter_delay if crossing.level == EXCESS_ENERGY else 0
        self.window = max(0, at - reach - early), min(band.size, at + reach + 1)
        """The samples between which the event is looked for."""
        self.hint: Hint | None = None
        if level.half:
            offset_hz = float(level.frequency_hz[crossing.template]) - model.baseband.centre_hz
            self.hint = Hint(at / self.rate_hz, offset_hz, level.tau_s)

    def overlaps(self, responses: Complexes) -> Complexes:
        """Of the data with responses of shape (frequencies, channels, n): (frequencies, n)."""
        return _project(self.data, responses)

    def aligned(self, data: Complexes) -> Complexes:
        """In the modes, shape (frequencies, modes), with the antenna's delays undone.

        The noise is still white, but an event is brief and its neighbours stay apart.
        """
        return _project(data, self.band.rotation)

    def series(self, spectrum: Complexes, oversampling: int = 1) -> Complexes:
        """The sum over frequencies at each delay, up to a phase. Both run along the first axis."""
        padded = _padded(spectrum, self.band.size * oversampling)
        return np.fft.ifft(padded, axis=0, norm="forward")

    def near(
        self, left: Complexes, start_s: float, end_s: float, dimensions: int
    ) -> tuple[Complexes, Residual]:
        """The series of a residual, zero except about these times, and its size there.

        At each frequency the residual spans so many complex `dimensions`.
        """
        size = self.band.size
        margin = self.model.cluster_window - self.model.lead // 2
        first = min(max(0, round(start_s * self.rate_hz) - margin), size - 1)
        last = max(first + 1, min(round(end_s * self.rate_hz) + margin + 1, size))
        series = self.series(left)
        series[:first] = 0
        series[last:] = 0
        chi2 = float(np.vdot(series, series).real) / size
        dof = 2 * dimensions * len(left) * (last - first) / size
        return series, Residual(chi2, dof)

    def information(self, spectrum: Complexes) -> Complexes:
        """Fisher's matrix of the mode amplitudes of a signal with this spectrum: (modes, modes)."""
        table = self.band.information
        weights = spectrum.real**2 + spectrum.imag**2
        flat = weights @ table.reshape(len(table), -1).view(float)
        return np.asarray(flat.view(complex).reshape(table.shape[1:]))


def _padded(rows: Complexes, size: int) -> Complexes:
    """With zeros, for an FFT: numpy does several columns at once only if it need not pad them."""
    padded = np.zeros((size, *rows.shape[1:]), complex)
    padded[: len(rows)] = rows
    return padded


def _project(data: Complexes, responses: Complexes) -> Complexes:
    """responsesᴴ data at each frequency, without a conjugated copy of `responses`."""
    return np.asarray((data.conj()[:, None] @ responses)[:, 0].conj())


def vertex(snr2: Reals) -> tuple[float, float]:
    """The position and height of the peak, from a Gaussian through its three highest points."""
    at = int(snr2.argmax())
    if not 0 < at < len(snr2) - 1:
        return at, float(snr2[at])
    least = max(1e-3 * float(snr2[at]), 1e-300)
    before, top, after = (math.log(max(value, least)) for value in snr2[at - 1 : at + 2].tolist())
    shift = (after - before) / max(2 * (2 * top - before - after), 1e-300)
    return at + shift, math.exp(top + shift * (after - before) / 4)
