"""What can happen to the antenna and its channels.

Times are seconds from the start of the stream.
"""

from typing import Annotated, Literal, TypeAlias

import msgspec
import numpy as np

from pipeline.errors import InputError
from pipeline.physics.antenna import Positive
from pipeline.physics.arrays import Array

Seconds = Annotated[float, msgspec.Meta(ge=0, le=1e9)]
Factor = Annotated[float, msgspec.Meta(ge=1e-9, le=1e9)]


class Stretch(msgspec.Struct, frozen=True, forbid_unknown_fields=True, kw_only=True):
    """From `start_s` until `end_s`, or for good."""

    start_s: Seconds = 0.0
    end_s: Seconds | None = None

    def __post_init__(self) -> None:
        if self.end_s is not None and self.end_s <= self.start_s:
            raise InputError(f"end_s ({self.end_s:g}) must be after start_s ({self.start_s:g})")

    def holds(self, time_s: Array | float) -> Array:
        return np.asarray((time_s >= self.start_s) & (time_s < (self.end_s or np.inf)))

    def overlaps(self, start_s: float, end_s: float) -> bool:
        return end_s > self.start_s and start_s < (self.end_s or np.inf)


class NoiseChange(Stretch, frozen=True, kw_only=True, tag="noise_change"):
    """The noise's amplitude grows by `factor`: a step, or a drift over `ramp_s`.

    With `channel`, one readout's.
    """

    factor: Factor
    ramp_s: Seconds = 0.0
    channel: str | None = None

    def gain(self, time_s: Array) -> Array:
        progress = np.clip((time_s - self.start_s) / self.ramp_s, 0, 1) if self.ramp_s else 1.0
        return np.where(self.holds(time_s), self.factor**progress, 1.0)


class NoiseWander(Stretch, frozen=True, kw_only=True, tag="noise_wander"):
    """The noise's amplitude swings between `factor` and its inverse."""

    factor: Factor
    period_s: Positive
    channel: str | None = None

    def gain(self, time_s: Array) -> Array:
        swing = np.sin(2 * np.pi * (time_s - self.start_s) / self.period_s)
        return np.where(self.holds(time_s), self.factor**swing, 1.0)


class Line(Stretch, frozen=True, kw_only=True, tag="line"):
    """A sinusoid in one readout or all.

    Its amplitude is in standard deviations of a sample's white noise.
    """

    frequency_hz: Positive
    amplitude: Factor = 1.0
    channel: str | None = None


class Detuning(Stretch, frozen=True, kw_only=True, tag="detuning"):
    """Every uncoupled frequency moves, as with temperature.

    With `channel`, only that transducer's.
    """

    shift_hz: float
    channel: str | None = None


class BadChannel(Stretch, frozen=True, kw_only=True, tag="bad_channel"):
    """One channel or all. "deaf" leaves only the readout's noise; "copy" repeats the channel before
    it.
    """

    fault: Literal["nan", "zeros", "stuck", "clipped", "deaf", "copy"]
    channel: str | None = None
    level: Positive | None = None
    """In counts: where it sticks or clips.

    By default, one standard deviation of a sample's white noise.
    """

    def spoil(self, samples: Array, row: int, white: Array, sigma: float) -> Array:
        """What becomes of one row of `samples`, shape (channels, samples), whose white noise is
        `white`.
        """
        level = self.level or sigma
        if self.fault == "clipped":
            return np.asarray(np.clip(samples[row], -level, level))
        return np.asarray(
            {"nan": np.nan, "zeros": 0.0, "stuck": level, "deaf": white, "copy": samples[row - 1]}[
                self.fault
            ]
        )


Condition: TypeAlias = NoiseChange | NoiseWander | Line | Detuning | BadChannel
