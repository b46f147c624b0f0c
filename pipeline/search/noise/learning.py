"""Where models come from: the history of clean noise, and the search for a model that fits when
there is none.
"""

from dataclasses import dataclass

import numpy as np

from pipeline.physics.arrays import Array
from pipeline.search.condition.baseband import Baseband
from pipeline.search.condition.buffers import runs
from pipeline.search.filters.bank import Bank
from pipeline.search.filters.model import Model
from pipeline.search.filters.response import WhitenedResponse
from pipeline.search.filters.scanner import SATURATED, Scanner
from pipeline.search.filters.whitening import Chunk, Whitening, fit_whitening
from pipeline.search.noise.monitor import departures

TRANSIENT = 55.0
"""Noise passes this statistic about once an hour, so leaving out whatever does pass it biases no
fit.
"""

NO_MODEL = (ArithmeticError, np.linalg.LinAlgError)
"""What is raised when the data allow no model."""

HISTORY_STEPS = 7680  # two minutes
FIRST_FIT_STEPS = 192  # three seconds
_HISTORY_SAMPLES = 1 << 18
_SHORTEST_HISTORY_STEPS = 384
_TRIAL_STEPS = 64
_SAME_NOISE = 0.1
_FEWEST_TRIAL_STEPS = 12


@dataclass(frozen=True)
class Trial:
    """How a model fares on some data."""

    scale: float
    sigmas: float
    """The greatest departure of any channel or template."""
    excess: float
    """The greatest power ratio among the templates that depart significantly; otherwise 1."""


