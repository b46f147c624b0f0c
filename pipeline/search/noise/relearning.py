"""The search for a model that fits, while there is none to trust."""

from typing import NamedTuple

import numpy as np

from pipeline.physics.arrays import Complexes, Mask, Reals
from pipeline.search.condition.buffers import runs
from pipeline.search.filters.whitening import Chunk, Whitening, fit_whitening
from pipeline.search.noise.fitting import NO_MODEL, NoiseFit, fit_noise
from pipeline.search.noise.following import Antenna
from pipeline.search.noise.history import NoiseHistory
from pipeline.search.noise.resonances import Periodogram, Spectra
from pipeline.search.noise.trial import FEWEST_STEPS, try_model

FIRST_FIT_STEPS = 192  # three seconds, which give about 95% of the SNR on a wide antenna
_TRIAL_STEPS = 64
# The greatest departure with which a model is accepted. Chance passes 4.5 once in 3,000 trials. A
# saved model is allowed more, since the noise may have drifted a little and is soon fitted again.
_ACCEPTED_SIGMAS = 4.5
_SAVED_SIGMAS = 5.5
# A rise of the log determinant by this much is 2% more noise in every channel.
_SAME_NOISE = 0.1
_MOST_DOUBLINGS = 3
_LOUD_STEP_SIGMAS = 7
_SCREENINGS = 4


class Found(NamedTuple):
    fit: NoiseFit
    scale: float
    """The present level of the noise under it."""


