"""The noise model: a vector autoregression, fitted by exact least squares.

Its order is chosen from the data. It is causal and short, and cancels resonances far narrower than
any spectrum of the same data could resolve.
"""

import copy
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from pipeline.physics.arrays import Array, Complexes, Reals
from pipeline.search.condition.filtering import fast_length

# Coefficients of one channel; a fit of this size takes a few tenths of a second.
_MAX_UNKNOWNS = 1600
# With fewer, the coefficients' errors add over a sixth to the variance of new data.
_SAMPLES_PER_UNKNOWN = 6
# At 1 a lag would only pay for the noise that it fits; Akaike's rule is 2. That rule aims at
# prediction, to which the tails of narrow resonances add little, though they add much to the SNR.
_ORDER_PENALTY = 1.2
_RIDGE = 1e-13
_DEPENDENT = 1e-6  # least eigenvalue of the correlation between the channels' prediction errors
_BLOCK = 8
# From this order and so many targets on, transforms sum their products faster than a matrix does.
_TRANSFORM_ORDER = 16
_TRANSFORM_TARGETS = 512
_WINDOW_ORDERS = 4  # a longer window overlaps the next less, but has more frequencies to multiply


class SingularNoiseError(ArithmeticError):
    def __init__(self, columns: list[int]) -> None:
        super().__init__(f"columns {columns} are copies or combinations of each other")
        self.columns = columns


@dataclass(frozen=True)
class Whitening:
    taps: Complexes
    """P, shape (order + 1, channels, channels). Σ taps[k] @ x[n - k] is white, of unit variance."""
    samples: int
    """How many it was fitted to."""
    error_rms: Reals
    """Of each channel's prediction: its noise floor."""
    total_rms: Reals
    unknowns: int
    """The coefficients that were fitted for each channel."""
    resonators: int = 0
    """How many of those belong to narrow resonances or lines."""

    @property
    def order(self) -> int:
        return len(self.taps) - 1

    @property
    def overfit(self) -> float:
        """The share by which errors in the coefficients raise the variance of new data."""
        return self.unknowns / self.samples

    @property
    def log_error(self) -> float:
        """The log determinant of the prediction errors' covariance: the lower, the better."""
        return -2 * float(np.linalg.slogdet(self.taps[0])[1])

    def apply(self, x: Complexes) -> Complexes:
        """Whitens a whole piece, as if zeros came before it."""
        size = fast_length(len(x) + self.order)
        spectrum = self.spectrum(size) @ np.fft.fft(x.astype(complex), size, axis=0)[:, :, None]
        return np.fft.ifft(spectrum[:, :, 0], axis=0)[: len(x)]

    def at(self, cycles_per_sample: Array) -> Complexes:
        """P(f), shape (frequencies, channels, channels). Frequencies may be complex."""
        delays = np.exp(-2j * np.pi * np.outer(cycles_per_sample, np.arange(len(self.taps))))
        return np.tensordot(delays, self.taps, 1)

    def spectrum(self, size: int) -> Complexes:
        """Likewise at the bins of an FFT that is longer than the filter."""
        return np.fft.fft(self.taps, size, axis=0)


