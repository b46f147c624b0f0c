"""Trying a model on some data, before it is trusted."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pipeline.physics.arrays import Complexes, Reals
from pipeline.search.filters.model import Model
from pipeline.search.filters.scanner import SATURATED, Scanner
from pipeline.search.noise.monitor import departures
from pipeline.search.noise.resonances import has_gone_quiet

TRANSIENT = 55.0
"""Noise passes this statistic about once an hour, so leaving out what does biases no fit."""
FEWEST_STEPS = 12

_LEVEL_STEPS = 32
# A readout whose noise swings by 30% is beyond this factor in power under 1% of the time.
_USUAL_SWING = 5.0
# Among some fifty templates, chance passes this once in 10^5 trials.
_SIGNIFICANT_SIGMAS = 5


@dataclass(frozen=True)
class Trial:
    scale: float
    """The latest level of the whitened noise."""
    sigmas: float
    """The greatest departure of any template, or of a channel that is beyond the usual swing."""
    excess: float
    """The greatest power ratio among the templates that depart significantly; otherwise 1."""


def try_model(model: Model, pieces: Sequence[Complexes]) -> Trial | None:
    """On unbroken pieces. None if too little of them is free of transients to tell."""
    rows = [_quiet_power(model, piece) for piece in pieces]
    if sum(map(len, rows)) < FEWEST_STEPS:
        return None
    power = np.concatenate(rows)
    levels = np.maximum(power[:, : model.channels].mean(axis=1, dtype=float), 1e-30)
    if levels.mean() > SATURATED:
        return Trial(SATURATED, np.inf, 1.0)
    scale = float(levels[-_LEVEL_STEPS:].mean())
    if has_gone_quiet(pieces[-1], model.whitening, scale):
        return Trial(scale, np.inf, 1.0)

    ratios = power.mean(axis=0, dtype=float) / levels.mean()
    channels = ratios[: model.channels]
    usual = np.abs(np.log(np.maximum(channels, 1e-30))).max() < math.log(_USUAL_SWING)
    if usual and departures(model, ratios, len(power))[: model.channels].max() > 3:
        ratios /= model.expected_power(model.readouts.levels(channels))
        ratios[: model.channels] = 1
    ratios[model.channels :] /= model.psd_variation
    sigmas = departures(model, ratios, len(power))
    significant = sigmas[model.channels :] > _SIGNIFICANT_SIGMAS
    excess = ratios[model.channels :][significant].max(initial=1)
    return Trial(scale, float(sigmas.max()), float(excess))


def _quiet_power(model: Model, piece: Complexes) -> Reals:
    """The rows of `Scan.power` for which the filters are full and no transient is near."""
    step = model.baseband.step
    first_step = math.ceil(model.whitening.order / step)
    scanner = Scanner(model, first_step)
    steps = len(piece) // step
    if steps <= scanner.filled_step:
        return np.empty((0, len(model.samples_per_step)))
    scan = scanner(piece[first_step * step - model.whitening.order : steps * step])
    filling = scanner.filled_step - first_step
    loud = scan.peak > TRANSIENT * np.median(scan.energy)
    near_loud = np.convolve(loud, np.ones(2 * filling + 1))[filling : filling + len(loud)] > 0
    return scan.power[filling:][~near_loud[filling:]]
