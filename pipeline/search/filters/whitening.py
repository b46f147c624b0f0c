"""The noise model: a vector autoregression, fitted by exact least squares, with its order chosen
from the data.

It is causal and short, and cancels resonances far narrower than any spectrum of the same data could
resolve.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pipeline.physics.arrays import Array

# Coefficients of one channel; a fit of this size takes a few tenths of a second.
_MAX_UNKNOWNS = 1600
_SAMPLES_PER_UNKNOWN = 6
# At 1 a lag would only pay for the noise that it fits; Akaike's rule is 2. That rule aims at
# prediction, to which the tails of narrow resonances add little, and on a cold antenna it costs a
# tenth of the SNR.
_ORDER_PENALTY = 1.2
_RIDGE = 1e-13
_DEPENDENT = 1e-6  # least eigenvalue of the correlation between the channels' prediction errors
_BLOCK = 8


class SingularNoiseError(ArithmeticError):
    def __init__(self, columns: list[int]) -> None:
        super().__init__(f"columns {columns} are copies or combinations of each other")
        self.columns = columns


@dataclass(frozen=True)
class Whitening:
    taps: Array
    """P, shape (order + 1, channels, channels): the sum of taps[k] @ x[n - k] is white, with unit
    variance.
    """
    samples: int
    """How many it was fitted to."""
    error_rms: Array
    """Of each channel's prediction: its noise floor."""
    total_rms: Array

    @property
    def order(self) -> int:
        return len(self.taps) - 1

    @property
    def overfit(self) -> float:
        """The share by which errors in the coefficients raise the variance of new data."""
        return self.order * len(self.error_rms) / self.samples

    @property
    def log_error(self) -> float:
        """The log determinant of the prediction errors' covariance: the lower, the better the
        model.
        """
        return -2 * float(np.linalg.slogdet(self.taps[0])[1])

    def apply(self, x: Array) -> Array:
        """Whitens a whole piece, as if zeros came before it.

        A stream uses a `BlockFilter` instead.
        """
        white = np.zeros(x.shape, complex)
        for lag, taps in enumerate(self.taps[: len(x)]):
            white[lag:] += x[: len(x) - lag] @ taps.T
        return white

    def at(self, cycles_per_sample: Array) -> Array:
        """P(f), shape (frequencies, channels, channels). Frequencies may be complex."""
        delays = np.exp(-2j * np.pi * np.outer(cycles_per_sample, np.arange(len(self.taps))))
        return np.tensordot(delays, self.taps, 1)


class Chunk:
    """Unbroken baseband samples, shape (samples, channels), that hold noise alone."""

    def __init__(self, samples: Array, weight: float = 1.0) -> None:
        self.samples = np.array(samples, complex, order="C")
        self.weight = weight
        self._products = np.empty(0)

    def targets(self, order: int) -> int:
        """How many samples have `order` others before them, in whole blocks."""
        return max(0, len(self.samples) - order) // _BLOCK * _BLOCK

    def products(self, order: int) -> Array:
        """Sums of conj(x[n]) x[n - k]^T over the targets, shape (order + 1, channels, channels)."""
        if len(self._products) != order + 1:
            x = self.samples
            blocks = self.targets(order) // _BLOCK
            channels = x.shape[1]
            shape = (blocks, (order + _BLOCK) * channels)
            strides = (_BLOCK * x.strides[0], x.itemsize)
            windows = np.ascontiguousarray(np.ndarray(shape, complex, x, 0, strides))
            own = x[order : order + blocks * _BLOCK].reshape(blocks, -1).conj()
            pairs = (own.T @ windows).reshape(_BLOCK, channels, order + _BLOCK, channels)
            total = np.sum([pairs[j, :, j : j + order + 1] for j in range(_BLOCK)], axis=0)
            self._products = total[:, ::-1].swapaxes(0, 1)
        return self._products


