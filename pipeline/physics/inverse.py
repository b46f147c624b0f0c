"""The eigenvector solution of the inverse problem (Merkowitz 1998, sections II and III).

With independent, equal noise in the mode channels, the source of least square error lies along an
eigenvector of the response matrix A: for a wave the one whose eigenvalue is nearest zero, for a
radial blow the one farthest from it.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from pipeline.errors import InputError
from pipeline.physics.amplitudes import checked_amplitudes, checked_sigma, first_index
from pipeline.physics.arrays import Mask, Reals
from pipeline.physics.eigen import eigensystem, entries, null_vector
from pipeline.physics.likelihood import SourceModel
from pipeline.physics.matrices import principal_axes
from pipeline.physics.quadrupole import DIAGONAL_VARIANCE, angles_of, response_matrix, wave_frame

_CHUNK = 4096  # events whose intermediate arrays stay in the processor's cache
_ROUNDING = 1e-14
_FIXED_LINE_CHI2 = 16.3  # the 99.9% point for three degrees of freedom


@dataclass(frozen=True)
class Solution:
    """Each field has the events' shape, and vectors one more axis. What a source lacks is zero."""

    axis: Reals
    """Unit vector with z >= 0. The source is there or at the antipode. See `fixed_line`."""
    beta: Reals
    gamma: Reals
    eigenvalues: Reals
    """Of A, ascending."""
    residual: Reals
    """The paper's Q: half the squared distance from A to the fitted source's matrix."""
    h_plus: Reals
    h_cross: Reals
    """In the frame of `beta` and `gamma`, which near a pole swings with the noise."""
    plus_axis: Reals
    """The lab direction that is stretched most. Its error is the same all over the sky."""
    scalar: Reals
    """The breathing amplitude of a scalar-tensor wave: the strain common to both transverse
    directions.
    """
    strength: Reals
    """A blow's g5 in its own frame: positive outwards, negative inwards."""
    fixed_line: Mask
    """True where a scalar-tensor wave moves the sphere along one line only. Every direction normal
    to that line then fits, and `axis` is merely one of them.
    """
    plane_normal: Reals
    """That line where `fixed_line` is true, and zero elsewhere."""


def solve(g: ArrayLike, source: SourceModel = "wave", sigma: ArrayLike | None = None) -> Solution:
    """The source of least square error for each set of real mode amplitudes.

    `g` has shape (..., 5), or (..., 6) with g0 last, in any unit, such as strain. `source` is
    "wave", "scalar_tensor" (which needs g0) or "impulse". The result's angles are in radians, its
    amplitudes and eigenvalues in the unit of `g`, and its residual in that unit squared.

    `sigma`, the noise in each channel, serves only to recognise the fixed-line case. Without it the
    residual stands in for the noise. For error regions, complex amplitudes, several samples or
    unequal noise, see `solve_burst`.

    >>> from pipeline import spherical_amplitudes
    >>> found = solve(spherical_amplitudes(h_plus=2e-21, h_cross=0, beta=0.7, gamma=1.2))
    >>> print(f"{found.beta:.3f} {found.gamma:.3f} {found.h_plus:.2g}")
    0.700 1.200 2e-21
    """
    amplitudes = checked_amplitudes(g, source)
    shape = amplitudes.shape[:-1]
    rows = amplitudes.reshape(-1, amplitudes.shape[-1])
    noise = None if sigma is None else checked_sigma(sigma, shape).ravel()
    vectors = np.zeros((4, len(rows), 3))
    numbers = np.zeros((7, len(rows)))
    for start in range(0, len(rows), _CHUNK):
        part = slice(start, start + _CHUNK)
        columns = np.ascontiguousarray(rows[part].T)
        scale = np.abs(columns if source == "scalar_tensor" else columns[:5]).max(axis=0)
        if not scale.all():
            raise _no_signal(amplitudes, source)
        _solve_columns(
            columns / scale,
            scale,
            source,
            None if noise is None else noise[part],
            vectors[:, part],
            numbers[:, part],
        )
    axis, eigenvalues, plus_axis, normal = vectors.reshape(4, *shape, 3)
    beta, gamma, residual, h_plus, h_cross, scalar, strength = numbers.reshape(7, *shape)
    fixed_line = normal.any(axis=-1) if source == "scalar_tensor" else np.zeros(shape, bool)[()]
    return Solution(
        axis,
        beta,
        gamma,
        eigenvalues,
        residual,
        h_plus,
        h_cross,
        plus_axis,
        scalar,
        strength,
        fixed_line,
        normal,
    )


class BriefSolution(NamedTuple):
    """Those fields of a `Solution` that a candidate has."""

    axis: list[float]
    eigenvalues: list[float]
    residual: float
    h_plus: float
    h_cross: float


def solve_one(g: Reals, source: SourceModel) -> BriefSolution:
    """As `solve`, whose passes over many events take ten times as long for a single one."""
    matrix = response_matrix(g)
    values, axes = principal_axes(matrix)
    eigenvalues = low, middle, high = values.tolist()
    monopole = (low + middle + high) / 3
    if source == "impulse":
        outward = middle <= monopole
        split = middle - low if outward else high - middle
        residual = split**2 / 4 + 1.5 * monopole**2
        return BriefSolution(axes[2 if outward else 0].tolist(), eigenvalues, residual, 0.0, 0.0)
    if source == "wave":
        along = 1
        residual = 0.75 * (middle - monopole) ** 2 + 1.5 * monopole**2
    else:
        along = int(np.abs(values).argmin())
        residual = eigenvalues[along] ** 2 / 2
    across = wave_frame(axes[along])[:, :2]
    (xx, xy), (_, yy) = (across.T @ matrix @ across).tolist()
    return BriefSolution(axes[along].tolist(), eigenvalues, residual, (xx - yy) / 2, xy)


