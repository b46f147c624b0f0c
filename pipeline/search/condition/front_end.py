"""The front end: the one part of the search that knows the type of the raw samples.

They may be floats, signed or unsigned words, or complex numbers from lock-in amplifiers.
"""

import cmath
import math
from collections import deque
from fractions import Fraction

import numpy as np

from pipeline.config.schema import Config
from pipeline.physics.arrays import Array, Complexes, Integers
from pipeline.physics.gpstime import NS
from pipeline.search.condition.baseband import Baseband
from pipeline.search.condition.buffers import RingBuffer
from pipeline.search.condition.quality import Floor, quality_of
from pipeline.search.condition.timeline import Clock


def baseband_of(config: Config, band_hz: tuple[float, float]) -> Baseband:
    """For the samples that this configuration describes."""
    return Baseband(config.input.sample_rate_hz, band_hz, config.input.heterodyne_hz)


def centred(samples: Array) -> Array:
    """Unsigned words as signed ones about the middle of their range; any others as they are."""
    if samples.dtype.kind != "u":
        return samples
    size = samples.dtype.itemsize
    middle = np.dtype(f"u{size}").type(1 << (8 * size - 1))
    return np.asarray(samples ^ middle).view(f"i{size}")


def rail_of(dtype: np.dtype, clip_level: float | None) -> float:
    """The size at which a centred sample is clipped."""
    greatest = 2 ** (8 * dtype.itemsize - 1) - 1 if dtype.kind in "iu" else math.inf
    return min(clip_level or math.inf, greatest)


class FrontEnd:
    """The raw samples of one unbroken run of frames: their faults, their baseband and their times.

    Steps and positions count from the first sample of that run.
    """

    def __init__(
        self, config: Config, baseband: Baseband, floor: Floor, clock: Clock, keep: int
    ) -> None:
        """`keep` raw samples stay readable, before those that were last taken in."""
        self.clock = clock
        self._baseband = baseband
        self._floor = floor
        self._clip_level = config.input.clip_level
        self._delay_ns = round(config.readout.common_delay_s * NS)
        dtype = np.complex64 if baseband.heterodyne_hz else np.float32
        self.raw = RingBuffer(len(config.rows), dtype, keep, order="F")
        self._queued: list[Array] = []
        self._rail = math.inf
        self._recent_sizes: deque[list[float]] = deque(maxlen=baseband.context_steps + 1)
        """Of the latest batches, which hold all that the filter reaches."""
        self._reference = 1.0 + 0j
        if baseband.heterodyne_hz:
            seconds = Fraction(clock.gps_ns(baseband.raw_position(0)), NS)  # the stamps' time
            cycles = Fraction(baseband.heterodyne_hz) * seconds % 1
            self._reference = cmath.exp(2j * math.pi * cycles)

    def accepts(self, samples: Array) -> bool:
        """Whether these may be queued now. Samples of another type must wait for `take_in`."""
        return not self._queued or samples.dtype == self._queued[-1].dtype

    def queue(self, samples: Array) -> None:
        """Shape (rows, samples), in the sender's type."""
        self._queued.append(samples)

    def take_in(self) -> int:
        """Moves the queued samples into `raw`. Returns how many whole steps have come in all."""
        if self._queued:
            pieces = [centred(samples) for samples in self._queued]
            self._queued = []
            self._rail = rail_of(pieces[0].dtype, self._clip_level)
            count = sum(samples.shape[1] for samples in pieces)
            with np.errstate(invalid="ignore"):  # a signalling NaN warns when it is widened
                self.raw.widen(pieces[0].dtype)
                np.concatenate(pieces, axis=1, out=self.raw.extend(count).T)
        return self.raw.end // self._baseband.raw_step

    def faults(self, start: int, stop: int) -> Integers | None:
        """As `find_faults`, for these steps of the searched channels. Steps must come in order."""
        size = self._baseband.raw_step
        raw = self.raw[start * size : stop * size][:, : len(self._floor.spans)]
        quality = quality_of(raw, size, self._floor.spans, self._rail)
        self._recent_sizes.append(quality.sizes)
        return quality.codes

    def baseband(self, start: int, stop: int, channels: list[int]) -> Complexes:
        """Some of the steps that `faults` last saw, of these channels: (samples, channels)."""
        baseband = self._baseband
        raw = self.raw[start * baseband.raw_step - baseband.context : stop * baseband.raw_step]
        leading = channels[-1] == len(channels) - 1  # a slice then saves a copy
        raw = raw[:, : len(channels)] if leading else raw[:, channels]
        sizes = [max(each) for each in zip(*self._recent_sizes, strict=True)]
        if raw.dtype == np.float32 and self._floor.allows_single(sizes, channels):
            return baseband.in_single(raw)
        samples = baseband(raw, start * baseband.step)
        return samples * self._reference if baseband.heterodyne_hz else samples

    def gps_ns(self, position: float) -> int:
        """When the sphere made the baseband sample at this position."""
        return self.raw_gps_ns(self._baseband.raw_position(position))

    def raw_gps_ns(self, sample: float) -> int:
        """Likewise for a raw sample: its time stamp, less the readout's common delay."""
        return self.clock.gps_ns(sample) - self._delay_ns
