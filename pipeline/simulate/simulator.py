"""A seeded, endless stream of a simulated antenna's channels, in flat memory."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from fractions import Fraction

import numpy as np
from numpy.typing import DTypeLike

from pipeline.config.schema import Config
from pipeline.errors import InputError
from pipeline.physics.arrays import Array
from pipeline.physics.gpstime import NS
from pipeline.simulate.blocks import Blocks
from pipeline.simulate.chance import Seed, Use
from pipeline.simulate.channel_faults import Dropouts, Slip
from pipeline.simulate.circumstances import Circumstances, Condition
from pipeline.simulate.converter import check_type, in_type
from pipeline.simulate.faults import HostClock, Reading, StreamFault, transmit
from pipeline.simulate.injection import Injection, Truth
from pipeline.simulate.noise import Noise
from pipeline.simulate.population import Population

DEFAULT_START_GPS_NS = 1_400_000_000 * NS


class Simulator:
    """`config` describes the antenna as it really is, which need not be what the search is told.

    Its readout, sample layout, lock-in reference and scatter of the stamps are all simulated.
    """

    def __init__(
        self,
        config: Config,
        seed: int = 0,
        noise: Noise | None = None,
        start_gps_ns: int = DEFAULT_START_GPS_NS,
        conditions: Sequence[Condition] = (),
        clock: HostClock | None = None,
    ) -> None:
        self.config = config
        self.start_gps_ns = start_gps_ns
        self.position = 0
        """Samples read so far."""
        clock = clock or HostClock()
        self._rate_hz = config.input.sample_rate_hz * (1 + clock.crystal_ppm * 1e-6)
        self._sample_ns = NS / Fraction(self._rate_hz)
        self._stamp_error_s = clock.stamp_error_s
        if self._stamp_error_s is None:
            self._stamp_error_s = config.input.stamp_error_s
        self._stamp_rng = Seed(seed).at(Use.STAMPS).rng()
        self._circumstances = Circumstances(conditions, config.input.channels, Seed(seed))
        self._blocks = Blocks(
            config, Seed(seed), noise or Noise(), self._circumstances, self._rate_hz, start_gps_ns
        )
        slips = self._circumstances.of(Slip)
        self._slips = sorted((math.ceil(s.start_s * self._rate_hz), s.samples) for s in slips)
        self._frames_sent = 0

    @property
    def time_s(self) -> float:
        """Of the next sample, from the start of the stream."""
        return self._blocks.position / self._rate_hz

    @property
    def gps_ns(self) -> int:
        """Of the next sample, going by the count of those read."""
        return self.start_gps_ns + round(self.position * self._sample_ns)

    @property
    def sensitive_width_hz(self) -> float:
        """The width of the part of the band in which the antenna now hears waves.

        It is (∫ w df)² / ∫ w² df, where w(f) is the squared SNR that a flat spectrum gets from f.
        """
        return self._blocks.apparatus.sensitive_width_hz(self.time_s)

    def inject(self, injection: Injection) -> Truth:
        """Add an event that begins after the samples read so far."""
        return self._blocks.inject(injection)

    def schedule(
        self,
        injections: Iterable[Injection] | Population,
        on_injection: Callable[[Truth], object] = lambda truth: None,
        *,
        told: Callable[[Truth], object] | None = None,
    ) -> None:
        """Inject each of these a few seconds before the stream reaches it.

        They are in order of time and may be endless. Those that would begin before the stream does
        are left out. `on_injection`, whose other name is `told`, gets the truth of each.
        """
        self._blocks.timetable.schedule(injections, told or on_injection)
        self._blocks.remake()

    def read(self, samples: int) -> Array:
        """The next samples of `config.rows`, shape (rows, samples), in double precision.

        They are complex if `input.heterodyne_hz` is set.
        """
        self._blocks.timetable.forget_marks(self.time_s)
        kind = complex if self.config.input.heterodyne_hz else float
        out = np.empty((len(self.config.rows), samples), kind)
        done = 0
        while done < samples:
            wanted = min(samples - done, self._slip())
            taken = self._blocks.take(int(wanted))
            out[:, done : done + taken.shape[1]] = taken
            done += taken.shape[1]
        self.position += samples
        return out

    def frames(
        self, seconds: float = math.inf, length: int = 512, dtype: DTypeLike | None = None
    ) -> Iterator[bytes]:
        """The next `seconds` as messages of `length` samples, with any stream faults.

        `dtype` is "<f4" by default, or "<c8" for complex samples.
        """
        for _, messages in self.timed_frames(seconds, length, dtype):
            yield from messages

    def timed_frames(
        self, seconds: float, length: int, dtype: DTypeLike | None
    ) -> Iterator[tuple[float, list[bytes]]]:
        """As `frames`, with the stream's time at which each lot of messages is due."""
        readings = self._readings(seconds, length, sample_type(self.config, dtype))
        faults = self._circumstances.of(StreamFault)
        return transmit(readings, self.config, faults, self._frames_sent)

    def _slip(self) -> float:
        """Loses the samples that are due to be lost now. Returns how many come before the next."""
        while self._slips and self._slips[0][0] <= self._blocks.position:
            _, lost = self._slips.pop(0)
            while lost:
                lost -= self._blocks.take(lost).shape[1]
        return self._slips[0][0] - self._blocks.position if self._slips else math.inf

    def _readings(self, seconds: float, length: int, dtype: np.dtype) -> Iterator[Reading]:
        if length < 1:
            raise InputError(f"a frame needs at least one sample, got {length}")
        check_type(dtype, self.config)
        losses = [
            (d, s) for d, s in self._circumstances.seeded(Dropouts) if d.fault == "lost_frames"
        ]
        end = math.inf if math.isinf(seconds) else self.position + round(seconds * self._rate_hz)
        while self.position < end:
            start_s = self.time_s
            stamp_ns = self.gps_ns
            if self._stamp_error_s:
                stamp_ns += round(self._stamp_rng.normal(0, self._stamp_error_s * NS))
            samples = in_type(self.read(int(min(length, end - self.position))), dtype)
            end_s = self.time_s
            marked = self._blocks.timetable.marked(start_s, end_s)
            lost = any(dropouts.strike(seed, start_s, end_s) for dropouts, seed in losses)
            self._frames_sent += 1
            yield Reading(start_s, end_s, stamp_ns, samples, marked, lost)


def sample_type(config: Config, dtype: DTypeLike | None) -> np.dtype:
    """`dtype`, or by default single precision."""
    if dtype is None:
        return np.dtype("<c8" if config.input.heterodyne_hz else "<f4")
    return np.dtype(dtype)
