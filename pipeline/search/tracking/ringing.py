"""What a stretch of noise says about the resonances that ring in it.

A vector autoregression P(z) is fitted to the samples. A resonance of frequency f and shape v over
the channels can be predicted, so P(f) v = 0 to within an error that least squares gives exactly.
That holds whatever drives the resonance, and whatever lines or other resonances are present.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pipeline.physics.arrays import Complexes, Reals
from pipeline.search.filters.whitening import (
    Chunk,
    SingularNoiseError,
    lagged_gram,
    refuse_dependent,
)

FAINT = 0.25
"""A resonance is unseen if this share of it is left in the prediction error.

With no resonance there the share is about 1. Thermal motion on a good readout leaves 1e-4.
"""
CLEAR = 0.003
"""With a median share below this, a longer filter would gain nothing."""

_RIDGE = 1e-13  # keeps the Gram matrix positive through rounding
_SAMPLES_PER_UNKNOWN = 4
_DEPENDENT = 1e-6  # least eigenvalue of the correlation between the channels' prediction errors
_BURST = 4  # samples over which power is summed to find transients
_BURST_RATIO = 3.0  # to the median: with 5 channels, Gaussian noise exceeds it once in 1e8 sums
_CLEANING_ROUNDS = 4  # the loudest transients hide the next from the first fit


class TooLittleDataError(ArithmeticError):
    """The unbroken stretches are too few or too short for any autoregression."""


@dataclass(frozen=True)
class Segments:
    """Unbroken stretches of complex samples, each of shape (samples, channels).

    A true frequency f appears in them as exp(2πi f n / rate_hz).
    """

    runs: Sequence[Complexes]
    rate_hz: float

    @property
    def seconds(self) -> float:
        return sum(len(run) for run in self.runs) / self.rate_hz

    def oldest(self, seconds: float) -> "Segments":
        """The first so many seconds of them."""
        backwards = Segments([run[::-1] for run in reversed(self.runs)], self.rate_hz)
        runs = backwards.newest(seconds).runs
        return Segments([run[::-1] for run in reversed(runs)], self.rate_hz)

    def newest(self, seconds: float) -> "Segments":
        """The last so many seconds of them."""
        wanted = round(seconds * self.rate_hz)
        runs: list[Complexes] = []
        for run in reversed(self.runs):
            if wanted > 0:
                runs.insert(0, run[-wanted:])
                wanted -= len(run)
        return Segments(runs, self.rate_hz)

    def slowed(self, least_rate_hz: float, centre_hz: float) -> "Segments":
        """Averaged in groups about this frequency, down to no less than this rate.

        White noise stays white, and every resonance keeps its frequency and shape.
        """
        factor = max(1, int(self.rate_hz / least_rate_hz))
        whole = [run[: len(run) // factor * factor] for run in self.runs if len(run) >= factor]
        weights = np.exp(-2j * np.pi * centre_hz * np.arange(factor) / self.rate_hz) / factor
        runs = [weights @ run.reshape(-1, factor, run.shape[1]) for run in whole]
        return Segments(runs, self.rate_hz / factor)


@dataclass(frozen=True)
class Ringing:
    """The autoregression of some noise."""

    taps: Complexes
    """Shape (order + 1, channels, channels): the sum of taps[k] @ x[n - k] is white, of unit
    variance.
    """
    rate_hz: float
    samples: int
    """How many it was fitted to."""
    precision_root: Complexes
    """The inverse of the Cholesky factor of the past samples' Gram matrix."""

    @property
    def order(self) -> int:
        return len(self.taps) - 1

    @property
    def resolution_hz(self) -> float:
        """The half width of the narrowest notch that a filter this long makes."""
        return self.rate_hz / (2 * np.pi * self.order)

    def at(self, frequency_hz: Reals | Complexes) -> Complexes:
        """P(f), shape (*frequencies, channels, channels). Frequencies may be complex."""
        return np.tensordot(self._delays(frequency_hz), self.taps, 1)

    def slope(self, frequency_hz: Complexes) -> Complexes:
        """dP/df, likewise."""
        factors = -2j * np.pi * np.arange(len(self.taps)) / self.rate_hz
        return np.tensordot(self._delays(frequency_hz) * factors, self.taps, 1)

    def variance(self, frequency_hz: Complexes, shapes: Complexes) -> Reals:
        """Of each component of P(f) v, for resonances with `shapes` (channels, resonances)."""
        past = self._delays(frequency_hz).T[1:, None, :] * shapes
        scaled = self.precision_root @ past.reshape(-1, shapes.shape[1]).conj()
        return np.asarray((np.abs(scaled) ** 2).sum(axis=0))

    def faintness(self, frequency_hz: Complexes, shapes: Complexes) -> Reals:
        """The share of each resonance that prediction leaves: 1 / (1 + SNR² in `order` samples).

        The variance is 1 / (samples × the resonance's power), unless noise alone sets it.
        """
        in_noise = self.order * (np.abs(self.taps[0] @ shapes) ** 2).sum(axis=0) / self.samples
        return np.asarray(self.variance(frequency_hz, shapes) / in_noise)

    def least_faintness(self, frequency_hz: Complexes) -> Reals:
        """At each frequency, the `faintness` of whichever shape rings most clearly there."""
        channels = self.taps.shape[1]
        root = self.precision_root.conj().reshape(-1, self.order, channels)
        scaled = np.tensordot(self._delays(frequency_hz)[:, 1:], root, (1, 1))
        scaled = scaled @ np.linalg.inv(self.taps[0])
        least = np.linalg.eigvalsh(scaled.conj().swapaxes(1, 2) @ scaled)[:, 0]
        return np.asarray(least * self.samples / self.order)

    def poles(self, centre_hz: float, faintest: float = FAINT) -> tuple[Complexes, Complexes]:
        """The resonances and lines that stand out, within half the rate of `centre_hz`.

        Returns their complex frequencies, ascending, and shapes (channels, resonances).
        """
        channels = self.taps.shape[1]
        companion = np.eye(self.order * channels, k=-channels, dtype=complex)
        companion[:channels] = -np.linalg.solve(self.taps[0], np.hstack(list(self.taps[1:])))
        roots, vectors = np.linalg.eig(companion)
        ringing = np.abs(roots) ** self.order > 0.5  # the rest die within the filter's length
        turn = np.exp(-2j * np.pi * centre_hz / self.rate_hz)
        frequency_hz = centre_hz + np.log(roots[ringing] * turn) * self.rate_hz / (2j * np.pi)
        shapes = vectors[:channels, ringing]
        if not ringing.any():
            return frequency_hz, shapes
        seen = np.flatnonzero(self.faintness(frequency_hz, shapes) < faintest)
        seen = seen[np.argsort(frequency_hz[seen].real)]
        return frequency_hz[seen], shapes[:, seen]

    def errors(self, run: Complexes) -> Complexes:
        """The whitened samples of a run, from sample `order` on."""
        count = len(run) - self.order
        white = np.zeros((count, run.shape[1]), complex)
        for lag, taps in enumerate(self.taps):
            white += run[self.order - lag :][:count] @ taps.T
        return white

    def _delays(self, frequency_hz: Reals | Complexes) -> Complexes:
        """exp(-2πi f k / rate) for each lag k, as powers, which cost a tenth of exponentials."""
        one_sample = np.exp(-2j * np.pi * frequency_hz / self.rate_hz)
        powers = np.vander(one_sample.ravel(), len(self.taps), increasing=True)
        return powers.reshape(*frequency_hz.shape, len(self.taps))


