"""The search for a wave from a known part of the sky, in the all-sky search's own whitened data.

From one direction a wave has two complex amplitudes, where the all-sky trigger allows five. For the
matched filter's output z, with covariance Γ and the direction's patterns F, the squared SNR is
zᴴF (FᵀΓF)⁻¹ Fᵀz. It is taken for the bank's templates, at each time and direction.
"""

import math
from typing import Self

import numpy as np

from pipeline.physics.arrays import Complexes, Mask, Reals
from pipeline.physics.gpstime import NS
from pipeline.physics.quadrupole import angles_of, spherical_amplitudes
from pipeline.physics.sky import Site, lab_to_icrs
from pipeline.search.filters.model import Model
from pipeline.search.trigger.whitened import Searched

PEAK = np.dtype(
    [
        ("gps_ns", np.int64),
        ("statistic", float),
        ("snr2", float),
        ("axis", int),
        ("frequency_hz", float),
        ("duration_s", float),
    ]
)
"""The best template and direction in a few milliseconds. `axis` is an index."""

_MODES = 5
_PEAK_NS = 4_000_000
# From one direction, noise passes this about ten times a second, so no window of use is empty.
_FLOOR = 11.0
# What no wave from the direction can make has 6 degrees of freedom: this is 3 sigmas above that.
_NULL_ALLOWED = 6 + 3 * math.sqrt(12)
# The share of a wave's own squared SNR that goes there if its direction is wrong by 13°.
_NULL_LEAK = 0.05
# At this weight, a loud wave from 35° away counts for nothing.
_NULL_WEIGHT = 3.0
# A template's spectrum is kept out to this many times 1 / (π τ), where its power is 3e-4.
_TEMPLATE_REACH = 2.0
_TAPER_WIDTHS = 0.1
_SHORTEST_FFT = 2048


class _Level:
    """One duration's templates, each on the bins of an FFT that it covers."""

    def __init__(self, tau_s: float, frequency_hz: Reals, model: Model, size: int) -> None:
        baseband = model.baseband
        self.tau_s = tau_s
        self.frequency_hz = frequency_hz
        step_hz = baseband.rate_hz / size
        reach_hz = (0.5 + _TAPER_WIDTHS) * baseband.width_hz
        if tau_s:
            reach_hz = min(_TEMPLATE_REACH / (math.pi * tau_s), 2 * reach_hz)
        half = math.ceil(reach_hz / step_hz)
        bins = np.round(frequency_hz / step_hz).astype(int)[:, None] + np.arange(-half, half + 1)
        outside = np.abs(bins * step_hz - baseband.centre_hz) / baseband.width_hz - 0.5
        taper_widths = max(1e-6, min(_TAPER_WIDTHS, baseband.skirt))
        taper = np.cos(np.pi / 2 * np.clip(outside / taper_widths, 0, 1)) ** 2
        offsets_hz = bins * step_hz - frequency_hz[:, None]
        self.gains = (taper * np.exp(-((np.pi * tau_s * offsets_hz) ** 2))).astype(np.float32)
        self.bins = bins % size
        self.times = 1 << math.ceil(math.log2(3 * half))
        """Evaluations over the FFT's length: half as many again as are independent, or more."""


class _Filters:
    """What follows from one noise model. It never changes, so copies of a search share it."""

    def __init__(self, model: Model) -> None:
        self.model = model
        longest = model.bank.levels[-1].tau_s * model.baseband.rate_hz
        self.margin = model.impulse_length + model.lead + math.ceil(3 * longest)
        """Samples on either side that a result depends on."""
        self.size = max(_SHORTEST_FFT, model.size, 1 << math.ceil(math.log2(4 * self.margin)))
        response = model.wave_response(self.size)[:, :, :_MODES]
        self.adjoint = response.conj().swapaxes(1, 2).astype(np.complex64)
        self.levels = [
            _Level(level.tau_s, level.frequency_hz, model, self.size) for level in model.bank.levels
        ]
        products = (response.conj()[:, :, :, None] * response[:, :, None]).reshape(self.size, -1)
        self.information = [
            np.array(
                [
                    gains**2 @ products[bins]
                    for gains, bins in zip(level.gains, level.bins, strict=True)
                ]
            ).reshape(len(level.bins), -1, _MODES, _MODES)
            for level in self.levels
        ]
        """For each level, each channel's part of Γ: (templates, channels, modes, modes)."""
        # Each level of sine-Gaussians has about twice the short burst's independent trials. With
        # this taken off, they make as many false alarms together as it does alone.
        self.penalty = 2 * math.log(max(1, 2 * (len(self.levels) - 1)))

    def __deepcopy__(self, memo: dict[int, object]) -> Self:
        return self


