"""A seeded, endless stream of a simulated antenna's channels, in flat memory.

Samples are made in fixed blocks, each from its own seed, so they do not depend on how the reads are
cut.
"""

import heapq
import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from fractions import Fraction
from functools import partial

import numpy as np
from numpy.typing import DTypeLike

from pipeline.config.schema import Config
from pipeline.errors import InputError
from pipeline.physics.arrays import Array
from pipeline.physics.gpstime import NS
from pipeline.simulate.apparatus import Apparatus
from pipeline.simulate.conditions import Condition
from pipeline.simulate.electronics import Electronics
from pipeline.simulate.faults import Piece, StreamFault, transmit
from pipeline.simulate.injection import Injection, Truth
from pipeline.simulate.motion import STRIDE
from pipeline.simulate.noise import Noise
from pipeline.simulate.population import Population
from pipeline.simulate.sampler import Sampler
from pipeline.simulate.signals import MAX_WAVEFORM_S, Signal, build_signal, row_of

DEFAULT_START_GPS_NS = 1_400_000_000 * NS
_LEAST_BLOCK = 256 * STRIDE
_EQUILIBRIUM, _NOISE, _WITNESSES, _INJECTIONS, _POPULATIONS = range(5)  # independent random streams
_WITNESS_PULSE_S = 1e-3


@dataclass(order=True)
class _Event:
    first: int
    order: int
    length: int = field(compare=False)
    offset_s: float = field(compare=False)
    signal: Signal = field(compare=False)
    witness: tuple[int, float] | None = field(compare=False)
    sampled: tuple[Array, Array | None] | None = field(compare=False, default=None)


