"""Calibration from blows at known places, and from the noise between them.

The noise gives the antenna, except for the lab frame and the order of the cables. The blows give
those, and then both are fitted together. Where the noise is not enough, the blows do it all.
"""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from pipeline.calibration import verdict
from pipeline.calibration.blows import Blow, place_numbers
from pipeline.calibration.excerpts import WINDOW, Excerpt, cut_excerpts
from pipeline.calibration.fit import Evaluation, Prior, Problem, State, whitened_responses
from pipeline.calibration.gains import set_gain_scale
from pipeline.calibration.locate import Location, locate
from pipeline.calibration.noise_fit import NoiseFit, fit_noise
from pipeline.calibration.noise_search import NoiseRefusalError
from pipeline.calibration.priors import coverage_factor, prior_widths, with_evident_losses
from pipeline.calibration.result import Calibration, as_built, instrument_of, standard_errors
from pipeline.calibration.spectra import (
    Spectra,
    Transient,
    axes_of,
    find_transients,
    learn_noise,
    take_spectra,
)
from pipeline.calibration.start import View, fit_from_afar, free_patterns, turned_to
from pipeline.calibration.wiring import order_by_blows
from pipeline.config.schema import Config
from pipeline.formats.frames import Frame, FrameError
from pipeline.physics.antenna import Instrument
from pipeline.physics.arrays import Complexes, Reals
from pipeline.search.condition.baseband import Baseband
from pipeline.search.tracking.accuracy import accuracy, independent_errors
from pipeline.search.tracking.parameters import Parameters
from pipeline.search.tracking.ringing import Segments

FOLDS = 6

_USUAL_PLACEMENT_DEG = 0.5  # counts as one degree of freedom, so that a few places cannot be lucky
_LEAST_PLACEMENT_DEG = 0.1


def calibrate_from_blows(
    design: Config, frames: Iterable[Frame | FrameError], blows: Sequence[Blow], baseband: Baseband
) -> Calibration:
    """Raises InputError, with the cause, unless the data determine an antenna."""
    designed = instrument_of(design)
    names = design.input.channels
    verdict.check_places(blows)
    excerpts = cut_excerpts(frames, blows, design, baseband)
    verdict.check_places(blows)
    whitening = learn_noise(excerpts, names)
    transients = find_transients(excerpts, whitening, baseband)
    verdict.check_places(blows)
    view = partial(take_spectra, whitening=whitening, baseband=baseband)

    noise = None
    noise_refusal = ""
    try:
        noise = _fit_noise_between(excerpts, design, baseband)
    except NoiseRefusalError as refusal:
        noise_refusal = refusal.cause
        if refusal.nearest is not None:
            _check_wiring(refusal.nearest, transients, view, names)
    if noise is None:
        verdict.check_coverage(blows, noise_refusal)
        parameters, vector, times = fit_from_afar(designed, transients, view)
        rough = parameters.antenna(vector[:-1])
        wiring_checked = _check_wiring(rough, transients, view, names)[1]
    else:
        parameters = noise.problem.parameters
        times, wiring_checked = _check_wiring(noise.antenna, transients, view, names)
        vector, times = _orient(noise, transients, view(transients, times, WINDOW), times)

    spectra = view(transients, times, WINDOW)
    locations = _locate_all(parameters, vector, spectra, times, transients)
    verdict.check_explained(locations)
    kept = verdict.reject_outliers([transient.excerpt.blow for transient in transients], locations)
    verdict.check_places(blows)
    if noise is None:
        verdict.check_coverage(blows, noise_refusal)
    transients = [transients[index] for index in kept]
    used = [transient.excerpt.blow for transient in transients]
    widths = prior_widths(parameters, vector[:-1], design.calibration.direction_error_deg)
    placement = _placement(used, [locations[index] for index in kept])
    prior = Prior.of_design(widths)
    problem = Problem(parameters, spectra.of(kept), axes_of(transients), placement, prior)
    problem, fit = _fit_together(problem, problem.state(vector, times[kept]), noise, widths)

    vector = fit.state.vector
    times = problem.times(fit.state)
    covariance = problem.covariance(fit)
    errors = independent_errors(covariance, problem.free, len(vector))
    slopes = problem.slopes(vector, errors)
    found = accuracy(fit.response, slopes, problem.spectra.frequency_hz)
    held_out = dict(_cross_validate(problem, fit, used))
    verdict.check_transducers(design, problem, fit, heard=noise is not None)
    verdict.check_determined(found.response_error, list(held_out.values()))
    antenna, gain_scale = set_gain_scale(designed, used, problem, fit, covariance)
    by_design = _locate_all(Parameters(designed), 0 * vector, problem.spectra, times, transients)
    return Calibration(
        design=design,
        built=as_built(design, antenna, found.direction_error_deg),
        errors=standard_errors(parameters, vector[:-1], errors[:, :-1], designed),
        response_error=found.response_error,
        gain_scale=gain_scale,
        start_gps_ns=min(blow.gps_ns for blow in used),
        noise=noise,
        noise_refusal=noise_refusal,
        wiring_checked=wiring_checked,
        blows=blows,
        snr={transient.excerpt.blow: transient.snr for transient in transients},
        held_out=held_out,
        by_design=dict(zip(used, by_design, strict=True)),
    )


