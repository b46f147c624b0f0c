"""The five quadrupole modes and the monopole as 3 x 3 tensors (Merkowitz 1998, section II).

Mode amplitudes are ordered g1..g5, with g0 last when there are six. The lab frame has +z up.
"""

import math

import numpy as np
from numpy.typing import ArrayLike

from pipeline.errors import InputError
from pipeline.physics.arrays import Array, Reals

_THIRD = 1 / np.sqrt(3)

BASIS = np.zeros((6, 3, 3))
"""The response matrix of a unit signal in each of g1..g5 and g0."""
BASIS[0] = np.diag([1, -1, 0])
BASIS[1, 0, 1] = BASIS[1, 1, 0] = 1
BASIS[2, 1, 2] = BASIS[2, 2, 1] = 1
BASIS[3, 0, 2] = BASIS[3, 2, 0] = 1
BASIS[4] = np.diag([-_THIRD, -_THIRD, 2 * _THIRD])
BASIS[5] = np.eye(3)

DIAGONAL_VARIANCE = 7 / 3
"""Of n.A.n for any unit vector n, with unit noise in all six channels: 4/3 from g1..g5 and 1 from
g0.
"""

_FLAT = BASIS.reshape(6, 9)
DUALS = _FLAT / (_FLAT**2).sum(axis=1, keepdims=True)
"""The rows that take each amplitude from a flattened response matrix, shape (6, 9)."""


def response_matrix(g: ArrayLike) -> Array:
    """The paper's A, shape (..., 3, 3), from amplitudes of shape (..., 5) or (..., 6).

    It is the strain tensor in the lab, in the amplitudes' units, real or complex as they are.

    >>> response_matrix([1, 0, 0, 0, 0]).diagonal().tolist()
    [1.0, -1.0, 0.0]
    """
    g = np.asarray(g)
    if g.shape[-1:] not in ((5,), (6,)):
        raise InputError(f"g: expected shape (..., 5), or (..., 6) with g0 last, got {g.shape}")
    return np.asarray(g @ _FLAT[: g.shape[-1]]).reshape(*g.shape[:-1], 3, 3)


def mode_amplitudes(matrix: Array, modes: int = 5) -> Array:
    """The inverse of `response_matrix`: (..., 3, 3) to (..., modes)."""
    return np.asarray(matrix.reshape(*matrix.shape[:-2], 9) @ DUALS[:modes].T)


def harmonics(direction: Reals) -> Reals:
    """The real spherical harmonics Y_m, shape (..., 5), at unit vectors of shape (..., 3)."""
    return np.asarray(
        np.sqrt(15 / (4 * np.pi))
        * mode_amplitudes(direction[..., :, None] * direction[..., None, :])
    )


def unit_vector(theta: ArrayLike, phi: ArrayLike) -> Reals:
    """From the usual polar angles, in radians."""
    theta, phi = np.broadcast_arrays(theta, phi)
    return np.stack(
        [np.sin(theta) * np.cos(phi), np.sin(theta) * np.sin(phi), np.cos(theta)], axis=-1
    )


def axis_from_angles(beta: ArrayLike, gamma: ArrayLike) -> Reals:
    """From the paper's Euler angles, in radians: gamma is pi minus the usual azimuth."""
    return unit_vector(beta, np.pi - np.asarray(gamma))


def angles_of(axis: Reals) -> tuple[Reals, Reals]:
    """The paper's beta in [0, pi] and gamma in (-pi, pi] for unit vectors of shape (..., 3).

    At a pole gamma is 0.
    """
    x = axis[..., 0]
    y = axis[..., 1]
    z = axis[..., 2]
    # Adding zero turns -0.0 into 0.0, which keeps the poles off arctan2's branch cut.
    return np.arctan2(np.hypot(x, y), z), np.arctan2(y + 0.0, 0.0 - x)


def above_horizon(axis: Reals) -> Reals:
    """The end of each axis that has z >= 0."""
    if axis.shape == (3,):
        return -axis if axis[2] < 0 else axis.copy()
    return np.where(axis[..., 2:] < 0, -axis, axis)


def angle_between_axes(a: Reals, b: Reals) -> Reals:
    """In radians, at most pi/2: one sphere cannot tell a direction from its antipode."""
    return np.asarray(
        np.arctan2(np.linalg.norm(np.cross(a, b), axis=-1), np.abs((a * b).sum(axis=-1)))
    )


def wave_frame(axis: Reals) -> Reals:
    """The paper's rotation matrix at alpha = 0, shape (..., 3, 3). Its last column is `axis`."""
    if axis.shape == (3,):  # the likelihood's inner loop
        x, y, z = axis.tolist()
        sin = math.hypot(x, y)
        across = -x / sin if sin else 1.0
        along = y / sin if sin else 0.0
        return np.array([[across * z, along, x], [-along * z, across, y], [sin, 0.0, z]])
    beta, gamma = angles_of(axis)
    cos_beta = np.cos(beta)
    cos_gamma = np.cos(gamma)
    sin_gamma = np.sin(gamma)
    frame = np.zeros((*axis.shape, 3))
    frame[..., 0, 0] = cos_gamma * cos_beta
    frame[..., 1, 0] = -sin_gamma * cos_beta
    frame[..., 2, 0] = np.sin(beta)
    frame[..., 0, 1] = sin_gamma
    frame[..., 1, 1] = cos_gamma
    frame[..., 2] = axis
    return frame


def rotation_matrix(alpha: ArrayLike, beta: ArrayLike, gamma: ArrayLike) -> Reals:
    """The paper's R, shape (..., 3, 3), from the wave frame to the lab.

    The Euler angles are in radians, in the y-convention, and broadcast together. The last column is
    the wave's axis.

    >>> axis = rotation_matrix(0, np.radians(30), np.pi)[:, 2]
    >>> axis.round(3).tolist()
    [0.5, 0.0, 0.866]
    """
    return np.asarray(_turn(gamma, 0, 1) @ _turn(beta, 2, 0) @ _turn(alpha, 0, 1))


def _turn(angle: ArrayLike, first: int, second: int) -> Reals:
    matrix = np.tile(np.eye(3), (*np.shape(angle), 1, 1))
    matrix[..., first, first] = matrix[..., second, second] = np.cos(angle)
    matrix[..., first, second] = np.sin(angle)
    matrix[..., second, first] = -np.sin(angle)
    return matrix


def spherical_amplitudes(
    h_plus: ArrayLike, h_cross: ArrayLike, beta: ArrayLike, gamma: ArrayLike, alpha: ArrayLike = 0.0
) -> Array:
    """The paper's h1..h5, shape (..., 5), of a general-relativity wave.

    They are in the units of `h_plus` and `h_cross`, which may be complex. The Euler angles are in
    radians, and all arguments broadcast together.

    >>> spherical_amplitudes(h_plus=3, h_cross=4, beta=0, gamma=0).round(9).tolist()
    [3.0, 4.0, 0.0, 0.0, 0.0]
    """
    turn = mode_rotation(rotation_matrix(alpha, beta, gamma))
    return np.asarray(
        turn[..., 0] * np.asarray(h_plus)[..., None] + turn[..., 1] * np.asarray(h_cross)[..., None]
    )


def mode_rotation(rotation: Reals, modes: int = 5) -> Reals:
    """The matrix D, shape (..., modes, modes), that turns amplitudes as `rotation` (..., 3, 3)
    turns space.
    """
    turned = rotation[..., None, :, :] @ BASIS[:modes] @ rotation.swapaxes(-1, -2)[..., None, :, :]
    return mode_amplitudes(turned, modes).swapaxes(-1, -2)
