"""The direction of greatest likelihood, and its error region, in unequal or correlated noise.

For measured amplitudes g with information matrix J, a signal s has chi-square (g - s)^H J (g - s).
J is the inverse covariance of real amplitudes, and twice the inverse of E[n n^H] for complex ones.
With z = J g and the source's patterns F(n), twice the log likelihood ratio at the best polarization
is the squared SNR, z^H F (F^T J F)^-1 F^T z, which names here shorten to `power`. With equal noise
and one real sample its maximum is the paper's eigenvector.

`z` has shape (modes,), or (samples, modes) for independent samples of one burst.
"""

import math
from dataclasses import dataclass
from functools import cache
from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from pipeline.kernels import kernel
from pipeline.physics.arrays import Array, Complexes, Reals
from pipeline.physics.matrices import ridged_inverse
from pipeline.physics.quadrupole import DUALS, above_horizon, wave_frame
from pipeline.physics.quantiles import weighted_quantile

SourceModel: TypeAlias = Literal["wave", "scalar_tensor", "impulse"]
"""What strains the sphere: a wave of general relativity, one that also breathes, or a blow."""

_PLUS = np.diag([1.0, -1.0, 0.0])
_CROSS = np.array([[0.0, 1.0, 0.0], [1.0, 0.0, 0.0], [0.0, 0.0, 0.0]])
_TENSORS: dict[SourceModel, Reals] = {
    "wave": np.array([_PLUS, _CROSS]),
    "scalar_tensor": np.array([_PLUS, _CROSS, np.diag([1.0, 1.0, 0.0])]),
    "impulse": np.diag([-1.0, -1.0, 2.0])[None] / np.sqrt(3),
}
_GRID_POINTS = 1200
_GRID_STEP = math.sqrt(2 * math.pi / _GRID_POINTS)  # 4.1 degrees
_STENCIL_STEP = 1e-3
_NEGLIGIBLE_POWER = 16.0  # a peak this far down holds e^-8 of the best one's probability
_GOLDEN_ANGLE = np.pi * (3 - np.sqrt(5))
_MOST_SUMMITS = 4  # bounds the time of a fit; a quadrupole pattern has few lobes
_MOST_HIGH_POINTS = 160  # of the grid, among which summits are sought
_MOST_NEWTON_STEPS = 40
_LONGEST_MOVE = 0.2  # radians; the likelihood is no longer quadratic beyond it
_CONVERGED_MOVE = 5e-4  # convergence is quadratic, so such a step leaves about 1e-6 radians
_TINY = 1e-300


def patterns(axis: Reals, source: SourceModel = "wave", modes: int = 5) -> Reals:
    """F(n), shape (..., modes, polarizations), for unit vectors of shape (..., 3).

    The polarizations are plus, cross and, for "scalar_tensor", breathing; or a blow's one.
    """
    table = pattern_table(axis.reshape(-1, 3), _TENSORS[source], DUALS[:modes])
    return table.T.reshape(*axis.shape[:-1], modes, len(table))


@kernel
def pattern_table(axes: Reals, tensors: Reals, duals: Reals) -> Reals:
    """F(n), shape (polarizations, modes, directions), of these strains in each axis's wave frame.

    A fit needs it several times, for only a few axes.
    """
    frames = wave_frame(axes[0])[None] if len(axes) == 1 else wave_frame(axes)
    turned = frames @ tensors[:, None] @ frames.swapaxes(1, 2)
    return np.asarray(duals @ turned.reshape(len(tensors), -1, 9).swapaxes(1, 2))


@kernel
def power_of_patterns(table: Reals, z: Complexes, information: Complexes) -> Reals:
    """In each direction of a `pattern_table`. `z` has shape (samples, modes).

    Compiled, it reads the table once, and keeps each direction's sums in registers.
    """
    size = len(table)
    along = z.real @ table + 1j * (z.imag @ table)  # F^T z
    gram = np.einsum("pmd,qmd->pqd", table, information.real @ table).astype(complex)  # F^T J F
    for q in range(1, size):  # the upper triangle is enough
        gram.imag[:q, q] = np.einsum("pmd,md->pd", table[:q], information.imag @ table[q])
    power = np.zeros(along.shape[1:])
    for p in range(size):  # Gaussian elimination, for all directions at once
        pivot = 1 / np.maximum(gram[p, p].real, _TINY)
        power += (along[p] * along[p].conj()).real * pivot
        for q in range(p + 1, size):
            factor = gram[p, q].conj() * pivot
            along[q] -= factor * along[p]
            gram[q, q:] -= factor * gram[p, q:]
    return np.asarray(power.sum(axis=0))


class _Grid(NamedTuple):
    axes: Reals
    table: Reals


@cache
def _hemisphere(source: SourceModel, modes: int) -> _Grid:
    """A Fibonacci lattice: every point stands for the same area."""
    k = np.arange(_GRID_POINTS)
    height = (k + 0.5) / _GRID_POINTS
    radius = np.sqrt(1 - height**2)
    axes = np.column_stack(
        [radius * np.cos(k * _GOLDEN_ANGLE), radius * np.sin(k * _GOLDEN_ANGLE), height]
    )
    return _Grid(axes, pattern_table(axes, _TENSORS[source], DUALS[:modes]))


