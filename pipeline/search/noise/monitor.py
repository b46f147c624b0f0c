"""Follows the level of the whitened noise, and notices when its shape no longer fits the model."""

import math
from enum import Enum, auto

import numpy as np

from pipeline.physics.arrays import Array
from pipeline.search.filters.model import Model
from pipeline.search.filters.scanner import SATURATED

_LEVEL_MEMORY_STEPS = 64
_MEMORIES = (0.5, 15 / 16)  # per update: about three updates, and about thirty
_BROKEN_RATIO = 1.5
_BROKEN_CHANNEL_RATIO = 2.0  # one channel matters less to an SNR than a template does
_DRIFT_STEPS = 96  # keeps a steady drift from costing a fit at every update


class Verdict(Enum):
    FITS = auto()
    JUMPED = auto()
    """The level changed at once and by so much that SNRs were wrong until now."""
    DRIFTED = auto()
    """The model is worth fitting again."""
    BROKEN = auto()
    """Its SNRs cannot be trusted."""


def departures(model: Model, ratios: Array, steps: Array | float) -> Array:
    """In standard deviations, how far mean powers over `steps` lie from 1; a quiet template is no
    concern.

    The model's own errors are counted, as if it were one more measurement.
    """
    samples = model.samples_per_step / (1 / steps + model.baseband.step / model.whitening.samples)
    ratios = np.maximum(ratios, 1e-30)
    np.maximum(ratios[..., model.channels :], 1, out=ratios[..., model.channels :])
    return np.asarray(np.sqrt(np.abs(2 * samples * (ratios - 1 - np.log(ratios)))))


class Monitor:
    def __init__(self, model: Model, scale: float) -> None:
        self._model = model
        self._memory = 16
        self.scale = scale
        """The variance of the whitened noise."""
        self._per_expected = np.ones(len(model.samples_per_step))
        self._per_expected[model.channels :] /= model.psd_variation
        self._sums = np.zeros((len(_MEMORIES), len(self._per_expected)))
        self._fading = np.array(_MEMORIES)[:, None]
        self._weights = [(0.0, 0.0)] * len(_MEMORIES)
        """For each memory, the sums of the steps' weights and of their squares."""

    def update(self, power: Array) -> Verdict:
        """`power` holds the rows of `Scan.power` for the latest steps that are free
        of transients."""
        model = self._model
        steps = len(power)
        if steps < 3:
            return Verdict.FITS
        sums = power.sum(axis=0, dtype=float)
        level = max(sum(sums[: model.channels].tolist()) / (steps * model.channels), 1e-30)
        if level > SATURATED:
            return Verdict.BROKEN
        change = abs(math.log(level / self.scale))
        if change > 0.03 + 5 / math.sqrt(steps * model.baseband.step * model.channels):
            risen = level > self.scale
            self.scale = level
            self._memory = steps
            # The templates lag the channels, so just after a fall they still show the old level.
            if (
                risen
                and self._verdict(sums[None] * self._per_expected / (level * steps), [steps])
                is Verdict.BROKEN
            ):
                return Verdict.BROKEN
            return Verdict.JUMPED if change > math.log(_BROKEN_RATIO) else Verdict.FITS
        self._memory = min(self._memory + steps, _LEVEL_MEMORY_STEPS)
        self.scale += (level - self.scale) * steps / self._memory

        self._sums *= self._fading
        self._sums += sums * self._per_expected / level
        self._weights = [
            (a * m + steps, b * m * m + steps)
            for (a, b), m in zip(self._weights, _MEMORIES, strict=True)
        ]
        ratios = self._sums / [[total] for total, _ in self._weights]
        return self._verdict(ratios, [total**2 / squares for total, squares in self._weights])

    def _verdict(self, ratios: Array, effective: list[float]) -> Verdict:
        """From rows of power ratios, each a mean over so many steps.

        The last row has the longest memory.
        """
        model = self._model
        # The Gaussian approximation is cheap, and overstates any excess.
        rough = (np.square(ratios - 1) * model.samples_per_step).max(axis=1).tolist()
        if all(value * count < 4.5**2 for value, count in zip(rough, effective, strict=True)):
            return Verdict.FITS
        sigmas = departures(model, ratios, np.array(effective)[:, None])
        limits = np.where(
            np.arange(ratios.shape[1]) < model.channels, _BROKEN_CHANNEL_RATIO, _BROKEN_RATIO
        )
        if ((sigmas > 6) & ((ratios > limits) | (ratios < 1 / limits))).any():
            return Verdict.BROKEN
        return (
            Verdict.DRIFTED
            if effective[-1] >= _DRIFT_STEPS and sigmas[-1].max() >= 5.5
            else Verdict.FITS
        )
