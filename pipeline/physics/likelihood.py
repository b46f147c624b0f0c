"""The direction of greatest likelihood, and its error region, when the noise is unequal or
correlated.

For measured amplitudes g with information matrix J, a signal s has chi-square (g - s)^H J (g - s).
J is the inverse covariance of real amplitudes, and twice the inverse of E[n n^H] for complex ones.
With z = J g and the source's patterns F(n), twice the log likelihood ratio at the best polarization
is the *power* z^H F (F^T J F)^-1 F^T z. With equal noise and one real sample its maximum is the
paper's eigenvector.

`z` has shape (modes,), or (samples, modes) for independent samples of one burst.
"""

import math
from dataclasses import dataclass
from functools import cache
from typing import Literal, TypeAlias

import numpy as np

from pipeline.physics.arrays import Array
from pipeline.physics.quadrupole import above_horizon, mode_amplitudes, mode_rotation, wave_frame

Source: TypeAlias = Literal["wave", "scalar_tensor", "impulse"]

_PLUS = np.diag([1.0, -1.0, 0.0])
_CROSS = np.array([[0.0, 1.0, 0.0], [1.0, 0.0, 0.0], [0.0, 0.0, 0.0]])
_TENSORS: dict[Source, Array] = {
    "wave": np.array([_PLUS, _CROSS]),
    "scalar_tensor": np.array([_PLUS, _CROSS, np.diag([1.0, 1.0, 0.0])]),
    "impulse": np.diag([-1.0, -1.0, 2.0])[None] / np.sqrt(3),
}
_GRID_POINTS = 1200
_GRID_STEP = np.sqrt(2 * np.pi / _GRID_POINTS)  # 4.1 degrees
_STENCIL_STEP = 1e-3
_NEGLIGIBLE_POWER = 16.0  # a peak this far down holds e^-8 of the best one's probability
_GOLDEN_ANGLE = np.pi * (3 - np.sqrt(5))


def patterns(axis: Array, source: Source = "wave", modes: int = 5) -> Array:
    """F(n), shape (..., modes, polarizations): plus, cross and, for "scalar_tensor", breathing; or
    a blow's one.
    """
    return np.asarray(mode_rotation(wave_frame(axis), modes) @ _along_z(source, modes))


@cache
def _along_z(source: Source, modes: int) -> Array:
    return mode_amplitudes(_TENSORS[source], modes).T


class _Directions:
    """Fixed directions, with the products of their patterns laid out so that the power is two
    matrix products.
    """

    def __init__(self, axes: Array, source: Source, modes: int) -> None:
        self.axes = axes
        table = np.ascontiguousarray(patterns(axes, source, modes).transpose(2, 0, 1))
        self._size = len(table)
        self._patterns = table.reshape(-1, modes)
        self._pairs = [(p, q) for p in range(self._size) for q in range(p, self._size)]
        products = [table[p, :, :, None] * table[q, :, None, :] for p, q in self._pairs]
        self._products = np.reshape(products, (-1, modes * modes))

    def power(self, z: Array, information: Array) -> Array:
        """`z` is complex and contiguous, shape (modes, samples); so is `information`."""
        # Viewing complex as pairs of reals keeps the tables real, which halves the work.
        along = (
            (self._patterns @ z.view(float)).view(complex).reshape(self._size, len(self.axes), -1)
        )
        packed = (self._products @ information.reshape(-1, 1).view(float)).view(complex)
        gram = dict(zip(self._pairs, packed.reshape(len(self._pairs), -1, 1), strict=True))
        power = 0.0
        for p in range(self._size):  # Gaussian elimination, for all directions at once
            pivot = 1 / np.maximum(gram[p, p].real, 1e-300)
            power = power + (along[p].real ** 2 + along[p].imag ** 2) * pivot
            for q in range(p + 1, self._size):
                factor = gram[p, q].conj() * pivot
                along[q] -= factor * along[p]
                for r in range(q, self._size):
                    gram[q, r] = gram[q, r] - factor * gram[p, r]
        return np.asarray(np.sum(power, axis=-1))