class Chunk:
    """Unbroken baseband samples, shape (samples, channels), that hold noise alone."""

    def __init__(
        self, samples: Complexes, weight: float = 1.0, past: Complexes | None = None
    ) -> None:
        """`past` holds the samples just before them.

        Transients in it must have died away. Neither is copied.
        """
        self.samples = np.ascontiguousarray(samples, complex)
        self.weight = weight
        self.past = self.samples[:0] if past is None else past
        self._products: Complexes = np.empty(0, complex)

    def __deepcopy__(self, memo: dict[int, object]) -> "Chunk":
        """Its arrays are never changed, so a copy of the search can share them."""
        return copy.copy(self)

    def with_past(self, count: int) -> int:
        """How many of its samples have so many others before them, those of `past` included."""
        return max(0, min(len(self.samples), len(self.samples) + len(self.past) - count))

    def through(self, columns: list[int]) -> "Chunk":
        return Chunk(self.samples[:, columns], self.weight, self.past[:, columns])

    def targets(self, order: int) -> int:
        """How many samples have `order` others of its own before them, in whole blocks."""
        return max(0, len(self.samples) - order) // _BLOCK * _BLOCK

    def products(self, order: int) -> Complexes:
        """Sums of conj(x[n]) x[n - k]ᵀ over the targets, shape (order + 1, channels, channels)."""
        products = self._products
        if len(products) != order + 1:
            by_transform = order >= _TRANSFORM_ORDER and self.targets(order) >= _TRANSFORM_TARGETS
            summed = self._products_by_transform if by_transform else self._products_directly
            self._products = products = summed(order)
        return products

    def _products_by_transform(self, order: int) -> Complexes:
        """From the cross-spectra of pieces of the targets and the windows that lead up to them.

        Each piece is padded to the length of its window, so no lag wraps round.
        """
        targets = self.targets(order)
        channels = self.samples.shape[1]
        size = fast_length(min(_WINDOW_ORDERS * order, order + targets))
        hop = size - order
        pieces = math.ceil(targets / hop)
        padded = np.zeros((channels, order + pieces * hop), complex)
        padded[:, : order + targets] = self.samples[: order + targets].T
        windows = sliding_window_view(padded, size, axis=1)[:, ::hop]
        own = windows.copy()
        own[:, :, :order] = 0
        spectra = np.empty((2, size, channels, pieces), complex)
        np.fft.fft(own, out=spectra[0].transpose(1, 2, 0))
        np.fft.fft(windows, out=spectra[1].transpose(1, 2, 0))
        cross_spectra = spectra[0].conj() @ spectra[1].swapaxes(1, 2)
        return np.fft.fft(cross_spectra, axis=0)[: order + 1] / size

    def _products_directly(self, order: int) -> Complexes:
        """As one matrix product, between blocks of targets and the windows that lead up to them."""
        x = self.samples
        blocks = self.targets(order) // _BLOCK
        channels = x.shape[1]
        shape = (blocks, (order + _BLOCK) * channels)
        strides = (_BLOCK * x.strides[0], x.itemsize)
        windows = np.ascontiguousarray(np.ndarray(shape, complex, x, 0, strides))
        own = x[order : order + blocks * _BLOCK].reshape(blocks, -1).conj()
        pairs = (own.T @ windows).reshape(_BLOCK, channels, order + _BLOCK, channels)
        total = np.sum([pairs[j, :, j : j + order + 1] for j in range(_BLOCK)], axis=0)
        return np.asarray(total[:, ::-1].swapaxes(0, 1))