def fit_ringing(segments: Segments, order: int) -> Ringing:
    """The autoregression of this order, or of the highest below it that the data support.

    Raises TooLittleDataError, or SingularNoiseError if channels are copies of each other.
    """
    if not segments.runs:
        raise TooLittleDataError
    channels = segments.runs[0].shape[1]
    chunks = [Chunk(run) for run in segments.runs]
    total = sum(len(run) for run in segments.runs)

    def targets(order: int) -> int:
        return sum(chunk.targets(order) for chunk in chunks)

    while order > 0 and targets(order) < max(_SAMPLES_PER_UNKNOWN * order * channels, total / 3):
        order -= 1
    if order < _BURST:
        raise TooLittleDataError
    count = targets(order)
    gram = lagged_gram([chunk for chunk in chunks if chunk.targets(order)], order)
    gram[np.diag_indices_from(gram)] *= 1 + _RIDGE
    refuse_dependent(gram[:channels, :channels], 100 * _RIDGE)
    # With the target last, one factorization gives the predictor and the error that it leaves.
    try:
        factor = np.asarray(np.linalg.cholesky(np.roll(gram, -channels, axis=(0, 1))), complex)
    except np.linalg.LinAlgError:
        raise SingularNoiseError(list(range(channels))) from None
    error = factor[-channels:, -channels:]
    refuse_dependent(error @ error.conj().T, _DEPENDENT)
    inverse = _inverse_of_lower(factor)
    rows = np.roll(inverse[-channels:].conj(), channels, axis=1) * np.sqrt(count - order * channels)
    taps = rows.reshape(channels, order + 1, channels).swapaxes(0, 1)
    return Ringing(taps, segments.rate_hz, count, inverse[:-channels, :-channels])


def without_transients(segments: Segments, order: int) -> Segments:
    """Split wherever the prediction fails: at creaks, blows, spikes and steps."""
    for _ in range(_CLEANING_ROUNDS):
        ringing = fit_ringing(segments, order)
        runs = [run for run in segments.runs if len(run) >= ringing.order + _BURST]
        powers = [
            np.convolve((np.abs(ringing.errors(run)) ** 2).sum(axis=1), np.ones(_BURST), "valid")
            for run in runs
        ]
        limit = _BURST_RATIO * np.median(np.concatenate(powers))
        if max(power.max() for power in powers) <= limit:
            break
        pieces = []
        for run, power in zip(runs, powers, strict=True):
            loud = ringing.order + np.flatnonzero(power > limit)
            starts = np.append(0, loud + 2 * _BURST)
            stops = np.append(loud - _BURST, len(run))
            spans = zip(starts, stops, strict=True)
            pieces += [run[start:stop] for start, stop in spans if stop > start]
        segments = Segments(pieces, segments.rate_hz)
    return segments


def _inverse_of_lower(lower: Complexes) -> Complexes:
    """By halves, which is several times as fast as a general inverse and needs no scipy."""
    half = len(lower) // 2
    if half < 16:
        return np.linalg.inv(lower)
    inverse = np.zeros_like(lower)
    inverse[:half, :half] = _inverse_of_lower(lower[:half, :half])
    inverse[half:, half:] = _inverse_of_lower(lower[half:, half:])
    inverse[half:, :half] = -inverse[half:, half:] @ lower[half:, :half] @ inverse[:half, :half]
    return inverse