@cache
def _stencil() -> Reals:
    """Nine axes about z."""
    axes = np.array(
        [[x * _STENCIL_STEP, y * _STENCIL_STEP, 1.0] for x in (-1, 0, 1) for y in (-1, 0, 1)]
    )
    return np.asarray(axes / np.linalg.norm(axes, axis=1, keepdims=True))


@cache
def _normal_points() -> Reals:
    """256 evenly spread points of equal weight under a unit two-dimensional normal distribution."""
    k = np.arange(256)
    radius = np.sqrt(-2 * np.log(1 - (k + 0.5) / len(k)))
    return np.column_stack([radius * np.cos(k * _GOLDEN_ANGLE), radius * np.sin(k * _GOLDEN_ANGLE)])


@dataclass(frozen=True)
class _Peak:
    axis: Reals
    power: float
    tangents: Reals  # (3, 2): the principal directions of the peak
    widths: list[float]  # one standard deviation along each, in radians


@dataclass(frozen=True)
class DirectionFit:
    """The global maximum of the likelihood."""

    axis: Reals
    """Unit vector with z >= 0."""
    power: float
    """Twice the log likelihood ratio: the square of the fit's SNR."""
    amplitudes: Array
    """For `patterns(axis)`: shape (polarizations,), or (samples, polarizations) if `z` has them."""
    _peaks: list[_Peak]
    _grid_axes: Reals
    _grid_power: Reals

    @property
    def covariance(self) -> Reals:
        """Of the axis about the best peak, shape (3, 3) and rank 2, in square radians."""
        spread = self._peaks[0].tangents * self._peaks[0].widths
        return np.asarray(spread @ spread.T)

    def error_radius(self, probability: float = 0.9, error_scale: float = 1.0) -> float:
        """The radius about `axis`, in radians, that holds this much of the whole posterior.

        `error_scale` widens every error by that factor, for data that the model fits worse than
        noise explains.
        """
        grid_resolves_peak = min(self._peaks[0].widths) * error_scale > 0.6 * _GRID_STEP
        if grid_resolves_peak:
            points = self._grid_axes
            weights = np.exp((self._grid_power - self.power) / (2 * error_scale**2))
        else:
            points, weights = self._normal_samples(error_scale)
        held = weights > 1e-7 * weights.max()
        x, y, z = np.dot(points[held], wave_frame(self.axis)).T
        return weighted_quantile(np.arctan2(np.hypot(x, y), np.abs(z)), weights[held], probability)

    def _normal_samples(self, error_scale: float) -> tuple[Reals, Reals]:
        """Weighted vectors from peaks too sharp for the grid, and so close to Gaussian."""
        normal = _normal_points()
        clouds = []
        masses = []
        for peak in self._peaks:
            spread = peak.tangents * [width * error_scale for width in peak.widths]
            clouds.append(peak.axis + np.dot(normal, spread.T))
            height = math.exp((peak.power - self.power) / (2 * error_scale**2))
            masses.append(height * math.prod(peak.widths))
        return np.concatenate(clouds), np.array(masses).repeat(len(normal))


def _scaled(z: Array, information: Array) -> tuple[Array, Array, float]:
    """The inputs in units of the noise, which keeps strain-sized numbers far from overflow."""
    unit = math.sqrt(max(information.diagonal().real.tolist()))
    return z.reshape(-1, len(information)) / unit, information / unit**2, unit


def prepare(source: SourceModel, modes: int) -> None:
    """Make the tables now, so that the first fit is as quick as the rest."""
    _hemisphere(source, modes)
    _stencil()
    _normal_points()


def sky_power(z: Array, information: Array, axes: Reals, source: SourceModel = "wave") -> Reals:
    """The power in each of the directions `axes`, shape (directions, 3).

    The posterior goes as exp(power / 2).
    """
    rows, information, _ = _scaled(z, information)
    table = pattern_table(axes, _TENSORS[source], DUALS[: len(information)])
    return power_of_patterns(table, rows, information)


def power_bound(z: Array, information: Array, source: SourceModel = "wave") -> float:
    """The greatest power on the grid: a quick lower bound, within about 1% of the fit's."""
    rows, information, _ = _scaled(z, information)
    grid = _hemisphere(source, len(information))
    return float(power_of_patterns(grid.table, rows, information).max())


