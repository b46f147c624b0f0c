"""The whole antenna from the resonances in its noise, or the reason why they do not give it."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pipeline.calibration.noise_search import (
    FULL_RATE_ORDER,
    MAX_MODEL_ERROR,
    NoiseRefusalError,
    fault_of,
    search_noise,
)
from pipeline.calibration.priors import fitted_antenna, prior_widths, with_evident_losses
from pipeline.physics.antenna import Instrument
from pipeline.physics.arrays import Reals
from pipeline.search.filters.whitening import SingularNoiseError
from pipeline.search.tracking.fit import ModeFit, ModeProblem
from pipeline.search.tracking.parameters import Parameters
from pipeline.search.tracking.ringing import (
    CLEAR,
    Segments,
    TooLittleDataError,
    fit_ringing,
    without_transients,
)

MAX_DRIFT_HZ = 2.0
"""From the start of the data to their end. Tracking takes up the rest at once."""

_MAX_GAIN_ERROR = 0.1
_END_SHARE = 0.2  # of the data at each end, from which drift is measured
# The search needs the frequencies most exactly, and the model can meet them all whatever it lacks.
_FINAL_FREQUENCY_SHARE = 0.05


@dataclass(frozen=True)
class NoiseFit:
    problem: ModeProblem
    fit: ModeFit
    widths: Reals
    """Of the priors, as `prior_widths` gives them."""
    segments: Segments
    """The noise that was used."""
    strangers_hz: Reals
    """Lines and resonances that stand out and are none of the antenna's modes."""
    drift_hz: float
    """Of all the resonances together, from the first data to the last. Zero if not measurable."""

    @property
    def antenna(self) -> Instrument:
        return fitted_antenna(self.problem.parameters, self.fit.vector)


def fit_noise(
    design: Instrument,
    segments: Segments,
    band_hz: tuple[float, float],
    names: Sequence[str],
    inherited_deg: float,
) -> NoiseFit:
    """Raises NoiseRefusalError unless one antenna like the design, and only one, explains it.

    `inherited_deg` is the direction error of the design, if that is an earlier calibration.
    """
    try:
        clean = without_transients(segments, FULL_RATE_ORDER)
        problem, fit, poles = search_noise(design, clean, band_hz, names)
    except TooLittleDataError:
        raise NoiseRefusalError(
            "too little of it lies between gaps, faults and transients"
        ) from None
    except SingularNoiseError as error:
        copies = ", ".join(names[column] for column in error.columns)
        raise NoiseRefusalError(
            f"channels {copies} are copies or combinations of each other"
        ) from None
    parameters = problem.parameters
    ringing = problem.ringing
    faint = np.median(fit.faintness) > CLEAR
    drift_hz = 0.0 if faint else _drift_hz(problem, fit, clean)
    if abs(drift_hz) > MAX_DRIFT_HZ:
        raise NoiseRefusalError(
            f"the resonances move by {drift_hz:.1f} Hz while it lasts, and the limit is"
            f" {MAX_DRIFT_HZ:g} Hz; use a shorter recording, or wait for a steady temperature"
        )
    widths = prior_widths(parameters, fit.vector, inherited_deg)
    vector = with_evident_losses(parameters, fit.vector, fit.covariance(widths), fit.free)
    # Drift makes resonances look damped, and so does a filter that is too short for them.
    seeming_width_hz = max(4 * abs(drift_hz), 4 * ringing.resolution_hz if faint else 0)
    widths_hz = np.abs(vector * parameters.spreads * parameters.centre_hz)
    vector[parameters.of("loss") & (widths_hz < seeming_width_hz)] = 0

    problem = ModeProblem(parameters, ringing, frequency_share=_FINAL_FREQUENCY_SHARE)
    fit = problem.minimize(vector, ~parameters.of("loss"), widths)
    if fault := fault_of(parameters, fit) or _unheard(parameters, fit, widths, names):
        raise NoiseRefusalError(fault, parameters.antenna(fit.vector))
    distances_hz = np.abs(poles.real[:, None] - fit.frequency_hz.real).min(axis=1)
    strangers_hz = poles.real[distances_hz > ringing.resolution_hz / 4]
    return NoiseFit(problem, fit, widths, clean, strangers_hz, drift_hz)


def _drift_hz(problem: ModeProblem, fit: ModeFit, clean: Segments) -> float:
    """Raises NoiseRefusalError unless a common shift makes the fit hold at each end of the data."""
    parameters = problem.parameters
    shift = parameters.of("shift")
    seconds = _END_SHARE * clean.seconds
    shifts_hz = []
    for end in (clean.oldest(seconds), clean.newest(seconds)):
        try:
            slower = end.slowed(problem.ringing.rate_hz, fit.frequency_hz.real.mean())
            ringing = fit_ringing(slower, FULL_RATE_ORDER)
        except (TooLittleDataError, SingularNoiseError):
            return 0.0
        there = ModeProblem(parameters, ringing).minimize(fit.vector, shift)
        if there.model_error > MAX_MODEL_ERROR:
            raise NoiseRefusalError(
                "the antenna or its readout changes while it lasts; use a part that is steady",
                parameters.antenna(fit.vector),
            )
        shifts_hz.append((there.vector * parameters.spreads)[shift][0])
    return float(shifts_hz[1] - shifts_hz[0]) / (1 - _END_SHARE)


def _unheard(parameters: Parameters, fit: ModeFit, widths: Reals, names: Sequence[str]) -> str:
    """Names a channel whose gain is not measured: the others alone can give a sound fit."""
    gains = parameters.of("gain")
    fitted = np.flatnonzero(gains[fit.free])
    relative = np.eye(len(fitted)) - 1 / len(fitted)
    covariance = relative @ fit.covariance(widths)[np.ix_(fitted, fitted)] @ relative
    errors = np.sqrt(covariance.diagonal()) * parameters.spreads[gains]
    if errors.max() > _MAX_GAIN_ERROR:
        return f"{names[int(errors.argmax())]} barely rings; mend its readout"
    return ""
