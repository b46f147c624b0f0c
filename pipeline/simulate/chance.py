"""Everything random in a simulation, drawn so that it depends on the seed and the time alone."""

import math
from dataclasses import dataclass
from enum import IntEnum
from functools import lru_cache

import numpy as np

from pipeline.physics.arrays import Reals

_STEPS_PER_MEMORY = 16
_CHUNK_STEPS = 32 * _STEPS_PER_MEMORY  # what came 32 memory times before is forgotten to 1e-14
_EVENTS_PER_CELL = 16


class Use(IntEnum):
    """Independent random streams. The values are part of what a seed means."""

    EQUILIBRIUM = 0
    NOISE = 1
    WITNESSES = 2
    INJECTIONS = 3
    POPULATIONS = 4
    CONDITIONS = 5
    BACK_ACTION = 6
    STAMPS = 7


@dataclass(frozen=True)
class Seed:
    """A seed and a place in the tree of independent streams that grows from it."""

    value: int
    branch: tuple[int, ...] = ()

    def at(self, *keys: int) -> "Seed":
        """An independent stream for these keys, which may be negative."""
        return Seed(self.value, self.branch + tuple(int(key) % 2**64 for key in keys))

    def rng(self) -> np.random.Generator:
        sequence = np.random.SeedSequence(self.value, spawn_key=self.branch)
        return np.random.Generator(np.random.SFC64(sequence))


class RandomWander:
    """An Ornstein-Uhlenbeck process that can be read at any time, in flat memory.

    It is Gaussian with unit variance, and its correlation falls as exp(-lag / `memory_s`).
    """

    def __init__(self, seed: Seed, memory_s: float) -> None:
        self._seed = seed
        self._step_s = memory_s / _STEPS_PER_MEMORY
        self._chunk = lru_cache(maxsize=4)(self._new_chunk)
        self._integrated_chunks = 0
        self._integral_so_far = 0.0

    def __call__(self, time_s: Reals) -> Reals:
        """Its values at rising times."""
        _, grid_s, values = self._about(time_s)
        return np.interp(time_s, grid_s, values)

    def integral(self, time_s: Reals) -> Reals:
        """From time zero to each of these rising times, in seconds."""
        first, grid_s, values = self._about(time_s)
        while self._integrated_chunks < first:
            self._integral_so_far += self._chunk(self._integrated_chunks).sum()
            self._integrated_chunks += 1
        while self._integrated_chunks > first:
            self._integrated_chunks -= 1
            self._integral_so_far -= self._chunk(self._integrated_chunks).sum()
        before = self._integral_so_far + np.cumsum(values) - values
        return np.asarray(self._step_s * np.interp(time_s, grid_s, before))

    def _about(self, time_s: Reals) -> tuple[int, Reals, Reals]:
        """The first of the chunks that span the times, and their grid and values."""
        chunk_s = _CHUNK_STEPS * self._step_s
        first = math.floor(time_s[0] / chunk_s)
        last = math.floor((time_s[-1] + self._step_s) / chunk_s)
        values = np.concatenate([self._chunk(index) for index in range(first, last + 1)])
        return first, (first * _CHUNK_STEPS + np.arange(len(values))) * self._step_s, values

    def _new_chunk(self, index: int) -> Reals:
        kicks = [self._seed.at(k).rng().standard_normal(_CHUNK_STEPS) for k in (index - 1, index)]
        kernel = np.exp(-np.arange(_CHUNK_STEPS + 1) / _STEPS_PER_MEMORY)
        return np.convolve(np.concatenate(kicks), kernel / np.linalg.norm(kernel), "valid")


def poisson_times(seed: Seed, every_s: float, start_s: float, end_s: float) -> Reals:
    """The times in [start_s, end_s) of one endless Poisson process with this mean interval."""
    cell_s = _EVENTS_PER_CELL * every_s
    cells = range(math.floor(start_s / cell_s), math.floor(end_s / cell_s) + 1)
    times_s = np.concatenate([cell + _places_in_cell(seed.at(cell)) for cell in cells]) * cell_s
    return np.asarray(times_s[(times_s >= start_s) & (times_s < end_s)])


@lru_cache(maxsize=64)
def _places_in_cell(seed: Seed) -> Reals:
    rng = seed.rng()
    return np.sort(rng.random(rng.poisson(_EVENTS_PER_CELL)))
