"""Weighted least squares of an antenna's normal modes against the resonances in its noise.

Each mode's residual is P(f) v, which vanishes if the noise rings at that frequency with that shape.
No list of resonances is matched to the modes, so lines and spurious resonances take no part, and
modes that nearly coincide need no special care.

A strong resonance is measured far better than any model describes a real antenna. So each also has
a *model error*: a share of its shape, and that share of the modes' spread in its frequency. The
share is set so that the chi-square equals its degrees of freedom. It shrinks as the fit closes in,
which lets the fit start from afar, and what remains of it enters the uncertainties.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pipeline.physics.arrays import Complexes, Integers, Mask, Reals
from pipeline.search.tracking.parameters import STEP, NormalModes, Parameters
from pipeline.search.tracking.ringing import FAINT, Ringing

_LEAST_MODEL_ERROR = 1e-4  # about what taking friction as an imaginary stiffness costs
_MOST_MODEL_ERROR = 0.5
_SIDELOBE = 0.15  # of a notch as wide as the filter allows, at its neighbours: 13 to 20 dB down
_BEATS_TO_RESOLVE = 15
_LARGEST_ENTRY = 20.0  # past this, masses vanish and frequencies change sign


@dataclass(frozen=True)
class ModeFit:
    """A fitted antenna, with the problem made linear about it."""

    vector: Reals
    free: Integers
    """The entries that were fitted."""
    information: Reals
    """The data's inverse covariance of those entries, without the priors."""
    pull: Reals
    """Minus half the slope of the data's chi-square by them."""
    model_error: float
    frequency_hz: Complexes
    """Of each normal mode."""
    faintness: Reals
    """Of each in the noise, as `Ringing.faintness` defines it."""
    loudness: Reals
    """Each one's power over the noise if all had the same energy, in any unit."""

    @property
    def seen(self) -> Mask:
        return self.faintness < FAINT

    def covariance(self, widths: Reals) -> Reals:
        """Of the fitted entries, with priors of these widths on the whole vector."""
        return np.linalg.inv(self.information + np.diag(widths[self.free] ** -2.0))

    def missing(self, chance: float) -> Mask:
        """The modes that are unseen, and should show beside the others but for this chance.

        A mode's energy is exponentially distributed, so it is below a small share of the usual
        one with a chance of that share.
        """
        if not self.seen.any():
            return ~self.seen
        usual = np.median((self.faintness * self.loudness)[self.seen])
        return np.asarray(~self.seen & (usual / self.loudness < chance * FAINT))


class _Comparison:
    """The residuals of antennas near one, with that one's weights."""

    def __init__(
        self, ringing: Ringing, modes: NormalModes, active: Integers, frequency_share: float
    ) -> None:
        self._ringing = ringing
        self._active = active
        self._vectors = modes.vectors[0]
        self.frequency_hz = modes.frequency_hz[0]
        shapes = modes.shapes[0, active]
        levels = np.linalg.norm(shapes, axis=1)
        sizes = np.linalg.norm(shapes / levels[:, None], axis=0)
        self._duals = (shapes / levels[:, None] ** 2).conj() / sizes**2
        self.faintness = ringing.faintness(self.frequency_hz, shapes)
        self.loudness = (np.abs(ringing.taps[0] @ shapes) ** 2).sum(axis=0)

        # What an error of 1 Hz does to a mode's residual: in its own frequency, shape (modes,
        # channels, 1), and in its coupling to each mode that is close, (modes, channels, modes).
        by_frequency = ringing.slope(self.frequency_hz) @ shapes.T[:, :, None]
        by_coupling = by_frequency[:, :, 0].T / sizes * sizes[:, None, None]
        apart_hz = np.abs(self.frequency_hz[:, None] - self.frequency_hz)[:, None, :]

        variance = ringing.variance(self.frequency_hz, shapes)
        self._noise = variance[:, None, None] / 2 * np.eye(2 * len(active))
        self._noise += self._truncation(by_frequency)
        # Modes that hardly beat in the time observed explore their shapes too slowly for that
        # variance to hold. They scatter by a third of a cycle in that time for each companion.
        cycle_hz = ringing.rate_hz / ringing.samples
        together = 1 / (1 + (apart_hz / (_BEATS_TO_RESOLVE * cycle_hz)) ** 4)
        companions = together.sum(axis=2, keepdims=True) - 1
        self._noise += _circular(by_coupling * together * companions * cycle_hz / np.pi)

        spread_hz = self.frequency_hz.real.std()
        by_shape = ringing.at(self.frequency_hz) * levels * sizes[:, None, None]
        close = 1 / (1 + (apart_hz / ringing.resolution_hz) ** 4) - np.eye(len(sizes))[:, None, :]
        self._unit_model_error = (
            _circular(by_shape) / len(active)
            + _circular(spread_hz * close * by_coupling)
            + _covariance(spread_hz * frequency_share * by_frequency) / 2
            + _covariance(spread_hz * 1j * by_frequency) / 2
        )

    def _truncation(self, by_frequency: Complexes) -> Reals:
        """The covariance of what a filter of finite length leaves of a faint resonance.

        That looks like damping, but for what leaks in from the other resonances.
        """
        share = np.minimum(self.faintness, 1)[:, None, None]
        leftover = share * np.sqrt(self.loudness)[:, None, None]
        as_damping = 1j * by_frequency / np.linalg.norm(by_frequency, axis=1, keepdims=True)
        channels = len(self._active)
        leak = leftover * (_SIDELOBE + share) * np.eye(channels) / np.sqrt(channels)
        return _covariance(2 * leftover * as_damping) + _circular(leak.astype(complex))

    def residuals(self, modes: NormalModes) -> Reals:
        """Shape (batch, modes, 2 × channels), before weighting.

        They are expressed in the first antenna's modes and scaled to its shapes, so that neither
        the order and scale of eigenvectors nor a factor common to all channels has any effect.
        """
        shapes = modes.shapes[:, self._active]
        filtered = np.einsum("bkij,bjk->bik", self._ringing.at(modes.frequency_hz), shapes)
        change = modes.inverse @ self._vectors
        scale = (self._duals * (shapes @ change)).sum(axis=1, keepdims=True)
        values = (filtered @ change / scale).swapaxes(1, 2)
        return np.concatenate([values.real, values.imag], axis=2)

    def weights(self, model_error: float) -> Reals:
        """What makes each mode's residuals independent and of unit variance."""
        covariance = self._noise + model_error**2 * self._unit_model_error
        return np.linalg.inv(np.linalg.cholesky(covariance))

    def model_error(self, residuals: Reals, fitted: float) -> float:
        """The least that explains the residuals of the modes that show, with `fitted` unknowns."""
        shown = self.faintness < FAINT
        counted = shown if 2 * shown.sum() > len(shown) else np.ones_like(shown)
        root = np.linalg.inv(np.linalg.cholesky(self._noise[counted]))
        ratios, axes = np.linalg.eigh(root @ self._unit_model_error[counted] @ root.swapaxes(1, 2))
        squares = (axes.swapaxes(1, 2) @ root @ residuals[counted, :, None]).ravel() ** 2
        trials = np.geomspace(_LEAST_MODEL_ERROR, _MOST_MODEL_ERROR, 120)
        chi2 = (1 / (1 + np.outer(trials**2, np.abs(ratios)))) @ squares
        freedom = max(squares.size - fitted, squares.size / 8)
        return float(trials[min(int((chi2 > freedom).sum()), len(trials) - 1)])


