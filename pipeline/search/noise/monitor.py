"""Follows the level of the whitened noise, and notices when its shape no longer fits the model.

In steady noise one number, `scale`, describes all of it. Once the channels depart from that, each
readout's level is followed too, and `scale` stands for the antenna's own noise.
"""

import math
import operator
from collections.abc import Sequence
from enum import Enum, auto

import numpy as np

from pipeline.kernels import kernel
from pipeline.physics.arrays import Reals
from pipeline.search.filters.model import Model, Normalization
from pipeline.search.filters.scanner import SATURATED
from pipeline.search.noise.levels import ChannelLevels

_FEWEST_STEPS = 3
_TAKE_OVER_STEPS = 24
_LEVEL_MEMORY_STEPS = 64  # a second, which measures the level to 1.3%
_MEMORIES = (0.5, 15 / 16)  # kept at each update: about three updates, and about thirty

# There are about 50 channels and templates, checked 4 times a second. By chance one of them departs
# by 5.5 standard deviations about once a day, and by 6 once a month.
_DRIFTED_SIGMAS = 5.5
_BROKEN_SIGMAS = 6.0
_SUSPECT_SIGMAS = 4.5
# Power that is wrong by this factor makes a trigger of SNR 7 out of one of 5.7, which are common.
_BROKEN_RATIO = 1.5
# A line that wanders out of its notch spoils only the templates at its frequency. Their crossings
# are judged by the noise about them, so up to this ratio the search goes on while it is refitted.
_LINE_RATIO = 3.0
_LINE_SHARE = 0.2
# A change in the level counts as a jump from 5 standard deviations and 3% on.
_JUMP_SIGMAS = 5
_LEAST_JUMP = 0.03
_DRIFT_STEPS = 96  # keeps a steady drift from costing a fit at every update

# A readout's level is followed from this departure on, which moves an SNR by up to 5%.
_FOLLOWED_RATIO = 1.2
# Swings of 30% in amplitude over seconds surprise by this factor in power less than once an hour.
_CHANNEL_JUMP = 4.0
# Beyond this factor from the others, filters that still trust the channel are of little use.
_BROKEN_CHANNEL_RATIO = 30.0
# How fast `scale` follows the templates' power while levels are followed: over about two seconds.
# It also leans towards the readouts' mean, which is all that mode channels have.
_SCALE_GAIN = 0.15
_SCALE_LEAN = 0.02


class Verdict(Enum):
    FITS = auto()
    JUMPED = auto()
    """The level changed at once and by so much that SNRs were wrong until now."""
    DRIFTED = auto()
    """The model is worth fitting again."""
    BROKEN = auto()
    """Its SNRs cannot be trusted."""


def departures(model: Model, ratios: Reals, steps: Reals | float) -> Reals:
    """In standard deviations, how far mean powers over `steps` lie from 1.

    This is the root of twice the log likelihood ratio for a variance. A quiet template is no
    concern. The model's own errors are counted, as if it were one more measurement.
    """
    samples = model.samples_per_step / (1 / steps + model.baseband.step / model.whitening.samples)
    ratios = np.maximum(ratios, 1e-30)
    np.maximum(ratios[..., model.channels :], 1, out=ratios[..., model.channels :])
    return np.asarray(np.sqrt(np.abs(2 * samples * (ratios - 1 - np.log(ratios)))))


# These three run at every tick, on a few dozen numbers. numpy would spend its time being called.


@kernel
def mean_ratios(power: Reals, allowed: Reals) -> Reals:
    """Each column's mean, which is kept positive, over what is allowed for it."""
    return np.asarray(np.maximum(power.mean(axis=0, dtype=float), 1e-30) / allowed)


@kernel
def blend(means: Reals, ratios: Reals, shares: Reals) -> None:
    """Moves each row of `means` towards `ratios`, by its own share of the way."""
    means += (ratios - means) * shares[:, None]


@kernel
def greatest_squares(ratios: Reals, weights: Reals) -> Reals:
    """In each row, the greatest weighted square of a departure from 1."""
    return np.asarray((np.square(ratios - 1) * weights).max(axis=1))


class _Memory:
    """Mean ratios of power, over a past that fades at each of `_MEMORIES`: a row for each.

    It is updated four times for each second of data, so its scalars are plain numbers.
    """

    def __init__(self, width: int) -> None:
        self.means = np.zeros((len(_MEMORIES), width))
        self.steps = [0.0] * len(_MEMORIES)
        """The sum of each row's weights."""
        self._squared_weights = [0.0] * len(_MEMORIES)

    def add(self, ratios: Reals, steps: int) -> tuple[Reals, list[float]]:
        """Returns the means, and how many equally weighted steps each row is worth."""
        shares = []
        worth = []
        for row, kept in enumerate(_MEMORIES):
            self.steps[row] = self.steps[row] * kept + steps
            self._squared_weights[row] = self._squared_weights[row] * kept**2 + steps
            shares.append(steps / self.steps[row])
            worth.append(self.steps[row] ** 2 / self._squared_weights[row])
        blend(self.means, ratios, np.array(shares))
        return self.means, worth


