"""Both polarizations from one direction, as a sum of as many wavelets as the data call for.

Solving for h+ and h× at every sample fits the noise too: thousands of numbers a second. Instead,
Gaussian wavelets of any duration, time and frequency are taken one by one, each with free complex
amplitudes in both polarizations, for as long as the next stands out of the noise. Their neighbours
are then let in with a small prior variance, which stands for what may hide below that threshold.
The amplitudes' posterior is Gaussian, and gives the error bands.
"""

import math
from typing import NamedTuple

import numpy as np

from pipeline.physics.arrays import Complexes, Mask, Reals

# A wavelet's squared SNR has four degrees of freedom. Noise passes the first of these once in 10^5
# trials, of which a second holds about 10^4; and the second once in 3000, of which the
# surroundings of a loud wavelet hold a few hundred.
_ALONE_SNR2 = 30.0
_BESIDE_SNR2 = 21.0
_BESIDE = 3.0  # the overlap of two wavelets falls as exp(-distance); beyond this it is 5%
_BESIDE_RATIO = 4.5  # of their durations
_MOST_WAVELETS = 80
_WITH_NEIGHBOURS = 8
_LATTICE_STEP = 1.5  # in durations and in spectral widths: neighbours then overlap by a third
_LATTICE_REACH = 2
_FINEST_WIDTHS = 2.0  # a wavelet of this many inverse band widths covers a third of the band
# Where the antenna hears badly, a neighbour may have this share of the loudest wavelet's variance.
# With it, bands of two standard deviations hold about 95% (`python -m benchmarks reconstruction`).
_HIDDEN_ENERGY = 0.02
# Squared SNRs for each degree of freedom of a neighbour, of which the likeliest is used.
_HIDDEN_SNR2 = (0.5, 1.0, 2.0, 4.0)
_DURATION_RATIO = 2.0
_REACH = 2.5  # a spectrum is kept out to this many times 1 / (π τ)


class Wavelet(NamedTuple):
    """exp(-(t - time_s)² / tau_s²) times a carrier."""

    time_s: float
    frequency_hz: float
    tau_s: float

    def spectrum(self, frequency_hz: Reals) -> Complexes:
        envelope = (np.pi * self.tau_s * (frequency_hz - self.frequency_hz)) ** 2
        return np.asarray(np.exp(-envelope - 2j * np.pi * frequency_hz * self.time_s))

    def neighbours(self, band_hz: tuple[float, float]) -> list["Wavelet"]:
        """A lattice about it, fine enough in frequency to tell the band's edges from its middle."""
        low_hz, high_hz = band_hz
        tau_s = max(self.tau_s, _FINEST_WIDTHS / (high_hz - low_hz))
        step_hz = _LATTICE_STEP / (math.pi * tau_s)
        reach = round(_LATTICE_REACH * tau_s / self.tau_s)
        frequencies_hz = self.frequency_hz + step_hz * np.arange(-reach, reach + 1)
        inside = np.abs(frequencies_hz - (low_hz + high_hz) / 2) < (high_hz - low_hz + step_hz) / 2
        lattice = [
            Wavelet(self.time_s + k * _LATTICE_STEP * tau_s, frequency_hz, tau_s)
            for k in range(-_LATTICE_REACH, _LATTICE_REACH + 1)
            for frequency_hz in frequencies_hz[inside].tolist()
        ]
        return [*lattice, *(self._replace(tau_s=self.tau_s * ratio) for ratio in (0.4, 2.5))]