class ModeProblem:
    def __init__(
        self,
        parameters: Parameters,
        ringing: Ringing,
        active: Integers | None = None,
        frequency_share: float = 1.0,
    ) -> None:
        """`active` are the channels in `ringing`; by default all.

        A `frequency_share` under 1 allows less model error in frequencies. It needs a close start.
        """
        self._frequency_share = frequency_share
        self.parameters = parameters
        self.ringing = ringing
        self.active = np.arange(parameters.channels) if active is None else active

    def minimize(
        self,
        vector: Reals,
        free: Mask,
        widths: Reals | float = 1.0,
        iterations: int = 40,
        least_model_error: float = 0.0,
        needs_no_step: Callable[[ModeFit], bool] | None = None,
    ) -> ModeFit:
        """Levenberg and Marquardt's method from `vector`, for the entries marked `free`.

        `widths` multiply the priors' spreads. With no iterations, this only judges `vector`.
        It also stops there if `needs_no_step` holds for that judgement.
        """
        columns = np.flatnonzero(free)
        prior = (np.ones(len(vector)) / widths**2)[columns]
        fitted = 0.0
        damping = 1e-3
        settled = False
        for left in range(iterations, -1, -1):
            modes = self.parameters.modes_about(vector, columns)
            comparison = _Comparison(self.ringing, modes, self.active, self._frequency_share)
            raw = comparison.residuals(modes)
            model_error = max(least_model_error, comparison.model_error(raw[0], fitted))
            weights = comparison.weights(model_error)
            weighted = np.einsum("kij,bkj->bki", weights, raw).reshape(len(raw), -1)
            slopes = (weighted[1:] - weighted[0]) / STEP
            information = slopes @ slopes.T
            pull = -slopes @ weighted[0]
            fit = ModeFit(
                vector,
                columns,
                information,
                pull,
                model_error,
                comparison.frequency_hz,
                comparison.faintness,
                comparison.loudness,
            )
            if left == iterations and needs_no_step:
                settled = needs_no_step(fit)
            if settled or not left:
                break
            curvature = information + np.diag(prior)
            fitted = float(np.trace(np.linalg.solve(curvature, information)))
            cost = weighted[0] @ weighted[0] + prior @ vector[columns] ** 2
            downhill = pull - prior * vector[columns]
            settled = True
            while damping < 1e3:
                trial = vector.copy()
                trial[columns] += np.linalg.solve(
                    curvature + damping * np.diag(curvature.diagonal()), downhill
                )
                gain = cost - prior @ trial[columns] ** 2 - self._chi2(trial, comparison, weights)
                if gain >= 0:
                    vector = trial
                    settled = gain < 0.5 and damping < 1e-5 and left < iterations
                    damping /= 30
                    break
                damping = max(10 * damping, 1e-8)
        return fit

    def _chi2(self, vector: Reals, comparison: _Comparison, weights: Reals) -> float:
        if not np.abs(vector).max() < _LARGEST_ENTRY:
            return np.inf
        raw = comparison.residuals(self.parameters.modes(vector[None]))[0]
        return float(np.sum((weights @ raw[:, :, None]) ** 2))


def _covariance(columns: Complexes) -> Reals:
    """Of real then imaginary parts, if each complex column has a real factor of unit variance."""
    parts = np.concatenate([columns.real, columns.imag], axis=1)
    return parts @ parts.swapaxes(1, 2)


def _circular(columns: Complexes) -> Reals:
    """Likewise if each has a complex factor of unit variance."""
    return np.asarray(_covariance(np.concatenate([columns, 1j * columns], axis=2)) / 2)