def fit_whitening(
    chunks: Sequence[Chunk], span: int = 32, grow: bool = True
) -> tuple[Whitening, int]:
    """The best model, trying orders up to `span` and further while they pay; and the span to start
    from next time.
    """
    channels = chunks[0].samples.shape[1]
    longest = max(len(chunk.samples) for chunk in chunks)
    total = sum(len(chunk.samples) for chunk in chunks)
    limit = max(
        1, min(_MAX_UNKNOWNS // channels, total // (_SAMPLES_PER_UNKNOWN * channels), longest // 3)
    )
    span = min(span, limit)
    limit = limit if grow else span
    while True:
        whitening = _fit(chunks, span)
        if whitening.order <= 0.9 * span or span == limit:
            # A changed span makes every chunk's products stale, so it shrinks only when it is far
            # too long.
            return whitening, span if whitening.order > 0.55 * span else max(
                16, whitening.order * 4 // 3
            )
        span = min(limit, span * 4 // 3 + 1)


def _fit(chunks: Sequence[Chunk], span: int) -> Whitening:
    chunks = [chunk for chunk in chunks if chunk.targets(span)]
    count = sum(chunk.targets(span) for chunk in chunks)
    channels = chunks[0].samples.shape[1]
    gram = lagged_gram(chunks, span)
    gram[np.diag_indices_from(gram)] *= 1 + _RIDGE
    own = gram[:channels, :channels]
    cross = gram[channels:, :channels]
    refuse_dependent(own, 100 * _RIDGE)
    try:
        factor = np.linalg.cholesky(gram[channels:, channels:])
    except np.linalg.LinAlgError:
        raise SingularNoiseError(list(range(channels))) from None
    # One factorization serves every order: each further lag explains its own share of the variance.
    shares = _solve_lower(factor, cross).reshape(span, channels, channels)
    left = own - np.cumsum(shares.conj().swapaxes(1, 2) @ shares, axis=0)
    orders = np.arange(1, span + 1)
    unknowns = orders * channels
    cost = np.linalg.slogdet(left)[1] - _ORDER_PENALTY * channels * np.log(
        np.maximum(1 - unknowns / count, 1e-9)
    )
    order = int(orders[np.argmin(cost)])
    size = order * channels
    reverse = factor[:size, :size].conj().T[::-1, ::-1]
    predictor = _solve_lower(reverse, shares[:order].reshape(size, channels)[::-1])[::-1]
    error = left[order - 1].conj() * (count + size) / (count * max(count - size, 1))
    refuse_dependent(error, _DEPENDENT)
    taps = np.concatenate(
        [np.eye(channels)[None], -predictor.reshape(order, channels, channels).swapaxes(1, 2)]
    )
    # The symmetric root keeps each whitened channel close to its own readout, which tells where a
    # change came from.
    error_rms = np.sqrt(error.diagonal().real)
    values, vectors = np.linalg.eigh(error / np.outer(error_rms, error_rms))
    root = (vectors / np.sqrt(values)) @ vectors.conj().T / error_rms
    return Whitening(root @ taps, count, error_rms, np.sqrt(own.diagonal().real / count))


def lagged_gram(chunks: Sequence[Chunk], span: int) -> Array:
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


def _solve_lower(lower: Array, right: Array) -> Array:
    """Forward substitution in blocks. scipy has this, but importing it takes as long as searching
    minutes of data.
    """
    out = np.empty_like(right)
    for at in range(0, len(lower), 24):
        rows = slice(at, at + 24)
        out[rows] = np.linalg.solve(lower[rows, rows], right[rows] - lower[rows, :at] @ out[:at])
    return out


def refuse_dependent(covariance: Array, least: float) -> None:
    variance = covariance.diagonal().real
    if not (variance > 0).all():
        raise SingularNoiseError(np.flatnonzero(~(variance > 0)).tolist())
    values, vectors = np.linalg.eigh(covariance / np.outer(np.sqrt(variance), np.sqrt(variance)))
    if values[0] < least:
        raise SingularNoiseError(
            np.flatnonzero(np.abs(vectors[:, values < least]).max(axis=1) > 0.05).tolist()
        )
