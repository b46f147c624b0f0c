"""Runs one model's filters over unbroken baseband data: whitening, the response, then the bank."""

import math
from typing import NamedTuple

import numpy as np

from pipeline.physics.arrays import Complexes, Reals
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
    """zᴴ Γ⁻¹ z, shape (`Bank.slots`, steps)."""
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
        self._matched = RingBuffer(model.modes, np.complex64, self._reach + 1, start, order="F")
        self.filled_step = first_step + math.ceil((model.match.context + self._reach) / self._step)
        """From this step on, no filter reaches back before the first."""
        # Sums over a step and over the two quadratures, as one matrix product.
        pairs = np.tile(np.repeat(np.eye(model.channels), 2, axis=0), (self._step, 1))
        self._to_channels = (pairs / self._step).astype(np.float32)
        evaluations = np.diff(model.bank.first_slots, append=model.bank.slots)
        self._per_evaluation = model.psd_variation / (2 * model.modes * evaluations)
        self.normalize(model.normalization)

    def normalize(self, normalization: Normalization) -> None:
        """For the noise of the steps to come."""
        self._matrices = normalization.matrices
        channels, templates = np.split(normalization.expected_power, [self.model.channels])
        self._to_energy = (1 / (len(channels) * channels)).astype(np.float32)
        self._to_templates = (self._per_evaluation * templates).astype(np.float32)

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
        matched = np.ascontiguousarray(self._matched[start - self._reach : end].T)
        statistic = self._statistic(matched, steps=len(channels))
        templates = np.add.reduceat(statistic, model.bank.first_slots).T * self._to_templates
        power = np.concatenate([channels, templates], axis=1)
        energy = np.dot(channels, self._to_energy)
        return Scan(start // self._step, power, statistic, statistic.max(axis=0), energy)

    def _whiten(self, x: Complexes) -> Reals:
        """Adds to `whitened`, and returns each channel's mean square in each step."""
        count = len(x) - self.model.whiten.context
        steps = count // self._step
        with np.errstate(over="ignore", invalid="ignore"):
            whitened = self.model.whiten(x)
            parts = self.whitened.extend(count).view(np.float32)
            parts[:] = whitened.view(whitened.real.dtype)
            power: Reals = np.dot(np.square(parts).reshape(steps, -1), self._to_channels)
        if not power.max() < _LARGEST**2:
            np.clip(np.nan_to_num(parts, nan=_LARGEST), -_LARGEST, _LARGEST, out=parts)
            power = np.dot(np.square(parts).reshape(steps, -1), self._to_channels)
        return power

    def _statistic(self, matched: Complexes, steps: int) -> Reals:
        """From the matched filter's output, shape (modes, samples).

        The bank acts on each mode alone; only the normalization mixes them. This is the search's
        hottest loop, so each level is one product over strided windows, with no copy in between.
        """
        model = self.model
        row, item = matched.strides
        squares = np.empty((model.bank.slots, 2 * steps), np.float32)
        for level, matrices in zip(model.bank.levels, self._matrices, strict=True):
            shape = (model.modes, level.evaluations, steps, 2 * level.half + 1)
            strides = (row, level.stride * item, self._step * item, item)
            offset = (self._reach + level.stride - 1 - 2 * level.half) * item
            z = np.ndarray(shape, matched.dtype, matched, offset, strides)
            if level.half:
                z = np.dot(level.taps, z.reshape(-1, shape[3]).T)
            parts = (matrices @ z.reshape(len(matrices), model.modes, -1)).view(np.float32)
            np.einsum("fmn,fmn->fn", parts, parts, out=squares[level.slots].reshape(len(parts), -1))
        return np.asarray(squares[:, ::2] + squares[:, 1::2])