class NoiseHistory:
    """Recent clean data, each chunk weighted by the inverse of its own level, and the models fitted
    to them.
    """

    def __init__(self, baseband: Baseband, bank: Bank, response: WhitenedResponse) -> None:
        self.baseband = baseband
        self._bank = bank
        self._response = response
        self._fitted: list[Chunk] = []
        self._new: list[Chunk] = []
        self.unwatched: list[Chunk] = []
        """Gathered with no model to check them, so they may straddle a change.

        They go once they can be spared.
        """
        self._most_steps = min(HISTORY_STEPS, _HISTORY_SAMPLES // baseband.step)
        self._span = 32

    @property
    def chunks(self) -> list[Chunk]:
        return _latest_chunks(self._fitted + self._new, self._most_steps * self.baseband.step)

    @chunks.setter
    def chunks(self, chunks: list[Chunk]) -> None:
        self._fitted = chunks
        self._new = []

    @property
    def steps(self) -> int:
        return sum(len(chunk.samples) for chunk in self.chunks) // self.baseband.step

    def add(self, chunks: list[Chunk]) -> None:
        self._new += chunks
        self._new = _latest_chunks(self._new, self._most_steps * self.baseband.step)

    def thin(self) -> None:
        """Once the history is full and the noise steady, a third of the new data keeps it as well
        up to date.
        """
        if (
            sum(len(chunk.samples) for chunk in self._fitted)
            >= self._most_steps * self.baseband.step
        ):
            self._new = self._new[::-3][::-1]

    def forget_half(self) -> None:
        self.chunks = _latest_chunks(
            self.chunks, max(self.steps // 2, _SHORTEST_HISTORY_STEPS) * self.baseband.step
        )

    def rescale(self, level: float) -> None:
        """Make the next model whiten noise of this level to unit variance."""
        for chunk in self.chunks:
            chunk.weight *= level

    def whitening(self, chunks: list[Chunk], grow: bool = True) -> Whitening:
        whitening, self._span = fit_whitening(chunks, self._span, grow)
        return whitening

    def model(self, whitening: Whitening, unwhitened: float = 1.0) -> Model:
        return Model(self.baseband, self._bank, self._response, whitening, unwhitened)

    def refit(self, unwhitened: float) -> Model:
        chunks = self.chunks
        watched = [chunk for chunk in chunks if chunk not in self.unwatched]
        if 4 * sum(len(chunk.samples) for chunk in watched) >= 3 * sum(
            len(chunk.samples) for chunk in chunks
        ):
            chunks = watched
            self.unwatched = []
        self.chunks = chunks
        model = self.model(self.whitening(self.chunks))
        if unwhitened > 1 and (
            trial := try_model(model, [chunk.samples for chunk in self.chunks[-4:]])
        ):
            return model if trial.excess == 1 else self.model(model.whitening, trial.excess)
        return model


def try_model(model: Model, pieces: list[Array]) -> Trial | None:
    """None if too little of the data is free of transients to tell."""
    step = model.baseband.step
    rows = []
    before = -(-model.whitening.order // step)
    for piece in pieces:
        scanner = Scanner(model, before)
        if len(piece) // step > scanner.filled_step:
            scan = scanner(piece[before * step - model.whitening.order : len(piece) // step * step])
            filling = scanner.filled_step - before
            loud = np.convolve(
                scan.peak > TRANSIENT * np.median(scan.energy), np.ones(2 * filling + 1)
            )
            rows.append(scan.power[filling:][loud[2 * filling : filling + len(scan.peak)] == 0])
    if sum(map(len, rows)) < _FEWEST_TRIAL_STEPS:
        return None
    power = np.concatenate(rows)
    levels = np.maximum(power[:, : model.channels].mean(axis=1, dtype=float), 1e-30)
    if levels.mean() > SATURATED:
        return Trial(SATURATED, np.inf, 1.0)
    ratios = power.mean(axis=0, dtype=float) / levels.mean()
    ratios[model.channels :] /= model.psd_variation
    sigmas = departures(model, ratios, len(power))
    excess = ratios[model.channels :][sigmas[model.channels :] > 5].max(initial=1)
    return Trial(float(levels[-_TRIAL_STEPS // 2 :].mean()), float(sigmas.max()), float(excess))


class Relearning:
    """Gathers data while there is no model to trust, and tries the cheapest remedy first.

    A saved or former model may fit after all. Failing that, a second of new data added to the
    history is enough for modes that a hit has left ringing. Otherwise the noise has changed, and is
    learnt afresh.
    """

    def __init__(
        self, history: NoiseHistory, former: Model | None, first_fit_steps: int = FIRST_FIT_STEPS
    ) -> None:
        self._history = history
        self.former = former
        self._step = history.baseband.step
        self._first_fit_steps = self._fit_at = first_fit_steps
        self._pieces: list[list[Array]] = [[]]
        self._steps = 0
        self._retry_at = _TRIAL_STEPS if history.chunks else _TRIAL_STEPS // 2

    def add(self, x: Array) -> None:
        self._pieces[-1].append(np.array(x))
        self._steps += len(x) // self._step

    def interrupt(self) -> None:
        """The last step before a fault may hold its beginning."""
        parts = self._pieces.pop()
        steps = sum(map(len, parts)) // self._step
        kept = steps - 1 if steps > _FEWEST_TRIAL_STEPS else 0
        self._pieces += [[np.concatenate(parts)[: kept * self._step]], []] if kept else [[]]
        self._steps -= steps - kept

    def attempt(self) -> tuple[Model, float] | None:
        """A model and the present level of the noise under it.

        Raises NO_MODEL if the data allow none.
        """
        retry = self._retry_at <= self._steps <= 2 * _TRIAL_STEPS + _FEWEST_TRIAL_STEPS
        if not retry and self._steps < self._fit_at:
            return None
        pieces = [np.concatenate(parts) for parts in self._pieces if parts]
        try:
            return self._retry(pieces) if self._steps < self._fit_at else self._learn_afresh(pieces)
        except NO_MODEL:
            self._pieces = [[]]
            self._steps = 0
            self.former = None
            self._history.chunks = []
            raise

    def _retry(self, pieces: list[Array]) -> tuple[Model, float] | None:
        history = self._history
        if self.former is not None:
            trial = try_model(self.former, _latest(pieces, _TRIAL_STEPS * self._step))
            if trial and trial.sigmas < (4.5 if history.chunks else 5.5):
                return self.former, trial.scale
            if trial and not history.chunks:
                self.former = None
        if history.chunks:
            self._retry_at = self._steps + _TRIAL_STEPS
            whitening, chunks = self._screened(history.chunks, pieces, history.chunks[-1].weight)
            # A model that serves two different noises serves neither well, and would hide what has
            # changed.
            if self.former and whitening.log_error > self.former.whitening.log_error + _SAME_NOISE:
                return None
            model = history.model(whitening)
            trial = try_model(model, pieces)
            if trial and trial.sigmas < 4.5:
                history.add(chunks)
                return model, trial.scale
        return None

    def _learn_afresh(self, pieces: list[Array]) -> tuple[Model, float] | None:
        self.former = None
        whitening, chunks = self._screened([], pieces, 1.0)
        model = self._history.model(whitening)
        trial = try_model(model, [chunk.samples for chunk in chunks])
        if trial is None or trial.excess > 1:
            # Too few samples for the order that this noise needs, perhaps. In the end, make do and
            # lower the SNRs.
            if self._fit_at < 8 * self._first_fit_steps:
                self._fit_at *= 2
                return None
            model = self._history.model(whitening, trial.excess if trial else 1.0)
        self._history.chunks = self._history.unwatched = chunks
        return model, trial.scale if trial else 1.0

    def _screened(
        self, base: list[Chunk], pieces: list[Array], weight: float
    ) -> tuple[Whitening, list[Chunk]]:
        """Fits, leaves out the steps that stand out under that fit, and fits again."""
        step = self._step
        clean = [np.ones(len(piece) // step, bool) for piece in pieces]
        chunks = [Chunk(piece, weight) for piece in pieces]
        whitening = self._history.whitening(base + chunks, grow=not base)
        for _ in range(4):
            energies = [_step_energies(whitening, piece, step) for piece in pieces]
            typical = np.median(np.concatenate(energies))
            limit = typical * (1 + 7 / np.sqrt(step * pieces[0].shape[1]))
            loud = [np.convolve(energy > limit, np.ones(5))[1:-3] > 0 for energy in energies]
            if not any((now & was).any() for now, was in zip(loud, clean, strict=True)):
                break
            clean = [was & ~now for now, was in zip(loud, clean, strict=True)]
            spans = [
                p[a * step : b * step]
                for p, flags in zip(pieces, clean, strict=True)
                for a, b in runs(flags)
            ]
            spans = [span for span in spans if len(span) >= _FEWEST_TRIAL_STEPS * step]
            if 3 * sum(map(len, spans)) < sum(map(len, pieces)):
                break
            chunks = [Chunk(span, weight) for span in spans]
            whitening = self._history.whitening(base + chunks, grow=not base)
        return whitening, chunks


def _latest_chunks(chunks: list[Chunk], samples: int) -> list[Chunk]:
    """The fewest whole ones that hold so many samples."""
    for count, chunk in enumerate(reversed(chunks), 1):
        if (samples := samples - len(chunk.samples)) <= 0:
            return chunks[-count:]
    return chunks


def _latest(pieces: list[Array], samples: int) -> list[Array]:
    kept = []
    for piece in reversed(pieces):
        if samples > 0:
            kept.append(piece[-samples:])
        samples -= len(piece)
    return kept[::-1]


def _step_energies(whitening: Whitening, x: Array, step: int) -> Array:
    """The mean square of each whitened step, with zeros for the samples that have too few before
    them.
    """
    w = whitening.apply(x)
    w[: whitening.order] = 0
    return np.asarray((np.abs(w) ** 2).reshape(len(x) // step, -1).mean(axis=1))
