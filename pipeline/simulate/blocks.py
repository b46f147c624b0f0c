"""The stream's samples, made in fixed blocks so that they do not depend on how they are read.

The antenna's outputs are made in steps, of which lock-in amplifiers take several for each sample.
They run ahead of the samples by the reach of the readout's filter.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np

from pipeline.config.schema import Config
from pipeline.physics.arrays import Array, Reals
from pipeline.simulate.apparatus import Apparatus
from pipeline.simulate.chance import Seed, Use
from pipeline.simulate.circumstances import Circumstances
from pipeline.simulate.converter import Converter
from pipeline.simulate.electronics import Electronics
from pipeline.simulate.injection import Injection, Truth
from pipeline.simulate.interference import Pickup
from pipeline.simulate.motion import STRIDE
from pipeline.simulate.noise import Noise
from pipeline.simulate.sampler import Sampler
from pipeline.simulate.timetable import Event, Timetable

_LEAST_STEPS = 256 * STRIDE
_WITNESS_PULSE_S = 1e-3


class _Carried(NamedTuple):
    """What one block hands to the next."""

    motion: Reals
    """Positions and velocities."""
    resonators: list[complex]
    outputs: Reals
    """The last of them, which the readout's filter still needs."""


class Blocks:
    """`rate_hz` is the true rate of the samples."""

    def __init__(
        self,
        config: Config,
        seed: Seed,
        noise: Noise,
        circumstances: Circumstances,
        rate_hz: float,
        start_gps_ns: int,
    ) -> None:
        self._config = config
        self._seed = seed
        self._rate_hz = rate_hz
        self._electronics = Electronics(config, circumstances, rate_hz, start_gps_ns)
        self._step_rate_hz = self._electronics.step_rate_hz
        self._reach = self._electronics.reach
        self._steps = max(_LEAST_STEPS, 4 * self._reach)
        self.apparatus = Apparatus(config, noise, circumstances, self._step_rate_hz)
        self._sampler = Sampler(self._step_rate_hz, config.search.band_hz[1])
        self.timetable = Timetable(config, seed, start_gps_ns, self.apparatus, self._sampler)
        lowest_hz, highest_hz = self._electronics.range_hz
        sigmas = self.apparatus.white_levels * math.sqrt(highest_hz - lowest_hz)
        low_hz, high_hz = config.search.band_hz
        margin_hz = (high_hz - low_hz) / 2
        near_hz = (max(lowest_hz, low_hz - margin_hz), min(highest_hz, high_hz + margin_hz))
        self._pickup = Pickup(circumstances, sigmas, near_hz)
        self._converter = Converter(config, circumstances, sigmas, rate_hz)
        self.position = 0
        """Samples taken so far."""
        self._index = -1 if self._reach else 0
        self._made: tuple[Array, _Carried] | None = None
        self._carried = self._equilibrium()
        if self._reach:  # one block before the stream fills the readout's filter
            self._carried = self._make()[1]
            self._index = 0

    def inject(self, injection: Injection) -> Truth:
        event, truth = self.timetable.add(injection, self._earliest_step())
        if event.first - self._reach < (self._index + 1) * self._steps:
            self.remake()
        return truth

    def remake(self) -> None:
        """Has the present block made again, with any new events."""
        self._made = None

    def take(self, most: int) -> Array:
        """Up to `most` further samples, shape (rows, samples): as many as the block has left."""
        if self._made is None:
            self._made = self._make()
        block, carried = self._made
        at = self.position - self._index * block.shape[1]
        taken = block[:, at : at + most]
        self.position += taken.shape[1]
        if at + most >= block.shape[1]:
            self._index += 1
            self._carried = carried
            self._made = None
        return taken

    def _earliest_step(self) -> int:
        """The first step that no sample taken so far depends on."""
        return self.position * self._electronics.steps + self._reach

    def _equilibrium(self) -> _Carried:
        motion = self.apparatus.motion(0.0)
        rng = self._seed.at(Use.EQUILIBRIUM).rng()
        return _Carried(
            motion.equilibrium(rng) if motion else np.empty(0),
            [resonator.equilibrium() for resonator in self.apparatus.resonators],
            np.zeros((len(self._config.rows), 2 * self._reach)),
        )

    def _make(self) -> tuple[Array, _Carried]:
        carried = self._outputs()
        outputs = np.hstack([self._carried.outputs, carried.outputs])
        channels = len(self._config.input.channels)
        steps = self._electronics.steps
        count = self._steps // steps
        first = self._index * count
        samples = self._electronics(outputs[:channels], (first + np.arange(count)) / self._rate_hz)
        self._converter.spoil(samples, first)
        if self._config.auxiliary:
            witnesses = outputs[channels:, self._reach : self._reach + self._steps : steps]
            samples = np.vstack([samples, witnesses])
        return samples, carried._replace(outputs=outputs[:, self._steps :])

    def _outputs(self) -> _Carried:
        """The block's outputs of the antenna and its witnesses, and the state after them."""
        apparatus = self.apparatus
        channels = len(self._config.input.channels)
        first = self._index * self._steps + self._reach
        time_s = (first + np.arange(self._steps)) / self._step_rate_hz
        rng = self._seed.at(Use.NOISE, self._index).rng()
        draws = rng.standard_normal((channels, self._steps))
        white = apparatus.white_noise(draws, time_s)
        rows = np.empty((len(self._config.rows), self._steps))
        outputs = rows[:channels]
        outputs[:] = white
        if self._config.auxiliary:
            self._seed.at(Use.WITNESSES, self._index).rng().standard_normal(out=rows[channels:])
        state = self._carried.motion
        kicks = np.zeros((self._steps // STRIDE, len(state)))
        for event in self.timetable.during(first, first + self._steps, self._earliest_step()):
            self._add_event(event, event.first - first, rows, kicks)
        if self._config.sphere:
            back_rng = self._seed.at(Use.BACK_ACTION, self._index).rng()
            forces = apparatus.back_action(draws, back_rng, time_s)
            state = self._add_motion(outputs, time_s[::STRIDE], kicks, forces, rng)
        ringing = [
            resonator.add(outputs, time_s, self._index, before)
            for resonator, before in zip(
                apparatus.resonators, self._carried.resonators, strict=True
            )
        ]
        self._pickup.add(outputs, time_s)
        apparatus.miswire(outputs, white, time_s)
        return _Carried(state, ringing, rows)

    def _add_event(self, event: Event, at: int, rows: Reals, kicks: Reals) -> None:
        """Adds the part of an event, which begins at step `at` of the block, that falls in it.

        If its window ends in the block, the motion that it leaves is added to `kicks`.
        """
        channels = len(self._config.input.channels)
        if event.sampled is None:
            motion = self.apparatus.motion(event.first / self._step_rate_hz + event.offset_s)
            event.sampled = self._sampler.sample(event.signal, event.offset_s, event.length, motion)
        outputs, left = event.sampled
        start = max(at, 0)
        stop = min(at + event.length, self._steps)
        rows[:channels, start:stop] += outputs[start - at : stop - at].T
        if left is not None and at + event.length <= self._steps:
            kicks[stop // STRIDE - 1] += left
        if event.witness:
            row, height = event.witness
            peak = event.first + round(event.offset_s * self._step_rate_hz)
            peak -= peak % self._electronics.steps  # on a sample
            from_peak = np.arange(start - at, stop - at) + event.first - peak
            width = _WITNESS_PULSE_S * self._step_rate_hz
            rows[channels + row, start:stop] += height * np.exp(-((from_peak / width) ** 2))

    def _add_motion(
        self,
        outputs: Reals,
        stride_s: Reals,
        kicks: Reals,
        forces: Reals | None,
        rng: np.random.Generator,
    ) -> Reals:
        """Adds the antenna's free and random motion, and returns its final state.

        Positions and velocities carry over when resonances move.
        """
        cuts = [0, *self.apparatus.retunings(stride_s).tolist(), len(stride_s)]
        gain = self.apparatus.overall_gain(stride_s)[:, None]
        state = self._carried.motion
        for start, stop in itertools.pairwise(cuts):
            motion = self.apparatus.motion(stride_s[start])
            assert motion is not None
            steps = slice(start * STRIDE, stop * STRIDE)
            draws = rng.standard_normal((stop - start, motion.draws)) * gain[start:stop]
            pushes = None if forces is None else forces[:, steps].T
            moved, state = motion.advance(state, draws, kicks[start:stop], pushes)
            outputs[:, steps] += moved.T
        return state
