"""What the power about a crossing says: whether it is only louder noise, and how loud that is.

`power` is always a segment's rows of `Scan.power`, by step.
"""

import math

import numpy as np

from pipeline.physics.arrays import Reals
from pipeline.search.condition.buffers import RingBuffer
from pipeline.search.filters.model import Model
from pipeline.search.noise.monitor import Monitor
from pipeline.search.trigger.clean import CHUNK_STEPS
from pipeline.search.trigger.cluster import EXCESS_ENERGY, Crossing

_CHANNEL_STEPS = 10
_TEMPLATE_STEPS = 24
# In steady noise a template's lower quartile stays below this, and the highest of the bank's below
# the second.
_USUAL_QUARTILE = 1.15
_USUAL_HIGHEST_QUARTILE = 1.5
# New noise in one channel alone has few degrees of freedom, and so peaks far above its mean: by
# the cube of the rise in all channels' power, until the monitor takes over from 1.7.
_PEAKING_POWER = 3
_GREATEST_RISE = 1.7
_PERSISTENT = 0.4  # of the peak; noise alone is below a quarter of the threshold
# Sampling errors fall with more steps, and the readouts' swings grow; for 30% over 3 s they meet
# here.
_LEVEL_STEPS = 16


def local_level(
    model: Model, monitor: Monitor, power: RingBuffer, crossing: Crossing, step: int
) -> float:
    """How much more than usual a crossing needs. Transients hardly move the quartiles used."""
    size = model.baseband.step
    # Long enough that the event itself fills under three quarters of it.
    event = max(model.bank.levels[-1].half, model.cluster_window)
    steps = min(max(_TEMPLATE_STEPS, 8 * event // size), 2 * CHUNK_STEPS - 1)
    recent = power[step + 1 - steps : step + 1] / monitor.normalization.expected_power
    recent /= monitor.scale

    energies = sorted(recent[-_CHANNEL_STEPS:, : model.channels].mean(axis=1).tolist())
    overall = energies[_CHANNEL_STEPS // 4] / (1 + 2 / math.sqrt(size * model.channels))
    if crossing.level == EXCESS_ENERGY:
        quartiles = np.sort(recent[:, model.channels :], axis=0)[steps // 4]
        own = float(quartiles.max()) / _USUAL_HIGHEST_QUARTILE
    else:
        own = sorted(recent[:, _column(model, crossing)].tolist())[steps // 4]
    own /= _USUAL_QUARTILE * model.psd_variation
    if monitor.followed:  # the readouts' levels are measured about the event, and allowed for
        return float(max(overall / _USUAL_QUARTILE, own))
    return float(max(overall, own) * min(max(overall, 1.0), _GREATEST_RISE) ** _PEAKING_POWER)


def persists(
    model: Model, monitor: Monitor, power: RingBuffer, crossing: Crossing, step: int
) -> bool:
    """Whether the longest template has not let go since its peak."""
    levels = model.bank.levels
    if not 0 < crossing.level == len(levels) - 1:
        return False
    peak_step = (crossing.position + levels[-1].half + model.filter_delay) // model.baseband.step
    least = float(power[min(peak_step, step) : step + 1][:, _column(model, crossing)].min())
    statistic = 2 * model.modes * least / (monitor.scale * model.psd_variation)
    return statistic > _PERSISTENT * crossing.value


def readout_levels(
    model: Model, monitor: Monitor, power: RingBuffer, crossing: Crossing, step: int
) -> Reals | None:
    """About the crossing, if they are being followed. A median leaves the event itself out."""
    if monitor.followed is None:
        return None
    size = model.baseband.step
    peak_step = crossing.position // size
    before = max(_LEVEL_STEPS, 2 * (step - peak_step))
    if not monitor.followed.swinging:
        before *= 4
    recent = power[max(power.first, peak_step - before) : step + 1][:, : model.channels]
    recent = recent[recent[:, 0] > 0]  # rows from before the segment are zeros
    median_over_mean = 1 - 1 / (3 * size)  # for the mean of so many exponential variates
    return model.readouts.levels(np.median(recent, axis=0) / (median_over_mean * monitor.scale))


def _column(model: Model, crossing: Crossing) -> int:
    earlier = sum(len(level.frequency_hz) for level in model.bank.levels[: crossing.level])
    return model.channels + earlier + crossing.template
