"""Whether waves at several sites can be one wave, and where it then came from.

Each sphere measures the wave's axis with a circular normal error, and each site its arrival, t0 -
r·n for a source at n. The axes are averaged; the delays, linearized about either end of that
average, then choose the end and move the position. Groups are arrays of type WAVE with shape
(groups, sites), whose first site has a direction.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy.special import chdtri

from pipeline.coincidence.waves import EARTH_RADIUS_S
from pipeline.physics.arrays import Array

VETO_PROBABILITY = 1e-4
"""Of vetoing a real wave, were all errors normal.

Lenient: a chance pair that gets through is given its `far_hz`.
"""
AMPLITUDE_SIGMAS = 4.0
DELAY_TAIL = 5.0
"""Degrees of freedom of the Student distribution with which delays are weighed. A fitted time can
slip by a beat of the antenna's resonances, and a normal distribution would then be certain of the
wrong side.
"""
# A symmetric template fits a ring-down about this many decay times after its start.
_RINGDOWN_LAG = 0.7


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
    passed: Array
    chi2: Array
    dof: int
    statistic: Array
    """The log of how much likelier the group is as one wave than by chance, but for a constant."""
    direction: Array
    """Earth-fixed, towards the source, shape (groups, 3)."""
    information: Array
    """The inverse covariance of `direction`, shape (groups, 2, 2)."""
    side_probability: Array
    centre_s: Array
    """Arrival at the Earth's centre, on the scale of the times given."""


@cache
def chi2_limit(dof: int) -> float:
    return float(chdtri(dof, VETO_PROBABILITY))


def axis_variance(waves: Array, tolerances: Tolerances) -> Array:
    return np.asarray(waves["axis_error"] ** 2 + max(np.radians(tolerances.axis_deg), 1e-6) ** 2)


def own_time_variance(waves: Array, tolerances: Tolerances) -> Array:
    # A site of unknown place is put at the Earth's centre, from which any arrival is spread evenly.
    position = waves["position_s"]
    unplaced = (position[..., 0] == 0) & (position[..., 2] == 0)
    return np.asarray(
        waves["time_error_s"] ** 2
        + max(tolerances.clock_s, 1e-7) ** 2
        + unplaced * EARTH_RADIUS_S**2 / 3
    )


def time_variance(groups: Array, tolerances: Tolerances, directional: int) -> Array:
    """Shape (groups, sites). Different templates put one signal's time in different places."""
    duration = groups["duration_s"][:, :directional].T.copy()
    rings = groups["rings_down"][:, :directional].T.copy()
    longest = duration.max(axis=0)
    mixed = rings.any(axis=0) & ~rings.all(axis=0)
    spread = np.where(mixed, _RINGDOWN_LAG * longest, (longest - duration.min(axis=0)) / 4)
    return np.asarray(own_time_variance(groups, tolerances) + spread[:, None] ** 2 / 2)


def window_s(a: Array, b: Array, tolerances: Tolerances) -> float:
    """No wave of `a` is paired with one of `b` that is further from it in time."""
    variance = sum(own_time_variance(waves, tolerances).max(initial=0) for waves in (a, b))
    variance += (_RINGDOWN_LAG * max(waves["duration_s"].max(initial=0) for waves in (a, b))) ** 2
    return float(2 * EARTH_RADIUS_S + np.sqrt(chi2_limit(3) * variance))


