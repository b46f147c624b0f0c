"""The simulated antenna and its noise, as its conditions leave them at any moment."""

from functools import lru_cache
from typing import NamedTuple, TypeAlias

import numpy as np

from pipeline.config.schema import Config
from pipeline.errors import InputError
from pipeline.physics.antenna import Mechanics
from pipeline.physics.arrays import Complexes, Integers, Reals
from pipeline.simulate.chance import RandomWander
from pipeline.simulate.channel_faults import BadChannel, ExchangedCables
from pipeline.simulate.circumstances import Circumstances
from pipeline.simulate.conditions import (
    Detuning,
    NoiseChange,
    NoiseSwing,
    NoiseWander,
    SpuriousResonance,
)
from pipeline.simulate.imperfections import detuned
from pipeline.simulate.interference import Resonator
from pipeline.simulate.motion import Motion
from pipeline.simulate.noise import Noise, back_action_factor, white_factor
from pipeline.simulate.optimum import Optimum, frequency_grid
from pipeline.simulate.signals import Signal

_Shifts: TypeAlias = tuple[tuple[float, str | None], ...]
"""The detunings in force: each one's shift in hertz, and its channel."""


class _Moment(NamedTuple):
    """All that an optimal SNR depends on, apart from the signal and a gain on all the noise."""

    shifts: _Shifts
    readout_gains: tuple[float, ...]
    resonator_gains: tuple[float, ...]
    sources: tuple[int, ...]
    """The transducer that feeds each channel."""
    working: tuple[int, ...]
    """The channels of use."""


