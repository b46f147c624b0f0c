"""Looking among several starts for the one antenna that explains the resonances in the noise."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from pipeline.calibration.from_design import near_design
from pipeline.calibration.from_modes import Start, starts
from pipeline.calibration.priors import centred_on, place_error_deg
from pipeline.errors import InputError
from pipeline.physics.antenna import Instrument
from pipeline.physics.arrays import Complexes, Reals
from pipeline.search.tracking.fit import ModeFit, ModeProblem
from pipeline.search.tracking.parameters import Parameters
from pipeline.search.tracking.ringing import CLEAR, Ringing, Segments, fit_ringing

MAX_MODEL_ERROR = 0.02
"""On simulated antennas the right fit leaves under 0.01, and a wrong one over 0.03."""
MAX_PLACE_ERROR_DEG = 8.0
MAX_HIDDEN_MODES = 2
FULL_RATE_ORDER = 24
"""Of a filter that only has to whiten roughly."""

# In each channel's predictor. The cost of finding the poles goes as the cube.
_UNKNOWNS = 240
_FAINT_UNKNOWNS = 720
_RATE_OVER_SPAN = 1.6
_MOST_STARTS = 6
_TRIAL_ITERATIONS = 8  # a right start needs four or five
_PROMISING = 2 * MAX_MODEL_ERROR
_RIVAL = 1.5  # in a start's misfit
_DECISIVE = 14.0  # in twice the log likelihood: odds of a thousand to one
_SPARE_CONSTRAINTS = 15  # about the fewest that an antenna with a hidden mode leaves
_NO_MODEL_ERROR = 1e-3  # below this it is mostly chance
_MISSING_CHANCE = 1e-2
_MAX_CROSSTALK_SIGMAS = 5.0
_SAME_SHAPE = 0.999  # the cosine between two whitened shapes
_DEAF = 0.1  # of the median channel's ringing over its own noise, and over its design gain


class NoiseRefusalError(InputError):
    def __init__(self, cause: str, nearest: Instrument | None = None) -> None:
        super().__init__(f"the noise does not determine the antenna: {cause}")
        self.cause = cause.split(";")[0]
        """Without the remedy."""
        self.nearest = nearest
        """The best of the fits that were refused. It may be enough to name exchanged cables."""


def search_noise(
    design: Instrument, clean: Segments, band_hz: tuple[float, float], names: Sequence[str]
) -> tuple[ModeProblem, ModeFit, Complexes]:
    """The one sound fit to noise with no transients, and the poles that stand out of that noise.

    It tries a short filter, and if the resonances are faint a long one too. Raises
    NoiseRefusalError if no fit is sound, or if two that differ are.
    """
    found = None
    cause = ""
    nearest = None
    for ringing, centre_hz in _filters(design, clean, band_hz):
        poles, shapes = _distinct_poles(clean, ringing, centre_hz)
        fits = _fits(design, ringing, poles.real, shapes)
        cause = _doubt(design, fits, len(poles), names)
        if fits and nearest is None:
            problem, fit = fits[0]
            nearest = problem.parameters.antenna(fit.vector)
        if not cause:
            found = (*fits[0], poles)
        elif deaf := _deaf_channels(design, ringing, shapes, names):
            cause = f"{deaf} barely rings; mend its readout"
        enough = len(poles) >= design.mechanics.size
        if enough and np.median(ringing.faintness(poles, shapes)) < CLEAR:
            break
    if found is None:
        raise NoiseRefusalError(cause, nearest)
    return found


def _distinct_poles(
    clean: Segments, ringing: Ringing, centre_hz: float
) -> tuple[Complexes, Complexes]:
    """The filter's poles and their shapes, without aliases and repeats.

    Averaging folds in lines from afar; at the full rate each is plainest at its own frequency. A
    line or resonance that wanders makes several poles of one shape, of which the plainest is kept.
    """
    poles, shapes = ringing.poles(centre_hz)
    if not len(poles):
        return poles, shapes
    full = fit_ringing(clean, FULL_RATE_ORDER)
    folds = np.arange(round(clean.rate_hz / ringing.rate_hz)) * ringing.rate_hz
    faintness = np.array([full.faintness(poles + fold, shapes) for fold in folds])
    unfolded = faintness[0] < 2 * faintness.min(axis=0)
    white = ringing.taps[0] @ shapes
    white /= np.linalg.norm(white, axis=0)
    alike = np.abs(white.conj().T @ white) > _SAME_SHAPE
    close = np.abs(poles.real[:, None] - poles.real) < 2 * ringing.resolution_hz
    own = ringing.faintness(poles, shapes)
    kept = unfolded & ~(alike & close & (own < own[:, None])).any(axis=1)
    return poles[kept], shapes[:, kept]


def _filters(
    design: Instrument, clean: Segments, band_hz: tuple[float, float]
) -> Iterator[tuple[Ringing, float]]:
    """Each with the middle of the frequencies that it covers. The second spans more time."""
    channels = len(design.transducers)
    low, high = band_hz
    centre_hz = (low + high) / 2
    yield fit_ringing(clean.slowed(high - low, centre_hz), _UNKNOWNS // channels), centre_hz
    low, *_, high = design.mechanics.resonances_hz
    centre_hz = (low + high) / 2
    slower = clean.slowed(_RATE_OVER_SPAN * (high - low), centre_hz)
    yield fit_ringing(slower, _FAINT_UNKNOWNS // channels), centre_hz


def _fits(
    design: Instrument, ringing: Ringing, poles_hz: Reals, shapes: Complexes
) -> list[tuple[ModeProblem, ModeFit]]:
    """From the likeliest starts, until one is sound and has no rival left. The best is first."""
    if len(poles_hz) < design.mechanics.size - MAX_HIDDEN_MODES:
        return []
    fits = []
    worth_trying = math.inf
    last_resort = Start(near_design(design, ringing), math.inf)
    for start in [*starts(design, poles_hz, shapes)[:_MOST_STARTS], last_resort]:
        if start.misfit > worth_trying:
            break
        parameters, vector = centred_on(design, start.antenna)
        problem = ModeProblem(parameters, ringing)
        everything = np.ones(len(parameters), bool)
        try:
            fit = problem.minimize(vector, everything, iterations=_TRIAL_ITERATIONS)
            if fit.model_error < _PROMISING:
                fit = problem.minimize(fit.vector, everything)
        except np.linalg.LinAlgError:
            continue
        fits.append((problem, fit))
        if not fault_of(parameters, fit):
            worth_trying = min(worth_trying, _RIVAL * start.misfit)

    def rank(each: tuple[ModeProblem, ModeFit]) -> tuple[bool, int, float]:
        problem, fit = each
        return bool(fault_of(problem.parameters, fit)), int((~fit.seen).sum()), _cost(*each)

    return sorted(fits, key=rank)


def _cost(problem: ModeProblem, fit: ModeFit) -> float:
    """Minus twice the log likelihood, if model error and misplacement may be of any size."""
    parameters = problem.parameters
    by_model = _SPARE_CONSTRAINTS * math.log(max(fit.model_error, _NO_MODEL_ERROR))
    by_places = (2 * parameters.channels - 3) * math.log(place_error_deg(parameters, fit.vector, 0))
    return 2 * (by_model + by_places)


def fault_of(parameters: Parameters, fit: ModeFit) -> str:
    """Why a fit is not to be believed; or nothing."""
    missing = fit.missing(_MISSING_CHANCE)
    if missing.any() or (~fit.seen).sum() > MAX_HIDDEN_MODES:
        where = ", ".join(f"{hz:.0f}" for hz in np.sort(fit.frequency_hz.real[~fit.seen])[:5])
        return f"the best fit has modes at {where} Hz that do not show in it"
    if fit.model_error > MAX_MODEL_ERROR:
        return (
            f"the best fit misses the resonances by {fit.model_error:.1%}, and the limit is"
            f" {MAX_MODEL_ERROR:.0%}"
        )
    if (error_deg := place_error_deg(parameters, fit.vector, 0)) > MAX_PLACE_ERROR_DEG:
        return f"it fits only with the transducers some {error_deg:.0f} deg from their places"
    if np.abs(fit.vector[parameters.of("crosstalk")]).max() > _MAX_CROSSTALK_SIGMAS:
        return "it fits only with cross-talk of over a tenth"
    return ""


def _doubt(
    design: Instrument, fits: list[tuple[ModeProblem, ModeFit]], poles: int, names: Sequence[str]
) -> str:
    """Why the first of `fits` is not the answer; or nothing."""
    if not fits:
        return (
            f"{poles} resonances stand out of the readout's noise, and the design has"
            f" {design.mechanics.size}; check that the amplifiers are on and that search.band_hz"
            " holds the resonances, or calibrate with blows"
        )
    (problem, best), *others = fits
    if fault := fault_of(problem.parameters, best):
        return (
            f"{fault}; check that the design has this antenna's transducers in the order of"
            " input.channels and that it was steady, or calibrate with blows"
        )
    for other, fit in others:
        sound = not fault_of(other.parameters, fit) and fit.seen.sum() == best.seen.sum()
        if sound and _cost(other, fit) < _cost(problem, best) + _DECISIVE:
            vector = problem.parameters.vector(other.parameters.antenna(fit.vector))
            phases = problem.parameters.of("phase")
            turned = ((vector - best.vector) * problem.parameters.spreads)[phases]
            opposed = np.cos(turned - turned[0]) < 0
            if opposed.any():
                name = names[int(opposed.argmax())]
                return f"it fits as well with {name} reversed; calibrate with blows"
    return ""


def _deaf_channels(
    design: Instrument, ringing: Ringing, shapes: Complexes, names: Sequence[str]
) -> str:
    """Those that hardly share in the resonances, against both their own noise and their gain."""
    if shapes.shape[1] < design.mechanics.size / 2:
        return ""
    shares = np.median(np.abs(shapes) / np.median(np.abs(shapes), axis=0), axis=1)
    floors = np.linalg.norm(np.linalg.inv(ringing.taps[0]), axis=1)
    over_noise = shares / floors
    in_metres = shares * np.abs([t.metres_per_count for t in design.transducers])
    deaf = (over_noise < _DEAF * np.median(over_noise)) & (in_metres < _DEAF * np.median(in_metres))
    return " and ".join(names[channel] for channel in np.flatnonzero(deaf).tolist())
