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
from itertools import combinations_with_replacement
from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from pipeline.physics.arrays import Array, Complexes, Reals
from pipeline.physics.quadrupole import above_horizon, mode_amplitudes, mode_rotation, wave_frame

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
_GRID_STEP = np.sqrt(2 * np.pi / _GRID_POINTS)  # 4.1 degrees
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
    return np.asarray(mode_rotation(wave_frame(axis), modes) @ _along_z(source, modes))


@cache
def _along_z(source: SourceModel, modes: int) -> Reals:
    return mode_amplitudes(_TENSORS[source], modes).T


class _Directions:
    """Fixed directions, with their patterns laid out so that the power is a few matrix products."""

    def __init__(self, axes: Reals, source: SourceModel, modes: int) -> None:
        self.axes = axes
        table = np.ascontiguousarray(patterns(axes, source, modes).transpose(2, 1, 0))
        self._size = len(table)
        self._patterns = table.swapaxes(1, 2).reshape(-1, modes)
        # J is Hermitian, so F^T J F needs only its upper triangle, and is real on its own diagonal.
        # That halves the tables, whose reading is most of a grid's cost.
        rows, columns = np.triu_indices(modes)
        self._upper = rows * modes + columns
        counted = np.where(rows == columns, 0.5, 1.0)[:, None]
        self._by_real: dict[tuple[int, int], Reals] = {}
        self._by_imaginary: dict[tuple[int, int], Reals] = {}
        for p, q in combinations_with_replacement(range(self._size), 2):
            forward = table[p, rows] * table[q, columns]
            backward = table[p, columns] * table[q, rows]
            self._by_real[p, q] = counted * (forward + backward)
            if p != q:
                self._by_imaginary[p, q] = forward - backward

    def _gram(self, information: Complexes) -> dict[tuple[int, int], Array]:
        """The upper triangle of F^T J F. Each entry has a value for each direction."""
        upper = information.take(self._upper)
        gram: dict[tuple[int, int], Array] = {
            pair: np.dot(upper.real, table) for pair, table in self._by_real.items()
        }
        for pair, table in self._by_imaginary.items():
            gram[pair] = gram[pair] + 1j * np.dot(upper.imag, table)
        return gram

    def power(self, z: Complexes, information: Complexes) -> Reals:
        """`z` is complex and contiguous, shape (modes, samples)."""
        # Viewing complex as pairs of reals keeps the table real, which halves the work.
        projections = np.dot(self._patterns, z.view(float)).view(complex)  # F^T z
        along = list(projections.reshape(self._size, len(self.axes), -1).swapaxes(1, 2))
        gram = self._gram(information)
        power = np.zeros(along[0].shape)
        for p in range(self._size):  # Gaussian elimination, for all directions at once
            pivot = 1 / np.maximum(gram[p, p].real, _TINY)
            power += (along[p] * along[p].conj()).real * pivot
            for q in range(p + 1, self._size):
                factor = gram[p, q].conj() * pivot
                along[q] -= factor * along[p]
                for r in range(q, self._size):
                    gram[q, r] = gram[q, r] - factor * gram[p, r]
        return np.asarray(power.sum(axis=0))


@cache
def _hemisphere(source: SourceModel, modes: int) -> _Directions:
    """A Fibonacci lattice: every point stands for the same area."""
    k = np.arange(_GRID_POINTS)
    height = (k + 0.5) / _GRID_POINTS
    radius = np.sqrt(1 - height**2)
    axes = np.column_stack(
        [radius * np.cos(k * _GOLDEN_ANGLE), radius * np.sin(k * _GOLDEN_ANGLE), height]
    )
    return _Directions(axes, source, modes)


@cache
def _stencil(source: SourceModel, modes: int) -> _Directions:
    axes = np.array(
        [[x * _STENCIL_STEP, y * _STENCIL_STEP, 1.0] for x in (-1, 0, 1) for y in (-1, 0, 1)]
    )
    return _Directions(axes / np.linalg.norm(axes, axis=1, keepdims=True), source, modes)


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
    widths: Reals  # (2,): one standard deviation along each, in radians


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
        grid_resolves_peak = self._peaks[0].widths.min() * error_scale > 0.6 * _GRID_STEP
        if grid_resolves_peak:
            points = self._grid_axes
            weights = np.exp((self._grid_power - self.power) / (2 * error_scale**2))
        else:
            points, weights = self._normal_samples(error_scale)
        held = weights > 1e-7 * weights.max()
        points = points[held]
        weights = weights[held]
        cosines = points @ self.axis
        sines = np.linalg.norm(points - cosines[:, None] * self.axis, axis=1)
        angles = np.arctan2(sines, np.abs(cosines))
        order = np.argsort(angles)
        within = np.cumsum(weights[order]) - weights[order] / 2
        return float(np.interp(probability * weights.sum(), within, angles[order]))

    def _normal_samples(self, error_scale: float) -> tuple[Reals, Reals]:
        """Weighted directions from peaks too sharp for the grid, and so close to Gaussian."""
        normal = _normal_points()
        clouds = []
        masses = []
        for peak in self._peaks:
            clouds.append(peak.axis + (normal * peak.widths * error_scale) @ peak.tangents.T)
            height = np.exp((peak.power - self.power) / (2 * error_scale**2))
            masses.append(height * peak.widths.prod())
        points = np.concatenate(clouds)
        points /= np.linalg.norm(points, axis=1, keepdims=True)
        return points, np.repeat(masses, len(normal))


