"""The minimum of Q found by search, as the paper does to check its solution.

This shares no code with the eigenvector solution: Q comes from the spherical amplitudes in
trigonometric form.
"""

import math

import numpy as np
from scipy.optimize import minimize

from pipeline.physics.arrays import Reals

_BETA, _GAMMA = (
    grid.ravel()
    for grid in np.meshgrid(np.radians(np.arange(3, 90, 6)), np.radians(np.arange(0, 360, 6)))
)
_AROUND = np.array([(0, 0), (1, 0), (-1, 0), (0, 1), (0, -1), (1, 1), (1, -1), (-1, 1), (-1, -1)]).T


def _patterns(beta: Reals, gamma: Reals) -> Reals:
    """h1..h5 for unit h+ and for unit hx, shape (2, 5, ...). The two are orthonormal."""
    cos_b = np.cos(beta)
    sin_b = np.sin(beta)
    cos_g = np.cos(gamma)
    sin_g = np.sin(gamma)
    cos_2g = 1 - 2 * sin_g**2
    sin_2g = 2 * sin_g * cos_g
    mean = (1 + cos_b**2) / 2
    plus = [
        mean * cos_2g,
        -mean * sin_2g,
        -sin_b * cos_b * sin_g,
        sin_b * cos_b * cos_g,
        math.sqrt(0.75) * sin_b**2,
    ]
    return np.array(
        [plus, [cos_b * sin_2g, cos_b * cos_2g, sin_b * cos_g, sin_b * sin_g, 0 * sin_b]]
    )


_GRID = _patterns(_BETA, _GAMMA)


def square_error(g: Reals, beta: Reals, gamma: Reals) -> Reals:
    """Q at the best h+ and hx, for `g` of shape (5, ...) and angles that broadcast against the rest
    of it.
    """
    patterns = _patterns(beta, gamma)
    fitted = (patterns * (patterns * g).sum(axis=1, keepdims=True)).sum(axis=0)
    return np.asarray(((g - fitted) ** 2).sum(axis=0))


def _best_on_grid(g: Reals) -> tuple[Reals, Reals]:
    best = ((g @ _GRID) ** 2).sum(axis=0).argmax(axis=-1)
    return _BETA[best], _GAMMA[best]


def fit_one(g: Reals) -> tuple[float, float, float]:
    """(Q, beta, gamma) for one event of order one, as one would fit it with SciPy: a coarse grid,
    then BFGS.
    """
    found = minimize(lambda angles: square_error(g, *angles), _best_on_grid(g), method="BFGS")
    return float(found.fun), float(found.x[0]), float(found.x[1])


def fit_many(g: Reals) -> tuple[Reals, Reals, Reals]:
    """(Q, beta, gamma) for events of shape (n, 5): the grid, then a compass search down to 1e-9
    radians.
    """
    angles = np.concatenate(
        [_best_on_grid(part) for part in np.array_split(g, len(g) // 1000 + 1)], axis=1
    )
    step = np.full(len(g), 0.05)
    active = np.arange(len(g))
    for _ in range(2000):
        # Steps in gamma are widened towards the pole, so that both cover the same arc.
        reach = np.array(
            [
                step[active],
                step[active] / np.maximum(np.abs(np.sin(angles[0, active])), step[active]),
            ]
        )
        trials = angles[:, active, None] + reach[:, :, None] * _AROUND[:, None, :]
        best = square_error(g.T[:, active, None], trials[0], trials[1]).argmin(axis=1)
        angles[:, active] = trials[:, np.arange(len(active)), best]
        step[active] /= np.where(best == 0, 4, 1)
        active = active[step[active] > 1e-9]
        if not active.size:
            break
    return square_error(g.T, angles[0], angles[1]), angles[0], angles[1]
