"""Which steps of a segment hold noise alone. Only those go to the monitor and to the history."""

from typing import NamedTuple

import numpy as np

from pipeline.physics.arrays import Mask
from pipeline.search.condition.buffers import RingBuffer, runs
from pipeline.search.filters.model import Model
from pipeline.search.filters.whitening import Chunk

CHUNK_STEPS = 256
"""About four seconds: how often clean data go to the history, and the longest batch."""

# Transients that leave no clean step for so long are taken to be a storm, not a change of noise.
_LONGEST_DOUBT_STEPS = 48
_FEWEST_CLEAN_STEPS = 3
# Chunks keep all of their window's samples in memory, so most of it must be worth keeping.
_LEAST_SHARE_WITH_PAST = 1 / 5


class Transient(NamedTuple):
    """The steps that it spoils."""

    start: int
    stop_in_samples: int
    stop_in_templates: int
    """Later, by the filters' delay."""


class CleanSteps:
    def __init__(self, first_step: int, filled_step: int) -> None:
        """The filters start at the first of these steps, and are full from the second."""
        self.judged = filled_step
        """The monitor has been shown the steps before this one."""
        self.stored = filled_step
        """And the history."""
        self.last_clean_step = first_step
        """A transient since then may yet prove to be a change in the noise."""
        self._transients: list[Transient] = []

    def add(self, transient: Transient) -> None:
        self._transients.append(transient)

    def judge(self, stop: int) -> tuple[int, Mask | slice]:
        """No transient can reach the steps before `stop` any more.

        Returns the first of them that is new, and which of the new ones are clean.
        """
        start = self.judged
        self.judged = max(start, stop)
        spoilt = [(t.start, t.stop_in_templates) for t in self._transients]
        if self.judged == start or all(high <= start for _, high in spoilt):
            if self.judged > start:
                self.last_clean_step = self.judged
            return start, slice(None)
        clean = _clean(start, self.judged, spoilt)
        self.last_clean_step = max(self.last_clean_step, self.judged - _LONGEST_DOUBT_STEPS)
        if clean.sum() >= _FEWEST_CLEAN_STEPS:
            latest = start + int(np.flatnonzero(clean)[-1])
            self.last_clean_step = max(self.last_clean_step, latest)
        return start, clean

    def chunks(
        self, model: Model, samples: RingBuffer, power: RingBuffer, until: int, past_from: int
    ) -> list[Chunk]:
        """The clean data before step `until` that have not gone to the history yet.

        They carry the samples before them too, as far back as position `past_from`.
        """
        start = self.stored
        if until <= start:
            return []
        size = model.baseband.step
        shortest = 3 * model.whitening.unknowns // model.channels + 4 * size
        spoilt = [(t.start, t.stop_in_samples) for t in self._transients]
        spans = [
            (start + low, start + high)
            for low, high in runs(_clean(start, until, spoilt))
            if (high - low) * size >= shortest
        ]
        self.stored = until
        self._transients = [t for t in self._transients if t.stop_in_templates > until]

        share = sum(high - low for low, high in spans) / (until - start)
        window = None
        if past_from < start * size and share >= _LEAST_SHARE_WITH_PAST:
            window = samples[past_from : until * size].copy()
        chunks = []
        for low, high in spans:
            level = float(power[low:high][:, : model.channels].mean(dtype=float))
            weight = (1 + model.whitening.overfit) / max(level, 1e-30)
            if window is None:
                chunks.append(Chunk(samples[low * size : high * size].copy(), weight))
            else:
                first = low * size - past_from
                chunks.append(
                    Chunk(window[first : high * size - past_from], weight, window[:first])
                )
        return chunks


def _clean(start: int, stop: int, spoilt: list[tuple[int, int]]) -> Mask:
    clean = np.ones(stop - start, bool)
    for low, high in spoilt:
        if high > start:
            clean[max(low - start, 0) : high - start] = False
    return clean
