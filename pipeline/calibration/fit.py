"""Least squares for the antenna and for each blow's own unknowns, by Levenberg and Marquardt.

A blow has a complex amplitude, which is solved for exactly, and a time, a roll-off and two errors
of placement. These couple only to the antenna, so they are eliminated blow by blow and the cost
grows linearly with the number of blows. A blow that the model fits worse than noise explains counts
for that much less. What the noise between the blows says of the antenna enters as a prior.
"""

from dataclasses import dataclass

import numpy as np

from pipeline.calibration.spectra import Spectra
from pipeline.physics.arrays import Complexes, Integers, Reals
from pipeline.physics.quadrupole import harmonics, wave_frame
from pipeline.search.tracking.fit import ModeFit
from pipeline.search.tracking.parameters import STEP, Parameters

ROLLOFF_SPREAD = 2.0
"""A blow lasts a while, so its spectrum falls as exp(-rolloff (f / f0)²) about the modes' mean f0.

The roll-off that the blows share, over this spread, follows the antenna in a vector.
"""

_TIME_SPREAD = 5.0  # samples
_ROLLOFF_SCATTER = 0.15  # from one blow to the next
_LARGEST_ENTRY = 20.0  # past this, masses vanish and frequencies change sign


@dataclass(frozen=True)
class State:
    vector: Reals
    """The antenna, as `Parameters` defines it, and then the roll-off."""
    own: Reals
    """For each blow, in standard deviations of their priors: time, roll-off and two tilts."""


@dataclass(frozen=True)
class Prior:
    """A Gaussian on a whole vector, roll-off included."""

    centre: Reals
    precision: Reals

    @classmethod
    def of_design(cls, widths: Reals) -> "Prior":
        """About the reference antenna, with these factors on the spreads of its parameters."""
        return cls(np.zeros(len(widths) + 1), np.diag(np.append(widths, 1) ** -2.0))

    @classmethod
    def of_noise(cls, widths: Reals, noise: ModeFit) -> "Prior":
        """That, times the noise's likelihood as it is near `noise.vector`."""
        precision = cls.of_design(widths).precision
        centre = np.append(noise.vector, 0)
        downhill = -precision @ centre
        downhill[noise.free] += noise.pull
        precision[np.ix_(noise.free, noise.free)] += noise.information
        return cls(centre + np.linalg.solve(precision, downhill), precision)


@dataclass(frozen=True)
class Evaluation:
    state: State
    response: Complexes
    """To a unit blow on each mode, shape (frequencies, channels, 5)."""
    envelopes: Complexes
    """Each blow's delay, roll-off and amplitude, shape (blows, frequencies)."""
    amplitudes: Complexes
    models: Complexes
    """Like `Spectra.values`."""
    chi2: Reals
    cost: float


def whitened_responses(parameters: Parameters, vectors: Reals, spectra: Spectra) -> Complexes:
    """Shape (batch, frequencies, channels, 5), for a blow of 1 N s at the centre and each Y_m."""
    fall = 1 - (spectra.frequency_hz / parameters.centre_hz) ** 2
    pulse = parameters.reference.sphere.alpha * np.exp(ROLLOFF_SPREAD * vectors[:, -1:] * fall)
    compliance = parameters.modes(vectors[:, :-1]).compliance(spectra.frequency_hz)
    return np.asarray(spectra.filter @ compliance * pulse[:, :, None, None])


