"""Runs one model's filters over unbroken baseband data: whitening, the antenna's response, then the
bank.
"""

from typing import NamedTuple

import numpy as np

from pipeline.physics.arrays import Array
from pipeline.search.condition.buffers import RingBuffer
from pipeline.search.filters.model import Model

# Single precision must hold its square, and anything so loud is a glitch at any size.
_LARGEST = 1e12
SATURATED = 1e-4 * _LARGEST**2
"""A noise level from which that limit distorts the noise itself."""


class Scan(NamedTuple):
    first_step: int
    power: Array
    """Shape (steps, channels + templates): each one's mean square, 1 in noise that the
    model fits."""
    statistic: Array
    """z^H Gamma^-1 z, shape (`Bank.slots`, steps)."""
    peak: Array
    """The greatest statistic of each step."""
    energy: Array
    """Each step's mean square over all whitened channels."""


class Scanner:
    def __init__(self, model: Model, first_step: int) -> None:
        self.model = model
        self._step = model.baseband.step
        start = first_step * self._step
        self._reach = 2 * model.bank.levels[-1].half
        self.whitened = RingBuffer(
            model.channels, np.complex64, model.size + model.match.context, start
        )
        self._matched = RingBuffer(model.modes, np.complex64, self._reach + 1, start, order="F")
        self.filled_step = first_step + -(-(model.match.context + self._reach) // self._step)
        """From this step on, no filter reaches back before the first."""
        pairs = np.tile(np.repeat(np.eye(model.channels), 2, axis=0), (self._step, 1))
        self._to_channels = (pairs / self._step).astype(np.float32)
        self._to_energy = np.full(model.channels, 1 / model.channels, np.float32)
        evaluations = np.diff(model.bank.first_slots, append=model.bank.slots)
        self._to_templates = (model.psd_variation / (2 * model.modes * evaluations)).astype(
            np.float32
        )

    def position(self, level: int, step: int, evaluation: int) -> int:
        """The baseband sample on which that evaluation of a level's templates is centred."""
        templates = self.model.bank.levels[level]
        return (
            step * self._step
            + (evaluation + 1) * templates.stride
            - 1
            - templates.half
            - self.model.filter_delay
        )

    def rewind(self, step: int) -> None:
        """Forget what the latest call made of the steps from this one on."""
        self.whitened.end = self._matched.end = min(self.whitened.end, step * self._step)

    def __call__(self, x: Array) -> Scan:
        """`x` holds the next whole steps, after the `order` samples before them."""
        model = self.model
        start = self.whitened.end
        count = len(x) - model.whiten.context
        steps = count // self._step
        end = start + count
        with np.errstate(over="ignore", invalid="ignore"):
            w = model.whiten(x)
            parts = self.whitened.extend(count).view(np.float32)
            parts[:] = w.view(w.real.dtype)
            channels = np.dot(np.square(parts).reshape(steps, -1), self._to_channels)
        if not channels.max() < _LARGEST**2:
            np.clip(np.nan_to_num(parts, nan=_LARGEST), -_LARGEST, _LARGEST, out=parts)
            channels = np.dot(np.square(parts).reshape(steps, -1), self._to_channels)
        self._matched.append(model.match(self.whitened[start - model.match.context : end]))
        statistic = self._statistic(
            np.ascontiguousarray(self._matched[start - self._reach : end].T), steps
        )
        templates = np.add.reduceat(statistic, model.bank.first_slots).T * self._to_templates
        power = np.concatenate([channels, templates], axis=1)
        return Scan(
            start // self._step,
            power,
            statistic,
            statistic.max(axis=0),
            np.dot(channels, self._to_energy),
        )

    def _statistic(self, y: Array, steps: int) -> Array:
        """`y` has shape (modes, samples).

        The bank acts on each mode alone; only the normalization mixes them.
        """
        model = self.model
        (row, item) = y.strides
        squares = np.empty((model.bank.slots, 2 * steps), np.float32)
        for level, normalize in zip(model.bank.levels, model.normalize, strict=True):
            shape = (model.modes, level.evaluations, steps, 2 * level.half + 1)
            offset = (self._reach + level.stride - 1 - 2 * level.half) * item
            windows = np.ndarray(
                shape, y.dtype, y, offset, (row, level.stride * item, self._step * item, item)
            )
            z = np.dot(level.taps, windows.reshape(-1, shape[3]).T) if level.half else windows
            parts = (normalize @ z.reshape(len(normalize), model.modes, -1)).view(np.float32)
            np.einsum("fmn,fmn->fn", parts, parts, out=squares[level.slots].reshape(len(parts), -1))
        return np.asarray(squares[:, ::2] + squares[:, 1::2])