def agree(groups: Array, times_s: Array, tolerances: Tolerances, directional: int) -> Agreement:
    """`times_s` has the shape of `groups`. The first `directional` sites have directions."""
    # With groups along the last axis, sums over sites and components are sums of long rows.
    axes = groups["axis"][:, :directional].transpose(1, 2, 0).copy()
    axis_weights = 1 / axis_variance(groups[:, :directional], tolerances).T.copy()
    mean, axis_chi2 = _mean_axis(axes, axis_weights)
    axis_weight = axis_weights.sum(axis=0)

    places = groups["position_s"].transpose(1, 2, 0).copy()
    along = (places * mean).sum(axis=1)
    # The linear model leaves out that r·n falls off as the square of the distance from the mean
    # axis.
    curvature = 2 * (along - along.mean(axis=0)) / axis_weight
    weights = 1 / (time_variance(groups, tolerances, directional).T.copy() + curvature**2)
    share = weights / weights.sum(axis=0)
    tangents = _tangents(mean)
    u, v = ((places * tangent).sum(axis=1) for tangent in tangents)
    arrivals = times_s.T.copy()
    times, along, u, v = (x - (share * x).sum(axis=0) for x in (arrivals, along, u, v))
    uu, uv, vv = ((weights * x * y).sum(axis=0) for x, y in ((u, u), (u, v), (v, v)))
    uu = uu + axis_weight
    vv = vv + axis_weight
    determinant = np.maximum(uu * vv - uv**2, axis_weight**2)
    sides = []
    for sign in (1, -1):
        residual = times + sign * along
        pull_u = (weights * residual * u).sum(axis=0)
        pull_v = (weights * residual * v).sum(axis=0)
        step_u = (uv * pull_v - vv * pull_u) / determinant
        step_v = (uv * pull_u - uu * pull_v) / determinant
        chi2 = (weights * (residual + u * step_u + v * step_v) ** 2).sum(axis=0)
        sides.append((chi2 + axis_weight * (step_u**2 + step_v**2), step_u, step_v))
    flipped = sides[1][0] < sides[0][0]
    time_chi2, step_u, step_v = np.where(flipped, sides[1], sides[0])
    direction = np.where(flipped, -mean, mean) + step_u * tangents[0] + step_v * tangents[1]
    direction /= np.sqrt((direction**2).sum(axis=0))

    delays = len(places) - 1
    other_chi2 = np.maximum(sides[0][0], sides[1][0])
    odds = ((DELAY_TAIL + time_chi2) / (DELAY_TAIL + other_chi2)) ** ((DELAY_TAIL + delays) / 2)
    chi2 = axis_chi2 + time_chi2
    dof = 2 * (directional - 1) + delays
    # The normal densities' heights: sharper measurements agree less easily by chance.
    sharpness = np.log(axis_weights).sum(axis=0) + np.log(weights / (2 * np.pi)).sum(axis=0) / 2
    sharpness -= np.log(determinant * weights.sum(axis=0) / (2 * np.pi)) / 2
    return Agreement(
        passed=(chi2 <= chi2_limit(dof)) & _amplitudes_agree(groups[:, :directional], tolerances),
        chi2=chi2,
        dof=dof,
        statistic=sharpness - chi2 / 2 - np.log(groups["rate_hz"].T.copy()).sum(axis=0),
        direction=direction.T,
        information=np.array([[uu, uv], [uv, vv]]).transpose(2, 0, 1),
        side_probability=1 / (1 + odds),
        centre_s=(share * (arrivals + (places * direction).sum(axis=1))).sum(axis=0),
    )


def radius90(information: Array) -> Array:
    """The radius that holds 90% of each normal distribution; `information` has shape (n, 2, 2)."""
    variances = 1 / np.maximum(np.linalg.eigvalsh(information), 1e-3)
    angles = (np.arange(16) + 0.5) * np.pi / 32
    spread = variances @ np.array([np.cos(angles) ** 2, np.sin(angles) ** 2])
    square = 2.7 * variances[:, :1]  # right for a line, and Newton's method climbs from there
    for _ in range(6):
        outside = np.exp(-square / (2 * spread))
        square = square + (outside.mean(axis=1, keepdims=True) - 0.1) / (
            outside / (2 * spread)
        ).mean(1, keepdims=True)
    return np.asarray(np.sqrt(square[:, 0]))


def _mean_axis(axes: Array, weights: Array) -> tuple[Array, Array]:
    """Of axes of shape (sites, 3, groups), with the chi-square of their scatter about it."""
    signs = np.where((axes * axes[0]).sum(axis=1) < 0, -1.0, 1.0)
    mean = (axes * (signs * weights)[:, None]).sum(axis=0)
    mean /= np.sqrt((mean**2).sum(axis=0))
    angles = np.arccos(np.minimum(np.abs((axes * mean).sum(axis=1)), 1))
    return mean, (weights * angles**2).sum(axis=0)


def _tangents(axis: Array) -> tuple[Array, Array]:
    """Two unit vectors across each axis of shape (3, n), with no pole at which they fail."""
    x, y, z = axis
    sign = np.copysign(1.0, z)
    a = -1 / (sign + z)
    return np.array([1 + sign * x * x * a, sign * x * y * a, -sign * x]), np.array(
        [x * y * a, sign + y * y * a, -y]
    )


def _amplitudes_agree(groups: Array, tolerances: Tolerances) -> Array:
    """A sphere is equally sensitive in all directions, so spheres that hear the same band measure
    the same strain.
    """
    passed = np.ones(len(groups), bool)
    for first, second in zip(*np.triu_indices(groups.shape[1], 1), strict=True):
        a = groups[:, first]
        b = groups[:, second]
        durations = np.maximum(a["duration_s"], 1e-5), np.maximum(b["duration_s"], 1e-5)
        # Templates too short to tell apart in the band give one signal an hrss that goes as 1 / √τ.
        allowance = np.abs(np.log(durations[0] / durations[1])) / 2
        # At different frequencies the sites hear different parts of a spectrum that may be as steep
        # as a template's.
        steepness = (
            np.pi
            * (a["frequency_hz"] - b["frequency_hz"])
            * np.maximum(np.maximum(*durations), 1e-3)
        ) ** 2
        error = np.sqrt(a["log_error"] ** 2 + b["log_error"] ** 2 + 2 * tolerances.gain**2)
        passed &= ~(
            np.abs(a["log_hrss"] - b["log_hrss"]) > allowance + steepness + AMPLITUDE_SIGMAS * error
        )
    return passed
