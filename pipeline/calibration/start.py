"""A first antenna for the fit to blows: from the noise between them, or from the blows alone."""

from collections.abc import Iterator, Sequence
from typing import Protocol

import numpy as np
from msgspec.structs import replace
from scipy.spatial.transform import Rotation

from pipeline.calibration.excerpts import WINDOW
from pipeline.calibration.fit import Prior, Problem, whitened_responses
from pipeline.calibration.priors import centred_on
from pipeline.calibration.spectra import Spectra, Transient, axes_of
from pipeline.physics.antenna import Instrument
from pipeline.physics.arrays import Complexes, Reals
from pipeline.physics.quadrupole import harmonics, mode_rotation
from pipeline.search.tracking.parameters import Parameters

_DELAYS = np.arange(-6, 4.1, 0.25)  # in samples, from where a blow is thought to be
_WINDOWS = (WINDOW // 8, WINDOW // 4, WINDOW // 2, WINDOW)
_PLACEMENT_DEG = 1.0  # assumed each way, until the blows' own scatter is known
_GOOD_START = 0.003  # a misfit this small is the right minimum
_RANDOM_STARTS = 6
_START_BLOWS = 24
_LATEST = 12  # samples by which a fit may move a blow from where it first stands out


class View(Protocol):
    """`take_spectra`, with the noise model and the baseband given."""

    def __call__(self, transients: Sequence[Transient], times: Reals, window: int) -> Spectra: ...


def free_patterns(response: Complexes, spectra: Spectra) -> tuple[Reals, Reals]:
    """What each blow did to the five modes, up to a factor, and when: shapes (blows, 5), (blows,).

    No use is made of the listed places.
    """
    delays = spectra.delay(_DELAYS)
    overlaps = np.einsum("fcm,bfc->bmf", response.conj(), spectra.values) @ delays.conj().T
    grams = np.tensordot(np.abs(delays) ** 2, response.conj().swapaxes(1, 2) @ response, 1)
    amplitudes = np.einsum("dmn,bnd->bmd", np.linalg.inv(grams), overlaps)
    best = (overlaps.conj() * amplitudes).real.sum(axis=1).argmax(axis=1)
    patterns = amplitudes[np.arange(len(best)), :, best]
    patterns *= np.exp(-0.5j * np.angle((patterns**2).sum(axis=1, keepdims=True)))
    return patterns.real, spectra.origins + _DELAYS[best]


def turned_to(antenna: Instrument, located: Reals, listed: Reals) -> Instrument:
    """The same antenna in the frame that best takes the `located` axes to the `listed` ones."""
    weights = np.ones(len(listed))
    for _ in range(8):  # blows that were listed wrongly count for less and less
        rotation = Rotation.align_vectors(listed, located, weights)[0].as_matrix()
        misses = np.linalg.norm(located @ rotation.T - listed, axis=1)
        weights = 1 / (np.radians(_PLACEMENT_DEG) ** 2 + misses**2)
    x, y, z = rotation @ antenna.places.T
    angles_deg = np.degrees([np.arctan2(np.hypot(x, y), z), np.arctan2(y, x)]).T
    shapes = np.array(antenna.sphere.mode_shapes) @ mode_rotation(rotation).T
    return replace(
        antenna,
        sphere=replace(antenna.sphere, mode_shapes=tuple(map(tuple, shapes.tolist()))),
        transducers=tuple(
            replace(t, theta_deg=theta, phi_deg=phi)
            for t, (theta, phi) in zip(antenna.transducers, angles_deg.tolist(), strict=True)
        ),
    )


def fit_from_afar(
    design: Instrument, transients: Sequence[Transient], view: View
) -> tuple[Parameters, Reals, Reals]:
    """Parameters, their vector with the roll-off, and the blows' times, from design values alone.

    The fit goes through ever longer windows, from the best of several starts in the shortest.
    """
    onsets = np.array([transient.onset for transient in transients])
    axes = axes_of(transients)
    spectra = view(transients, onsets, _WINDOWS[0])
    some = np.unique(np.linspace(0, len(transients) - 1, _START_BLOWS).round().astype(int))
    parameters = Parameters(_match_levels(design, transients))
    prior = Prior.of_design(np.ones(len(parameters)))
    placement = np.full(len(axes), np.radians(_PLACEMENT_DEG))
    slight = ("loss", "delay", "crosstalk")
    problem = Problem(parameters, spectra.of(some), axes[some], placement[some], prior, slight)
    tries = []
    for vector in _starts(parameters, _match_roughly(problem)):
        times = _match(parameters, vector[None], problem.spectra, problem.axes)[1][0]
        fit = problem.minimize(problem.state(vector, times), tolerance=10, near=False)
        tries.append(fit)
        signal = (np.abs(fit.models) ** 2).sum(axis=(1, 2))
        if np.median((fit.chi2 - 1.2 * spectra.noise) / signal) < _GOOD_START:
            break
    vector = min(tries, key=lambda each: each.cost).state.vector
    times = _match(parameters, vector[None], spectra, axes)[1][0]
    parameters, centred = centred_on(design, parameters.antenna(vector[:-1]))
    vector = np.append(centred, vector[-1])
    for window in _WINDOWS[1:]:
        problem = Problem(parameters, view(transients, times, window), axes, placement, prior)
        state = problem.minimize(problem.state(vector, times), tolerance=3, near=False).state
        vector = state.vector
        times = np.clip(problem.times(state), onsets - _LATEST, onsets + _LATEST)
    return parameters, vector, times


def _match_levels(antenna: Instrument, transients: Sequence[Transient]) -> Instrument:
    """With gains that make the channels ring as strongly, one against another, as they did."""
    _, shapes, drives = antenna.mechanics.modal
    seen = []
    expected = []
    for transient in transients:
        onset = int(transient.onset)
        # With earlier ringing in it this is crude, but it only has to find the factor of two.
        power = np.mean(np.abs(transient.excerpt.samples[onset : onset + 64]) ** 2, axis=0)
        ringing = np.abs(shapes * (drives[:, :5] @ harmonics(transient.excerpt.blow.axis))) ** 2
        seen.append(power / power.sum())
        expected.append(ringing.sum(axis=1) / ringing.sum())
    gains = np.sqrt(np.mean(seen, axis=0) / np.mean(expected, axis=0))
    gains /= np.median(gains)
    return antenna.amplified(np.where(np.abs(np.log(gains)) > np.log(1.5), gains, 1))


def _match(
    parameters: Parameters, vectors: Reals, spectra: Spectra, axes: Reals
) -> tuple[Reals, Reals]:
    """For each vector, the mean share of the blows' energy that it explains, and their times."""
    responses = whitened_responses(parameters, vectors, spectra)
    shapes = np.einsum("bm,vfcm->vbfc", harmonics(axes), responses)
    delays = spectra.delay(_DELAYS).T
    overlap = np.abs((shapes.conj() * spectra.values).sum(axis=3) @ delays.conj()) ** 2
    overlap /= (np.abs(shapes) ** 2).sum(axis=3) @ np.abs(delays) ** 2
    share = overlap.max(axis=2) / (np.abs(spectra.values) ** 2).sum(axis=(1, 2))
    return share.mean(axis=1), spectra.origins + _DELAYS[overlap.argmax(axis=2)]


def _match_roughly(problem: Problem) -> Reals:
    """The common shift and the phases that explain the most: a fit cannot walk to them."""
    parameters = problem.parameters
    unit = np.eye(len(parameters) + 1)[:-1] / parameters.spreads[:, None]
    shifts_hz = np.linspace(-0.3, 0.3, 25) * np.ptp(problem.spectra.frequency_hz.real)
    moves = [np.outer(shifts_hz, unit[parameters.of("shift")])]
    turns = np.radians([0, 60, -60, 120, -120, 180])
    moves += [np.outer(turns, channel) for channel in unit[parameters.of("phase")]]
    vector = np.zeros(len(parameters) + 1)
    for trials in 2 * moves:
        shares, _ = _match(parameters, vector + trials, problem.spectra, problem.axes)
        vector = vector + trials[shares.argmax()]
    return vector


def _starts(parameters: Parameters, rough: Reals) -> Iterator[Reals]:
    """The rough match; then with the design's phases; then shaken, the same way every time."""
    yield rough
    yield rough * np.append(~parameters.of("phase"), True)
    rng = np.random.default_rng(0)
    shaken = np.append(parameters.of("mode", "mixing", "frequency"), False)
    for _ in range(_RANDOM_STARTS):
        yield rough + rng.normal(0, 0.4, len(rough)) * shaken