class Simulator:
    """`config` describes the antenna as it really is, which need not be what the search is told."""

    def __init__(
        self,
        config: Config,
        seed: int = 0,
        noise: Noise | None = None,
        start_gps_ns: int = DEFAULT_START_GPS_NS,
        conditions: Sequence[Condition | StreamFault] = (),
    ) -> None:
        self.config = config
        self.start_gps_ns = start_gps_ns
        self._seed = seed
        self.position = 0
        """Samples read so far."""
        self._rate_hz = config.input.sample_rate_hz
        self._sample_ns = NS / Fraction(self._rate_hz)
        self._faults = [c for c in conditions if isinstance(c, StreamFault)]
        physical = [c for c in conditions if not isinstance(c, StreamFault)]
        self._apparatus = Apparatus(config, noise or Noise(), physical)
        self._sampler = Sampler(config)
        self._waiting: list[_Event] = []
        self._active: list[_Event] = []
        self._scheduled: list[
            tuple[float, int, Injection, Iterator[Injection], Callable[[Truth], object]]
        ] = []
        self._order = itertools.count()
        self._schedules = itertools.count()
        self._frames_sent = 0
        self._electronics = Electronics(config)
        self._reach = self._electronics.reach
        self._length = max(_LEAST_BLOCK, 4 * self._reach)
        self._history = self._next_history = np.zeros((len(config.rows), 2 * self._reach))
        self._index = -1 if self._reach else 0
        self._block = np.empty((0, 0))
        motion = self._apparatus.motion(0.0)
        self._state = self._next_state = (
            motion.equilibrium(self._rng(_EQUILIBRIUM)) if motion else np.empty(0)
        )
        if self._reach:  # one block before the stream fills the readout's filter
            self._make_block()
            self._next_block()

    @property
    def time_s(self) -> float:
        """Of the next sample, from the start of the stream."""
        return self.position / self._rate_hz

    @property
    def gps_ns(self) -> int:
        """Of the next sample."""
        return self.start_gps_ns + round(self.position * self._sample_ns)

    def inject(self, injection: Injection) -> Truth:
        """Add an event that begins after the samples read so far."""
        event, truth = self._prepare(injection)
        if event.first - self._reach < self.position:
            raise InputError(
                f"time_s: an event at {injection.time_s:g} s begins at"
                f" {event.first / self._rate_hz:.3f} s, and the stream is already at"
                f" {self.time_s:g} s"
            )
        heapq.heappush(self._waiting, event)
        if event.first - self._reach < (self._index + 1) * self._length:
            self._block = np.empty((0, 0))  # made again, with the event, by the next read
        return truth

    def schedule(
        self,
        injections: Iterable[Injection] | Population,
        told: Callable[[Truth], object] = lambda truth: None,
    ) -> None:
        """Inject these, which are in order of time and may be endless, a few seconds before the
        stream reaches each.

        `told` gets each truth then. Those that would begin before the stream does are left out.
        """
        number = next(self._schedules)
        if isinstance(injections, Population):
            drawn = partial(
                injections.injections,
                self.config.search.band_hz,
                [self._seed, _POPULATIONS, number],
            )
            for injection in itertools.islice(drawn(), len(injections.causes)):
                # A mistake is reported now, not when the stream gets there.
                self._prepare(injection)
            injections = drawn()
        rest = iter(injections)
        for injection in itertools.islice(rest, 1):
            heapq.heappush(self._scheduled, (injection.time_s, number, injection, rest, told))
        self._block = np.empty((0, 0))

    def read(self, samples: int) -> Array:
        """The next samples of `config.rows`, shape (rows, samples), in double precision."""
        out = np.empty((len(self.config.rows), samples))
        done = 0
        while done < samples:
            at = self.position - self._index * self._length
            if not self._block.size:
                self._block = self._make_block()
            count = min(samples - done, self._length - at)
            out[:, done : done + count] = self._block[:, at : at + count]
            done = done + count
            self.position = self.position + count
            if at + count == self._length:
                self._next_block()
        return out

    def frames(
        self, seconds: float = math.inf, length: int = 512, dtype: DTypeLike = "<f4"
    ) -> Iterator[bytes]:
        """The next `seconds` as messages of `length` samples, with any stream faults."""
        for _, messages in self.timed_frames(seconds, length, dtype):
            yield from messages

    def timed_frames(
        self, seconds: float, length: int, dtype: DTypeLike
    ) -> Iterator[tuple[float, list[bytes]]]:
        """As `frames`, with the stream's time at which each lot of messages is due."""
        return transmit(
            self._pieces(seconds, length, np.dtype(dtype)),
            self.config,
            self._faults,
            self._frames_sent,
        )

    def _pieces(self, seconds: float, length: int, dtype: np.dtype) -> Iterator[Piece]:
        if length < 1:
            raise InputError(f"a frame needs at least one sample, got {length}")
        if dtype.kind == "i" and self.config.input.kind == "modes":
            raise InputError(
                "mode channels are in strain, which whole numbers cannot hold: use <f4 or <f8"
            )
        end = math.inf if math.isinf(seconds) else self.position + round(seconds * self._rate_hz)
        while self.position < end:
            start_s = self.time_s
            gps_ns = self.gps_ns
            samples = self.read(int(min(length, end - self.position)))
            if dtype.kind == "i":  # as a converter would: rounded, and saturating
                samples = np.clip(
                    np.rint(np.nan_to_num(samples)), np.iinfo(dtype).min, np.iinfo(dtype).max
                )
            self._frames_sent += 1
            yield Piece(start_s, self.time_s, gps_ns, samples.astype(dtype))

    def _rng(self, *stream: int) -> np.random.Generator:
        return np.random.Generator(
            np.random.SFC64(np.random.SeedSequence(self._seed, spawn_key=stream))
        )

    def _prepare(self, injection: Injection) -> tuple[_Event, Truth]:
        rng = self._rng(_INJECTIONS, round(injection.time_s * NS))
        signal, truth = build_signal(injection, self.config, self.start_gps_ns, rng)
        time_s = (truth.gps_ns - self.start_gps_ns) / NS
        snr, bound = self._apparatus.judge(signal, time_s)
        impulsive = signal.port == "force" and injection.cause != "junk"
        if injection.impulse_newton_s and not impulsive:
            raise InputError("impulse_newton_s: mode channels have no mass to push; give snr")
        scale = (
            injection.strain
            or injection.impulse_newton_s
            or (injection.snr / snr if snr else math.inf)
        )
        if truth.strain is not None and scale > 1e-6:
            raise InputError(
                f"the wave at {injection.time_s:g} s needs an absurd strain: is it outside"
                " search.band_hz?"
            )
        signal.amplitudes = signal.amplitudes * scale
        truth.snr = snr * abs(scale)
        truth.direction_bound_deg = bound and min(90.0, math.degrees(bound / abs(scale)))
        truth.strain = truth.strain and truth.strain * scale
        truth.scalar_strain = truth.scalar_strain and truth.scalar_strain * scale
        truth.impulse_newton_s = scale if impulsive else None
        truth.witness = injection.witness
        witnesses = self.config.rows[len(self.config.input.channels) :]
        witness = (
            None
            if injection.witness is None
            else (row_of(injection.witness, witnesses), injection.witness_sigma)
        )
        time_s += self.config.readout.common_delay_s
        first, length = self._sampler.window(signal, time_s)
        return (
            _Event(
                first, next(self._order), length, time_s - first / self._rate_hz, signal, witness
            ),
            truth,
        )

    def _admit(self, end: int) -> None:
        """Makes active every event that begins before sample `end`."""
        # The tenth of a second covers the light travel time from the Earth's centre.
        horizon_s = (end + STRIDE) / self._rate_hz + MAX_WAVEFORM_S + self._sampler.spread_s + 0.1
        horizon_s -= self.config.readout.common_delay_s
        while self._scheduled and self._scheduled[0][0] < horizon_s:
            _, number, injection, rest, told = heapq.heappop(self._scheduled)
            event, truth = self._prepare(injection)
            if event.first - self._reach >= self.position:
                heapq.heappush(self._waiting, event)
                told(truth)
            for following in itertools.islice(rest, 1):
                heapq.heappush(self._scheduled, (following.time_s, number, following, rest, told))
        while self._waiting and self._waiting[0].first < end:
            self._active.append(heapq.heappop(self._waiting))

    def _make_block(self) -> Array:
        # The antenna's outputs are made ahead of the samples by the reach of the readout's filter.
        first = self._index * self._length + self._reach
        channels = len(self.config.input.channels)
        self._admit(first + self._length)
        time_s = (first + np.arange(self._length)) / self._rate_hz
        key = self._index % 2**64
        rng = self._rng(_NOISE, key)
        block = np.empty((len(self.config.rows), self._length))
        block[:channels] = white = self._apparatus.white_noise(rng, time_s)
        if self.config.auxiliary:
            block[channels:] = self._rng(_WITNESSES, key).standard_normal(block[channels:].shape)
        kicks = np.zeros((self._length // STRIDE, len(self._state)))
        for event in self._active:
            if event.sampled is None:
                motion = self._apparatus.motion((event.first / self._rate_hz) + event.offset_s)
                event.sampled = self._sampler.sample(
                    event.signal, event.offset_s, event.length, motion
                )
            outputs, left = event.sampled
            at = event.first - first
            start = max(at, 0)
            stop = min(at + event.length, self._length)
            block[:channels, start:stop] += outputs[start - at : stop - at].T
            if left is not None and at + event.length <= self._length:
                kicks[stop // STRIDE - 1] += left
            if event.witness:
                from_peak = np.arange(start - at, stop - at) - round(event.offset_s * self._rate_hz)
                pulse = np.exp(-((from_peak / (_WITNESS_PULSE_S * self._rate_hz)) ** 2))
                block[channels + event.witness[0], start:stop] += event.witness[1] * pulse
        if self.config.sphere:
            self._move(block[:channels], time_s[::STRIDE], kicks, rng)
        self._apparatus.uncouple(block[:channels], white, time_s)
        outputs = np.hstack([self._history, block])
        self._next_history = outputs[:, self._length :]
        block[:channels] = self._electronics(outputs[:channels])
        block[channels:] = outputs[channels:, self._reach : self._reach + self._length]
        self._apparatus.read_out(block[:channels], time_s - self._reach / self._rate_hz)
        return block

    def _next_block(self) -> None:
        self._index += 1
        self._state = self._next_state
        self._history = self._next_history
        self._block = np.empty((0, 0))
        first = self._index * self._length + self._reach
        self._active = [event for event in self._active if event.first + event.length > first]

    def _move(self, block: Array, stride_s: Array, kicks: Array, rng: np.random.Generator) -> None:
        """Adds the antenna's free and thermal motion.

        Positions and velocities carry over when resonances move.
        """
        changes_s = [
            t
            for detuning in self._apparatus.detunings
            for t in (detuning.start_s, detuning.end_s)
            if t
        ]
        cuts = sorted({0, len(stride_s), *np.searchsorted(stride_s, changes_s).tolist()})
        gain = self._apparatus.gains(stride_s)[0][:, None]
        state = self._state
        for start, stop in itertools.pairwise(cuts):
            if motion := self._apparatus.motion(stride_s[start]):
                draws = rng.standard_normal((stop - start, motion.draws)) * gain[start:stop]
                outputs, state = motion.advance(state, draws, kicks[start:stop])
                block[:, start * STRIDE : stop * STRIDE] += outputs.T
        self._next_state = state
