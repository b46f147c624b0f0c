"""One step of tracking: from the antenna in use and the latest noise to the antenna now.

Only what drifts is fitted: the uncoupled frequencies, and each channel's gain and phase. Places,
masses and the shapes of the sphere's modes stay as configured. That keeps the lab frame fixed, and
it is why exchanged cables, which a free fit would absorb in the mode shapes, cannot be fitted.
"""

import math
from collections.abc import Sequence

import numpy as np

from pipeline.config.schema import Config
from pipeline.physics.antenna import Instrument
from pipeline.physics.arrays import Complexes, Mask, Reals
from pipeline.search.condition.baseband import Baseband
from pipeline.search.filters.whitening import SingularNoiseError
from pipeline.search.tracking.accuracy import Accuracy, accuracy_in_noise, independent_errors
from pipeline.search.tracking.cables import miswiring
from pipeline.search.tracking.fit import ModeFit, ModeProblem
from pipeline.search.tracking.in_use import in_use
from pipeline.search.tracking.limits import FREQUENCY_LIMIT, excess
from pipeline.search.tracking.ringing import (
    CLEAR,
    FAINT,
    Segments,
    TooLittleDataError,
    fit_ringing,
    without_transients,
)
from pipeline.search.tracking.tracked import Tracked, Tracking, Verdict

MAX_MODEL_ERROR = 0.03
"""Past this the antenna is another one. Exchanged or reversed cables leave over 0.1."""

UNEXPLAINED_ERROR_DEG = 40.0
"""The direction error of such an antenna: its 90% radius, 86 degrees, is that of a random axis."""

_LEAST_STALE_ERROR_DEG = 2.0  # whatever changed suddenly may have changed more than was fitted
# With a good readout these seconds fix shapes to a part in a thousand. More would only hide a
# sudden change behind the data from before it.
_RECENT_S = 6.0
_LEAST_S = 2.0
_SHORT_ORDER = 20
_LONG_UNKNOWNS = 540  # in each channel's predictor, for faint resonances; the cost is cubic
_RATE_OVER_SPAN = 1.5  # leaves room to move, and costs the outermost resonances a third in power
_MOST = 2 / 3  # of the modes
_MISSING_CHANCE = 1e-2
_SIGNIFICANT = 20.0  # in chi-square: chance passes it in one of 30 parameters once in 4000 steps
_CHANCE_SIGMAS = 2  # of a chi-square: one steady step in 25 is then fitted in full
_WORTHWHILE = 2e-3  # of the response; an event of SNR 1000 then leaves a chi-square of 4
_DIRECTION_PER_MODEL_ERROR = 0.5  # in radians; unmodelled cross-talk gives 0.2 to 0.5


def follow(
    configured: Config,
    current: Tracked | None,
    baseband: Baseband,
    active: Sequence[int],
    chunks: Sequence[Complexes],
    since_s: float | None = None,
) -> Tracking:
    """Compare the latest noise with the antenna in use, `current` or else the configured one.

    `chunks` are unbroken baseband samples of shape (samples, channels in `active`), oldest first.
    `since_s` is the time since the verdict was last "followed", which sets how large a change
    counts as slow. None allows the full reach, as at a start.
    """
    step = _Step(configured, current, baseband, active, since_s)
    segments = Segments(chunks, baseband.rate_hz)
    if segments.seconds < _LEAST_S:
        return step.unchanged("not_enough_evidence", "too little clean data")
    try:
        return step.take(segments)
    except TooLittleDataError:
        return step.unchanged("not_enough_evidence", "the clean stretches of data are too short")
    except SingularNoiseError:
        return step.unchanged("not_enough_evidence", "the channels' noise is not independent")
    except np.linalg.LinAlgError:
        return step.unchanged("not_enough_evidence", "the resonances cannot be fitted")