class Relearning:
    """Gathers data, and tries the cheapest remedy first.

    A saved or former model may fit after all. Failing that, a second of new data added to the
    history is enough for modes that a hit has left ringing. Otherwise the noise has changed, and is
    learnt afresh.
    """

    def __init__(
        self,
        history: NoiseHistory,
        antenna: Antenna,
        active: list[int],
        former: NoiseFit | None,
        first_fit_steps: int = FIRST_FIT_STEPS,
    ) -> None:
        self.antenna = antenna
        self.former = former
        self.spectra: Spectra | None = None
        """Of the data that were last refused."""
        self._history = history
        self._active = active
        self._step = antenna.setup.baseband.step
        self._first_fit_steps = first_fit_steps
        self._pieces: list[list[Complexes]] = [[]]
        self._steps = 0
        # A long filter gives nothing to judge it by until it is full.
        filling = 0
        if former and former.model.whitening.resonators:
            model = former.model
            filling = (model.whitening.order + model.match.context) // self._step
        self._trial_steps = _TRIAL_STEPS + filling
        self._retry_at = filling + (_TRIAL_STEPS if history.chunks else _TRIAL_STEPS // 2)
        self._last_retry = filling + 2 * _TRIAL_STEPS + FEWEST_STEPS
        self._fit_at = first_fit_steps + filling

    def add(self, samples: Complexes) -> None:
        self._pieces[-1].append(np.array(samples))
        self._steps += len(samples) // self._step

    def interrupt(self) -> None:
        """The last step before a fault may hold its beginning, and a short piece is of no use."""
        parts = self._pieces.pop()
        steps = sum(map(len, parts)) // self._step
        kept = steps - 1 if steps > FEWEST_STEPS else 0
        if kept:
            self._pieces.append([np.concatenate(parts)[: kept * self._step]])
        self._pieces.append([])
        self._steps -= steps - kept

    def attempt(self, gps_ns: int) -> Found | None:
        """With the data up to this time. Raises NO_MODEL if they allow none, and starts again."""
        afresh = self._steps >= self._fit_at
        if not afresh and not self._retry_at <= self._steps <= self._last_retry:
            return None
        pieces = [np.concatenate(parts) for parts in self._pieces if parts]
        try:
            return self._learn_afresh(pieces, gps_ns) if afresh else self._retry(pieces, gps_ns)
        except NO_MODEL:
            periodogram = Periodogram(list(map(Chunk, pieces)), self.antenna.setup.baseband)
            self.spectra = periodogram.spectra(self.antenna.response)
            self._start_again()
            raise

    def _start_again(self) -> None:
        self._pieces = [[]]
        self._steps = 0
        self._fit_at = self._first_fit_steps
        self.former = None
        self._history.start_afresh([])

    def _retry(self, pieces: list[Complexes], gps_ns: int) -> Found | None:
        old = self._history.chunks
        if self.former:
            trial = try_model(self.former.model, _latest(pieces, self._trial_steps * self._step))
            if trial and trial.sigmas < (_ACCEPTED_SIGMAS if old else _SAVED_SIGMAS):
                return Found(self.former, trial.scale)
            if trial and not old:
                self.former = None
        if not old:
            return None
        self._retry_at = self._steps + _TRIAL_STEPS
        span = self.former.span if self.former else 32
        plain, new = self._screened(old, pieces, old[-1].weight, span)
        # A model that serves two different noises serves neither well, and would hide the change.
        if self.former and plain.log_error > self.former.model.whitening.log_error + _SAME_NOISE:
            return None
        fit = fit_noise(old + new, self.antenna, self._active, gps_ns, self.former, plain)
        trial = try_model(fit.model, pieces)
        if trial is None or trial.sigmas >= _ACCEPTED_SIGMAS:
            return None
        self._history.add(new)
        return Found(fit, trial.scale)

    def _learn_afresh(self, pieces: list[Complexes], gps_ns: int) -> Found | None:
        self.former = None
        plain, chunks = self._screened([], pieces, 1.0, 32)
        fit = fit_noise(chunks, self.antenna, self._active, gps_ns, None, plain)
        trial = try_model(fit.model, [chunk.samples for chunk in chunks])
        if trial is None or trial.excess > 1:
            # Too few samples for the order that this noise needs, perhaps.
            if self._fit_at < self._first_fit_steps << _MOST_DOUBLINGS:
                self._fit_at *= 2
                return None
            if trial is None:  # a model that cannot be checked is never used
                self._start_again()
                return None
            fit = fit.with_unwhitened(self._active, trial.excess)
        self._history.start_afresh(chunks)
        return Found(fit, trial.scale)

    def _screened(
        self, base: list[Chunk], pieces: list[Complexes], weight: float, span: int
    ) -> tuple[Whitening, list[Chunk]]:
        """Fits, leaves out the steps that stand out under that fit, and fits again."""
        step = self._step
        clean = [np.ones(len(piece) // step, bool) for piece in pieces]
        chunks = [Chunk(piece, weight) for piece in pieces]
        whitening, span = fit_whitening(base + chunks, span, grow=not base)
        for _ in range(_SCREENINGS):
            loud = _loud_steps(whitening, pieces, step)
            if not any((now & was).any() for now, was in zip(loud, clean, strict=True)):
                break
            clean = [was & ~now for now, was in zip(loud, clean, strict=True)]
            parts = [
                piece[start * step : stop * step]
                for piece, flags in zip(pieces, clean, strict=True)
                for start, stop in runs(flags)
                if stop - start >= FEWEST_STEPS
            ]
            if 3 * sum(map(len, parts)) < sum(map(len, pieces)):
                break
            chunks = [Chunk(part, weight) for part in parts]
            whitening, span = fit_whitening(base + chunks, span, grow=not base)
        return whitening, chunks


def _latest(pieces: list[Complexes], samples: int) -> list[Complexes]:
    kept = []
    for piece in reversed(pieces):
        if samples > 0:
            kept.append(piece[-samples:])
        samples -= len(piece)
    return kept[::-1]


def _loud_steps(whitening: Whitening, pieces: list[Complexes], step: int) -> list[Mask]:
    """For each piece, the steps that stand out, with the one before each and the three after."""
    energies = [_step_energies(whitening, piece, step) for piece in pieces]
    scatter = 1 / np.sqrt(step * pieces[0].shape[1])
    limit = np.median(np.concatenate(energies)) * (1 + _LOUD_STEP_SIGMAS * scatter)
    return [np.convolve(energy > limit, np.ones(5))[1:-3] > 0 for energy in energies]


def _step_energies(whitening: Whitening, samples: Complexes, step: int) -> Reals:
    """The mean square of each whitened step. Samples with too few before them count as zero."""
    whitened = whitening.apply(samples)
    whitened[: whitening.order] = 0
    return np.asarray((np.abs(whitened) ** 2).reshape(len(samples) // step, -1).mean(axis=1))