class Plane:
    """The wavelets of one duration, over all times and frequencies."""

    def __init__(self, frequency_hz: Reals, information: Complexes, tau_s: float) -> None:
        """`information` is Fisher's matrix of the two polarizations: (frequencies, 2, 2)."""
        self.tau_s = tau_s
        count = len(frequency_hz)
        step_hz = frequency_hz[1] - frequency_hz[0]
        width = 1 / (math.pi * tau_s * step_hz)  # in bins
        rows = max(1, round(2 * count / width))
        centres = (np.arange(rows) + 0.5) * count / rows - 0.5
        half = min(count, math.ceil(_REACH * width))
        bins = np.round(centres).astype(int)[:, None] + np.arange(-half, half + 1)
        self._gains = np.exp(-(((bins - centres[:, None]) / width) ** 2))
        self._gains *= (bins >= 0) & (bins < count)
        self._bins = np.clip(bins, 0, count - 1)
        covariance = np.einsum("rb,rbpq->rpq", self._gains**2, information[self._bins])
        covariance += 1e-12 * np.abs(covariance).max() * np.eye(2)
        self._normalize = np.linalg.inv(np.linalg.cholesky(covariance))
        self.frequency_hz: Reals = frequency_hz[0] + centres * step_hz
        times = 1 << math.ceil(math.log2(3 * half))
        self.time_s: Reals = np.arange(times) / (times * step_hz)

    def snr2(self, matched: Complexes) -> Reals:
        """Shape (frequencies, times), from the matched filter's spectrum: (frequencies, 2)."""
        parts = self._normalize @ (matched.T[:, self._bins] * self._gains).swapaxes(0, 1)
        series = np.fft.ifft(parts, len(self.time_s), norm="forward")
        return np.asarray((series.real**2 + series.imag**2).sum(axis=1))

    def beside(self, wavelet: Wavelet) -> Mask:
        """Which of its wavelets overlap this one."""
        alike = 1 / _BESIDE_RATIO < self.tau_s / wavelet.tau_s < _BESIDE_RATIO
        both = self.tau_s**2 + wavelet.tau_s**2
        in_time = (self.time_s - wavelet.time_s) ** 2 / both
        in_frequency = (np.pi * (self.frequency_hz - wavelet.frequency_hz)) ** 2
        in_frequency *= (self.tau_s * wavelet.tau_s) ** 2 / both
        return np.asarray(alike & (in_frequency[:, None] + in_time < _BESIDE))


class Posterior(NamedTuple):
    wavelets: list[Wavelet]
    """Those that stand out, the first being the loudest."""
    mean: Complexes
    """Of the two polarizations' spectra, shape (frequencies, 2)."""
    root: Complexes
    """Shape (frequencies, 2, n). The error is this times n complex numbers of unit variance."""
    snr: float