@dataclass(frozen=True)
class Problem:
    parameters: Parameters
    spectra: Spectra
    axes: Reals
    """The blows' listed places."""
    placement: Reals
    """How good each is, in radians each way."""
    prior: Prior
    fixed: tuple[str, ...] = ("loss",)
    """The kinds of parameter that may not change."""

    @property
    def free(self) -> Integers:
        """The entries of a vector that may change. The last is the roll-off."""
        return np.flatnonzero(np.append(~self.parameters.of(*self.fixed), True))

    def times(self, state: State) -> Reals:
        """In samples of each excerpt."""
        return np.asarray(self.spectra.origins + state.own[:, 0] * _TIME_SPREAD)

    def state(self, vector: Reals, times: Reals) -> State:
        """With the blows at these times and at their listed places."""
        own = np.zeros((len(times), 4))
        own[:, 0] = (times - self.spectra.origins) / _TIME_SPREAD
        return State(vector, own)

    def rolloffs(self, state: State) -> Reals:
        return np.asarray(state.vector[-1] * ROLLOFF_SPREAD + state.own[:, 1] * _ROLLOFF_SCATTER)

    def slopes(self, vector: Reals, directions: Reals) -> Complexes:
        """Of the response, along each row of `directions`: (rows, frequencies, channels, 5)."""
        vectors = np.vstack([vector, vector + STEP * directions])
        responses = whitened_responses(self.parameters, vectors, self.spectra)
        return np.asarray((responses[1:] - responses[0]) / STEP)

    def evaluate(self, state: State) -> Evaluation:
        response = whitened_responses(self.parameters, state.vector[None], self.spectra)[0]
        values = self.spectra.values
        envelopes = self.spectra.delay(state.own[:, 0] * _TIME_SPREAD)
        envelopes *= np.exp(np.outer(state.own[:, 1] * _ROLLOFF_SCATTER, self._fall))
        shapes = np.tensordot(self._patterns(state.own[:, 2:]), response, (1, 2))
        shapes *= envelopes[:, :, None]
        overlaps = (shapes.conj() * values).sum(axis=(1, 2))
        amplitudes = overlaps / (np.abs(shapes) ** 2).sum(axis=(1, 2))
        models = shapes * amplitudes[:, None, None]
        chi2 = (np.abs(values - models) ** 2).sum(axis=(1, 2))
        noise = self.spectra.noise
        costs = np.where(chi2 > noise, noise * (1 + np.log(np.maximum(chi2 / noise, 1))), chi2)
        offset = state.vector - self.prior.centre
        cost = costs.sum() + offset @ self.prior.precision @ offset + np.sum(state.own**2)
        return Evaluation(
            state, response, envelopes * amplitudes[:, None], amplitudes, models, chi2, float(cost)
        )

    def minimize(self, state: State, tolerance: float, near: bool = True) -> Evaluation:
        """Stops when a step lowers the cost, which is a chi-square, by less than `tolerance`.

        Unless the start is `near` the answer, the first steps are cautious.
        """
        best = self.evaluate(state)
        damping = 1e-12 if near else 1e-4
        for _ in range(40):
            grams = self._grams(best)
            while True:
                step, own_step, _ = self._solve(grams, best.state, damping)
                vector = best.state.vector.copy()
                vector[self.free] += step
                if np.abs(vector).max() < _LARGEST_ENTRY:
                    trial = self.evaluate(State(vector, best.state.own + own_step))
                    if trial.cost <= best.cost:
                        break
                damping = max(8 * damping, 1e-9)
                if damping > 1e3:
                    return best
            gained = best.cost - trial.cost
            best = trial
            damping = damping / 20
            if gained < tolerance and damping < 1e-4:
                break
        return best

    def covariance(self, at: Evaluation) -> Reals:
        """Of the free entries."""
        return np.linalg.inv(self._solve(self._grams(at), at.state, 0.0)[2])

    @property
    def _fall(self) -> Complexes:
        return np.asarray(1 - (self.spectra.frequency_hz / self.parameters.centre_hz) ** 2)

    def _patterns(self, tilts: Reals) -> Reals:
        frames = wave_frame(self.axes)
        moves = np.einsum("bik,bk->bi", frames[:, :, :2], tilts * self.placement[:, None])
        places = self.axes + moves
        return harmonics(places / np.linalg.norm(places, axis=1, keepdims=True))

    def _grams(self, at: Evaluation) -> Reals:
        """For each blow, the Gram matrix of the antenna's slopes, its own four and its residual."""
        vector = at.state.vector
        slopes = self.slopes(vector, np.eye(len(vector))[self.free])
        tilts = at.state.own[:, 2:]
        count = len(slopes)
        patterns = self._patterns(tilts)
        nudge = 1e-3
        turned = np.array([self._patterns(tilts + step) - patterns for step in nudge * np.eye(2)])
        delay = -2j * np.pi * self.spectra.frequency_hz * _TIME_SPREAD / self.spectra.rate_hz
        grams = np.empty((len(patterns), count + 5, count + 5))
        rows = np.empty((count + 5, *at.models.shape[1:]), complex)
        flat = rows.reshape(count + 5, -1)
        for b, model in enumerate(at.models):
            envelope = at.envelopes[b, :, None]
            by_antenna = slopes.reshape(-1, 5) @ patterns[b]
            rows[:count] = by_antenna.reshape(count, *model.shape) * envelope
            rows[count] = model * delay[:, None]
            rows[count + 1] = model * (self._fall * _ROLLOFF_SCATTER)[:, None]
            by_place = np.tensordot(turned[:, b] / nudge, at.response, (1, 2))
            rows[count + 2 : -1] = by_place * envelope
            rows[-1] = self.spectra.values[b] - model
            by_amplitude = flat @ model.ravel().conj() / np.linalg.norm(model)
            gram = flat.view(float) @ flat.view(float).T
            gram -= np.outer(by_amplitude, by_amplitude.conj()).real
            grams[b] = gram / max(1, at.chi2[b] / self.spectra.noise)
        return grams

    def _solve(self, grams: Reals, state: State, damping: float) -> tuple[Reals, Reals, Reals]:
        """The antenna's step, each blow's, and the antenna's information with theirs eliminated."""
        free = self.free
        shared = slice(len(free))
        own = slice(len(free), -1)
        information = grams[:, shared, shared].sum(axis=0)
        information += self.prior.precision[np.ix_(free, free)]
        information *= 1 + damping * np.eye(len(free))
        pull = grams[:, shared, -1].sum(axis=0)
        pull -= self.prior.precision[free] @ (state.vector - self.prior.centre)
        blocks = (grams[:, own, own] + np.eye(4)) * (1 + damping * np.eye(4))
        own_pull = (grams[:, own, -1] - state.own)[:, :, None]
        mixed = grams[:, shared, own]
        weights = mixed @ np.linalg.inv(blocks)
        information -= (weights @ mixed.swapaxes(1, 2)).sum(axis=0)
        step = np.linalg.solve(information, pull - (weights @ own_pull).sum(axis=0)[:, 0])
        own_step = np.linalg.solve(blocks, own_pull - (step @ mixed)[:, :, None])[:, :, 0]
        return step, own_step, information
