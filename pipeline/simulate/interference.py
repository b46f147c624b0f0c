"""What reaches the channels from outside the model: lines, the mains and spurious resonances."""

import math

import numpy as np

from pipeline.physics.arrays import Complexes, Reals
from pipeline.simulate.chance import RandomWander, Seed
from pipeline.simulate.circumstances import Circumstances
from pipeline.simulate.conditions import Line, Mains, SpuriousResonance

_PATTERN, _COURSE, _START = range(3)  # a condition's random streams


class Pickup:
    """Lines and mains harmonics. `sigmas` is the rms of each channel's white noise, in counts."""

    def __init__(
        self, circumstances: Circumstances, sigmas: Reals, band_hz: tuple[float, float]
    ) -> None:
        self._sigmas = sigmas
        self._lines = [(line, circumstances.rows(line)) for line in circumstances.of(Line)]
        self._hums = [
            _Hum(mains, seed, circumstances.rows(mains), sigmas, band_hz)
            for mains, seed in circumstances.seeded(Mains)
        ]

    def add(self, outputs: Reals, time_s: Reals) -> None:
        """To `outputs`, shape (channels, samples)."""
        for line, rows in self._lines:
            if line.touches(time_s):
                phase = 2 * np.pi * (line.frequency_hz * time_s % 1)
                for row in rows:  # it reaches each channel with its own phase
                    size = line.amplitude * self._sigmas[row]
                    outputs[row] += size * np.sin(phase + row) * line.holds(time_s)
        for hum in self._hums:
            hum.add(outputs, time_s)


class _Hum:
    def __init__(
        self, mains: Mains, seed: Seed, rows: list[int], sigmas: Reals, band_hz: tuple[float, float]
    ) -> None:
        self._mains = mains
        self._rows = rows
        self._wander = RandomWander(seed.at(_COURSE), mains.memory_s)
        low, high = np.array(band_hz) / mains.frequency_hz
        orders = np.arange(max(1, math.ceil(low)), math.floor(high) + 1)
        self._orders = orders[orders % 2 == 1] if mains.harmonics == "odd" else orders
        sizes, turns = seed.at(_PATTERN).rng().random((2, len(rows), len(self._orders)))
        self._phasors = mains.amplitude * sigmas[rows, None] * sizes * np.exp(2j * np.pi * turns)

    def add(self, outputs: Reals, time_s: Reals) -> None:
        mains = self._mains
        if mains.touches(time_s):
            cycles = mains.frequency_hz * time_s + mains.wander_hz * self._wander.integral(time_s)
            harmonics = np.exp(2j * np.pi * np.outer(self._orders, cycles % 1))
            outputs[self._rows] += (self._phasors @ harmonics).real * mains.holds(time_s)


class Resonator:
    """A spurious resonance: a complex amplitude z[n] = pole z[n - 1] + noise, heard as Re z."""

    def __init__(
        self,
        resonance: SpuriousResonance,
        seed: Seed,
        rows: list[int],
        white_levels: Reals,
        rate_hz: float,
    ) -> None:
        """`white_levels` is each channel's white noise, in counts per root hertz."""
        self.resonance = resonance
        self._seed = seed
        self._rate_hz = rate_hz
        half_width_hz = resonance.frequency_hz / (2 * resonance.q)
        self._pole = np.exp(2 * np.pi * (1j * resonance.frequency_hz - half_width_hz) / rate_hz)
        shares = np.zeros(len(white_levels))
        shares[rows] = seed.at(_PATTERN).rng().standard_normal(len(rows))
        # A Lorentzian's area is π times its height and its half width.
        rms = resonance.height * white_levels * math.sqrt(np.pi * half_width_hz)
        self._pattern = rms * shares / np.abs(shares).max()

    def equilibrium(self) -> complex:
        return complex(*self._seed.at(_START).rng().standard_normal(2))

    def add(self, outputs: Reals, time_s: Reals, block: int, before: complex) -> complex:
        """To `outputs`, shape (channels, samples). Takes z before them and gives z at their end."""
        if not self.resonance.touches(time_s):
            return before
        noise = self._seed.at(_COURSE, block).rng().standard_normal(2 * len(time_s)).view(complex)
        amplitude: Complexes = noise * math.sqrt(1 - abs(self._pole) ** 2)
        amplitude[0] += self._pole * before
        reach = 1
        while reach < len(amplitude):  # the recursion, by doubling
            amplitude[reach:] += amplitude[:-reach] * self._pole**reach
            reach *= 2
        outputs += np.outer(self._pattern, amplitude.real * self.resonance.holds(time_s))
        return complex(amplitude[-1])

    def density(self, frequency_hz: Reals) -> Reals:
        """One-sided, in counts² per hertz, shape (frequencies, channels, channels)."""
        turn = np.exp(2j * np.pi * frequency_hz / self._rate_hz)
        both_signs = abs(1 - self._pole / turn) ** -2 + abs(1 - self._pole * turn) ** -2
        profile = (1 - abs(self._pole) ** 2) * both_signs / self._rate_hz
        return np.asarray(profile[:, None, None] * np.outer(self._pattern, self._pattern))
