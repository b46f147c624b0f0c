"""A trigger's data in the frequency domain, where each template has a closed form.

Frequencies are offsets from the band's centre, and times count from the first whitened sample.
"""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pipeline.kernels import kernel
from pipeline.physics.arrays import Complexes, Integers, Reals
from pipeline.search.localize.spectra import project, series_between, spectrum_in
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
        self.data = spectrum_in(whitened.samples[: band.size], band.size, band.bins) * scale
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
        return project(self.data, responses)

    def aligned(self, data: Complexes) -> Complexes:
        """In the modes, shape (frequencies, modes), with the antenna's delays undone.

        The noise is still white, but an event is brief and its neighbours stay apart.
        """
        return project(data, self.band.factors.rotation)

    @cached_property
    def aligned_data(self) -> Complexes:
        return self.aligned(self.data)

    def series(self, spectra: Complexes, first: int, last: int, oversampling: int = 1) -> Complexes:
        """The sum over frequencies at each delay between these samples, up to a phase.

        From shape (frequencies, n) to (delays, n).
        """
        size = self.band.size * oversampling
        return series_between(spectra, size, first * oversampling, last * oversampling)

    def series_at(self, spectra: Complexes, lags: Integers) -> Complexes:
        """The same at any delays, in samples, which may be negative."""
        return self.series(spectra, 0, self.band.size)[lags]

    def near(
        self, left: Complexes, start_s: float, end_s: float, dimensions: int
    ) -> tuple[Complexes, Residual]:
        """The series of a residual about these times, and its size there.

        At each frequency the residual spans so many complex `dimensions`.
        """
        size = self.band.size
        series = self.series(left, *self._about(start_s, end_s))
        chi2 = float(np.vdot(series, series).real) / size
        dof = 2 * dimensions * len(left) * len(series) / size
        return series, Residual(chi2, dof)

    def spectrum_near(self, series: Complexes, start_s: float, end_s: float) -> Complexes:
        """Of one series that `near` gave for these times, were it zero at all others."""
        first, last = self._about(start_s, end_s)
        padded = np.zeros(self.band.size, complex)
        padded[first:last] = series
        return np.fft.fft(padded, norm="forward")[: len(self.data)]

    def _about(self, start_s: float, end_s: float) -> tuple[int, int]:
        """The samples over which an event of these times is spread."""
        size = self.band.size
        margin = self.model.cluster_window - self.model.lead // 2
        first = min(max(0, round(start_s * self.rate_hz) - margin), size - 1)
        return first, max(first + 1, min(round(end_s * self.rate_hz) + margin + 1, size))


@kernel
def vertex(snr2: Reals) -> tuple[float, float]:
    """The position and height of the peak, from a Gaussian through its three highest points.

    Every hypothesis needs it, and compiled it costs a tenth as much.
    """
    at = int(snr2.argmax())
    if not 0 < at < len(snr2) - 1:
        return float(at), float(snr2[at])
    least = max(1e-3 * float(snr2[at]), 1e-300)
    before, top, after = (math.log(max(value, least)) for value in snr2[at - 1 : at + 2].tolist())
    shift = (after - before) / max(2 * (2 * top - before - after), 1e-300)
    return at + shift, math.exp(top + shift * (after - before) / 4)
