"""From design values, frames and a table of blows to the antenna as built."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Protocol

import numpy as np
from msgspec.structs import replace

from pipeline.calibration import verdict
from pipeline.calibration.blows import Blow
from pipeline.calibration.excerpts import WINDOW, cut_excerpts
from pipeline.calibration.fit import Evaluation, Problem, State
from pipeline.calibration.gains import set_gain_scale
from pipeline.calibration.locate import Location, locate
from pipeline.calibration.parameters import Antenna, Parameters
from pipeline.calibration.spectra import (
    Spectra,
    Transient,
    find_transients,
    learn_noise,
    take_spectra,
)
from pipeline.calibration.start import match, match_levels, match_roughly
from pipeline.config.schema import Config
from pipeline.errors import InputError
from pipeline.formats.frames import Frame, FrameError
from pipeline.physics.arrays import Array
from pipeline.search.condition.baseband import Baseband

FOLDS = 6

_WINDOWS = (WINDOW // 8, WINDOW // 4, WINDOW // 2, WINDOW)
_PLACEMENT_DEG = 1.0  # assumed each way, until the blows' own scatter is known
_LEAST_PLACEMENT_DEG = 0.1
_GOOD_START = 0.003  # a misfit this small is the right minimum
_RANDOM_STARTS = 6
_START_BLOWS = 24


@dataclass(frozen=True)
class Calibration:
    design: Config
    built: Config
    blows: Sequence[Blow]
    """All of the table's, each with the reason if it was rejected."""
    snr: dict[Blow, float]
    held_out: dict[Blow, Location]
    """Each blow that was used, located by a fit that did not use it."""
    by_design: dict[Blow, Location]
    """The same blows, located with the design values."""
    response_error: float
    """One standard deviation of the response, as a share of it, for the worst pattern of modes."""
    gain_scale: str
    """Where the gains' common factor comes from, in words."""


class _View(Protocol):
    def __call__(self, transients: Sequence[Transient], times: Array, window: int) -> Spectra: ...


def calibrate(
    design: Config, frames: Iterable[Frame | FrameError], blows: Sequence[Blow]
) -> Calibration:
    """Raises InputError, with the cause, unless the blows determine an antenna that
    explains them."""
    if design.sphere is None or design.input.response_table:
        raise InputError(
            "calibrate fits [sphere] and [[transducers]]; mode channels and response tables have"
            " neither"
        )
    verdict.check_coverage(blows)
    designed = Antenna(design.sphere, design.transducers)
    baseband = Baseband(design.input.sample_rate_hz, _band_hz(designed, design))
    excerpts = cut_excerpts(frames, blows, design, baseband)
    verdict.check_coverage(blows)
    whitening = learn_noise(excerpts, design.input.channels)
    transients = find_transients(excerpts, whitening, baseband)
    verdict.check_coverage(blows)
    view = partial(take_spectra, whitening=whitening, baseband=baseband)

    problem, fit = _fit_from_afar(designed, transients, view)
    locations = list(_locate_all(problem, fit, transients).values())
    verdict.check_explained(locations)
    kept = verdict.reject_outliers([transient.excerpt.blow for transient in transients], locations)
    verdict.check_coverage(blows)
    transients = [transients[index] for index in kept]
    # The median of a two-dimensional error is 1.18 times its standard deviation each way.
    placement = np.radians(
        max(_LEAST_PLACEMENT_DEG, np.median([locations[k].error_deg for k in kept]) / 1.18)
    )
    problem = Problem(problem.parameters, problem.spectra.of(kept), _axes(transients), placement)
    fit = _fit_losses(problem, State(fit.state.vector, fit.state.own[kept] * [1, 1, 0, 0]))

    covariance = problem.covariance(fit)
    antenna = problem.parameters.antenna(fit.state.vector)
    response_error = verdict.response_error(problem, fit, covariance)
    held_out = dict(_cross_validate(problem, fit, transients, placement))
    verdict.check_transducers(design, problem, fit, covariance)
    verdict.check_determined(response_error, list(held_out.values()))
    used = [transient.excerpt.blow for transient in transients]
    antenna, gain_scale = set_gain_scale(antenna, designed, used, problem, fit, covariance)

    as_designed = Problem(Parameters(designed), problem.spectra, _axes(transients), placement)
    unfitted = as_designed.evaluate(State(np.zeros_like(fit.state.vector), fit.state.own))
    return Calibration(
        design=design,
        built=replace(design, sphere=antenna.sphere, transducers=antenna.transducers),
        blows=blows,
        snr={transient.excerpt.blow: transient.snr for transient in transients},
        held_out=held_out,
        by_design=_locate_all(as_designed, unfitted, transients),
        response_error=response_error,
        gain_scale=gain_scale,
    )


