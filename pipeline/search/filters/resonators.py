"""The noise model for resonances and lines that are far narrower than the band.

A free autoregression needs channels² coefficients for each sample of its memory, and a resonance
that is sensitive over 1 Hz needs a second of memory. But the mechanics give that resonance's
frequency and its shape over the channels. A *resonator* averages the channels, weighed by that
shape, over the recent past at that frequency. It is what a Kalman filter would keep for the mode.

Each sample is predicted from a few of its own lags and from the resonators, by least squares. How
long a resonator should remember depends on the force noise and the readouts' noise, so several
memories are offered and the data choose among them. The result is an ordinary, long, filter.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pipeline.physics.arrays import Complexes, Reals
from pipeline.search.condition.baseband import Baseband
from pipeline.search.condition.filtering import fast_length
from pipeline.search.filters.whitening import Chunk, Whitening, whitening_of

# Memories, in steps of about 16 ms. Half way between two, the nearer alone keeps 95% of the SNR
# and the pair all of it. The longest, 1.1 s, suits a resonance that is sensitive over 0.3 Hz.
MEMORY_RATIO = 2.5
_MEMORY_STEPS = 72 / MEMORY_RATIO ** np.arange(4, -1, -1)
# A resonator is cut off after so many memories, where it has e^-6 of its weight left.
_CUT_OFF = 3
# Bounds the memory and the time that a very wide band would take.
_LONGEST_SAMPLES = 8192
# With less data than this many memories, a resonator's errors cost more than it gains.
_MEMORIES_NEEDED = 20
_LAG_CHOICES = (1, 2, 3, 4, 6, 8, 12, 16, 24)
# In log likelihood for each complex coefficient: chance alone gives 1, and Akaike's rule asks for
# 2.
_PENALTY = 2.0
_RIDGE = 1e-13
# A line is so many times the noise about it, as the plain autoregression sees them.
_LINE_HEIGHT = 6.0
_MOST_LINES = 16
_LINE_BINS = 2048


class Peak(NamedTuple):
    """A resonance or a line."""

    frequency_hz: float
    shape: Complexes
    """Over the channels."""


class _Resonators(NamedTuple):
    weights: Complexes
    """Shape (peaks, channels): each peak's best estimate from one sample."""
    kernels: Complexes
    """Shape (peaks, memories, longest + 1): the weight of each lag."""
    lengths: list[int]
    """Of each memory's kernels."""


def longest_filter(baseband: Baseband) -> int:
    """In samples. A chunk should carry so many from before it."""
    return math.ceil(_CUT_OFF * _memories(baseband.step)[-1])


def _memories(step: int) -> list[float]:
    """In samples."""
    memories = _MEMORY_STEPS * step
    return list((memories * min(1.0, _LONGEST_SAMPLES / (_CUT_OFF * memories[-1]))).tolist())


