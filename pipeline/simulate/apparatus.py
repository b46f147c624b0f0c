"""The simulated antenna as its conditions leave it at any moment."""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from pipeline.config.schema import Config
from pipeline.errors import InputError
from pipeline.physics.antenna import Mechanics
from pipeline.physics.arrays import Array
from pipeline.simulate.conditions import (
    BadChannel,
    Condition,
    Detuning,
    Line,
    NoiseChange,
    NoiseWander,
)
from pipeline.simulate.imperfections import detuned
from pipeline.simulate.motion import Motion
from pipeline.simulate.noise import Noise, white_factor
from pipeline.simulate.optimum import Optimum
from pipeline.simulate.signals import Signal, row_of


class Apparatus:
    def __init__(self, config: Config, noise: Noise, conditions: Sequence[Condition]) -> None:
        if config.input.kind == "transducers" and config.sphere is None:
            raise InputError(
                "sphere: missing; the simulator needs [sphere] and [[transducers]], not a response"
                " table"
            )
        self._config = config
        self._noise = noise
        self._rate_hz = config.input.sample_rate_hz
        self._white = white_factor(noise, config)
        self._sigmas = np.linalg.norm(self._white, axis=1) * np.sqrt(self._rate_hz / 2)
        self._changes = [c for c in conditions if isinstance(c, NoiseChange | NoiseWander)]
        self._lines = [c for c in conditions if isinstance(c, Line)]
        self._bad = [c for c in conditions if isinstance(c, BadChannel)]
        self.detunings = [c for c in conditions if isinstance(c, Detuning)]
        self._motion = lru_cache(maxsize=16)(self._new_motion)
        self._optimum = lru_cache(maxsize=4)(self._new_optimum)
        try:  # mistakes are reported now, not hours into the stream
            for condition in conditions:
                self._rows(condition)
                if isinstance(condition, Detuning):
                    detuned(config, condition.shift_hz, condition.channel)
        except InputError as error:
            raise InputError(f"conditions: {error}") from None

    def motion(self, time_s: float) -> Motion | None:
        """None for mode channels."""
        return self._motion(
            tuple(detuning for detuning in self.detunings if detuning.holds(time_s))
        )

    def gains(self, time_s: Array) -> tuple[Array, Array]:
        """On the amplitude of all the noise, shape (times,), and further on each readout's, (times,
        channels).
        """
        overall = np.ones(len(time_s))
        each = np.ones((len(time_s), len(self._white)))
        for change in self._changes:
            if change.channel is None:
                overall *= change.gain(time_s)
            else:
                each[:, self._rows(change)[0]] *= change.gain(time_s)
        return overall, each

    def white_noise(self, rng: np.random.Generator, time_s: Array) -> Array:
        """Shape (channels, samples)."""
        noise = (self._white * np.sqrt(self._rate_hz / 2)) @ rng.standard_normal(
            (len(self._white), len(time_s))
        )
        if any(change.overlaps(time_s[0], time_s[-1] + 1) for change in self._changes):
            overall, each = self.gains(time_s)
            noise *= overall * each.T
        return np.asarray(noise)

    def uncouple(self, outputs: Array, white: Array, time_s: Array) -> None:
        """Leaves only `white` in the outputs, shape (channels, samples), of dead transducers."""
        for bad in self._bad:
            if bad.fault == "deaf" and bad.overlaps(time_s[0], time_s[-1] + 1):
                for row in self._rows(bad):
                    np.copyto(outputs[row], white[row], where=bad.holds(time_s))

    def read_out(self, samples: Array, time_s: Array) -> None:
        """Adds the lines to `samples`, shape (channels, samples), and lets the readouts saturate
        and fail.
        """
        clean = samples.copy()
        for line in self._lines:
            if line.overlaps(time_s[0], time_s[-1] + 1):
                phase = 2 * np.pi * (line.frequency_hz * time_s % 1)
                for row in self._rows(line):  # pick-up reaches each channel with its own phase
                    samples[row] += (
                        line.amplitude
                        * self._sigmas[row]
                        * np.sin(phase + row)
                        * line.holds(time_s)
                    )
        if level := self._config.input.clip_level:
            np.clip(samples, -level, level, out=samples)
        for bad in self._bad:
            if bad.overlaps(time_s[0], time_s[-1] + 1):
                for row in self._rows(bad):
                    np.copyto(
                        samples[row],
                        bad.spoil(samples, row, clean[row], self._sigmas[row]),
                        where=bad.holds(time_s),
                    )

    def judge(self, signal: Signal, time_s: float) -> tuple[float, float | None]:
        """`Optimum.judge` in the noise of that moment, without the channels that have failed.

        Lines are left out.
        """
        overall, each = self.gains(np.array([time_s]))
        failed = {row for bad in self._bad if bad.holds(time_s) for row in self._rows(bad)}
        # With no channel left there is no SNR: such an event is as loud as it would have been.
        rows = [
            row
            for row in range(len(self._white))
            if row not in failed or len(failed) == len(self._white)
        ]
        # A few frequencies for each feature of the signal's spectrum, in steps that many signals
        # share.
        step_hz = 2.0 ** min(
            1, np.floor(-np.log2(signal.waveforms.before_s + signal.waveforms.after_s + 1e-3))
        )
        # Rounded, so that a drift needs a new noise model only now and then. The SNR is off by
        # under 0.5%.
        gains = tuple(float(f"{gain:.3g}") for gain in each[0])
        snr, bound = self._optimum(self.motion(time_s), step_hz, gains, tuple(rows)).judge(signal)
        return snr / float(overall[0]), bound and bound * float(overall[0])

    def _rows(self, condition: Condition) -> list[int]:
        channels = self._config.input.channels
        return (
            list(range(len(channels)))
            if condition.channel is None
            else [row_of(condition.channel, channels)]
        )

    def _new_motion(self, detunings: tuple[Detuning, ...]) -> Motion | None:
        config = self._config
        for detuning in detunings:
            config = detuned(config, detuning.shift_hz, detuning.channel)
        if config.sphere is None:
            return None
        return Motion(
            Mechanics(config.sphere, config.transducers), self._rate_hz, self._noise.temperature_k
        )

    def _new_optimum(
        self, motion: Motion | None, step_hz: float, gains: tuple[float, ...], rows: tuple[int, ...]
    ) -> Optimum:
        white = np.array(gains)[:, None] * self._white
        band_hz = self._config.search.band_hz
        return Optimum(band_hz, step_hz, motion, white, list(rows), self._config.readout)
