"""Runs one model's filters over unbroken baseband data: whitening, the response, then the bank."""

import math
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from pipeline.kernels import kernel
from pipeline.physics.arrays import Complexes, Integers, Reals
from pipeline.search.condition.buffers import RingBuffer
from pipeline.search.filters.model import Model, Normalization

# Single precision must hold its square, and anything so loud is a glitch at any size.
_LARGEST = 1e12
SATURATED = 1e-4 * _LARGEST**2
"""A noise level from which that limit distorts the noise itself."""


class Scan(NamedTuple):
    first_step: int
    power: Reals
    """Shape (steps, channels + templates): each one's mean square, 1 in the model's own noise."""
    statistic: Reals
    """zᴴ Γ⁻¹ z, shape (slots, steps). `Level.slots` says which are whose."""
    peak: Reals
    """The greatest statistic of each step."""
    energy: Reals
    """Each step's mean square over all whitened channels, each over what is expected of it."""


class Scanner:
    def __init__(self, model: Model, first_step: int) -> None:
        self.model = model
        self._step = model.baseband.step
        self._reach = 2 * model.bank.levels[-1].half
        start = first_step * self._step
        keep = 2 * model.size + model.match.context
        self.whitened = RingBuffer(model.channels, np.complex64, keep, start)
        self._matched = RingBuffer(model.modes, np.complex64, self._reach + 1, start)
        self.filled_step = first_step + math.ceil((model.match.context + self._reach) / self._step)
        """From this step on, no filter reaches back before the first."""
        self.normalize(model.normalization)

    def normalize(self, normalization: Normalization) -> None:
        """For the noise of the steps to come."""
        self._matrices = normalization.matrices
        model = self.model
        channels = normalization.expected_power[: model.channels]
        templates = normalization.expected_power[model.channels :]
        self._to_energy = (1 / (len(channels) * channels)).astype(np.float32)
        self._to_templates = (templates * model.psd_variation / (2 * model.modes)).astype(
            np.float32
        )

    def position(self, level: int, step: int, evaluation: int) -> int:
        """The baseband sample on which that evaluation of a level's templates is centred."""
        templates = self.model.bank.levels[level]
        last = step * self._step + (evaluation + 1) * templates.stride - 1
        return last - templates.half - self.model.filter_delay

    def rewind(self, step: int) -> None:
        """Forget what the latest call made of the steps from this one on."""
        self.whitened.end = self._matched.end = min(self.whitened.end, step * self._step)

    def __call__(self, x: Complexes) -> Scan:
        """`x` holds the next whole steps, after the `order` samples before them."""
        model = self.model
        start = self.whitened.end
        channels = self._whiten(x)
        end = self.whitened.end
        self._matched.append(model.match(self.whitened[start - model.match.context : end]))
        matched = self._matched[start - self._reach : end]
        statistic, means, peak = bank_statistic(
            matched, model.bank.layout, model.bank.later_taps, self._matrices, self._step
        )
        power = np.concatenate([channels, means * self._to_templates], axis=1)
        energy = np.dot(channels, self._to_energy)
        return Scan(start // self._step, power, statistic, peak, energy)

    def _whiten(self, x: Complexes) -> Reals:
        """Adds to `whitened`, and returns each channel's mean square in each step."""
        whitened = self.whitened.extend(len(x) - self.model.whiten.context)
        with np.errstate(over="ignore", invalid="ignore"):
            whitened[:] = self.model.whiten(x)
            power = step_power(whitened, self._step)
        if not power.max() < _LARGEST**2:
            parts = whitened.view(np.float32)
            np.clip(np.nan_to_num(parts, nan=_LARGEST), -_LARGEST, _LARGEST, out=parts)
            power = step_power(whitened, self._step)
        return power


@kernel
def step_power(samples: Complexes, step: int) -> Reals:
    """The mean square of each column in each step: shape (steps, columns)."""
    squares = samples.real**2 + samples.imag**2
    return np.asarray(squares.reshape(-1, step, samples.shape[1]).mean(axis=1))


@kernel
def bank_statistic(
    matched: Complexes, layout: Integers, later_taps: Complexes, matrices: Complexes, step: int
) -> tuple[Reals, Reals, Reals]:
    """`Scan.statistic`; its mean for each step and template; and its greatest in each step.

    `matched` is the matched filter's output, shape (samples, modes): whole steps, after as many
    samples as the longest template reaches back. The bank acts on each mode alone, and only the
    normalization's `matrices` mix them. This is the search's hottest loop. Compiled, it uses the
    templates' symmetry and the matrices' zeros, which halves the arithmetic.
    """
    reach = 2 * (later_taps.shape[1] - 1)
    steps = (len(matched) - reach) // step
    modes = matched.shape[1]
    statistics = []
    means = []
    first = 0
    for count, half, stride in layout.tolist():
        later = later_taps[first : first + count, : half + 1]
        taps = np.hstack([later[:, :0:-1].conj(), later])
        start = reach + stride - 1 - 2 * half
        windows = sliding_window_view(matched[start:].T, 2 * half + 1, axis=1)[:, ::stride]
        z = np.dot(taps, windows.reshape(-1, 2 * half + 1).T).reshape(count, modes, -1)
        z = np.tril(matrices[first : first + count]) @ z
        squares = (z.real**2 + z.imag**2).sum(axis=1).reshape(count, steps, -1).swapaxes(1, 2)
        statistics.append(squares.reshape(-1, steps))
        means.append(squares.mean(axis=1))
        first += count
    statistic = np.concatenate(statistics)
    return statistic, np.concatenate(means).T, statistic.max(axis=0)