class _Step:
    def __init__(
        self,
        configured: Config,
        current: Tracked | None,
        baseband: Baseband,
        active: Sequence[int],
        since_s: float | None,
    ) -> None:
        if configured.sphere is None:
            raise ValueError("tracking needs a configuration with [sphere] and [[transducers]]")
        parts = (configured.sphere, configured.transducers, configured.readout)
        self._used = in_use(Instrument(*parts), current or Tracked(*parts), tuple(active))
        self._names = [configured.input.channels[channel] for channel in active]
        self._since_s = since_s
        self._baseband = baseband

    def take(self, segments: Segments) -> Tracking:
        in_band = self._in_band(self._used.resonances_hz)
        if in_band.mean() < _MOST:
            return self.unchanged("not_enough_evidence", "search.band_hz holds too few resonances")
        low, *_, high = self._used.resonances_hz[in_band]
        rate_hz = _RATE_OVER_SPAN * (high - low + 2 * FREQUENCY_LIMIT.reach)
        centre_hz = (low + high) / 2
        recent = segments.newest(_RECENT_S)
        problem, fit = self._fit(recent.slowed(rate_hz, centre_hz), _SHORT_ORDER)
        if self._explains(fit) and np.median(fit.faintness) <= CLEAR:
            return self._conclude(problem, fit)
        if not self._explains(fit):
            recent = without_transients(recent, _SHORT_ORDER)
            problem, fit = self._fit(recent.slowed(rate_hz, centre_hz), _SHORT_ORDER)
        if not self._explains(fit) and self._rings(recent):
            return self._unexplained(problem)
        if not self._explains(fit) or np.median(fit.faintness) > CLEAR:
            order = _LONG_UNKNOWNS // len(self._names)
            longer = self._fit(segments.slowed(rate_hz, centre_hz), order)
            if self._explains(longer[1]):
                problem, fit = longer
            elif not self._explains(fit) and self._rings_otherwise(longer[0]):
                return self._unexplained(longer[0])
        if not self._explains(fit):
            return self.unchanged(
                "not_enough_evidence", "too few resonances stand out of the readout's noise"
            )
        return self._conclude(problem, fit)

    def unchanged(
        self, verdict: Verdict, reason: str, error_deg: float = 0.0, seen: Reals | None = None
    ) -> Tracking:
        """With the antenna in use kept. `seen` is the vector that was fitted, if one was."""
        used = self._used
        error_deg = max(error_deg, used.antenna.direction_error_deg)
        shift_hz = used.shift_hz(used.vector if seen is None else seen)
        return Tracking(verdict, reason, used.antenna, False, error_deg, shift_hz)

    def _fit(self, segments: Segments, order: int) -> tuple[ModeProblem, ModeFit]:
        """From the common shift that best puts the modes on resonances."""
        ringing = fit_ringing(segments, order)
        used = self._used
        steps = math.ceil(2 * FREQUENCY_LIMIT.reach / ringing.resolution_hz)
        shifts_hz = np.arange(-steps, steps + 1) * ringing.resolution_hz
        frequency_hz = (used.frequency_hz + shifts_hz[:, None]).ravel()
        shapes = np.tile(used.shapes, len(shifts_hz))
        faintness = ringing.faintness(frequency_hz, shapes).reshape(len(shifts_hz), -1)
        best_hz = shifts_hz[np.log(faintness).sum(axis=1).argmin()]
        start = used.vector + used.parameters.of("shift") * best_hz / used.parameters.spreads
        problem = ModeProblem(used.parameters, ringing, used.active)
        shortcut = self._still_fits if best_hz == 0 else None
        fit = problem.minimize(start, used.drifting, iterations=10, needs_no_step=shortcut)
        return problem, fit

    def _still_fits(self, present: ModeFit) -> bool:
        """Whether the antenna in use fits so well that minimizing could only confirm it.

        That is the usual case, and the steps would cost several times as much as this judgement.
        Each limit is half of the one that decides, or less, to allow for what the steps can change.
        """
        clear = np.median(present.faintness) < CLEAR / 2
        if not (clear and present.model_error < _WORTHWHILE / 2 and self._explains(present)):
            return False
        freedom = len(present.free)
        curvature = present.information + np.eye(freedom)
        gains_alone = present.pull**2 / curvature.diagonal()
        gain_together = present.pull @ np.linalg.solve(curvature, present.pull)
        by_chance = freedom + _CHANCE_SIGMAS * math.sqrt(2 * freedom)
        return bool(gains_alone.max() < _SIGNIFICANT / 2 and gain_together < by_chance)

    def _in_band(self, frequency_hz: Reals) -> Mask:
        """Which resonances pass the baseband's filter with a quarter of their power or more."""
        return np.asarray(np.abs(self._baseband.gain(frequency_hz)) > 0.5)

    def _explains(self, fit: ModeFit) -> bool:
        """Most modes must show, and all but one of those that should, where the fit puts them."""
        in_band = self._in_band(fit.frequency_hz.real)
        return bool(
            fit.model_error < MAX_MODEL_ERROR
            and (fit.seen & in_band).sum() > _MOST * in_band.sum()
            and (fit.missing(_MISSING_CHANCE) & in_band).sum() <= 1
        )

    def _rings(self, segments: Segments) -> bool:
        """Whether most of an antenna's resonances stand out plainly, near where they belong.

        This looks at the full rate, so that lines from elsewhere in the band are not counted. The
        harmonics of the mains are too few to pass for an antenna.
        """
        expected_hz = self._used.resonances_hz[self._in_band(self._used.resonances_hz)]
        low, *_, high = expected_hz
        centre_hz = (low + high) / 2
        ringing = fit_ringing(segments, _SHORT_ORDER * 3 // 2)
        frequency_hz, _ = ringing.poles(centre_hz, FAINT / 10)
        near = np.abs(frequency_hz.real - centre_hz) < 0.75 * (high - low)
        return bool(near.sum() > _MOST * len(expected_hz))

    def _rings_otherwise(self, problem: ModeProblem) -> bool:
        """Whether a third of the modes ring clearly at their frequencies, but with other shapes."""
        frequency_hz = self._used.frequency_hz
        as_expected = problem.ringing.faintness(frequency_hz, self._used.shapes)
        anyhow = problem.ringing.least_faintness(frequency_hz)
        otherwise = (anyhow < FAINT) & (as_expected > 3 * anyhow)
        return bool(otherwise[self._in_band(frequency_hz.real)].mean() > 1 - _MOST)

    def _unexplained(self, problem: ModeProblem) -> Tracking:
        reason = miswiring(self._used, problem.ringing, self._names)
        reason = reason or "the resonances in the noise are not this antenna's"
        return self.unchanged("cannot_follow", reason, UNEXPLAINED_ERROR_DEG)

    def _conclude(self, problem: ModeProblem, fit: ModeFit) -> Tracking:
        used = self._used
        vector, moved, covariance = _fewest_changes(fit, used.vector)
        vector = used.anchored(vector)

        def effect(errors: Reals) -> Accuracy:
            return accuracy_in_noise(used.parameters, problem.ringing, used.active, vector, errors)

        misfit_deg = math.degrees(_DIRECTION_PER_MODEL_ERROR * fit.model_error)
        if not moved.any():
            return self.unchanged("followed", "", misfit_deg)
        change = effect((used.vector - vector)[None])
        if reason := excess(used, vector, self._names, self._since_s):
            # The change is judged to first order, which understates a large one.
            error_deg = 2 * change.direction_error_deg + misfit_deg
            error_deg = min(max(error_deg, _LEAST_STALE_ERROR_DEG), UNEXPLAINED_ERROR_DEG)
            return self.unchanged("cannot_follow", reason, error_deg, vector)
        if change.response_error < _WORTHWHILE:
            return self.unchanged("followed", "", misfit_deg, vector)
        errors = independent_errors(covariance, fit.free[moved], len(vector))
        error_deg = math.hypot(effect(errors).direction_error_deg, misfit_deg)
        found = used.parameters.antenna(vector)
        antenna = Tracked(found.sphere, found.transducers, found.readout, error_deg)
        return Tracking("followed", "", antenna, True, error_deg, used.shift_hz(vector))


def _fewest_changes(fit: ModeFit, before: Reals) -> tuple[Reals, Mask, Reals]:
    """`before` with only those entries changed that the data insist on, taken one at a time.

    So noise never moves what was right. Also returns which of `fit.free` changed, and the
    covariance of those.
    """
    information = fit.information + 1e-9 * np.diag(fit.information.diagonal() + 1)
    pull = fit.pull + fit.information @ (fit.vector - before)[fit.free]
    moved = np.zeros(len(pull), bool)
    left = information.copy()
    left_pull = pull.copy()
    while not moved.all():
        gains = np.where(moved, 0, left_pull**2 / np.where(moved, 1, left.diagonal()))
        best = gains.argmax()
        if gains[best] < _SIGNIFICANT:
            break
        moved[best] = True
        share = left[best] / left[best, best]
        left_pull = left_pull - share * left_pull[best]
        left = left - np.outer(share, left[best])
    covariance = np.linalg.inv(information[np.ix_(moved, moved)] + np.eye(moved.sum()))
    vector = before.copy()
    vector[fit.free[moved]] += covariance @ pull[moved]
    return vector, moved, covariance