def _scaled(z: Array, information: Array) -> tuple[Complexes, Complexes, float]:
    """The inputs in units of the noise, which keeps strain-sized numbers far from overflow."""
    unit = float(np.sqrt(np.abs(information).max()))
    columns = np.ascontiguousarray(np.atleast_2d(z).T / unit, dtype=complex)
    return columns, np.ascontiguousarray(information / unit**2, dtype=complex), unit


def prepare(source: SourceModel, modes: int) -> None:
    """Make the tables now, so that the first fit is as quick as the rest."""
    _hemisphere(source, modes)
    _stencil(source, modes)


def sky_power(z: Array, information: Array, axes: Reals, source: SourceModel = "wave") -> Reals:
    """The power in each of the directions `axes`, shape (directions, 3).

    The posterior goes as exp(power / 2).
    """
    columns, information, _ = _scaled(z, information)
    return _Directions(axes, source, len(information)).power(columns, information)


def power_bound(z: Array, information: Array, source: SourceModel = "wave") -> float:
    """The greatest power on the grid: a quick lower bound, within about 1% of the fit's."""
    columns, information, _ = _scaled(z, information)
    return float(_hemisphere(source, len(information)).power(columns, information).max())


def fit_direction(
    z: Array, information: Array, source: SourceModel = "wave", start: Reals | None = None
) -> DirectionFit:
    """The global maximum, climbed to from every promising point of a grid.

    `start`, such as the eigenvector, is tried too if it lies elsewhere.
    """
    columns, information, unit = _scaled(z, information)
    modes = len(information)
    grid = _hemisphere(source, modes)
    power = grid.power(columns, information)
    starts = list(_summits(grid.axes, power))
    if start is not None and max(abs(start @ other) for other in starts) < np.cos(5 * _GRID_STEP):
        starts.append(start)
    peaks: list[_Peak] = []
    climbed = [_climb(columns, information, source, axis) for axis in starts]
    for peak in sorted(climbed, key=lambda peak: -peak.power):
        if all(abs(peak.axis @ other.axis) < np.cos(_GRID_STEP / 2) for other in peaks):
            peaks.append(peak)
    axis = above_horizon(peaks[0].axis)
    best = patterns(axis, source, modes)
    amplitudes = np.linalg.solve(best.T @ information @ best, best.T @ columns).T / unit
    amplitudes = amplitudes if np.iscomplexobj(z) else amplitudes.real
    return DirectionFit(
        axis, peaks[0].power, amplitudes[0] if z.ndim == 1 else amplitudes, peaks, grid.axes, power
    )


def _summits(axes: Reals, power: Reals) -> Reals:
    """The grid's local maxima that could hide the global one, best first."""
    top = power.max()
    missed_between_points = 4 * top * _GRID_STEP**2
    high = np.flatnonzero(power >= top - _NEGLIGIBLE_POWER - missed_between_points)
    high = high[np.argsort(-power[high])[:_MOST_HIGH_POINTS]]
    near = np.abs(axes[high] @ axes[high].T) > np.cos(2 * _GRID_STEP)
    has_no_higher_neighbour = near.argmax(axis=1) == np.arange(len(high))
    return np.asarray(axes[high[has_no_higher_neighbour][:_MOST_SUMMITS]])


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
    stencil = _stencil(source, len(information))
    best: _Peak | None = None
    for _ in range(_MOST_NEWTON_STEPS):
        frame = wave_frame(axis)
        turn = mode_rotation(frame, len(information))
        stencil_power = stencil.power(turn.T @ z, turn.T @ information @ turn).tolist()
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
        widths = np.array([min(math.sqrt(2 / curvature), math.pi) for curvature in curvatures])
        best = _Peak(axis, power, tangents, widths)
        axis = (axis + tangents @ move) / math.hypot(1, *move)
        if max(map(abs, move)) < _CONVERGED_MOVE:
            gain = (slopes[0] * move[0] + slopes[1] * move[1]) / 2
            return _Peak(axis, power + gain, tangents, widths)
    if best is None:
        raise ArithmeticError("the likelihood could not be evaluated")
    return best
