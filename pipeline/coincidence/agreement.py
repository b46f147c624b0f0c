"""Whether waves at several sites can be one wave, and where it then came from.

Each sphere measures the wave's axis with a circular normal error, and each site its arrival, t0 -
r·n for a source at n. The axes are averaged; the delays, linearized about either end of that
average, then choose the end and move the position. Groups are arrays of type WAVE with shape
(groups, sites), whose first site has a direction.
"""

from dataclasses import dataclass
from functools import cache
from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy.special import chdtri

from pipeline.coincidence.waves import EARTH_RADIUS_S, Waves
from pipeline.physics.arrays import Mask, Reals

VETO_PROBABILITY = 1e-4
"""Of vetoing a real wave, were all errors normal.

Lenient: a chance pair that gets through is given its `far_hz`.
"""
AMPLITUDE_SIGMAS = 4.0  # the two-sided normal quantile of VETO_PROBABILITY is 3.9
DELAY_TAIL = 5.0
"""Degrees of freedom of the Student distribution with which delays are weighed. A fitted time can
slip by a beat of the antenna's resonances, and a normal distribution would then be certain of the
wrong side.
"""
# A symmetric template fits a ring-down about 0.7 decay times after its start. The candidates' own
# time errors allow for that in part, and this is the rest, in quadrature.
_RINGDOWN_LAG = 0.5
PAIR_DOF = 3  # two spheres compare two components of direction, and one delay
# Floors that keep the weights finite when a user sets a tolerance to zero.
_LEAST_AXIS_ERROR_RAD = 1e-6
_LEAST_CLOCK_ERROR_S = 1e-7


@dataclass(frozen=True)
class Tolerances:
    """Each site's systematic errors, as standard deviations.

    Without them the loudest waves would be vetoed.
    """

    axis_deg: float = 1.0
    clock_s: float = 5e-5
    gain: float = 0.15


@dataclass(frozen=True)
class Agreement:
    passed: Mask
    chi2: Reals
    dof: int
    statistic: Reals
    """The log of how much likelier the group is as one wave than by chance, but for a constant."""
    direction: Reals
    """Earth-fixed, towards the source, shape (groups, 3)."""
    information: Reals
    """The inverse covariance of `direction`, shape (groups, 2, 2)."""
    side_probability: Reals
    centre_s: Reals
    """Arrival at the Earth's centre, on the scale of the times given."""


class _Delays(NamedTuple):
    """The arrival times, linearized about the mean axis. Each has shape (sites, groups).

    The weighted mean over sites is taken out of each, and with it the unknown time t0.
    """

    weights: Reals
    times_s: Reals
    along_s: Reals
    """Each site's position along the mean axis; `u_s` and `v_s` are along its two tangents."""
    u_s: Reals
    v_s: Reals


class _Information(NamedTuple):
    """The inverse covariance of the direction along the two tangents, each of shape (groups,)."""

    uu: Reals
    uv: Reals
    vv: Reals
    determinant: Reals


class _Side(NamedTuple):
    """The best fit near one end of the mean axis: its chi-square, and the step to it in radians."""

    chi2: Reals
    step_u: Reals
    step_v: Reals


@cache
def chi2_limit(dof: int) -> float:
    """What a real wave exceeds with VETO_PROBABILITY."""
    return float(chdtri(dof, VETO_PROBABILITY))


def axis_variance(waves: Waves, tolerances: Tolerances) -> Reals:
    """Of each component of each wave's axis, in square radians, with the site's alignment."""
    alignment = max(np.radians(tolerances.axis_deg), _LEAST_AXIS_ERROR_RAD)
    return np.asarray(waves["axis_error"] ** 2 + alignment**2)


def own_time_variance(waves: Waves, tolerances: Tolerances) -> Reals:
    """Of each wave's time, in square seconds, with the site's clock."""
    # A site of unknown place is put at the Earth's centre, from which any arrival is spread evenly.
    position = waves["position_s"]
    unplaced = (position[..., 0] == 0) & (position[..., 2] == 0)
    place_variance = np.where(unplaced, EARTH_RADIUS_S**2 / 3, 0.0)
    clock_s = max(tolerances.clock_s, _LEAST_CLOCK_ERROR_S)
    return np.asarray(waves["time_error_s"] ** 2 + clock_s**2 + place_variance)


def time_variance(groups: Waves, tolerances: Tolerances, directional: int) -> Reals:
    """Shape (groups, sites). Different templates put one signal's time in different places."""
    durations_s = groups["duration_s"][:, :directional].T.copy()
    rings_down = groups["rings_down"][:, :directional].T.copy()
    longest_s = durations_s.max(axis=0)
    shortest_s = durations_s.min(axis=0)
    mixed = rings_down.any(axis=0) & ~rings_down.all(axis=0)
    spread_s = np.where(mixed, _RINGDOWN_LAG * longest_s, (longest_s - shortest_s) / 4)
    # The spread is of a difference between two sites, so each takes half of its variance.
    return np.asarray(own_time_variance(groups, tolerances) + spread_s[:, None] ** 2 / 2)