def _fit_noise_between(excerpts: Sequence[Excerpt], design: Config, baseband: Baseband) -> NoiseFit:
    """The antenna from the noise and ringing between the blows."""
    runs = [excerpt.samples[part] for excerpt in excerpts for part in excerpt.quiet]
    segments = Segments(runs, baseband.rate_hz)
    names = design.input.channels
    inherited_deg = design.calibration.direction_error_deg
    return fit_noise(instrument_of(design), segments, baseband.band_hz, names, inherited_deg)


def _check_wiring(
    antenna: Instrument, transients: Sequence[Transient], view: View, names: Sequence[str]
) -> tuple[Reals, bool]:
    """Refuses exchanged cables. Gives the blows' times, and whether they exclude other orders."""
    parameters = Parameters(antenna)
    spectra = view(transients, np.array([transient.onset for transient in transients]), WINDOW)
    response = whitened_responses(parameters, np.zeros((1, len(parameters) + 1)), spectra)[0]
    patterns, times = free_patterns(response, spectra)
    order, settled = order_by_blows(antenna, patterns, axes_of(transients))
    verdict.check_order(order, names)
    return times, settled


def _orient(
    noise: NoiseFit, transients: Sequence[Transient], spectra: Spectra, times: Reals
) -> tuple[Reals, Reals]:
    """The vector of the noise's antenna in the blows' frame, and their times more exactly."""
    parameters = noise.problem.parameters
    vector = np.append(parameters.vector(noise.antenna), 0)
    locations = _locate_all(parameters, vector, spectra, times, transients)
    verdict.check_explained(locations)
    located = np.array([location.axis for location in locations])
    turned = turned_to(noise.antenna, located, axes_of(transients))
    times = np.array([location.time for location in locations])
    return np.append(parameters.vector(turned), 0), times


def _placement(blows: Sequence[Blow], locations: Sequence[Location]) -> Reals:
    """How well each blow's place is known, in radians each way, from how well they agree.

    The n pulses of one calibrator share its error, so each is given √n times that.
    """
    places = place_numbers(blows)
    repeats = np.bincount(places)[places]
    squares = np.array([location.error_deg**2 for location in locations]) / repeats
    freedom = 2 * (places.max() + 1) - 3 + 1
    scatter_deg = math.sqrt((squares.sum() + _USUAL_PLACEMENT_DEG**2) / freedom)
    error_deg = max(_LEAST_PLACEMENT_DEG, scatter_deg * coverage_factor(freedom))
    return np.asarray(np.radians(error_deg) * np.sqrt(repeats))


def _fit_together(
    problem: Problem, state: State, noise: NoiseFit | None, widths: Reals
) -> tuple[Problem, Evaluation]:
    """First with each Q free, then with only those changed that clearly have."""
    parameters = problem.parameters

    def informed(fixed: tuple[str, ...], vector: Reals) -> Problem:
        if noise is None:
            return replace(problem, fixed=fixed)
        everything = np.ones(len(parameters), bool)
        here = noise.problem.minimize(
            vector[:-1], everything, iterations=0, least_model_error=noise.fit.model_error
        )
        return replace(problem, fixed=fixed, prior=Prior.of_noise(widths, here))

    loose = informed((), state.vector)
    fit = loose.minimize(state, tolerance=1)
    vector = with_evident_losses(parameters, fit.state.vector, loose.covariance(fit), loose.free)
    final = informed(("loss",), fit.state.vector)
    return final, final.minimize(State(vector, fit.state.own), tolerance=0.5)


def _locate_all(
    parameters: Parameters,
    vector: Reals,
    spectra: Spectra,
    times: Reals,
    transients: Sequence[Transient],
) -> list[Location]:
    response: Complexes = whitened_responses(parameters, vector[None], spectra)[0]
    axes = axes_of(transients)
    return [locate(response, spectra, k, times[k], axes[k]) for k in range(len(axes))]


def _cross_validate(
    problem: Problem, fit: Evaluation, blows: Sequence[Blow]
) -> Iterator[tuple[Blow, Location]]:
    """Fits again without each share of the places in turn, and locates the blows there."""
    times = problem.times(fit.state)
    folds = place_numbers(blows) % FOLDS
    for fold in np.unique(folds):
        rest = np.flatnonzero(folds != fold)
        without = replace(
            problem,
            spectra=problem.spectra.of(rest),
            axes=problem.axes[rest],
            placement=problem.placement[rest],
        )
        response = without.minimize(State(fit.state.vector, fit.state.own[rest]), 2).response
        for k in np.flatnonzero(folds == fold).tolist():
            yield blows[k], locate(response, problem.spectra, k, times[k], problem.axes[k])
