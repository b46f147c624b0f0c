"""Follows each whitened channel's power, once the readouts have shown that theirs changes."""

import math

import numpy as np

from pipeline.physics.arrays import Reals

_MEMORY = 0.06  # of the mean squared surprise: about four seconds
_LEAST_GAIN = 0.15
# One step in the noise must not pass for a swing, so no surprise counts for more than this.
_GREATEST_SURPRISE = 0.5
# Surprises over what sampling alone explains. Steady noise gives about 1.1.
_SWINGING = 2.0


class ChannelLevels:
    """A Kalman filter for a random walk, whose gain follows from the size of its own surprises."""

    def __init__(self, power: Reals, samples: int) -> None:
        """From each channel's mean `power` over so many samples."""
        self.power = power
        self._sampling = 1 / samples
        self._surprise = 2 * _SWINGING * self._sampling

    @property
    def swinging(self) -> bool:
        """Whether the levels keep changing, as against having changed."""
        return self._surprise > _SWINGING * self._sampling

    def update(self, power: Reals, samples: int) -> float:
        """Returns the greatest factor by which a channel's power was not as expected."""
        surprises = np.log(power / self.power)
        counted = np.clip(surprises, -_GREATEST_SURPRISE, _GREATEST_SURPRISE)
        self._surprise += _MEMORY * (float(np.mean(counted**2)) - self._surprise)
        self._sampling += _MEMORY * (1 / samples - self._sampling)
        # The surprise is the sampling error plus the error of the prediction, whose share is the
        # gain.
        variance = np.maximum(self._surprise, surprises**2 / 9)
        gain = np.clip(1 - 1 / (samples * variance), _LEAST_GAIN, 1)
        self.power = self.power * np.exp(gain * surprises)
        return math.exp(np.abs(surprises).max())