class Monitor:
    def __init__(self, model: Model, scale: float, followed: ChannelLevels | None = None) -> None:
        self._model = model
        self.scale = scale
        """The variance of the whitened noise."""
        self.followed = followed
        self.normalization: Normalization = model.normalization
        """For the noise to come, in units of `scale`. It is replaced whenever it changes."""
        self._level_steps = 16
        self._allowed = np.ones(len(model.samples_per_step))
        self._allowed[model.channels :] = model.psd_variation
        self._memory = _Memory(len(self._allowed))
        if followed:
            self._renormalize(followed)

    @property
    def level(self) -> float:
        """Of the whitened channels together, leaving out their swings."""
        if self.followed is None or self.followed.swinging:
            return self.scale
        return float(self.followed.power.mean())

    def take_over(self, followed: ChannelLevels, power: Reals) -> None:
        """From the monitor of an earlier model, given the latest rows of this
        one's `Scan.power`."""
        channels = np.median(power[-_TAKE_OVER_STEPS:, : self._model.channels], axis=0)
        if followed.swinging or np.ptp(np.log(channels)) > 2 * math.log(_FOLLOWED_RATIO):
            followed.power = channels.astype(float)
            self.followed = followed
            self._renormalize(followed)

    def update(self, power: Reals) -> Verdict:
        """`power` holds the rows of `Scan.power` for the latest steps that are free
        of transients."""
        model = self._model
        steps = len(power)
        if steps < _FEWEST_STEPS:
            return Verdict.FITS
        means = mean_ratios(power, self._allowed)
        channels = means[: model.channels].tolist()
        level = sum(channels) / model.channels
        if level > SATURATED:
            return Verdict.BROKEN
        samples = steps * model.baseband.step
        if self.followed is None and self._is_uneven(channels, level, samples):
            self.followed = ChannelLevels(np.full(model.channels, self.scale), samples)
        if self.followed:
            return self._update_unevenly(self.followed, means, steps)

        change = abs(math.log(level / self.scale))
        if change > _LEAST_JUMP + _JUMP_SIGMAS / math.sqrt(samples * model.channels):
            return self._jump(level, means / level, steps)
        self._level_steps = min(self._level_steps + steps, _LEVEL_MEMORY_STEPS)
        self.scale += (level - self.scale) * steps / self._level_steps
        return self._remember(means / level, steps)

    def _is_uneven(self, channels: list[float], level: float, samples: int) -> bool:
        """Whether a channel departs from their mean `level`, now or over the short memory."""
        earlier = self._memory.means[0, : len(channels)].tolist()
        earlier_samples = self._memory.steps[0] * self._model.baseband.step
        remembered = [
            before * earlier_samples + now / level * samples
            for before, now in zip(earlier, channels, strict=True)
        ]
        count = earlier_samples + samples
        worst = math.log(max(max(remembered) / count, count / min(remembered)))
        return worst > max(math.log(_FOLLOWED_RATIO), _BROKEN_SIGMAS / math.sqrt(count))

    def _jump(self, level: float, ratios: Reals, steps: int) -> Verdict:
        factor = level / self.scale
        self.scale = level
        self._level_steps = steps
        # The templates lag the channels, so just after a fall they still show the old level.
        if factor > 1 and self._verdict(ratios[None], [steps]) is Verdict.BROKEN:
            return Verdict.BROKEN
        return Verdict.JUMPED if max(factor, 1 / factor) > _BROKEN_RATIO else Verdict.FITS

    def _update_unevenly(self, followed: ChannelLevels, means: Reals, steps: int) -> Verdict:
        model = self._model
        channels = means[: model.channels]
        if np.abs(np.log(channels / np.median(channels))).max() > math.log(_BROKEN_CHANNEL_RATIO):
            return Verdict.BROKEN
        common = float(np.median(channels / followed.power))
        all_jumped = abs(math.log(common)) > math.log(_BROKEN_RATIO)
        if all_jumped:
            self.scale *= common
        surprise = followed.update(channels, steps * model.baseband.step)

        levels = model.readouts.levels(channels / self.scale)
        ratios = means / (self.scale * model.expected_power(levels))
        ratios[: model.channels] = 1 if followed.swinging else channels / channels.mean()
        verdict = Verdict.JUMPED
        if not all_jumped and surprise < _CHANNEL_JUMP:
            templates = math.log(np.median(ratios[model.channels :]))
            self.scale *= math.exp(_SCALE_GAIN * templates + _SCALE_LEAN * np.log(levels).mean())
            verdict = self._remember(ratios, steps)
        self._renormalize(followed)
        return verdict

    def _renormalize(self, followed: ChannelLevels) -> None:
        levels = self._model.readouts.levels(followed.power / self.scale)
        self.normalization = self._model.normalization_at(levels)

    def _remember(self, ratios: Reals, steps: int) -> Verdict:
        return self._verdict(*self._memory.add(ratios, steps))

    def _verdict(self, ratios: Reals, steps: Sequence[float]) -> Verdict:
        """From rows of power ratios, each a mean over so many steps. The last has the most."""
        model = self._model
        # The Gaussian approximation is cheap, and overstates any excess.
        worst = greatest_squares(ratios, model.samples_per_step).tolist()
        if max(map(operator.mul, worst, steps)) < _SUSPECT_SIGMAS**2:
            return Verdict.FITS
        sigmas = departures(model, ratios, np.array(steps)[:, None])
        broken = (sigmas > _BROKEN_SIGMAS) & (ratios > _BROKEN_RATIO)
        spoilt = broken[:, model.channels :].any(axis=0)
        if spoilt.any():
            mild = ratios[:, model.channels :].max() < _LINE_RATIO
            confined = spoilt.mean() <= _LINE_SHARE
            return Verdict.DRIFTED if mild and confined else Verdict.BROKEN
        drifted = steps[-1] >= _DRIFT_STEPS and sigmas[-1].max() >= _DRIFTED_SIGMAS
        return Verdict.DRIFTED if drifted else Verdict.FITS
