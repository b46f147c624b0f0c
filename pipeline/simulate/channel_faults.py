"""What can go wrong in the cables, the amplifiers and the converter."""

import math
from typing import Annotated, Literal

import msgspec
import numpy as np

from pipeline.errors import InputError
from pipeline.physics.antenna import Positive
from pipeline.physics.arrays import Complexes, Reals
from pipeline.simulate.chance import Seed, poisson_times
from pipeline.simulate.conditions import Factor, Seconds, Span


class BadChannel(Span, frozen=True, kw_only=True, tag="bad_channel"):
    """One channel fails, or all do.

    "uncoupled" (or "deaf") is a dead transducer, which leaves the readout's noise. "off" is a dead
    amplifier, which leaves only the converter's. "copy" repeats the channel before it.
    """

    fault: Literal["nan", "zeros", "stuck", "clipped", "uncoupled", "deaf", "copy", "off", "offset"]
    channel: str | None = None
    level: Positive | None = None
    """In counts: where it sticks or clips, the offset, or the rms of the converter's noise.

    By default one standard deviation of a sample's white noise, and a tenth of that for "off".
    """

    @property
    def uncoupled(self) -> bool:
        return self.fault in ("uncoupled", "deaf")


class GainChange(Span, frozen=True, kw_only=True, tag="gain_change"):
    """An amplifier's gain and phase change, for signal and noise alike: at once, or over `ramp_s`.

    A reversed cable is a phase of 180 degrees.
    """

    factor: Factor = 1.0
    phase_deg: Annotated[float, msgspec.Meta(ge=-1e6, le=1e6)] = 0.0
    ramp_s: Seconds = 0.0
    channel: str | None = None

    def gain(self, time_s: Reals) -> Complexes:
        logarithm = math.log(self.factor) + 1j * math.radians(self.phase_deg)
        return np.asarray(np.exp(logarithm * self.progress(time_s, self.ramp_s)))


class ExchangedCables(Span, frozen=True, kw_only=True, tag="exchanged_cables"):
    """Two transducers' outputs arrive at each other's electronics."""

    channels: tuple[str, str]

    def __post_init__(self) -> None:
        super().__post_init__()
        if len(set(self.channels)) != 2:
            raise InputError("channels: expected two different names")


class Dropouts(Span, frozen=True, kw_only=True, tag="dropouts"):
    """Short losses, again and again. "lost_frames" takes every frame that one overlaps."""

    every_s: Annotated[float, msgspec.Meta(ge=1e-3, le=1e9)]
    fault: Literal["nan", "zeros", "lost_frames"] = "nan"
    duration_s: Seconds = 0.0
    """Of each. At least one sample is lost."""
    poisson: bool = True
    """Whether `every_s` is only the mean of random intervals."""
    channel: str | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.duration_s > self.every_s:
            raise InputError("duration_s must not be more than every_s")
        if self.fault == "lost_frames" and self.channel is not None:
            raise InputError('fault = "lost_frames" takes every channel')

    def starts_s(self, seed: Seed, start_s: float, end_s: float) -> Reals:
        """When those that begin in [start_s, end_s) do so."""
        if self.poisson:
            times_s = poisson_times(seed, self.every_s, start_s, end_s)
        else:
            counts = np.ceil((np.array([start_s, end_s]) - self.start_s) / self.every_s)
            times_s = self.start_s + self.every_s * np.arange(*counts)
        return np.asarray(times_s[self.holds(times_s)])

    def strike(self, seed: Seed, start_s: float, end_s: float) -> bool:
        """Whether any of them falls between these times."""
        starts_s = self.starts_s(seed, start_s - self.duration_s, end_s)
        return bool(np.any((starts_s >= start_s) | (starts_s + self.duration_s > start_s)))


class Slip(msgspec.Struct, frozen=True, forbid_unknown_fields=True, kw_only=True, tag="slip"):
    """The converter loses samples of every channel, and nothing notices.

    The stamps count the samples that arrive, so from then on they are early by what was lost.
    """

    start_s: Seconds
    samples: Annotated[int, msgspec.Meta(ge=1, le=1_000_000)] = 1
