"""Least squares for the antenna and for each blow's own unknowns, by Levenberg and Marquardt's
method.

A blow has a complex amplitude, which is solved for exactly, and a time, a roll-off and two errors
of placement. These couple only to the antenna, so they are eliminated blow by blow and the cost
grows linearly with the number of blows. A blow that the model fits worse than noise explains counts
for that much less.
"""

from dataclasses import dataclass

import numpy as np

from pipeline.calibration.parameters import Antenna, Parameters
from pipeline.calibration.spectra import Spectra
from pipeline.physics.arrays import Array
from pipeline.physics.quadrupole import harmonics, wave_frame

_TIME_SPREAD = 5.0  # samples
_ROLLOFF_SCATTER = 0.15  # from one blow to the next
_STEP = 1e-6


@dataclass(frozen=True)
class State:
    vector: Array
    """The antenna, as `Parameters` defines it."""
    own: Array
    """For each blow, in standard deviations of their priors: its time from its origin, roll-off,
    and two tilts.
    """


@dataclass(frozen=True)
class Evaluation:
    state: State
    response: Array
    """To a unit blow on each mode, shape (frequencies, channels, 5)."""
    envelopes: Array
    """Each blow's delay, roll-off and amplitude, shape (blows, frequencies)."""
    amplitudes: Array
    models: Array
    """Like `Spectra.values`."""
    chi2: Array
    cost: float


def whitened_response(antenna: Antenna, spectra: Spectra, centre_hz: float) -> Array:
    """Shape (frequencies, channels, 5), for a blow of 1 N s at `centre_hz` and each Y_m."""
    spectrum = antenna.sphere.alpha * np.exp(
        -antenna.rolloff * ((spectra.frequency_hz / centre_hz) ** 2 - 1)
    )
    return np.asarray(
        spectra.filter
        @ antenna.mechanics.compliance(spectra.frequency_hz)[:, :, :5]
        * spectrum[:, None, None]
    )