def fit_whitening(
    chunks: Sequence[Chunk], span: int = 32, grow: bool = True, longest: int | None = None
) -> tuple[Whitening, int]:
    """The best model, and the span to start from next time.

    Orders up to `span` are tried, and with `grow` further ones while they pay, up to `longest`.
    """
    limit = min(_highest_order(chunks), longest or _MAX_UNKNOWNS)
    span = min(span, limit)
    limit = limit if grow else span
    whitening = _fit(chunks, span)
    while whitening.order > 0.9 * span and span < limit:
        span = min(limit, span * 4 // 3 + 1)
        whitening = _fit(chunks, span)
    # A changed span makes every chunk's products stale, so it shrinks only when it is far too long.
    if whitening.order <= 0.55 * span:
        span = max(16, whitening.order * 4 // 3)
    return whitening, span


def _highest_order(chunks: Sequence[Chunk]) -> int:
    """That leaves enough samples for each unknown. Every chunk loses its first to the lags."""
    channels = chunks[0].samples.shape[1]
    lengths = np.array([len(chunk.samples) for chunk in chunks])
    orders = np.arange(1, min(_MAX_UNKNOWNS // channels, lengths.max() // 3) + 1)
    targets = np.maximum(lengths[:, None] - orders, 0).sum(axis=0)
    return max(1, int((targets >= _SAMPLES_PER_UNKNOWN * channels * orders).sum()))


def _fit(chunks: Sequence[Chunk], span: int) -> Whitening:
    chunks = [chunk for chunk in chunks if chunk.targets(span)]
    count = sum(chunk.targets(span) for chunk in chunks)
    channels = chunks[0].samples.shape[1]
    gram = lagged_gram(chunks, span)
    gram[np.diag_indices_from(gram)] *= 1 + _RIDGE
    own = gram[:channels, :channels]
    refuse_dependent(own, 100 * _RIDGE)
    try:
        factor = np.linalg.cholesky(gram[channels:, channels:])
    except np.linalg.LinAlgError:
        raise SingularNoiseError(list(range(channels))) from None

    # One factorization serves every order: each further lag explains its own share of the variance.
    shares = _solve_lower(factor, gram[channels:, :channels]).reshape(span, channels, channels)
    left = own - np.cumsum(shares.conj().swapaxes(1, 2) @ shares, axis=0)
    unknowns = np.arange(1, span + 1) * channels
    freedom = np.maximum(1 - unknowns / count, 1e-9)
    cost = np.linalg.slogdet(left)[1] - _ORDER_PENALTY * channels * np.log(freedom)
    order = int(np.argmin(cost)) + 1

    size = order * channels
    reverse = factor[:size, :size].conj().T[::-1, ::-1]
    solution = _solve_lower(reverse, shares[:order].reshape(size, channels)[::-1])[::-1]
    predictor = solution.reshape(order, channels, channels).swapaxes(1, 2)
    return whitening_of(predictor, left[order - 1], own.diagonal().real, count, size)


def whitening_of(
    predictor: Complexes,
    left: Complexes,
    squares: Reals,
    count: int,
    unknowns: int,
    resonators: int = 0,
) -> Whitening:
    """From a least-squares predictor of shape (order, channels, channels), fitted to `count`
    samples.

    `left` is the sum of conj(e) eᵀ over its errors, and `squares` that of |x|² over the samples.
    """
    # Akaike's final prediction error: the variance on new data, not on those that were fitted.
    error = left.conj() * (count + unknowns) / (count * max(count - unknowns, 1))
    refuse_dependent(error, _DEPENDENT)
    taps = np.concatenate([np.eye(len(error))[None], -predictor])
    # The symmetric root keeps each whitened channel close to its own readout, which tells where a
    # change came from.
    error_rms = np.sqrt(error.diagonal().real)
    values, vectors = np.linalg.eigh(error / np.outer(error_rms, error_rms))
    root = (vectors / np.sqrt(values)) @ vectors.conj().T / error_rms
    return Whitening(root @ taps, count, error_rms, np.sqrt(squares / count), unknowns, resonators)


def lagged_gram(chunks: Sequence[Chunk], span: int) -> Complexes:
    """X^H X, where a row of X is a target and the `span` samples before it, newest first.

    Each block differs from the one up and to its left only by the samples at the chunks' ends.
    Leaving those out, as Yule and Walker do, would smear the resonances.
    """
    channels = chunks[0].samples.shape[1]
    gram = np.empty((span + 1, channels, span + 1, channels), complex)
    first = np.sum([chunk.weight * chunk.products(span) for chunk in chunks], axis=0)
    gram[0] = first.swapaxes(0, 1)
    gram[:, :, 0] = first.conj().swapaxes(1, 2)
    ends = np.array(
        [c.samples[at : at + span][::-1].ravel() for c in chunks for at in (0, c.targets(span))]
    )
    signed = np.array([sign * chunk.weight for chunk in chunks for sign in (1, -1)])
    change = ((ends.conj().T * signed) @ ends).reshape(span, channels, span, channels)
    for lag in range(span):
        np.add(gram[lag, :, :-1], change[lag], out=gram[lag + 1, :, 1:])
    return gram.reshape((span + 1) * channels, -1)


def _solve_lower(lower: Complexes, right: Complexes) -> Complexes:
    """Forward substitution in blocks. scipy has this, but importing it takes as long as searching
    minutes of data.
    """
    out = np.empty_like(right)
    for at in range(0, len(lower), 24):
        rows = slice(at, at + 24)
        out[rows] = np.linalg.solve(lower[rows, rows], right[rows] - lower[rows, :at] @ out[:at])
    return out


def refuse_dependent(covariance: Complexes, least: float) -> None:
    variance = covariance.diagonal().real
    if not (variance > 0).all():
        raise SingularNoiseError(np.flatnonzero(~(variance > 0)).tolist())
    values, vectors = np.linalg.eigh(covariance / np.outer(np.sqrt(variance), np.sqrt(variance)))
    if values[0] < least:
        raise SingularNoiseError(
            np.flatnonzero(np.abs(vectors[:, values < least]).max(axis=1) > 0.05).tolist()
        )
