"""Eigenvalues and eigenvectors of many traceless response matrices at once, accurate to rounding.

The trigonometric roots of the cubic lose half their digits when two of them nearly coincide. So
only the root of greatest magnitude, which always stands apart, is taken from it. The other two come
from an exact rotation in the plane normal to its eigenvector.

The matrices run along the last axis throughout, so that each step is one pass over contiguous
memory.
"""

import numpy as np

from pipeline.physics.arrays import Reals
from pipeline.physics.quadrupole import response_matrix

_FEW = 64  # below this, numpy's cost for each call outweighs LAPACK's for each matrix
_ROOT3 = np.sqrt(3)


def eigensystem(g: Reals) -> tuple[Reals, Reals]:
    """From amplitudes of order one or zero, shape (5, n): ascending eigenvalues (3, n) and vectors
    (3, xyz, n).
    """
    if g.shape[1] < _FEW:
        values, vectors = np.linalg.eigh(response_matrix(g.T))
        return values.T, vectors.T
    size = np.sqrt(np.einsum("mn,mn->n", g, g))
    unit = g / np.where(size > 0, size, 1)
    unit[4, size == 0] = 1  # any frame diagonalizes a zero matrix
    xx, yy, zz, xy, yz, xz = entries(unit)
    determinant = xx * (yy * zz - yz * yz) + xy * (2 * yz * xz - xy * zz) - xz * xz * yy
    sign = np.copysign(1.0, determinant)
    cubic_angle = np.arccos(np.minimum(np.abs(determinant) * (1.5 * _ROOT3), 1))
    apart = sign * (2 / _ROOT3) * np.cos(cubic_angle / 3)
    first = null_vector(xx - apart, yy - apart, zz - apart, xy, yz, xz)

    u, v = _normals(first)
    turned = np.array(
        [
            xx * u[0] + xy * u[1] + xz * u[2],
            xy * u[0] + yy * u[1] + yz * u[2],
            xz * u[0] + yz * u[1] + zz * u[2],
        ]
    )
    plus = np.einsum("in,in->n", u, turned) + apart / 2
    cross = np.einsum("in,in->n", v, turned)
    split = np.sqrt(plus * plus + cross * cross)
    # The half-angle formula that does not cancel; the offset picks a frame when the two roots are
    # equal.
    large = split + np.abs(plus) + 1e-100
    stretched = plus >= 0
    cosine = np.where(stretched, large, cross)
    sine = np.where(stretched, cross, large)
    length = 1 / np.sqrt(cosine * cosine + sine * sine)
    cosine = cosine * length
    sine = sine * length

    values = np.array([-apart / 2 - split, -apart / 2 + split, apart]) * size
    vectors = np.array([cosine * v - sine * u, cosine * u + sine * v, first])
    positive = sign > 0
    values = np.where(positive, values, values[[2, 0, 1]])
    vectors = np.where(positive, vectors, vectors[[2, 0, 1]])
    return values, vectors


def entries(g: Reals) -> tuple[Reals, Reals, Reals, Reals, Reals, Reals]:
    """The response matrix's xx, yy, zz, xy, yz and xz, from amplitudes of shape (5, ...)."""
    third = g[4] / _ROOT3
    return g[0] - third, -g[0] - third, 2 * third, g[1], g[2], g[3]


def null_vector(xx: Reals, yy: Reals, zz: Reals, xy: Reals, yz: Reals, xz: Reals) -> Reals:
    """The unit vector, shape (xyz, ...), that a symmetric matrix of rank two sends to zero.

    The cross product of any two rows lies along it. Some of the three vanish, so the longest is
    taken.
    """
    cxx = yy * zz - yz * yz
    cyy = xx * zz - xz * xz
    czz = xx * yy - xy * xy
    cxy = yz * xz - xy * zz
    cyz = xy * xz - xx * yz
    cxz = xy * yz - yy * xz
    x = np.abs(cxx)
    y = np.abs(cyy)
    z = np.abs(czz)
    vector = np.where(
        (x >= y) & (x >= z), [cxx, cxy, cxz], np.where(y >= z, [cxy, cyy, cyz], [cxz, cyz, czz])
    )
    return np.asarray(vector / np.sqrt(np.einsum("i...,i...->...", vector, vector)))


def _normals(axis: Reals) -> tuple[Reals, Reals]:
    """Two unit vectors that complete a frame: the images of x and y under the reflection that takes
    z to the axis.
    """
    x, y, z = axis
    sign = np.copysign(1.0, z)
    across = 1 / (1 + np.abs(z))
    mixed = -x * y * across
    first = np.array([1 - x * x * across, mixed, -sign * x])
    second = np.array([mixed, 1 - y * y * across, -sign * y])
    return first, second