def find_lines(plain: Whitening, baseband: Baseband, known_hz: Reals) -> list[Peak]:
    """The peaks of the noise that no resonance in `known_hz` accounts for, the highest first."""
    frequency_hz = baseband.frequencies_hz(_LINE_BINS)
    colouring = np.linalg.inv(plain.spectrum(_LINE_BINS) * plain.error_rms)
    power = (np.abs(colouring) ** 2).sum(axis=(1, 2))
    resolution = max(2, _LINE_BINS // (2 * plain.order))
    beside = np.maximum(np.roll(power, resolution), np.roll(power, -resolution))
    is_peak = (power > np.roll(power, 1)) & (power >= np.roll(power, -1))
    is_peak &= power > _LINE_HEIGHT * beside
    # The plain model places a peak to a small part of its resolution.
    tolerance_hz = max(2, resolution / 8) * baseband.rate_hz / _LINE_BINS
    for resonance_hz in known_hz:
        is_peak &= np.abs(frequency_hz - resonance_hz) > tolerance_hz
    bins = np.flatnonzero(is_peak)
    bins = bins[np.argsort(-power[bins])][:_MOST_LINES]
    shapes = np.linalg.svd(colouring[bins])[0][:, :, 0] * plain.error_rms
    return [Peak(float(frequency_hz[at]), shape) for at, shape in zip(bins, shapes, strict=True)]


def fit_resonators(
    chunks: Sequence[Chunk], plain: Whitening, peaks: Sequence[Peak], baseband: Baseband
) -> list[Whitening]:
    """The best model with no memory beyond each of those on offer, the shortest first.

    Any that predicts the same samples worse than `plain` does is left out.
    """
    memories = _affordable_memories(chunks, baseband.step)
    if not memories or not peaks:
        return []
    resonators = _resonators(peaks, memories, plain, baseband)
    lags = min(_LAG_CHOICES[-1], plain.order)
    gram, count, plain_error = _accumulate(chunks, resonators, lags, plain)
    channels = len(plain.error_rms)
    plain_cost = count * np.linalg.slogdet(plain_error)[1] + _PENALTY * plain.unknowns * channels
    orders = [order for order in _LAG_CHOICES if order < lags] + [lags]
    models: list[Whitening] = []
    for longest in reversed(range(len(memories))):
        offered = [k for k in range(len(peaks) * len(memories)) if k % len(memories) <= longest]
        choice = min(_choose(gram, count, channels, lags, order, offered) for order in orders)
        if choice.cost >= plain_cost:
            break
        models.insert(0, _as_filter(gram, count, lags, choice, resonators, plain))
        orders = [choice.lags]
    return models


def _affordable_memories(chunks: Sequence[Chunk], step: int) -> list[float]:
    """In samples: those for which enough of the data have a long enough past."""
    total = sum(len(chunk.samples) for chunk in chunks)
    memories = []
    for memory in _memories(step):
        usable = sum(chunk.with_past(math.ceil(_CUT_OFF * memory)) for chunk in chunks)
        if usable >= max(_MEMORIES_NEEDED * memory, total / 2):
            memories.append(memory)
    return memories


def _resonators(
    peaks: Sequence[Peak], memories: list[float], plain: Whitening, baseband: Baseband
) -> _Resonators:
    # The mean of PᴴP over frequency, to which narrow peaks add nothing, is the readouts' precision.
    precision = np.einsum("lij,lik->jk", plain.taps.conj(), plain.taps)
    shapes = np.array([peak.shape for peak in peaks])
    weights = shapes.conj() @ precision
    weights /= np.sqrt(np.einsum("kc,kc->k", weights, shapes).real + 1e-300)[:, None]
    lengths = [math.ceil(_CUT_OFF * memory) for memory in memories]
    lags = np.arange(lengths[-1] + 1)
    fading = np.exp(-lags / np.array(memories)[:, None])
    fading[(lags == 0) | (lags > np.array(lengths)[:, None])] = 0
    cycles = np.array([peak.frequency_hz for peak in peaks]) / baseband.rate_hz % 1
    turning = np.exp(2j * np.pi * np.outer(cycles, lags))
    return _Resonators(weights, turning[:, None] * fading, lengths)


def _accumulate(
    chunks: Sequence[Chunk], resonators: _Resonators, lags: int, plain: Whitening
) -> tuple[Complexes, int, Complexes]:
    """XᴴX, the number of rows of X, and the same product of the plain model's errors.

    A row of X is a sample, its `lags` predecessors, and the resonators' outputs.
    """
    channels = len(plain.error_rms)
    past = max(resonators.lengths[-1], plain.order, lags)
    kernels = resonators.kernels
    own = (lags + 1) * channels
    size = own + kernels.shape[0] * kernels.shape[1]
    gram = np.zeros((size, size), complex)
    plain_error = np.zeros((channels, channels), complex)
    errors = np.linalg.solve(plain.taps[0], plain.taps)
    length = fast_length(past + max(len(chunk.samples) for chunk in chunks))
    kernel_spectra = np.fft.fft(kernels, length)
    error_spectra = np.fft.fft(errors, length, axis=0)
    total = 0
    for chunk in chunks:
        count = chunk.with_past(past)
        if not count:
            continue
        samples = np.concatenate([chunk.past, chunk.samples])[-(past + count) :]
        samples = samples * math.sqrt(chunk.weight)
        spectrum = np.fft.fft(samples, length, axis=0)
        columns = np.empty((size, count), complex)
        for lag in range(lags + 1):
            columns[lag * channels : (lag + 1) * channels] = samples[past - lag :][:count].T
        outputs = np.fft.ifft(kernel_spectra * (resonators.weights @ spectrum.T)[:, None])
        columns[own:] = outputs[:, :, past : past + count].reshape(-1, count)
        gram += _gram(columns)
        error = np.fft.ifft((error_spectra @ spectrum[:, :, None])[:, :, 0], axis=0)
        plain_error += _gram(error[past : past + count].T)
        total += count
    return gram, total, plain_error


def _gram(columns: Complexes) -> Complexes:
    """conj(columns) @ columnsᵀ. As a real product of a matrix with itself, it is half the work."""
    parts = np.concatenate([columns.real, columns.imag])
    real = parts @ parts.T
    n = len(columns)
    return np.asarray(real[:n, :n] + real[n:, n:] + 1j * (real[:n, n:] - real[n:, :n]))


class _Choice(NamedTuple):
    cost: float
    """The penalized negative log likelihood, but for a constant."""
    lags: int
    resonators: list[int]


def _choose(
    gram: Complexes, count: int, channels: int, offered_lags: int, lags: int, offered: list[int]
) -> _Choice:
    """The resonators that cost the least beside so many lags."""
    first_resonator = (offered_lags + 1) * channels
    own = list(range(channels, (lags + 1) * channels))
    order = own + [first_resonator + index for index in offered] + list(range(channels))
    factor = _cholesky(gram[np.ix_(order, order)])[len(own) :, len(own) :]
    cost, kept = _eliminate(factor, count, channels)
    return _Choice(cost + _PENALTY * len(own) * channels, lags, [offered[index] for index in kept])


def _eliminate(factor: Complexes, count: int, channels: int) -> tuple[float, list[int]]:
    """Drops the least useful resonator for as long as it does not pay.

    Returns the cost and the rest.

    `factor` is Cholesky's of the resonators and then the samples, with the lags taken out of both.
    """
    kept = list(range(len(factor) - channels))
    upper = factor.conj().T
    while True:
        n = len(kept)
        inverse = np.linalg.inv(upper[:n, :n])
        coefficients = inverse @ upper[:n, n:]
        whitened = np.linalg.solve(upper[n:, n:].T, coefficients.T)
        # The log determinant of the errors would rise by this, were each left out.
        losses = np.log1p((np.abs(whitened) ** 2).sum(axis=0) / (np.abs(inverse) ** 2).sum(axis=1))
        if not n or count * losses.min() > _PENALTY * channels:
            log_error = 2 * np.log(np.abs(upper.diagonal()[n:])).sum()
            return float(count * log_error + _PENALTY * n * channels), kept
        worst = int(losses.argmin())
        del kept[worst]
        upper = np.asarray(np.linalg.qr(np.delete(upper, worst, axis=1), mode="r"))


def _cholesky(gram: Complexes) -> Complexes:
    return np.asarray(np.linalg.cholesky(gram * (1 + _RIDGE * np.eye(len(gram)))))


def _as_filter(
    gram: Complexes,
    count: int,
    offered_lags: int,
    choice: _Choice,
    resonators: _Resonators,
    plain: Whitening,
) -> Whitening:
    channels = len(plain.error_rms)
    own = choice.lags * channels
    used = list(range(channels, channels + own))
    used += [(offered_lags + 1) * channels + index for index in choice.resonators]
    order = used + list(range(channels))
    upper = _cholesky(gram[np.ix_(order, order)]).conj().T
    coefficients = np.linalg.solve(upper[: len(used), : len(used)], upper[: len(used), len(used) :])
    left = upper[len(used) :, len(used) :]

    peaks, memories = np.divmod(np.array(choice.resonators, int), len(resonators.lengths))
    longest = max([choice.lags, *(resonators.lengths[memory] for memory in memories)])
    predictor = np.zeros((longest + 1, channels, channels), complex)
    predictor[1 : choice.lags + 1] = (
        coefficients[:own].reshape(-1, channels, channels).swapaxes(1, 2)
    )
    kernels = resonators.kernels[peaks, memories, : longest + 1]
    pairs = coefficients[own:, :, None] * resonators.weights[peaks, None, :]
    predictor[: kernels.shape[1]] += np.tensordot(kernels.T, pairs, 1)
    variance = gram.diagonal()[:channels].real
    return whitening_of(predictor[1:], left.conj().T @ left, variance, count, len(used), len(peaks))