def window_s(a: Waves, b: Waves, tolerances: Tolerances) -> float:
    """No wave of `a` is paired with one of `b` that is further from it in time."""
    own = sum(own_time_variance(waves, tolerances).max(initial=0) for waves in (a, b))
    longest_s = max(waves["duration_s"].max(initial=0) for waves in (a, b))
    variance = own + (_RINGDOWN_LAG * longest_s) ** 2
    return float(2 * EARTH_RADIUS_S + np.sqrt(chi2_limit(PAIR_DOF) * variance))


def agree(groups: Waves, times_s: Reals, tolerances: Tolerances, directional: int) -> Agreement:
    """`times_s` has the shape of `groups`. The first `directional` sites have directions."""
    # With groups along the last axis, sums over sites and components are sums of long rows.
    spheres = groups[:, :directional]
    axes = spheres["axis"].transpose(1, 2, 0).copy()
    places_s = groups["position_s"].transpose(1, 2, 0).copy()
    arrivals_s = times_s.T.copy()

    axis_weights = 1 / axis_variance(spheres, tolerances).T.copy()
    axis_weight = axis_weights.sum(axis=0)
    mean, axis_chi2 = _mean_axis(axes, axis_weights)
    tangents = _tangents(mean)

    variances = time_variance(groups, tolerances, directional).T.copy()
    delays = _linearized(arrivals_s, variances, places_s, mean, tangents, axis_weight)
    information = _information(delays, axis_weight)
    near = _fit_side(delays.times_s + delays.along_s, delays, information, axis_weight)
    far = _fit_side(delays.times_s - delays.along_s, delays, information, axis_weight)
    flipped = far.chi2 < near.chi2
    best = _Side(*np.where(flipped, far, near))

    direction = np.where(flipped, -mean, mean)
    direction += best.step_u * tangents[0]
    direction += best.step_v * tangents[1]
    direction /= np.sqrt((direction**2).sum(axis=0))
    centre_times_s = arrivals_s + (places_s * direction).sum(axis=1)

    delay_count = len(places_s) - 1
    chi2 = axis_chi2 + best.chi2
    dof = 2 * (directional - 1) + delay_count
    log_chance = np.log(groups["rate_hz"].T.copy()).sum(axis=0)
    uu, uv, vv, _ = information
    return Agreement(
        passed=(chi2 <= chi2_limit(dof)) & _amplitudes_agree(spheres, tolerances),
        chi2=chi2,
        dof=dof,
        statistic=_log_sharpness(axis_weights, delays, information) - chi2 / 2 - log_chance,
        direction=direction.T,
        information=np.array([[uu, uv], [uv, vv]]).transpose(2, 0, 1),
        side_probability=_side_probability(near.chi2, far.chi2, delay_count),
        centre_s=(delays.weights * centre_times_s).sum(axis=0) / delays.weights.sum(axis=0),
    )


def radius90(information: Reals) -> Reals:
    """The radius that holds 90% of each normal distribution; `information` has shape (n, 2, 2)."""
    variances = 1 / np.maximum(np.linalg.eigvalsh(information), 1e-3)
    # The probability outside a radius is a mean over bearings, here of a quarter turn.
    bearings = (np.arange(16) + 0.5) * np.pi / 32
    spread = variances @ np.array([np.cos(bearings) ** 2, np.sin(bearings) ** 2])
    square = 2.7 * variances[:, :1]  # right for a line, and Newton's method climbs from there
    for _ in range(6):
        outside = np.exp(-square / (2 * spread))
        excess = outside.mean(axis=1, keepdims=True) - 0.1
        slope = (outside / (2 * spread)).mean(axis=1, keepdims=True)
        square = square + excess / slope
    return np.asarray(np.sqrt(square[:, 0]))


def _mean_axis(axes: Reals, weights: Reals) -> tuple[Reals, Reals]:
    """Of axes of shape (sites, 3, groups), with the chi-square of their scatter about it."""
    signs = np.where((axes * axes[0]).sum(axis=1) < 0, -1.0, 1.0)
    mean = (axes * (signs * weights)[:, None]).sum(axis=0)
    mean /= np.sqrt((mean**2).sum(axis=0))
    angles = np.arccos(np.minimum(np.abs((axes * mean).sum(axis=1)), 1))
    return mean, (weights * angles**2).sum(axis=0)


def _tangents(axis: Reals) -> tuple[Reals, Reals]:
    """Two unit vectors across each axis of shape (3, n), with no pole at which they fail."""
    x, y, z = axis
    sign = np.copysign(1.0, z)
    scale = -1 / (sign + z)
    first = np.array([1 + sign * x * x * scale, sign * x * y * scale, -sign * x])
    second = np.array([x * y * scale, sign + y * y * scale, -y])
    return first, second


