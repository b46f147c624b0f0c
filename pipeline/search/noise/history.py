"""The recent clean noise, to which models are fitted."""

from pipeline.search.condition.baseband import Baseband
from pipeline.search.filters.whitening import Chunk

HISTORY_STEPS = 7680  # two minutes: the fit's errors then cost under 0.5% of the SNR
_HISTORY_SAMPLES = 1 << 18  # bounds the memory in a very wide band
_SHORTEST_STEPS = 384


class NoiseHistory:
    """Chunks in order of time, each weighted by the inverse of its own level."""

    def __init__(self, baseband: Baseband, chunks: list[Chunk]) -> None:
        self._step = baseband.step
        self._most_samples = min(HISTORY_STEPS * baseband.step, _HISTORY_SAMPLES)
        self._fitted: list[Chunk] = []
        self._new = chunks
        self._unwatched: list[Chunk] = []

    @property
    def chunks(self) -> list[Chunk]:
        return _latest(self._fitted + self._new, self._most_samples)

    @property
    def steps(self) -> int:
        return _length(self.chunks) // self._step

    @property
    def full(self) -> bool:
        return _length(self._fitted) >= self._most_samples

    def add(self, chunks: list[Chunk]) -> None:
        self._new = _latest(self._new + chunks, self._most_samples)

    def start_afresh(self, chunks: list[Chunk]) -> None:
        """No model has watched these, so they may straddle a change. They go once they can."""
        self._keep(chunks)
        self._unwatched = chunks

    def thin(self) -> None:
        """Once the history is full and the noise steady, a third of the new data is enough."""
        if self.full:
            self._new = self._new[::-3][::-1]

    def forget_half(self) -> None:
        self._keep(_latest(self.chunks, max(self.steps // 2, _SHORTEST_STEPS) * self._step))

    def for_refit(self, level: float) -> list[Chunk]:
        """The chunks, weighted so that their model whitens noise of this level to unit variance."""
        chunks = self.chunks
        for chunk in chunks:
            chunk.weight *= level
        watched = [chunk for chunk in chunks if chunk not in self._unwatched]
        if 4 * _length(watched) >= 3 * _length(chunks):
            chunks = watched
            self._unwatched = []
        self._keep(chunks)
        return chunks

    def _keep(self, chunks: list[Chunk]) -> None:
        self._fitted = chunks
        self._new = []


def _length(chunks: list[Chunk]) -> int:
    return sum(len(chunk.samples) for chunk in chunks)


def _latest(chunks: list[Chunk], samples: int) -> list[Chunk]:
    """The fewest whole ones that hold so many samples."""
    for count, chunk in enumerate(reversed(chunks), 1):
        samples -= len(chunk.samples)
        if samples <= 0:
            return chunks[-count:]
    return chunks
