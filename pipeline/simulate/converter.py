"""The simulated analogue-to-digital converter: saturation, failures and the sample type."""

import math

import numpy as np

from pipeline.config.schema import Config
from pipeline.errors import InputError
from pipeline.physics.arrays import Array, Reals
from pipeline.simulate.chance import Seed
from pipeline.simulate.channel_faults import BadChannel, Dropouts
from pipeline.simulate.circumstances import Circumstances

_OWN_NOISE = 0.1  # of the amplifiers' noise: a converter is chosen to add little


class Converter:
    """`sigmas` is the rms of each channel's white noise in counts, and `rate_hz` the true rate."""

    def __init__(
        self, config: Config, circumstances: Circumstances, sigmas: Reals, rate_hz: float
    ) -> None:
        self._clip_level = config.input.clip_level
        self._sigmas = sigmas
        self._rate_hz = rate_hz
        self._rows = circumstances.rows
        self._failures = [(b, s) for b, s in circumstances.seeded(BadChannel) if not b.uncoupled]
        self._dropouts = [
            (dropouts, seed)
            for dropouts, seed in circumstances.seeded(Dropouts)
            if dropouts.fault != "lost_frames"
        ]

    def spoil(self, samples: Array, first: int) -> None:
        """Changes `samples`, shape (channels, samples), which begin at sample `first`."""
        time_s = (first + np.arange(samples.shape[1])) / self._rate_hz
        if self._clip_level:
            samples[:] = _clipped(samples, self._clip_level)
        for bad, seed in self._failures:
            if bad.touches(time_s):
                for row in self._rows(bad):
                    spoilt = self._failed(bad, samples, row, seed.at(first, row))
                    np.copyto(samples[row], spoilt, where=bad.holds(time_s))
        for dropouts, seed in self._dropouts:
            length = max(1, round(dropouts.duration_s * self._rate_hz))
            earliest_s = (first - length - 1) / self._rate_hz
            value = np.nan if dropouts.fault == "nan" else 0.0
            for start_s in dropouts.starts_s(seed, earliest_s, time_s[-1] + 2 / self._rate_hz):
                start = math.floor(start_s * self._rate_hz) - first
                samples[self._rows(dropouts), max(start, 0) : max(start + length, 0)] = value

    def _failed(self, bad: BadChannel, samples: Array, row: int, seed: Seed) -> Array | float:
        level = bad.level or float(self._sigmas[row])
        if bad.fault == "clipped":
            return _clipped(samples[row], level)
        if bad.fault == "offset":
            return np.asarray(samples[row] + level)
        if bad.fault == "copy":
            return np.asarray(samples[row - 1])
        if bad.fault == "off":
            noise = seed.rng().standard_normal(samples[row].view(float).shape)
            return np.asarray(noise * (bad.level or _OWN_NOISE * level)).view(samples.dtype)
        return {"nan": np.nan, "zeros": 0.0, "stuck": level}[bad.fault]


def _clipped(samples: Array, level: float) -> Array:
    """A lock-in amplifier's two quadratures saturate separately."""
    parts = np.ascontiguousarray(samples).view(float)
    return np.asarray(np.clip(parts, -level, level)).view(samples.dtype)


def check_type(dtype: np.dtype, config: Config) -> None:
    """Raises InputError unless this antenna's samples can be sent in this type."""
    if config.input.heterodyne_hz and dtype.kind != "c":
        raise InputError("input.heterodyne_hz makes the samples complex: use <c8 or <c16")
    if dtype.kind == "c" and not config.input.heterodyne_hz:
        raise InputError(f"{dtype.str} is for complex samples, which need input.heterodyne_hz")
    if dtype.kind in "iu" and config.input.kind == "modes":
        raise InputError(
            "mode channels are in strain, which whole numbers cannot hold: use <f4 or <f8"
        )


def in_type(samples: Array, dtype: np.dtype) -> Array:
    """Whole numbers are rounded and saturate. Unsigned ones have their zero at half scale."""
    if dtype.kind in "iu":
        limits = np.iinfo(dtype)
        zero = (limits.min + limits.max + 1) // 2
        samples = np.clip(np.rint(np.nan_to_num(samples)) + zero, limits.min, limits.max)
    return samples.astype(dtype)
