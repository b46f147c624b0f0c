"""The errors of a wave's time and strain, when its shape and duration are in doubt.

A faint ring-down fits a sine-Gaussian or a burst nearly as well, and those peak later and lower.
So each shape is tried at a ladder of durations. Each is one *reading* of the event, with a
probability and normal errors of its own, and the stated errors cover their mixture.
"""

import math
from collections.abc import Sequence
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from pipeline.kernels import kernel
from pipeline.physics.arrays import Complexes, Reals
from pipeline.physics.quantiles import weighted_quantile
from pipeline.search.localize.joint import Joint, regularized_inverse
from pipeline.search.localize.projection import Projection, Waveform
from pipeline.search.localize.snippet import Snippet
from pipeline.search.localize.template import BEYOND_THE_BANK, Shape, Template
from pipeline.search.localize.waveform import RINGDOWN_TAU_RATIO, burst_template, is_resolved

SIGMAS_90 = NormalDist().inv_cdf(0.95)
"""An error is stated so that this many of it hold the truth nine times in ten."""

# The errors must hold for each shape by itself, and only a ring-down's time lies far from the
# others'. So it is given twenty times a sine-Gaussian's weight, and as much as all that the band
# cannot resolve. `python -m benchmarks errors` checks the balance.
_PRIORS: dict[Shape, float] = {"burst": 20.0, "sine_gaussian": 1.0, "ringdown": 20.0}
# A ladder's rungs are one standard deviation of ln τ apart, so this many reach three either way.
_RUNGS = 7
# In ln τ. Templates so far apart overlap by 96%, which is one standard deviation at an SNR of 5.
_WIDEST_RUNG = 0.4
# If a longer template promises a burst less squared SNR than this, as noise does four times in
# five, the other readings have under a tenth of the weight and are not worth their cost.
_LEAST_PROMISE = 2.5
# A ring-down is timed by its onset, which has only a small part of its energy. Below this squared
# SNR noise often hides that, and Fisher's variance is half of the counted one or less.
_ONSET_SNR2 = 70.0
_NEWTON_STEPS = 2
_TRUSTED_SIGMAS = 3.0  # so far, the log likelihood is still a parabola
# A true burst may not fall off at all, or four times as much.
_DROOP_SIGMA = 0.8


class Errors(NamedTuple):
    time_s: float
    strain_share: float
    """Of the strain itself."""


class _Readings(NamedTuple):
    """Each array has a value for each."""

    weight: Reals
    """In proportion to its probability."""
    time_s: Reals
    time_error_s: Reals
    strain: Reals
    """In any unit."""


def errors_of(modes: Projection, joint: Joint, beats: Sequence[tuple[float, float]]) -> Errors:
    """As standard deviations, for a template that describes the signal.

    `beats` has the time of each other peak of the likelihood, and its odds against this one.
    """
    template = joint.waveform.template
    if template.shape == "burst" and joint.promise < _LEAST_PROMISE and not beats:
        return Errors(joint.time_error_s, _unresolved_strain_share(modes.snippet, joint))
    signal = modes.with_amplitudes(joint.mode_amplitudes)
    fitted = signal.evaluate(template)
    time_error_s, log_tau_error = _errors_of_one_shape(signal, fitted)
    readings = _readings(signal, template, min(log_tau_error, _WIDEST_RUNG))
    weights = readings.weight

    # The readings hold the mode amplitudes fixed, and the joint fit knows what freeing them adds.
    freed = max(joint.time_error_s / time_error_s, 1.0)
    peaks_s, odds = np.array([(template.time_s, 1.0), *beats]).T[:, :, None]
    shifts_s = (peaks_s - template.time_s) + (readings.time_s - template.time_s)
    time_s = _error(odds * weights, shifts_s, freed * readings.time_error_s)

    if not is_resolved(modes, template):
        return Errors(time_s, _unresolved_strain_share(modes.snippet, joint))
    ratios = readings.strain * template.area_s / abs(fitted.amplitudes[0])
    return Errors(time_s, _error(weights, ratios - 1, joint.amplitude_error_share * ratios))


def _unresolved_strain_share(snippet: Snippet, joint: Joint) -> float:
    """The strain is that of a nominal burst, whose spectrum droops across the band."""
    droop = (math.pi * snippet.model.bank.shortest_s * snippet.band.spread_hz) ** 2
    return math.hypot(joint.amplitude_error_share, _DROOP_SIGMA * droop)