class Apparatus:
    """Its outputs are in counts, at `rate_hz`, before the electronics."""

    def __init__(
        self, config: Config, noise: Noise, circumstances: Circumstances, rate_hz: float
    ) -> None:
        if config.input.kind == "transducers" and config.sphere is None:
            raise InputError(
                "sphere: missing; the simulator needs [sphere] and [[transducers]], not a response"
                " table"
            )
        self._config = config
        self._temperature_k = noise.temperature_k
        self._rate_hz = rate_hz
        self._rows = circumstances.rows
        self._white = white_factor(noise, config)
        self._back_action = back_action_factor(noise, config)
        self.white_levels: Reals = np.linalg.norm(self._white, axis=1)
        """Of each readout, in counts per root hertz."""
        self._changes: list[NoiseChange | NoiseWander] = [
            *circumstances.of(NoiseChange),
            *circumstances.of(NoiseWander),
        ]
        self._swings = [
            (swing, row, RandomWander(seed.at(row), swing.memory_s))
            for swing, seed in circumstances.seeded(NoiseSwing)
            for row in self._rows(swing)
        ]
        self.resonators = [
            Resonator(resonance, seed, self._rows(resonance), self.white_levels, rate_hz)
            for resonance, seed in circumstances.seeded(SpuriousResonance)
        ]
        self._bad = circumstances.of(BadChannel)
        self._exchanges = circumstances.of(ExchangedCables)
        self._detunings = circumstances.of(Detuning)
        self._motion = lru_cache(maxsize=16)(self._new_motion)
        self._optimum = lru_cache(maxsize=4)(self._new_optimum)
        try:  # mistakes are reported now, not hours into the stream
            for detuning in self._detunings:
                detuned(config, detuning.shift_hz, detuning.channel)
        except InputError as error:
            raise InputError(f"conditions: {error}") from None

    def motion(self, time_s: float) -> Motion | None:
        """None for mode channels."""
        return self._motion(self._shifts(time_s))

    def retunings(self, time_s: Reals) -> Integers:
        """The indices of the times at which `motion` is no longer what it was."""
        changed = np.zeros(len(time_s) - 1, bool)
        for detuning in self._detunings:
            changed |= np.diff(detuning.shifts_hz(time_s)) != 0
        return np.flatnonzero(changed) + 1

    def overall_gain(self, time_s: Reals) -> Reals:
        """On the amplitude of the thermal, back-action and readout noise alike."""
        gain = np.ones(len(time_s))
        for change in self._changes:
            if change.channel is None and change.touches(time_s):
                gain *= change.gain(time_s)
        return gain

    def readout_gains(self, time_s: Reals) -> Reals:
        """Further, on each readout's noise. Shape (channels, times)."""
        gains = np.ones((len(self._white), len(time_s)))
        for change in self._changes:
            if change.channel is not None and change.touches(time_s):
                gains[self._rows(change)] *= change.gain(time_s)
        for swing, row, wander in self._swings:
            if swing.touches(time_s):
                # The mean of exp(2 s x) is exp(2 s²), so the second term keeps the mean power.
                logarithm = swing.spread * wander(time_s) - swing.spread**2
                gains[row] *= np.exp(logarithm * swing.holds(time_s))
        return gains

    def white_noise(self, draws: Reals, time_s: Reals) -> Reals:
        """From unit normal numbers. Both have shape (channels, times)."""
        noise = (self._white * np.sqrt(self._rate_hz / 2)) @ draws
        if self._changes or self._swings:
            noise *= self.overall_gain(time_s) * self.readout_gains(time_s)
        return np.asarray(noise)

    def back_action(self, draws: Reals, rng: np.random.Generator, time_s: Reals) -> Reals | None:
        """The readouts' forces in newtons, (channels, times), given their white noise's `draws`."""
        if self._back_action is None:
            return None
        both = np.vstack([draws, rng.standard_normal(draws.shape)])
        scale = np.sqrt(self._rate_hz / 2) * self.overall_gain(time_s)
        return np.asarray(self._back_action @ both * scale)

    def miswire(self, outputs: Reals, white: Reals, time_s: Reals) -> None:
        """Leaves only `white` in dead transducers' rows of `outputs`, and exchanges cables."""
        for bad in self._bad:
            if bad.uncoupled and bad.touches(time_s):
                for row in self._rows(bad):
                    np.copyto(outputs[row], white[row], where=bad.holds(time_s))
        for exchange in self._exchanges:
            if exchange.touches(time_s):
                pair = self._rows(exchange)
                outputs[pair] = np.where(exchange.holds(time_s), outputs[pair[::-1]], outputs[pair])

    def judge(self, signal: Signal, time_s: float) -> tuple[float, float | None]:
        """`Optimum.judge` in the noise of that moment, without lines or failed channels.

        An event that no working channel hears is as loud as it would have been.
        """
        # A few frequencies for each feature of the signal's spectrum, in steps that many share.
        length_s = signal.waveforms.before_s + signal.waveforms.after_s + 1e-3
        step_hz = 2.0 ** min(1, np.floor(-np.log2(length_s)))
        moment = self._moment(time_s)
        heard = bool(moment.working)
        if signal.port == "readout":
            touched = np.flatnonzero(signal.patterns.any(axis=0))
            heard = any(moment.sources[row] in touched for row in moment.working)
        if not heard:
            moment = moment._replace(working=tuple(range(len(self._white))))
        snr, bound = self._optimum(moment, step_hz).judge(signal)
        overall = float(self.overall_gain(np.array([time_s]))[0])
        return snr / overall, bound and bound * overall

    def sensitive_width_hz(self, time_s: float) -> float:
        """`Optimum.sensitive_width_hz` at that moment, had no channel failed."""
        moment = self._moment(time_s)._replace(working=tuple(range(len(self._white))))
        return self._optimum(moment, 2.0).sensitive_width_hz()

    def _shifts(self, time_s: float) -> _Shifts:
        at_s = np.array([time_s])
        shifts = [(float(d.shifts_hz(at_s)[0]), d.channel) for d in self._detunings]
        return tuple(shift for shift in shifts if shift[0])

    def _moment(self, time_s: float) -> _Moment:
        at_s = np.array([time_s])
        sources = np.arange(len(self._white))
        for exchange in self._exchanges:
            if exchange.holds(time_s):
                pair = self._rows(exchange)
                sources[pair] = sources[pair[::-1]]
        working = np.ones(len(sources), bool)
        for bad in self._bad:
            if bad.holds(time_s) and bad.fault != "offset":
                rows = self._rows(bad)
                working[np.isin(sources, rows) if bad.uncoupled else rows] = False
        overall = float(self.overall_gain(at_s)[0])
        # Gains are rounded, so that a drift needs a new noise model only now and then. The SNR is
        # then off by under 0.5%.
        return _Moment(
            self._shifts(time_s),
            tuple(float(f"{gain:.3g}") for gain in self.readout_gains(at_s)[:, 0]),
            tuple(
                float(f"{1 / overall:.3g}") if resonator.resonance.holds(time_s) else 0.0
                for resonator in self.resonators
            ),
            tuple(sources.tolist()),
            tuple(np.flatnonzero(working).tolist()),
        )

    def _new_motion(self, shifts: _Shifts) -> Motion | None:
        config = self._config
        for shift_hz, channel in shifts:
            config = detuned(config, shift_hz, channel)
        if config.sphere is None:
            return None
        mechanics = Mechanics(config.sphere, config.transducers)
        return Motion(mechanics, self._rate_hz, self._temperature_k, self._back_action)

    def _new_optimum(self, moment: _Moment, step_hz: float) -> Optimum:
        motion = self._motion(moment.shifts)
        peaks_hz = [resonator.resonance.frequency_hz for resonator in self.resonators]
        if motion:
            peaks_hz.extend(motion.mechanics.resonances_hz)
        frequency_hz, weights_hz = frequency_grid(self._config.search.band_hz, step_hz, peaks_hz)
        wiring = np.eye(len(self._white))[list(moment.sources)]
        recorded = self._config.readout.matrix(frequency_hz, len(wiring)) @ wiring
        density = self._density(frequency_hz, moment, motion)
        return Optimum(frequency_hz, weights_hz, motion, density, recorded[:, list(moment.working)])

    def _density(self, frequency_hz: Reals, moment: _Moment, motion: Motion | None) -> Complexes:
        """Of all the noise: one-sided, counts² per hertz, shape (frequencies, outputs, outputs)."""
        white = np.array(moment.readout_gains)[:, None] * self._white
        density = np.tile(white @ white.T + 0j, (len(frequency_hz), 1, 1))
        if motion and self._back_action is not None:
            # The first half of the back-action's random numbers are the white noise's own.
            factor = motion.back_action_response(frequency_hz) @ self._back_action
            factor[:, :, : len(white)] += white
            density = factor @ factor.conj().swapaxes(1, 2)
        if motion:
            density += motion.thermal_density(frequency_hz)
        for resonator, gain in zip(self.resonators, moment.resonator_gains, strict=True):
            density += gain**2 * resonator.density(frequency_hz)
        return density