@cache
def _hemisphere(source: Source, modes: int) -> _Directions:
    """A Fibonacci lattice: every point stands for the same area."""
    k = np.arange(_GRID_POINTS)
    height = (k + 0.5) / _GRID_POINTS
    radius = np.sqrt(1 - height**2)
    axes = np.column_stack(
        [radius * np.cos(k * _GOLDEN_ANGLE), radius * np.sin(k * _GOLDEN_ANGLE), height]
    )
    return _Directions(axes, source, modes)


@cache
def _stencil(source: Source, modes: int) -> _Directions:
    axes = np.array(
        [[x * _STENCIL_STEP, y * _STENCIL_STEP, 1.0] for x in (-1, 0, 1) for y in (-1, 0, 1)]
    )
    return _Directions(axes / np.linalg.norm(axes, axis=1, keepdims=True), source, modes)


@cache
def _normal_points() -> Array:
    """256 evenly spread points of equal weight under a unit two-dimensional normal distribution."""
    k = np.arange(256)
    radius = np.sqrt(-2 * np.log(1 - (k + 0.5) / len(k)))
    return np.column_stack([radius * np.cos(k * _GOLDEN_ANGLE), radius * np.sin(k * _GOLDEN_ANGLE)])


@dataclass(frozen=True)
class _Peak:
    axis: Array
    power: float
    tangents: Array  # (3, 2): the principal directions of the peak
    widths: Array  # (2,): one standard deviation along each, in radians


@dataclass(frozen=True)
class DirectionFit:
    """The global maximum of the likelihood."""

    axis: Array
    """Unit vector with z >= 0."""
    power: float
    """Twice the log likelihood ratio: the square of the fit's SNR."""
    amplitudes: Array
    """Of each polarization of `patterns(axis)`; shape (polarizations,) or (samples, polarizations),
    as `z`.
    """
    _peaks: list[_Peak]
    _grid_axes: Array
    _grid_power: Array

    @property
    def covariance(self) -> Array:
        """Of the axis about the best peak, shape (3, 3) and rank 2, in square radians."""
        spread = self._peaks[0].tangents * self._peaks[0].widths
        return np.asarray(spread @ spread.T)

    def error_radius(self, probability: float = 0.9, error_scale: float = 1.0) -> float:
        """The radius about `axis`, in radians, that holds this much of the posterior, other peaks
        included.

        `error_scale` widens every error by that factor, for data that the model fits worse than
        noise explains.
        """
        if self._peaks[0].widths.min() * error_scale > 0.6 * _GRID_STEP:
            points = self._grid_axes
            weights = np.exp((self._grid_power - self.power) / (2 * error_scale**2))
        else:  # too sharp for the grid, and so close to Gaussian
            normal = _normal_points()
            points = np.concatenate(
                [p.axis + (normal * p.widths * error_scale) @ p.tangents.T for p in self._peaks]
            )
            points /= np.linalg.norm(points, axis=1, keepdims=True)
            masses = [
                np.exp((p.power - self.power) / (2 * error_scale**2)) * p.widths.prod()
                for p in self._peaks
            ]
            weights = np.repeat(masses, len(normal))
        held = weights > 1e-7 * weights.max()
        points = points[held]
        weights = weights[held]
        cosine = points @ self.axis
        angles = np.arctan2(
            np.linalg.norm(points - cosine[:, None] * self.axis, axis=1), np.abs(cosine)
        )
        order = np.argsort(angles)
        within = np.cumsum(weights[order]) - weights[order] / 2
        return float(np.interp(probability * weights.sum(), within, angles[order]))


def _scaled(z: Array, information: Array) -> tuple[Array, Array, float]:
    """The inputs in units of the noise, which keeps strain-sized numbers far from overflow."""
    unit = float(np.sqrt(np.abs(information).max()))
    columns = np.ascontiguousarray(np.atleast_2d(z).T / unit, dtype=complex)
    return columns, np.ascontiguousarray(information / unit**2, dtype=complex), unit


def prepare(source: Source, modes: int) -> None:
    """Make the tables now, so that the first fit is as quick as the rest."""
    _hemisphere(source, modes)
    _stencil(source, modes)


def sky_power(z: Array, information: Array, axes: Array, source: Source = "wave") -> Array:
    """The power in each of the directions `axes`, shape (directions, 3).

    The posterior goes as exp(power / 2).
    """
    columns, information, _ = _scaled(z, information)
    return _Directions(axes, source, len(information)).power(columns, information)


