"""Linear algebra on one small matrix, for which numpy's cost of a call far exceeds the work."""

import numpy as np

from pipeline.kernels import kernel
from pipeline.physics.arrays import Array, Complexes, Reals


@kernel
def ridged_inverse(matrix: Array, share: float) -> Array:
    """Of a real or complex matrix, with this share of its trace added to its diagonal.

    A matrix of zeros has one too. Raises ValueError if the sum is singular.
    """
    ridged = matrix.copy()
    ridged.ravel()[:: len(ridged) + 1] += share * sum(matrix.diagonal().tolist()) + 1e-200
    return np.linalg.inv(ridged)


@kernel
def quadratic_forms(rows: Complexes, matrix: Complexes) -> Reals:
    """Re(zᴴ M z) of each row z."""
    return np.asarray(np.vecdot(rows, np.dot(rows, matrix.T)).real)


@kernel
def principal_axes(matrix: Reals) -> tuple[Reals, Reals]:
    """Of a symmetric 3 x 3 matrix: its ascending eigenvalues, and as rows their axes, with z >= 0.

    Raises ValueError unless it is finite.
    """
    if not np.isfinite(matrix).all():
        raise ValueError("principal_axes: the matrix is not finite")
    values, vectors = np.linalg.eigh(matrix)
    return values, np.where(vectors[2] < 0, -vectors, vectors).T
