"""What can happen to the antenna and its noise. Times are seconds from the start of the stream."""

import math
from typing import Annotated, Literal

import msgspec
import numpy as np

from pipeline.errors import InputError
from pipeline.physics.antenna import Positive
from pipeline.physics.arrays import Mask, Reals

Seconds = Annotated[float, msgspec.Meta(ge=0, le=1e9)]
Factor = Annotated[float, msgspec.Meta(ge=1e-9, le=1e9)]
Memory = Annotated[float, msgspec.Meta(ge=0.01, le=1e9)]

# A drift of the resonances is made of steps, each of which needs the equations solved again.
_FINEST_STEP_HZ = 0.01
_SHORTEST_STEP_S = 0.25


class Span(msgspec.Struct, frozen=True, forbid_unknown_fields=True, kw_only=True):
    """From `start_s` until `end_s`, or for good."""

    start_s: Seconds = 0.0
    end_s: Seconds | None = None

    def __post_init__(self) -> None:
        if self.end_s is not None and self.end_s <= self.start_s:
            raise InputError(f"end_s ({self.end_s:g}) must be after start_s ({self.start_s:g})")

    def holds(self, time_s: Reals | float) -> Mask:
        return np.asarray((time_s >= self.start_s) & (time_s < (self.end_s or np.inf)))

    def overlaps(self, start_s: float, end_s: float) -> bool:
        return end_s > self.start_s and start_s < (self.end_s or np.inf)

    def touches(self, time_s: Reals) -> bool:
        """Whether it holds anywhere from the first of these times to the last."""
        return bool(time_s[-1] >= self.start_s and time_s[0] < (self.end_s or np.inf))

    def progress(self, time_s: Reals, ramp_s: float) -> Reals:
        """0 outside the span. Within it, rising to 1 over the first `ramp_s`."""
        rising = np.clip((time_s - self.start_s) / ramp_s, 0, 1) if ramp_s else 1.0
        return np.where(self.holds(time_s), rising, 0.0)


class NoiseChange(Span, frozen=True, kw_only=True, tag="noise_change"):
    """The noise's amplitude grows by `factor`: a step, or a drift over `ramp_s`.

    With `channel`, only that readout's noise does.
    """

    factor: Factor
    ramp_s: Seconds = 0.0
    channel: str | None = None

    def gain(self, time_s: Reals) -> Reals:
        return np.asarray(self.factor ** self.progress(time_s, self.ramp_s))


class NoiseWander(Span, frozen=True, kw_only=True, tag="noise_wander"):
    """The noise's amplitude goes back and forth between `factor` and its inverse."""

    factor: Factor
    period_s: Positive
    channel: str | None = None

    def gain(self, time_s: Reals) -> Reals:
        swing = np.sin(2 * np.pi * (time_s - self.start_s) / self.period_s)
        return np.where(self.holds(time_s), self.factor**swing, 1.0)


class NoiseSwing(Span, frozen=True, kw_only=True, tag="noise_swing"):
    """Each readout's noise swings at random and by itself, keeping its mean power.

    The logarithm of its amplitude has the standard deviation `spread`, and forgets its past in
    `memory_s`.
    """

    spread: Annotated[float, msgspec.Meta(gt=0, le=3)] = 0.3
    memory_s: Memory = 3.0
    channel: str | None = None


class Line(Span, frozen=True, kw_only=True, tag="line"):
    """A sinusoid. Its amplitude is in standard deviations of a sample's white noise."""

    frequency_hz: Positive
    amplitude: Factor = 1.0
    channel: str | None = None


class Mains(Span, frozen=True, kw_only=True, tag="mains"):
    """The harmonics, in and near the search band, of a fundamental that wanders at random.

    In each channel each has its own phase, and its own amplitude from 0 to `amplitude` standard
    deviations of a sample's white noise.
    """

    frequency_hz: Annotated[float, msgspec.Meta(ge=10, le=1e6)] = 60.0
    amplitude: Factor = 0.3
    wander_hz: Annotated[float, msgspec.Meta(ge=0, le=5)] = 0.01
    """The fundamental's standard deviation."""
    memory_s: Memory = 20.0
    harmonics: Literal["odd", "all"] = "odd"
    channel: str | None = None


class SpuriousResonance(Span, frozen=True, kw_only=True, tag="spurious_resonance"):
    """A mode that is not in the model and hears no wave, such as one of the suspension's.

    It rings at random, and reaches the channels in a fixed, random, real pattern.
    """

    frequency_hz: Positive
    q: Annotated[float, msgspec.Meta(ge=10, le=1e9)] = 1e4
    height: Factor = 30.0
    """Of its peak over the white noise, as amplitude densities, in the channel that hears most."""
    channel: str | None = None


class Detuning(Span, frozen=True, kw_only=True, tag="detuning"):
    """Every uncoupled frequency moves, as with temperature: a step, or a drift over `ramp_s`.

    With `channel`, only that transducer's does.
    """

    shift_hz: float
    channel: str | None = None
    ramp_s: Seconds = 0.0

    def shifts_hz(self, time_s: Reals) -> Reals:
        """How far the frequencies have moved at each of these times."""
        steps = min(abs(self.shift_hz) / _FINEST_STEP_HZ, self.ramp_s / _SHORTEST_STEP_S)
        steps = max(1, math.ceil(steps))
        return np.asarray(
            self.shift_hz * np.rint(steps * self.progress(time_s, self.ramp_s)) / steps
        )