def noiseless_angles(g: ArrayLike) -> tuple[Reals, Reals]:
    """The paper's closed-form beta and gamma, in radians, of a noiseless general-relativity wave.

    `g` has shape (..., 5) or (..., 6), in any unit, and each angle has shape (...).

    Its two tangents are ratios within the cross product of two rows of A. Keeping that vector whole
    keeps the quadrant, and choosing the rows avoids 0/0. With noise this is not the best fit: use
    `solve`.

    >>> from pipeline import spherical_amplitudes
    >>> beta, gamma = noiseless_angles(spherical_amplitudes(1, 0.5, beta=0.7, gamma=1.2))
    >>> print(f"{beta:.3f} {gamma:.3f}")
    0.700 1.200
    """
    amplitudes = checked_amplitudes(g)
    columns = np.moveaxis(amplitudes[..., :5], -1, 0)
    scale = np.abs(columns).max(axis=0)
    if not scale.all():
        raise _no_signal(amplitudes, "wave")
    return angles_of(np.moveaxis(_upper_end(null_vector(*entries(columns / scale))), 0, -1))


def _no_signal(amplitudes: Reals, source: SourceModel) -> InputError:
    empty = np.asarray(
        ~(amplitudes if source == "scalar_tensor" else amplitudes[..., :5]).any(axis=-1)
    )
    return InputError(f"g{first_index(empty)}: g1..g5 are all zero, so there is no direction")


def _solve_columns(
    g: Reals, scale: Reals, source: SourceModel, sigma: Reals | None, vectors: Reals, numbers: Reals
) -> None:
    """Fills `vectors` (4, n, 3) and `numbers` (7, n), in the order that `solve` unpacks."""
    traceless, frame = eigensystem(g[:5])
    monopole = g[5] if len(g) == 6 else 0.0
    values = traceless + monopole
    vectors[1] = (values * scale).T
    if source == "wave":  # the middle eigenvalue of a traceless matrix is the one nearest zero
        axis = frame[1]
        stretched = frame[2]
        amplitude = (traceless[2] - traceless[0]) / 2
        residual = 0.75 * traceless[1] ** 2 + 1.5 * monopole**2
    elif source == "impulse":
        outward = traceless[1] <= 0
        axis = np.where(outward, frame[2], frame[0])
        along = np.where(outward, traceless[2], traceless[0])
        residual = (traceless[1] + along / 2) ** 2 + 1.5 * monopole**2
        numbers[6] = along * (np.sqrt(3) / 2) * scale
    else:
        low = values[0] + values[1] >= 0
        high = values[1] + values[2] < 0
        axis = np.where(low, frame[0], np.where(high, frame[2], frame[1]))
        along = np.where(low, values[0], np.where(high, values[2], values[1]))
        least = np.where(low, values[1], values[0])
        most = np.where(high, values[1], values[2])
        stretched = np.where(high, frame[1], frame[2])
        amplitude = (most - least) / 2
        residual = along**2 / 2
        numbers[5] = (most + least) / 2 * scale
        fixed = _on_one_line(along, least, most, None if sigma is None else sigma / scale)
        vectors[3] = np.where(fixed, _upper_end(np.where(most >= -least, frame[2], frame[0])), 0).T

    axis = _upper_end(axis)
    x, y, z = axis
    sin_beta = np.sqrt(x * x + y * y)
    vectors[0] = axis.T
    numbers[0] = np.arctan2(sin_beta, z)
    numbers[1] = np.arctan2(y, 0.0 - x)
    numbers[2] = residual * scale * scale
    if source != "impulse":
        pole = sin_beta == 0
        cos_gamma = (pole - x) / (sin_beta + pole)
        sin_gamma = y / (sin_beta + pole)
        cosine = z * (cos_gamma * stretched[0] - sin_gamma * stretched[1]) + sin_beta * stretched[2]
        sine = sin_gamma * stretched[0] + cos_gamma * stretched[1]
        amplitude = amplitude * scale
        numbers[3] = amplitude * (cosine * cosine - sine * sine)
        numbers[4] = 2 * amplitude * cosine * sine
        vectors[2] = _upper_end(stretched).T


def _on_one_line(along: Reals, least: Reals, most: Reals, sigma: Reals | None) -> Mask:
    """Whether the two eigenvalues nearest zero are both zero, as far as the noise lets one tell."""
    second = np.minimum(abs(least), abs(most))
    largest = np.maximum(abs(least), abs(most))
    if sigma is not None:
        return np.asarray(
            np.hypot(along, second) / np.sqrt(_FIXED_LINE_CHI2 * DIAGONAL_VARIANCE) <= sigma
        )
    # The residual is one draw of the noise, and one time in a thousand it is a thousand times too
    # small. So a second eigenvalue under a twentieth of the largest counts only where the residual
    # shows noiseless data.
    doubt = np.clip(largest / 20, 4 * abs(along), 1000 * abs(along))
    return np.asarray(second <= np.maximum(doubt, 1e-6 * largest))


def _upper_end(axis: Reals) -> Reals:
    """The end with z >= 0 of axes of shape (xyz, ...); on the equator, the one with gamma in [0,
    pi).

    Components that are only rounding become zero, or they would choose gamma at a pole and the end
    on the equator.
    """
    axis = np.where(np.abs(axis) > _ROUNDING, axis, 0.0)
    x, y, z = axis
    return np.asarray(axis * np.copysign(1.0, np.where(z != 0, z, np.where(y != 0, y, -x))) + 0.0)