def _band_hz(antenna: Antenna, config: Config) -> tuple[float, float]:
    """The search band, widened to hold every resonance, or narrowed so that the windows span their
    beats.
    """
    resonances_hz = antenna.mechanics.resonances_hz
    if len(resonances_hz) != antenna.mechanics.size:
        raise InputError(
            "q: the design values must let every resonance ring, and one is overdamped"
        )
    low, high = resonances_hz[[0, -1]]
    least = max(0.5 * (high - low), 0.005 * low)
    most = max(2 * (high - low), 0.05 * low)
    start = np.clip(config.search.band_hz[0], low - most, low - least)
    stop = np.clip(config.search.band_hz[1], high + least, high + most)
    if high >= 0.49 * config.input.sample_rate_hz:
        raise InputError(
            f"input.sample_rate_hz: too low for the antenna's resonance at {high:.0f} Hz"
        )
    return max(float(start), low / 10), min(float(stop), 0.495 * config.input.sample_rate_hz)


def _axes(transients: Sequence[Transient]) -> Array:
    return np.array([transient.excerpt.blow.axis for transient in transients])


def _fit_from_afar(
    designed: Antenna, transients: Sequence[Transient], view: _View
) -> tuple[Problem, Evaluation]:
    """Through ever longer windows, from the best of several starts in the shortest."""
    onsets = np.array([transient.onset for transient in transients])
    axes = _axes(transients)
    spectra = view(transients, onsets, _WINDOWS[0])
    placement = np.radians(_PLACEMENT_DEG)
    some = np.unique(np.linspace(0, len(transients) - 1, _START_BLOWS).round().astype(int))
    start = match_roughly(match_levels(designed, transients), spectra.of(some), axes[some])
    tries = []
    for parameters, vector in _starts(start):
        problem = Problem(parameters, spectra.of(some), axes[some], placement)
        _, times = match(parameters.antenna(vector), problem.spectra, axes[some])
        fit = problem.minimize(
            problem.at_times(State(vector, np.zeros((len(some), 4))), times), tolerance=10
        )
        tries.append((fit.cost, parameters, fit.state.vector))
        signal = (np.abs(fit.models) ** 2).sum(axis=(1, 2))
        if np.median((fit.chi2 - 1.2 * spectra.noise) / signal) < _GOOD_START:
            break
    _, parameters, vector = min(tries, key=lambda each: each[0])
    state = State(vector, np.zeros((len(axes), 4)))
    times = match(parameters.antenna(vector), spectra, axes)[1]
    for window in _WINDOWS[1:]:
        problem = Problem(parameters, view(transients, times, window), axes, placement)
        fit = problem.minimize(problem.at_times(state, times), tolerance=3)
        state = fit.state
        times = np.clip(problem.times(fit.state), onsets - 12, onsets + 12)
    return problem, fit


def _starts(start: Antenna) -> Iterator[tuple[Parameters, Array]]:
    """The start itself; then with each channel reversed; then shaken, the same way every time."""
    parameters = Parameters(start)
    rng = np.random.default_rng(0)
    zero = np.zeros(len(parameters))
    yield parameters, zero
    for signs in 1 - 2 * np.eye(len(start.transducers)):
        yield Parameters(start.amplified(signs)), zero
    for _ in range(_RANDOM_STARTS):
        yield (
            parameters,
            rng.normal(0, 0.4, len(parameters)) * np.isin(parameters.kinds, ("mode", "frequency")),
        )


def _fit_losses(problem: Problem, state: State) -> Evaluation:
    """A Q keeps its design value unless the blows clearly show another: a fraction of a second says
    little of 10^6.
    """
    parameters = problem.parameters
    usual = problem.free
    losses = np.flatnonzero(parameters.kinds == "loss")
    problem.free = np.arange(len(parameters))
    fit = problem.minimize(state, tolerance=1)
    errors = np.sqrt(problem.covariance(fit).diagonal())[losses]
    vector = fit.state.vector.copy()
    qualities = [
        parameters.start.sphere.q,
        *(max(t.q, t.tip_q or 0) for t in parameters.start.transducers),
    ]
    lossless = -1 / (np.array(qualities) * parameters.spreads[losses])
    bounded = np.maximum(vector[losses], lossless + errors)
    vector[losses] = np.where(np.abs(bounded) > 4 * errors, bounded, 0)
    problem.free = usual
    return problem.minimize(State(vector, fit.state.own), tolerance=0.5)


def _locate_all(
    problem: Problem, fit: Evaluation, transients: Sequence[Transient]
) -> dict[Blow, Location]:
    times = problem.times(fit.state)
    blows = [transient.excerpt.blow for transient in transients]
    return {
        blow: locate(fit.response, problem.spectra, k, times[k], blow.axis)
        for k, blow in enumerate(blows)
    }


def _cross_validate(
    problem: Problem, fit: Evaluation, transients: Sequence[Transient], placement: float
) -> Iterator[tuple[Blow, Location]]:
    """Fits again without each share of the blows in turn, and locates those."""
    axes = _axes(transients)
    times = problem.times(fit.state)
    folds = np.arange(len(transients)) % FOLDS
    for fold in range(FOLDS):
        rest = np.flatnonzero(folds != fold)
        without = Problem(problem.parameters, problem.spectra.of(rest), axes[rest], placement)
        response = without.minimize(
            State(fit.state.vector, fit.state.own[rest]), tolerance=0.5
        ).response
        for index in np.flatnonzero(folds == fold).tolist():
            yield (
                transients[index].excerpt.blow,
                locate(response, problem.spectra, index, times[index], axes[index]),
            )