def _linearized(
    arrivals_s: Reals,
    variances: Reals,
    places_s: Reals,
    mean: Reals,
    tangents: tuple[Reals, Reals],
    axis_weight: Reals,
) -> _Delays:
    along_s = (places_s * mean).sum(axis=1)
    # The linear model leaves out that r·n falls off as the square of the step from the mean axis.
    curvature_s = 2 * (along_s - along_s.mean(axis=0)) / axis_weight
    weights = 1 / (variances + curvature_s**2)
    shares = weights / weights.sum(axis=0)

    def centred(values: Reals) -> Reals:
        return np.asarray(values - (shares * values).sum(axis=0))

    return _Delays(
        weights=weights,
        times_s=centred(arrivals_s),
        along_s=centred(along_s),
        u_s=centred((places_s * tangents[0]).sum(axis=1)),
        v_s=centred((places_s * tangents[1]).sum(axis=1)),
    )


def _information(delays: _Delays, axis_weight: Reals) -> _Information:
    """The delays' and the axes' together."""
    uu = (delays.weights * delays.u_s * delays.u_s).sum(axis=0) + axis_weight
    uv = (delays.weights * delays.u_s * delays.v_s).sum(axis=0)
    vv = (delays.weights * delays.v_s * delays.v_s).sum(axis=0) + axis_weight
    # The axes alone give this much, which rounding could otherwise take away.
    return _Information(uu, uv, vv, np.maximum(uu * vv - uv**2, axis_weight**2))


def _fit_side(
    residual_s: Reals, delays: _Delays, information: _Information, axis_weight: Reals
) -> _Side:
    """Least squares. `residual_s` is what that end of the mean axis leaves of the times."""
    uu, uv, vv, determinant = information
    pull_u = (delays.weights * residual_s * delays.u_s).sum(axis=0)
    pull_v = (delays.weights * residual_s * delays.v_s).sum(axis=0)
    step_u = (uv * pull_v - vv * pull_u) / determinant
    step_v = (uv * pull_u - uu * pull_v) / determinant
    left_s = residual_s + delays.u_s * step_u + delays.v_s * step_v
    time_chi2 = (delays.weights * left_s**2).sum(axis=0)
    step_chi2 = axis_weight * (step_u**2 + step_v**2)
    return _Side(time_chi2 + step_chi2, step_u, step_v)


def _side_probability(near_chi2: Reals, far_chi2: Reals, delay_count: int) -> Reals:
    """Of the better side, from the ratio of the two Student densities."""
    better = DELAY_TAIL + np.minimum(near_chi2, far_chi2)
    worse = DELAY_TAIL + np.maximum(near_chi2, far_chi2)
    odds_against = (better / worse) ** ((DELAY_TAIL + delay_count) / 2)
    return np.asarray(1 / (1 + odds_against))


def _log_sharpness(axis_weights: Reals, delays: _Delays, information: _Information) -> Reals:
    """The normal densities' heights: sharper measurements agree less easily by chance."""
    of_axes = np.log(axis_weights).sum(axis=0)
    of_times = np.log(delays.weights / (2 * np.pi)).sum(axis=0) / 2
    # The direction and t0 were fitted, and so do not count.
    fitted = np.log(information.determinant * delays.weights.sum(axis=0) / (2 * np.pi)) / 2
    return np.asarray(of_axes + of_times - fitted)


def _amplitudes_agree(groups: Waves, tolerances: Tolerances) -> Mask:
    """A sphere is equally sensitive in all directions, so all measure one strain in one band."""
    passed = np.ones(len(groups), bool)
    for first, second in combinations(range(groups.shape[1]), 2):
        a = groups[:, first]
        b = groups[:, second]
        duration_a_s = np.maximum(a["duration_s"], 1e-5)
        duration_b_s = np.maximum(b["duration_s"], 1e-5)
        # Templates too short to tell apart in the band give one signal an hrss that goes as 1 / √τ.
        for_duration = np.abs(np.log(duration_a_s / duration_b_s)) / 2
        # At different frequencies the sites hear different parts of a spectrum that may be as steep
        # as a template's.
        longest_s = np.maximum(np.maximum(duration_a_s, duration_b_s), 1e-3)
        for_frequency = (np.pi * (a["frequency_hz"] - b["frequency_hz"]) * longest_s) ** 2
        error = np.sqrt(a["log_error"] ** 2 + b["log_error"] ** 2 + 2 * tolerances.gain**2)
        allowed = for_duration + for_frequency + AMPLITUDE_SIGMAS * error
        # Written so that an unknown hrss, which is NaN, passes.
        passed &= ~(np.abs(a["log_hrss"] - b["log_hrss"]) > allowed)
    return passed
