"""Monte Carlo trials with unit noise in each mode channel, so that a wave's amplitude is
its SNR."""

from dataclasses import dataclass

import numpy as np

from pipeline.physics.arrays import Reals
from pipeline.physics.burst import burst_axis
from pipeline.physics.inverse import solve
from pipeline.physics.likelihood import patterns
from pipeline.physics.quadrupole import (
    angle_between_axes,
    axis_from_angles,
    rotation_matrix,
    spherical_amplitudes,
)
from pipeline.validation.numerical import fit_many

BETAS_DEG = (5, 15, 45, 90)
ROUNDING = 1e-13
"""Differences in Q below this share of the sum of g^2 are rounding."""


@dataclass(frozen=True)
class Minimum:
    """The eigenvector against the numerical minimum, one entry for each trial."""

    snr: Reals
    eigenvector_q: Reals
    numerical_q: Reals
    excess: Reals
    """The eigenvector's Q less the numerical one, over the sum of g^2."""
    separation: Reals
    """Between the two axes, in radians."""


@dataclass(frozen=True)
class PolarizationVariance:
    """The paper's Figure 2. Variances have shape (betas, snrs), in square radians."""

    snr: Reals
    paper: Reals
    """Of atan(hx / h+), each in the frame of the estimated direction."""
    direction_free: Reals
    """Of the same angle taken from the two other eigenvectors: twice the turn of the stretch about
    the wave.
    """
    predicted: Reals
    """(1 + 4 cot^2 beta) / snr^2."""


@dataclass(frozen=True)
class DirectionError:
    """Root-mean-square errors over the whole sky, in radians, at each SNR."""

    snr: Reals
    wave: Reals
    blow: Reals
    circular_burst: Reals
    """A circularly polarized burst, from the sum of A^2 over both quadratures."""
    circular_sample: Reals
    """The same burst, from one quadrature alone."""


def compare_minima(rng: np.random.Generator, trials: int) -> Minimum:
    snr = np.geomspace(1, 100, trials)
    g = _waves(rng, _random_axes(rng, snr.shape), snr) + rng.standard_normal((trials, 5))
    solution = solve(g)
    (q, beta, gamma) = fit_many(g)
    separation = angle_between_axes(solution.axis, axis_from_angles(beta, gamma))
    return Minimum(
        snr, solution.residual, q, (solution.residual - q) / (g**2).sum(axis=1), separation
    )


def polarization_variance(rng: np.random.Generator, trials: int, snrs: int) -> PolarizationVariance:
    snr = np.geomspace(1, 1000, snrs)
    paper, free = np.empty((2, len(BETAS_DEG), snrs))
    for row, beta in enumerate(np.radians(BETAS_DEG)):
        for column, amplitude in enumerate(snr):
            gamma, angle = rng.uniform(-np.pi, np.pi, (2, trials))
            h = spherical_amplitudes(
                amplitude * np.cos(angle), amplitude * np.sin(angle), beta, gamma
            )
            solution = solve(h + rng.standard_normal(h.shape))
            frame = rotation_matrix(0, beta, gamma)
            # Seen from the other end of the axis, hx changes sign. As in the paper, the right end
            # is taken as known.
            end = np.sign((solution.axis * frame[..., 2]).sum(axis=-1))
            paper[row, column] = _angle_variance(
                np.arctan2(end * solution.h_cross, solution.h_plus) - angle
            )
            x, y, _ = np.einsum("ni,nij->jn", solution.plus_axis, frame)
            free[row, column] = _angle_variance(2 * np.arctan2(y, x) - angle)
    return PolarizationVariance(
        snr, paper, free, (1 + 4 / np.tan(np.radians(BETAS_DEG))[:, None] ** 2) / snr**2
    )


def direction_error(rng: np.random.Generator, trials: int) -> DirectionError:
    snr = np.array([1, 1.5, 2, 3, 5, 7, 10, 15, 20, 30, 50, 70, 100])
    errors = []
    for amplitude in snr:
        axes = _random_axes(rng, (trials,))
        noise = rng.standard_normal((4, trials, 5))
        blows = patterns(axes, "impulse")[..., 0] * amplitude * rng.choice([-1, 1], (trials, 1))
        circular = (
            patterns(axes) @ np.array([1, 1j]) * amplitude / np.sqrt(2) + noise[2] + 1j * noise[3]
        )
        found = [
            solve(_waves(rng, axes, np.full(trials, amplitude)) + noise[0]).axis,
            solve(blows + noise[1], "impulse").axis,
            [burst_axis(burst) for burst in circular],
            solve(circular.real).axis,
        ]
        errors.append(np.sqrt(np.mean(angle_between_axes(np.array(found), axes) ** 2, axis=1)))
    return DirectionError(snr, *np.transpose(errors))


def _random_axes(rng: np.random.Generator, shape: tuple[int, ...]) -> Reals:
    return axis_from_angles(np.arccos(rng.uniform(-1, 1, shape)), rng.uniform(-np.pi, np.pi, shape))


def _waves(rng: np.random.Generator, axes: Reals, snr: Reals) -> Reals:
    angle = rng.uniform(0, 2 * np.pi, len(axes))
    return np.asarray(
        np.einsum("nmp,pn->nm", patterns(axes), snr * np.array([np.cos(angle), np.sin(angle)]))
    )


def _angle_variance(error: Reals) -> float:
    """A tangent fixes its angle only up to pi."""
    return float(np.mean(((error + np.pi / 2) % np.pi - np.pi / 2) ** 2))