def fit_direction(
    z: Array, information: Array, source: SourceModel = "wave", start: Reals | None = None
) -> DirectionFit:
    """The global maximum, climbed to from every promising point of a grid.

    `start`, such as the eigenvector, is tried too if it lies elsewhere.
    """
    rows, information, unit = _scaled(z, information)
    modes = len(information)
    grid = _hemisphere(source, modes)
    power = power_of_patterns(grid.table, rows, information)
    starts = _promising(grid.axes, power)
    if start is not None and max(abs(start @ other) for other in starts) < math.cos(5 * _GRID_STEP):
        starts.append(start)
    peaks: list[_Peak] = []
    climbed = [_climb(rows, information, source, axis) for axis in starts]
    for peak in sorted(climbed, key=lambda peak: -peak.power):
        if all(abs(peak.axis @ other.axis) < math.cos(_GRID_STEP / 2) for other in peaks):
            peaks.append(peak)
    axis = above_horizon(peaks[0].axis)
    best = patterns(axis, source, modes)
    amplitudes = rows @ best @ ridged_inverse(best.T @ information @ best, 0).T / unit
    amplitudes = amplitudes if np.iscomplexobj(z) else amplitudes.real
    return DirectionFit(
        axis, peaks[0].power, amplitudes[0] if z.ndim == 1 else amplitudes, peaks, grid.axes, power
    )


def _promising(axes: Reals, power: Reals) -> list[Reals]:
    """The grid's local maxima that could hide the global one, best first."""
    top = float(power.max())
    missed_between_points = 4 * top * _GRID_STEP**2
    least_power = top - _NEGLIGIBLE_POWER - missed_between_points
    found = summits(axes, power, least_power, math.cos(2 * _GRID_STEP), _MOST_HIGH_POINTS)
    return list(found[:_MOST_SUMMITS])


@kernel
def summits(axes: Reals, power: Reals, least_power: float, near_cosine: float, most: int) -> Reals:
    """Of the `most` highest axes with so much power, those with no higher one near: best first.

    Raises ValueError if there is none. Compiled, it leaves an axis at its first higher neighbour.
    """
    high = np.flatnonzero(power >= least_power)
    high = high[np.argsort(-power[high], kind="stable")[:most]]
    near = np.abs(axes[high] @ axes[high].T) > near_cosine
    has_no_higher_neighbour = near.argmax(axis=1) == np.arange(len(high))
    return np.asarray(axes[high[has_no_higher_neighbour]])


class _Quadratic(NamedTuple):
    """The power about an axis, along the two principal directions of its curvature."""

    slopes: tuple[float, float]
    curvatures: tuple[float, float]
    """Downward, and kept positive so that a Newton step always climbs."""
    rotation: Reals
    """Shape (2, 2): the principal directions, as columns, in the stencil's x and y."""


def _quadratic(stencil_power: list[float]) -> _Quadratic:
    """By finite differences. It is two by two, so plain numbers are faster than arrays."""
    south_west, west, north_west, south, centre, north, south_east, east, north_east = stencil_power
    xx = 2 * centre - east - west
    yy = 2 * centre - north - south
    xy = (north_west + south_east - south_west - north_east) / 4
    angle = math.atan2(2 * xy, xx - yy) / 2
    split = math.hypot(2 * xy, xx - yy)
    cos = math.cos(angle)
    sin = math.sin(angle)
    slope_x = (east - west) / (2 * _STENCIL_STEP)
    slope_y = (north - south) / (2 * _STENCIL_STEP)
    rounding = 1e-9 * centre + _TINY
    return _Quadratic(
        slopes=(cos * slope_x + sin * slope_y, cos * slope_y - sin * slope_x),
        curvatures=(
            max(abs(xx + yy + split) / (2 * _STENCIL_STEP**2), rounding),
            max(abs(xx + yy - split) / (2 * _STENCIL_STEP**2), rounding),
        ),
        rotation=np.array([[cos, -sin], [sin, cos]]),
    )


def _climb(z: Complexes, information: Complexes, source: SourceModel, axis: Reals) -> _Peak:
    """Newton's method in the frame of the current axis, where there is no pole."""
    duals = DUALS[: len(information)]
    best: _Peak | None = None
    for _ in range(_MOST_NEWTON_STEPS):
        frame = wave_frame(axis)
        table = pattern_table(_stencil() @ frame.T, _TENSORS[source], duals)
        stencil_power = power_of_patterns(table, z, information).tolist()
        power = stencil_power[len(stencil_power) // 2]
        if best is not None and power < best.power:  # overshot: go half way back
            axis = (axis + best.axis) / np.linalg.norm(axis + best.axis)
            continue
        slopes, curvatures, rotation = _quadratic(stencil_power)
        move = [
            min(max(slope / curvature, -_LONGEST_MOVE), _LONGEST_MOVE)
            for slope, curvature in zip(slopes, curvatures, strict=True)
        ]
        tangents = frame[:, :2] @ rotation
        widths = [min(math.sqrt(2 / curvature), math.pi) for curvature in curvatures]
        best = _Peak(axis, power, tangents, widths)
        axis = (axis + tangents @ move) / math.hypot(1, *move)
        if max(map(abs, move)) < _CONVERGED_MOVE:
            gain = (slopes[0] * move[0] + slopes[1] * move[1]) / 2
            return _Peak(axis, power + gain, tangents, widths)
    if best is None:
        raise ArithmeticError("the likelihood could not be evaluated")
    return best