def _errors_of_one_shape(signal: Projection, fitted: Waveform) -> tuple[float, float]:
    """Fisher's, of the time and of ln τ."""
    template = fitted.template
    curvature = signal.derivatives(fitted, fitted.amplitudes).free_curvature
    if template.shape == "burst":
        return 1 / math.sqrt(max(curvature[0, 0], 1e-200)), math.inf
    time_error_s, _, width_error = np.sqrt(np.abs(regularized_inverse(curvature).diagonal()))
    if template.shape == "ringdown":
        return time_error_s, width_error * template.tau_s
    return time_error_s, width_error / (2 * (math.pi * template.tau_s) ** 2)


class _Ladder(NamedTuple):
    """Templates of many durations: the burst, then sine-Gaussians, then ring-downs."""

    taus_s: Reals
    gaussians: int
    """How many are no ring-downs."""
    priors: Reals

    @property
    def areas_s(self) -> Reals:
        areas_s = self.taus_s.copy()
        areas_s[: self.gaussians] *= math.sqrt(math.pi)
        return areas_s


def _ladder(snippet: Snippet, fitted: Template, rung: float) -> _Ladder:
    """With durations about the fit's."""
    bank = snippet.model.bank
    shortest_s = 2 * bank.shortest_s
    longest_s = max(BEYOND_THE_BANK * bank.longest_s, shortest_s * math.exp(_WIDEST_RUNG))

    def durations(middle_s: float) -> list[float]:
        lowest_s = max(middle_s * math.exp(-rung * (_RUNGS // 2)), shortest_s * math.exp(rung / 2))
        taus_s = (lowest_s * math.exp(rung * k) for k in range(_RUNGS))
        return [tau_s for tau_s in taus_s if tau_s <= max(longest_s, lowest_s)]

    gaussian_s = fitted.tau_s / (RINGDOWN_TAU_RATIO if fitted.shape == "ringdown" else 1)
    gaussians_s = durations(gaussian_s)
    ringdowns_s = durations(RINGDOWN_TAU_RATIO * gaussian_s)
    share = rung / math.log(longest_s / shortest_s)
    priors = [_PRIORS["burst"]]
    priors += [_PRIORS["sine_gaussian"] * share] * len(gaussians_s)
    priors += [_PRIORS["ringdown"] * share] * len(ringdowns_s)
    taus_s = np.array([bank.shortest_s, *gaussians_s, *ringdowns_s])
    return _Ladder(taus_s, 1 + len(gaussians_s), np.array(priors))


def _readings(signal: Projection, template: Template, rung: float) -> _Readings:
    """Each template's weight is by Laplace's method."""
    snippet = signal.snippet
    ladder = _ladder(snippet, template, rung)
    gaussians = ladder.gaussians
    sensitivity = signal.table[:, 0, 0].real
    # The data fix the middle of a signal best, so each template starts with the fit's middle.
    middle_s, middle_hz = _middle(template, snippet.offsets_hz, sensitivity)
    starts_hz = np.full(len(ladder.taus_s), middle_hz)
    own_shape = slice(gaussians, None) if template.shape == "ringdown" else slice(gaussians)
    starts_hz[own_shape] = template.offset_hz
    starts_hz[0] = burst_template(signal).offset_hz
    # A time is expected within the snippet, and a frequency within the sensitive band.
    prior_curvatures = np.array([snippet.duration_s**-2, snippet.band.spread_hz**-2])
    peaks, volumes, times_s, time_variances, amplitudes = fit_ladder(
        snippet.offsets_hz,
        signal.matched[:, 0],
        sensitivity,
        ladder.taus_s,
        gaussians,
        starts_hz,
        middle_s,
        prior_curvatures,
    )
    highest = float(peaks.max())
    time_variances[gaussians:] *= 1 + _ONSET_SNR2 / max(highest, 1)
    return _Readings(
        weight=ladder.priors * volumes * np.exp((peaks - highest) / 2),
        time_s=times_s,
        time_error_s=np.sqrt(time_variances),
        strain=amplitudes / ladder.areas_s,
    )


@kernel
def fit_ladder(
    offsets_hz: Reals,
    matched: Complexes,
    sensitivity: Reals,
    taus_s: Reals,
    gaussians: int,
    starts_hz: Reals,
    middle_s: float,
    prior_curvatures: Reals,
) -> tuple[Reals, Reals, Reals, Reals, Reals]:
    """Newton's method for the time and the frequency of each of a ladder's templates.

    Gives each one's squared SNR, the volume of its peak, its time, that time's variance, and the
    size of its amplitude. Compiled, it makes no table of all templates at all frequencies.
    """
    by_time = -2j * np.pi * offsets_hz
    centres_hz = starts_hz[:, None]
    for turn in range(_NEWTON_STEPS):
        spectra, by_frequency = _spectra(taus_s[:, None], gaussians, offsets_hz - centres_hz)
        weights = (spectra.real**2 + spectra.imag**2) * sensitivity
        sizes = weights.sum(axis=1) + 1e-300
        weights /= sizes[:, None]
        if turn == 0:
            lags_s = np.vecdot(weights, by_frequency.imag) / (2 * np.pi)
            times_s = middle_s - lags_s
        overlaps = (spectra * np.exp(np.outer(times_s, by_time))).conj() * matched
        z = overlaps.sum(axis=1)
        snr2 = np.abs(z) ** 2 / sizes

        # Of each derivative, the amplitude takes up the mean.
        changes = np.stack(np.broadcast_arrays(by_time, by_frequency), axis=1)
        changes -= np.vecdot(weights[:, None], changes)[:, :, None]
        slopes = (np.vecdot(changes, overlaps[:, None]) * (z.conj() / sizes)[:, None]).real
        curvatures = ((changes.conj() * weights[:, None]) @ changes.swapaxes(1, 2)).real
        covariances = np.linalg.inv(curvatures * snr2[:, None, None] + np.diag(prior_curvatures))
        steps = np.vecdot(covariances, slopes[:, None])
        gains = np.vecdot(steps, slopes)
        steps *= _TRUSTED_SIGMAS / np.sqrt(np.maximum(gains, _TRUSTED_SIGMAS**2))[:, None]
        times_s = times_s + steps[:, 0]
        centres_hz = centres_hz + steps[:, 1:]

    peaks = snr2 + np.minimum(gains, _TRUSTED_SIGMAS**2)
    volumes = np.sqrt(np.abs(np.linalg.det(covariances)))
    return peaks, volumes, times_s, covariances[:, 0, 0], np.abs(z) / sizes


def _spectra(taus_s: Reals, count: int, detuning_hz: Reals) -> tuple[Complexes, Complexes]:
    """At time zero, and their logs' derivatives in frequency. The first `count` are Gaussians."""
    widths = (np.pi * taus_s[:count]) ** 2 * detuning_hz[:count]
    gaussians = np.exp(-widths * detuning_hz[:count])
    widths[0] = 0  # a burst has no frequency of its own
    decays = 2j * np.pi * taus_s[count:]
    ringdowns = 1 / (1 + decays * detuning_hz[count:])
    return np.vstack([gaussians, ringdowns]), np.vstack([2 * widths, decays * ringdowns])


def _middle(template: Template, offsets_hz: Reals, sensitivity: Reals) -> tuple[float, float]:
    """The mean time and frequency of what the antenna hears of a template."""
    squared = np.abs(template.spectrum(offsets_hz)) ** 2
    heard = squared * sensitivity / (squared @ sensitivity + 1e-300)
    # A ring-down's group delay is τ times its squared spectrum.
    lag_s = template.tau_s * float(heard @ squared) if template.shape == "ringdown" else 0.0
    return template.time_s + lag_s, float(heard @ offsets_hz)


def _error(weights: Reals, offsets: Reals, errors: Reals) -> float:
    """The standard deviation of the normal distribution with the same 90% interval about zero."""
    sizes = np.abs(offsets[..., None] + errors[:, None] * _NORMAL_POINTS)
    return weighted_quantile(sizes.ravel(), weights.repeat(len(_NORMAL_POINTS)), 0.9) / SIGMAS_90


_NORMAL_POINTS = np.array([NormalDist().inv_cdf((k + 0.25) / 64) for k in range(64)])
"""Of equal weight under a unit normal distribution. No two have the same size, so the sizes lie
close enough together that rounding cannot move a quantile far.
"""
