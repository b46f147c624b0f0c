"""A likelihood of an axis, widened by an error that the data cannot show, such as a calibration's.

Near its peak the likelihood is a normal distribution, to whose variance the error adds. Far from it
the likelihood may have ridges and lesser peaks, which should stay. So the sky is stretched about
the peak, along each of the lobe's two principal directions by as much as that one needs.
"""

from collections.abc import Callable

import numpy as np

from pipeline.physics.arrays import Reals

# The likelihood is a ratio of quadrupole patterns, smooth over tenths of a radian at any SNR.
_DIFFERENCE_RAD = 1e-3
_NEWTON_STEPS = 8
_LONGEST_STEP_RAD = 0.1
_STENCIL = np.array([(u, v) for u in (-1, 0, 1) for v in (-1, 0, 1)]) * _DIFFERENCE_RAD


def widened(
    log_likelihood: Callable[[Reals], Reals], axis: Reals, sigma: float, least_sigma: float
) -> Callable[[Reals], Reals]:
    """`log_likelihood` takes unit vectors of shape (n, 3), and peaks near `axis` and its antipode.

    `sigma` is added in quadrature to each component's standard deviation, which is then raised to
    `least_sigma` if it is still less. Both are in radians.
    """
    peak, curvatures, principal = _peak(log_likelihood, axis)
    # Variances, as multiples of the lobe's own.
    growth = np.maximum(1 + curvatures * sigma**2, curvatures * least_sigma**2)
    if np.all(growth == 1):
        return log_likelihood

    def stretched(directions: Reals) -> Reals:
        along = directions @ peak
        across = (directions @ principal.T) * np.copysign(1.0, along)[:, None]
        angles = np.arctan2(np.linalg.norm(across, axis=1), np.abs(along))
        offsets = across / np.sinc(angles / np.pi)[:, None]
        return log_likelihood(_moved(peak, (offsets / np.sqrt(growth)) @ principal))

    return stretched


def _moved(axis: Reals, offsets: Reals) -> Reals:
    """Where great circles lead from `axis`. `offsets`, shape (n, 3), lie across it, in radians."""
    angles = np.linalg.norm(offsets, axis=1, keepdims=True)
    return np.asarray(axis * np.cos(angles) + offsets * np.sinc(angles / np.pi))


def _peak(log_likelihood: Callable[[Reals], Reals], axis: Reals) -> tuple[Reals, Reals, Reals]:
    """The peak, its two inverse variances, and the unit vectors that they belong to, (2, 3)."""
    for _ in range(_NEWTON_STEPS):
        slopes, curvatures, principal = _derivatives(log_likelihood, axis)
        # Along a ridge there is no curvature to divide by, and no need to move.
        step = np.clip(slopes / np.maximum(curvatures, 1.0), -_LONGEST_STEP_RAD, _LONGEST_STEP_RAD)
        axis = _moved(axis, (step @ principal)[None])[0]
    _, curvatures, principal = _derivatives(log_likelihood, axis)
    return axis, np.maximum(curvatures, 0.0), principal


def _derivatives(
    log_likelihood: Callable[[Reals], Reals], axis: Reals
) -> tuple[Reals, Reals, Reals]:
    """The slope and the downward curvature along each principal direction, and those directions."""
    tangents = np.linalg.svd(axis[None])[2][1:]
    values = log_likelihood(_moved(axis, _STENCIL @ tangents)).reshape(3, 3)
    if not np.isfinite(values).all():  # whoever evaluates the map reports it
        return np.zeros(2), np.zeros(2), tangents
    first = np.array([-0.5, 0, 0.5]) / _DIFFERENCE_RAD
    second = np.array([1, -2, 1]) / _DIFFERENCE_RAD**2
    gradient = np.array([first @ values[:, 1], first @ values[1]])
    mixed = first @ values @ first
    hessian = np.array([[second @ values[:, 1], mixed], [mixed, second @ values[1]]])
    curvatures, directions = np.linalg.eigh(-hessian)
    return gradient @ directions, curvatures, directions.T @ tangents