class Problem:
    def __init__(
        self, parameters: Parameters, spectra: Spectra, axes: Array, placement: float
    ) -> None:
        """`axes` are the listed places, good to `placement` radians each way."""
        self.parameters = parameters
        self.spectra = spectra
        self.free = np.flatnonzero(parameters.kinds != "loss")
        """The parameters that may change."""
        self._frames = wave_frame(axes)
        self._placement = placement
        self._fall = 1 - (spectra.frequency_hz / parameters.centre_hz) ** 2

    def times(self, state: State) -> Array:
        """In samples of each excerpt."""
        return np.asarray(self.spectra.origins + state.own[:, 0] * _TIME_SPREAD)

    def at_times(self, state: State, times: Array) -> State:
        return State(
            state.vector,
            np.column_stack([(times - self.spectra.origins) / _TIME_SPREAD, state.own[:, 1:]]),
        )

    def rolloffs(self, state: State) -> Array:
        return np.asarray(
            self.parameters.antenna(state.vector).rolloff + state.own[:, 1] * _ROLLOFF_SCATTER
        )

    def response(self, vector: Array) -> Array:
        return whitened_response(
            self.parameters.antenna(vector), self.spectra, self.parameters.centre_hz
        )

    def slopes(self, at: Evaluation) -> Array:
        """Of the response, for each free parameter: shape (free, frequencies, channels, 5)."""
        steps = _STEP * np.eye(len(self.parameters))[self.free]
        return np.array(
            [(self.response(at.state.vector + step) - at.response) / _STEP for step in steps]
        )

    def evaluate(self, state: State) -> Evaluation:
        response = self.response(state.vector)
        values = self.spectra.values
        envelopes = self.spectra.delay(state.own[:, 0] * _TIME_SPREAD)
        envelopes *= np.exp(np.outer(state.own[:, 1] * _ROLLOFF_SCATTER, self._fall))
        shapes = (
            np.tensordot(self._patterns(state.own[:, 2:]), response, (1, 2)) * envelopes[:, :, None]
        )
        amplitudes = (shapes.conj() * values).sum(axis=(1, 2)) / (np.abs(shapes) ** 2).sum(
            axis=(1, 2)
        )
        models = shapes * amplitudes[:, None, None]
        chi2 = (np.abs(values - models) ** 2).sum(axis=(1, 2))
        noise = self.spectra.noise
        costs = np.where(chi2 > noise, noise * (1 + np.log(np.maximum(chi2 / noise, 1))), chi2)
        cost = costs.sum() + np.sum(state.vector**2) + np.sum(state.own**2)
        return Evaluation(
            state, response, envelopes * amplitudes[:, None], amplitudes, models, chi2, float(cost)
        )

    def minimize(self, state: State, tolerance: float, iterations: int = 40) -> Evaluation:
        """Stops when a step lowers the cost, which is a chi-square, by less than `tolerance`."""
        best = self.evaluate(state)
        damping = 1e-4
        for _ in range(iterations):
            equations = self._normal_equations(best)
            while True:
                step, own_step, _ = _solve(*equations, damping)
                vector = best.state.vector.copy()
                vector[self.free] += step
                # Past this the antenna is no longer physical: masses vanish and frequencies change
                # sign.
                trial = (
                    self.evaluate(State(vector, best.state.own + own_step))
                    if np.abs(vector).max() < 20
                    else None
                )
                if trial is not None and trial.cost <= best.cost:
                    break
                damping = max(8 * damping, 1e-7)
                if damping > 1e3:
                    return best
            gained = best.cost - trial.cost
            best = trial
            damping = damping / 20
            if gained < tolerance and damping < 1e-4:
                break
        return best

    def covariance(self, at: Evaluation) -> Array:
        """Of the free parameters."""
        return np.linalg.inv(_solve(*self._normal_equations(at), 0.0)[2])

    def _patterns(self, tilts: Array) -> Array:
        places = self._frames[:, :, 2] + np.einsum(
            "bik,bk->bi", self._frames[:, :, :2], tilts * self._placement
        )
        return harmonics(places / np.linalg.norm(places, axis=1, keepdims=True))

    def _normal_equations(self, at: Evaluation) -> tuple[Array, Array]:
        """For each blow, the Gram matrix of its slopes (the antenna's, its own four, the residual);
        and the priors.
        """
        slopes = self.slopes(at)
        tilts = at.state.own[:, 2:]
        count = len(slopes)
        patterns = self._patterns(tilts)
        turned = (
            np.array(
                [
                    self._patterns(tilts + step) - self._patterns(tilts - step)
                    for step in 1e-3 * np.eye(2)
                ]
            )
            / 2e-3
        )
        delay = -2j * np.pi * self.spectra.frequency_hz * _TIME_SPREAD / self.spectra.rate_hz
        grams = np.empty((len(patterns), count + 5, count + 5))
        rows = np.empty((count + 5, *at.models.shape[1:]), complex)
        flat = rows.reshape(count + 5, -1)
        for b, (model, envelope) in enumerate(
            zip(at.models, at.envelopes[:, :, None], strict=True)
        ):
            rows[:count] = (slopes.reshape(-1, 5) @ patterns[b]).reshape(
                count, *model.shape
            ) * envelope
            rows[count] = model * delay[:, None]
            rows[count + 1] = model * (self._fall * _ROLLOFF_SCATTER)[:, None]
            rows[count + 2 : -1] = np.tensordot(turned[:, b], at.response, (1, 2)) * envelope
            rows[-1] = self.spectra.values[b] - model
            # What the amplitude takes up.
            along = flat @ model.ravel().conj() / np.linalg.norm(model)
            gram = flat.view(float) @ flat.view(float).T - np.outer(along, along.conj()).real
            grams[b] = gram / max(1, at.chi2[b] / self.spectra.noise)
        return grams, np.concatenate([at.state.vector[self.free], at.state.own.ravel()])


def _solve(grams: Array, priors: Array, damping: float) -> tuple[Array, Array, Array]:
    """The antenna's step, each blow's step, and the antenna's information once the blows' unknowns
    are eliminated.
    """
    count = grams.shape[1] - 5
    shared = slice(count)
    own = slice(count, -1)
    information = (grams[:, shared, shared].sum(axis=0) + np.eye(count)) * (
        1 + damping * np.eye(count)
    )
    blocks = (grams[:, own, own] + np.eye(4)) * (1 + damping * np.eye(4))
    mixed = grams[:, shared, own]
    own_pull = (grams[:, own, -1] - priors[count:].reshape(-1, 4))[:, :, None]
    weights = mixed @ np.linalg.inv(blocks)
    information -= (weights @ mixed.swapaxes(1, 2)).sum(axis=0)
    pull = (
        grams[:, shared, -1].sum(axis=0) - priors[:count] - (weights @ own_pull).sum(axis=0)[:, 0]
    )
    step = np.linalg.solve(information, pull)
    return (
        step,
        np.linalg.solve(blocks, own_pull - (step @ mixed)[:, :, None])[:, :, 0],
        information,
    )