class WaveletFit:
    """To whitened `data`, (frequencies, channels), given the `response` to h+ and h×, (..., 2).

    The data stop after `duration_s`.
    """

    def __init__(
        self, frequency_hz: Reals, data: Complexes, response: Complexes, duration_s: float
    ) -> None:
        self._frequency_hz = frequency_hz
        self._response = response
        self._adjoint = response.conj().swapaxes(1, 2)
        step_hz = float(frequency_hz[1] - frequency_hz[0])
        self._samples = min(len(data), math.ceil(duration_s * step_hz * len(data)))
        self._data = self._in_time(data[:, :, None])[:, 0]
        self.matched = self._matched(self._data)
        information = self._adjoint @ response
        # The shortest is flat across the band, and the longest just fits into the data.
        tau_s = 0.25 / (step_hz * len(data))
        self.planes = [Plane(frequency_hz, information, tau_s)]
        while tau_s * _DURATION_RATIO < duration_s / 4:
            tau_s *= _DURATION_RATIO
            self.planes.append(Plane(frequency_hz, information, tau_s))

    def posterior(self, first_s: tuple[float, float], all_s: tuple[float, float]) -> Posterior:
        """The first wavelet is the loudest between the times `first_s`, and the rest in `all_s`."""
        wavelets = self._pursue(first_s, all_s)
        band_hz = float(self._frequency_hz[0]), float(self._frequency_hz[-1])
        hidden = [each for own in wavelets[:_WITH_NEIGHBOURS] for each in own.neighbours(band_hz)]
        spectra, columns = self._columns([*wavelets, *hidden])
        gram = columns.conj().T @ columns
        overlaps = columns.conj().T @ self._data
        # A wavelet that stands out is given the whole event's variance, and so is as good as free.
        taken = 2 * len(wavelets)
        free = max(_BESIDE_SNR2, float((np.abs(overlaps[:taken]) ** 2).max())) / 2
        energies = np.maximum((np.abs(spectra) ** 2).sum(axis=(0, 1)), 1e-300)
        as_strong = free * energies[:2].mean() / energies
        stands_out = np.minimum(free, as_strong)
        best = None
        for hidden_snr2 in _HIDDEN_SNR2:
            prior = np.minimum(hidden_snr2, _HIDDEN_ENERGY * as_strong)
            prior[:taken] = stands_out[:taken]
            factor = np.linalg.cholesky(gram + np.diag(1 / prior))
            explained = np.linalg.solve(factor, overlaps)
            occam = np.log(prior * factor.diagonal().real ** 2).sum()
            log_evidence = float(np.vdot(explained, explained).real / 2 - occam)
            if best is None or log_evidence > best[0]:
                best = log_evidence, factor, explained
        assert best
        _, factor, explained = best
        root = np.linalg.inv(factor).conj().T
        amplitudes = root @ explained
        # Each real and each imaginary part of the noise has unit variance, hence the 2.
        errors = np.asarray(spectra @ root * math.sqrt(2), complex)
        snr = float(np.linalg.norm(columns @ amplitudes))
        return Posterior(wavelets, spectra @ amplitudes, errors, snr)

    def _pursue(self, first_s: tuple[float, float], all_s: tuple[float, float]) -> list[Wavelet]:
        """Orthogonal matching pursuit."""
        needed = [np.full(plane.snr2(self.matched).shape, _ALONE_SNR2) for plane in self.planes]
        wavelets: list[Wavelet] = []
        basis = np.empty((len(self._data), 0), complex)
        left = self._data
        while len(wavelets) < _MOST_WAVELETS:
            wavelet, snr2 = self._next(left, needed, all_s if wavelets else first_s, not wavelets)
            if wavelet is None:
                break
            wavelets.append(wavelet)
            if snr2 >= _ALONE_SNR2:  # or else noise would lead on from one wavelet to the next
                for plane, least in zip(self.planes, needed, strict=True):
                    least[plane.beside(wavelet)] = _BESIDE_SNR2
            _, columns = self._columns([wavelet])
            columns -= basis @ (basis.conj().T @ columns)
            basis = np.column_stack([basis, np.linalg.qr(columns)[0]])
            left = self._data - basis @ (basis.conj().T @ self._data)
        return wavelets

    def _next(
        self, left: Complexes, needed: list[Reals], span_s: tuple[float, float], first: bool
    ) -> tuple[Wavelet | None, float]:
        """The loudest in what is `left`, of those that are as loud as is `needed`, and its SNR²."""
        matched = self._matched(left)
        best = None
        loudest = 0.0
        for plane, least in zip(self.planes, needed, strict=True):
            snr2 = plane.snr2(matched)
            snr2 *= (plane.time_s >= span_s[0]) & (plane.time_s <= span_s[1])
            if not first:
                snr2 *= snr2 >= least
            row, column = np.unravel_index(snr2.argmax(), snr2.shape)
            if snr2[row, column] > loudest:
                loudest = snr2[row, column]
                place = float(plane.time_s[column]), float(plane.frequency_hz[row])
                best = Wavelet(*place, plane.tau_s)
        return best, float(loudest)

    def _columns(self, wavelets: list[Wavelet]) -> tuple[Complexes, Complexes]:
        """For each wavelet in each polarization, at an SNR of 1: its spectra, and its samples.

        The shapes are (frequencies, 2, n) and (samples × channels, n).
        """
        shapes = np.array([wavelet.spectrum(self._frequency_hz) for wavelet in wavelets]).T
        spectra = (shapes[:, None, :, None] * np.eye(2)[:, None]).reshape(len(shapes), 2, -1)
        whitened = self._response @ spectra
        norms = np.maximum(np.linalg.norm(whitened, axis=(0, 1)), 1e-150)
        return spectra / norms, self._in_time(whitened) / norms

    def _in_time(self, spectra: Complexes) -> Complexes:
        """From (frequencies, channels, n) to the samples that were measured, one after another."""
        series = np.fft.ifft(spectra, axis=0, norm="ortho")[: self._samples]
        return np.asarray(series.reshape(-1, spectra.shape[2]))

    def _matched(self, samples: Complexes) -> Complexes:
        series = samples.reshape(self._samples, -1)
        spectrum = np.fft.fft(series, len(self._frequency_hz), axis=0, norm="ortho")
        return np.asarray((self._adjoint @ spectrum[:, :, None])[:, :, 0])