def power_bound(z: Array, information: Array, source: Source = "wave") -> float:
    """The greatest power on the search grid: a quick lower bound, within about 1% of
    `fit_direction`'s.
    """
    columns, information, _ = _scaled(z, information)
    return float(_hemisphere(source, len(information)).power(columns, information).max())


def fit_direction(
    z: Array, information: Array, source: Source = "wave", start: Array | None = None
) -> DirectionFit:
    """Climb from every promising point of a grid, and from `start` (the eigenvector) if that lies
    elsewhere.
    """
    columns, information, unit = _scaled(z, information)
    modes = len(information)
    grid = _hemisphere(source, modes)
    power = grid.power(columns, information)
    starts = list(_summits(grid.axes, power))
    if start is not None and max(abs(start @ other) for other in starts) < np.cos(5 * _GRID_STEP):
        starts.append(start)
    peaks: list[_Peak] = []
    for peak in sorted(
        (_climb(columns, information, source, axis) for axis in starts), key=lambda p: -p.power
    ):
        if all(abs(peak.axis @ other.axis) < np.cos(_GRID_STEP / 2) for other in peaks):
            peaks.append(peak)
    axis = above_horizon(peaks[0].axis)
    best = patterns(axis, source, modes)
    amplitudes = np.linalg.solve(best.T @ information @ best, best.T @ columns).T / unit
    amplitudes = amplitudes if np.iscomplexobj(z) else amplitudes.real
    return DirectionFit(
        axis, peaks[0].power, amplitudes[0] if z.ndim == 1 else amplitudes, peaks, grid.axes, power
    )


def _summits(axes: Array, power: Array) -> Array:
    """The grid's local maxima that could hide the global one, best first."""
    top = power.max()
    high = np.flatnonzero(power >= top - _NEGLIGIBLE_POWER - 4 * top * _GRID_STEP**2)
    high = high[np.argsort(-power[high])[:160]]
    near = np.abs(axes[high] @ axes[high].T) > np.cos(2 * _GRID_STEP)
    return np.asarray(axes[high[near.argmax(axis=1) == np.arange(len(high))][:4]])


def _climb(z: Array, information: Array, source: Source, axis: Array) -> _Peak:
    """Newton's method in the frame of the current axis, where there is no pole."""
    stencil = _stencil(source, len(information))
    step = _STENCIL_STEP
    best: _Peak | None = None
    for _ in range(40):
        frame = wave_frame(axis)
        turn = mode_rotation(frame, len(information))
        p = stencil.power(turn.T @ z, turn.T @ information @ turn).tolist()
        if best is not None and p[4] < best.power:  # overshot: go half way back
            axis = (axis + best.axis) / np.linalg.norm(axis + best.axis)
            continue
        # Two by two, so plain numbers are faster than arrays: turn to the principal axes of the
        # curvature.
        xx = 2 * p[4] - p[7] - p[1]
        yy = 2 * p[4] - p[5] - p[3]
        xy = (p[2] + p[6] - p[0] - p[8]) / 4
        angle = math.atan2(2 * xy, xx - yy) / 2
        split = math.hypot(2 * xy, xx - yy)
        cos = math.cos(angle)
        sin = math.sin(angle)
        x = (p[7] - p[1]) / (2 * step)
        y = (p[5] - p[3]) / (2 * step)
        slopes = (cos * x + sin * y, cos * y - sin * x)
        curvatures = [
            max(abs(xx + yy + s) / (2 * step**2), 1e-9 * p[4] + 1e-300) for s in (split, -split)
        ]
        move = [
            min(max(slope / curvature, -0.2), 0.2)
            for slope, curvature in zip(slopes, curvatures, strict=True)
        ]
        tangents = frame[:, :2] @ np.array([[cos, -sin], [sin, cos]])
        best = _Peak(
            axis, p[4], tangents, np.array([min(math.sqrt(2 / c), math.pi) for c in curvatures])
        )
        axis = (axis + tangents @ move) / math.hypot(1, *move)
        # Convergence is quadratic: this last step leaves about 1e-6 radians.
        if max(map(abs, move)) < 5e-4:
            return _Peak(
                axis, p[4] + (slopes[0] * move[0] + slopes[1] * move[1]) / 2, tangents, best.widths
            )
    if best is None:
        raise ArithmeticError("the likelihood could not be evaluated")
    return best