class TargetedSearch:
    """A listener for the search. `axes` are ICRS unit vectors, shape (axes, 3)."""

    def __init__(self, site: Site, axes: Reals) -> None:
        self.wanted_ns = (-math.inf, math.inf)
        """Data outside these times are passed over."""
        self._site = site
        self._axes = axes
        self._floor = _FLOOR + 2 * math.log(len(axes))  # as noise's peaks rise with the trials
        self._filters: _Filters | None = None
        self._peaks: list[np.ndarray] = []
        self._held: list[Searched] = []
        self._done = 0
        """How many of the held samples have been searched already, or are only context."""

    def __call__(self, searched: Searched) -> None:
        if self._held and not follows(self._held[-1], searched):
            self._flush()
        if self._filters is None or self._filters.model is not searched.model:
            self._filters = _Filters(searched.model)
        self._held.append(searched)
        while self._count - self._done >= self._filters.size - self._filters.margin:
            self._advance(self._filters)

    def peaks(self) -> np.ndarray:
        """All that have been found, with the fields of PEAK, once the data have ended."""
        self._flush()
        return np.concatenate([np.empty(0, PEAK), *self._peaks])

    @property
    def _count(self) -> int:
        return sum(len(searched.samples) for searched in self._held)

    def _flush(self) -> None:
        while self._filters and self._done < self._count:
            self._advance(self._filters)
        self._held = []
        self._done = 0

    def _advance(self, filters: _Filters) -> None:
        """Searches the next block, with zeros for whatever lies beyond the data."""
        held = self._held
        rate_hz = filters.model.baseband.rate_hz
        first = max(0, self._done - filters.margin)
        stop = min(self._count, self._done + filters.size - 2 * filters.margin)
        positions = np.cumsum([0, *(len(searched.samples) for searched in held)])
        last_ns = held[-1].start_ns + len(held[-1].samples) * NS / rate_hz
        # The stamps, and not the nominal rate, give the time: a crystal may run fast.
        elapsed_ns = [*(each.start_ns - held[0].start_ns for each in held)]
        elapsed_ns.append(elapsed_ns[-1] + round(len(held[-1].samples) * NS / rate_hz))
        if last_ns >= self.wanted_ns[0] and held[0].start_ns <= self.wanted_ns[1]:
            samples = np.concatenate([searched.samples for searched in held])[first:]
            peaks, at = self._search(filters, samples, self._done - first, stop - first)
            peaks["gps_ns"] = np.interp(at + first, positions, elapsed_ns).round()
            peaks["gps_ns"] += held[0].start_ns
            self._peaks.append(_thinned(peaks))
        self._done = stop
        while len(held) > 1 and len(held[0].samples) <= self._done - filters.margin:
            self._done -= len(held.pop(0).samples)

    def _search(
        self, filters: _Filters, samples: Complexes, start: int, stop: int
    ) -> tuple[np.ndarray, Reals]:
        """The peaks between two of these samples, and the position of each."""
        size = filters.size
        channels = samples.shape[1]
        noise_rms = [np.broadcast_to(searched.noise_rms, channels) for searched in self._held]
        weights = 1 / np.mean(noise_rms, axis=0)
        weights /= weights.mean()
        spectrum = np.fft.fft(samples[:size] * weights, size, axis=0) * math.sqrt(2 / size)
        matched = np.einsum("fmc,fc->mf", filters.adjoint, spectrum.astype(np.complex64))
        to_lab = lab_to_icrs(self._site, self._held[len(self._held) // 2].start_ns)
        beta, gamma = angles_of(self._axes @ to_lab)
        patterns = spherical_amplitudes([[1], [0]], [[0], [1]], beta, gamma)

        found = []
        positions = []
        for level, information in zip(filters.levels, filters.information, strict=True):
            penalty = filters.penalty if level.tau_s else 0.0
            at = np.arange(level.times) * size / level.times
            inside = slice(*np.searchsorted(at, (start, stop)))
            z = np.fft.ifft(matched[:, level.bins] * level.gains, level.times, norm="forward")
            covariance = np.einsum("c,tcmn->tmn", weights**2, information)
            z = z[:, :, inside].swapaxes(0, 1)
            peaks, passed = _best_directions(z, covariance, patterns, self._floor + penalty)
            template, evaluation = np.nonzero(passed)
            peaks["statistic"] -= penalty
            peaks["frequency_hz"] = level.frequency_hz[template]
            peaks["duration_s"] = level.tau_s
            kept = peaks["statistic"] >= self._floor
            found.append(peaks[kept])
            positions.append(at[inside][evaluation[kept]])
        return np.concatenate(found), np.concatenate(positions)


def _best_directions(
    z: Complexes, covariance: Complexes, patterns: Reals, least: float
) -> tuple[np.ndarray, Mask]:
    """For z of shape (templates, modes, times), and patterns of shape (2, axes, modes).

    No direction can give more than zᴴΓ⁻¹z, so they are tried only where that reaches `least`. The
    mask, of shape (templates, times), says where.
    """
    ridge = 1e-9 * np.einsum("tii->t", covariance).real[:, None, None] * np.eye(_MODES)
    covariance = covariance + ridge
    normalized = np.linalg.inv(np.linalg.cholesky(covariance)).astype(np.complex64) @ z
    total = (normalized.real**2 + normalized.imag**2).sum(axis=1, dtype=float)
    passed = total >= least
    template, evaluation = np.nonzero(passed)
    plus, cross = z[template, :, evaluation].astype(complex) @ patterns.swapaxes(1, 2)
    gram = np.einsum("ptan,qan->pqta", patterns[:, None] @ covariance, patterns)
    # Gram-Schmidt: the part of the cross output that is independent of the plus output.
    shared = gram[1, 0] / gram[0, 0]
    independent = (gram[1, 1] - shared * gram[0, 1]).real
    snr2 = np.abs(plus) ** 2 / gram[0, 0].real[template]
    snr2 += np.abs(cross - shared[template] * plus) ** 2 / independent[template]

    peaks = np.zeros(len(template), PEAK)
    peaks["axis"] = snr2.argmax(axis=1)
    peaks["snr2"] = best = snr2.max(axis=1)
    unexplained = total[passed] - best - _NULL_ALLOWED - _NULL_LEAK * best
    peaks["statistic"] = best - _NULL_WEIGHT * np.maximum(unexplained, 0)
    return peaks, passed


def echo_of(model: Model) -> tuple[Reals, Reals]:
    """Lags in seconds, and the most of an event's squared SNR that shows so far from it or more."""
    size = 2 * model.size
    burst = _Level(0.0, np.array([model.baseband.centre_hz]), model, size)
    response = model.wave_response(size)[burst.bins[0], :, :_MODES] * burst.gains[0, :, None, None]
    series = np.fft.ifft(response.conj().swapaxes(1, 2) @ response, size, axis=0)[: model.size]
    power = (np.abs(series) ** 2).sum(axis=(1, 2))
    shares = np.maximum.accumulate(power[::-1])[::-1] / power[0]
    return np.arange(model.size) / model.baseband.rate_hz, shares


def follows(earlier: Searched, later: Searched) -> bool:
    """Whether the two are one unbroken run of the same channels."""
    baseband = earlier.model.baseband
    due_ns = earlier.start_ns + round(len(earlier.samples) * NS / baseband.rate_hz)
    same_channels = earlier.samples.shape[1] == later.samples.shape[1]
    return same_channels and abs(later.start_ns - due_ns) < baseband.step_s * NS / 2


def _thinned(peaks: np.ndarray) -> np.ndarray:
    """The best in each few milliseconds."""
    peaks = peaks[np.argsort(-peaks["statistic"])]
    return np.asarray(peaks[np.unique(peaks["gps_ns"] // _PEAK_NS, return_index=True)[1]])
