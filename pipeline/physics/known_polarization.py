"""The direction of a wave whose polarization is known, as the classes II6 and III5 need (Merkowitz
1998, III B).

A = s R E R^T, with E known. The rotation R of least square error takes E's eigenvectors to A's, in
the order of their eigenvalues. Each eigenvector's sign is free, which leaves four rotations; equal
eigenvalues leave a continuum.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from pipeline.errors import InputError
from pipeline.physics.amplitudes import checked_amplitudes, checked_sigma
from pipeline.physics.arrays import Reals
from pipeline.physics.quadrupole import angles_of, response_matrix, wave_frame
from pipeline.physics.theories import NewmanPenrose

_HALF_TURNS = np.array([[1, 1, 1], [1, -1, -1], [-1, 1, -1], [-1, -1, 1]])
# Standard deviations by which two fits, or two eigenvalues, must differ to be told apart.
_RESOLVED = 5.0
_ROUNDING = 1e-7


@dataclass(frozen=True)
class Orientation:
    """One way to turn and scale the polarization that gives the amplitudes.

    Angles are in radians.
    """

    direction: Reals
    """The wave frame's z axis in the lab.

    It has a sense: its antipode fits the mirror-image polarization.
    """
    alpha: float
    beta: float
    gamma: float
    scale: float
    """The factor on the polarization that was supplied; negative half a period later."""
    residual: float
    """The paper's Q."""


@dataclass(frozen=True)
class Cone:
    """Every direction at `half_angle` radians from `axis`, or its antipode, fits equally well."""

    axis: Reals
    half_angle: float


@dataclass(frozen=True)
class KnownPolarizationSolution:
    orientations: tuple[Orientation, ...]
    """All that the data cannot tell apart, best first. Empty when they make up a continuum."""
    cones: tuple[Cone, ...]
    residual: float
    """The least Q."""
    ambiguity: str
    """What remains undetermined, in words."""


def solve_known_polarization(
    g: ArrayLike, polarization: NewmanPenrose, sigma: float | None = None
) -> KnownPolarizationSolution:
    """Every direction from which `polarization`, known up to a factor, gives the amplitudes `g`.

    `g` has shape (6,), with g0 last, in any unit. `sigma` is the noise in each channel, in the same
    unit. Without it the residual stands in for the noise. The result's angles are in radians.

    >>> from pipeline import rotation_matrix
    >>> vector_and_tensor = NewmanPenrose(psi3=0.3, psi4=1 + 0.5j, phi22=0.2)
    >>> g = vector_and_tensor.mode_amplitudes(rotation_matrix(0.3, 0.7, 1.2))
    >>> found = solve_known_polarization(g, vector_and_tensor, sigma=0.001)
    >>> len(found.orientations), 0.7 in [round(way.beta, 6) for way in found.orientations]
    (4, True)
    """
    amplitudes = checked_amplitudes(g, "scalar_tensor")
    known = polarization.matrix()
    if amplitudes.ndim != 1 or known.ndim != 2:
        raise InputError(
            f"expected one event and one polarization, got shapes {amplitudes.shape},"
            f" {known.shape[:-2]}"
        )
    unit = np.abs(amplitudes).max()
    known_unit = np.abs(known).max()
    if not unit or not known_unit:
        raise InputError(f"{'polarization' if unit else 'g'}: all zero, so there is no direction")
    measured, lab = np.linalg.eigh(response_matrix(amplitudes / unit))
    values, frame = np.linalg.eigh(known / known_unit)

    fits = []
    for order in ([0, 1, 2], [2, 1, 0]):  # a negative factor reverses the eigenvalues' order
        scale = measured @ values[order] / (values @ values)
        fits.append((float(np.sum((measured - scale * values[order]) ** 2) / 2), scale, order))
    fits.sort(key=lambda fit: fit[0])
    least = fits[0][0]
    noise = max(
        np.sqrt(least / 2) if sigma is None else float(checked_sigma(sigma)) / unit, _ROUNDING
    )

    orientations: list[Orientation] = []
    cones: list[Cone] = []
    for residual, scale, order in fits:
        if residual - least > (_RESOLVED * noise) ** 2:
            continue
        # A turn between two eigenvectors is measured to noise / gap radians.
        equal = np.abs(scale * np.diff(values[order])) < _RESOLVED * noise
        if equal.all():
            words = (
                "no direction: within the noise, this polarization looks the same from everywhere"
            )
            return KnownPolarizationSolution((), (), least * unit**2, words)
        lone = 2 if equal[0] else 0
        half_angle = float(np.arccos(min(abs(frame[2, order[lone]]), 1)))
        if equal.any() and half_angle > _ROUNDING:
            cones.append(Cone(lab[:, lone], half_angle))
            continue
        for rotation in _rotations(lab, frame[:, order]):
            if all(
                np.linalg.norm(rotation[:, 2] - other.direction) > _ROUNDING
                for other in orientations
            ):
                orientations.append(
                    _orientation(rotation, scale * unit / known_unit, residual * unit**2)
                )
    return KnownPolarizationSolution(
        tuple(orientations), tuple(cones), least * unit**2, _in_words(orientations, cones)
    )


def _rotations(lab: Reals, frame: Reals) -> Reals:
    handedness = np.sign(np.linalg.det(lab) * np.linalg.det(frame))
    return np.asarray(handedness * (lab * _HALF_TURNS[:, None, :]) @ frame.T)


def _orientation(rotation: Reals, scale: float, residual: float) -> Orientation:
    direction = rotation[:, 2]
    beta, gamma = angles_of(direction)
    cosine, sine, _ = wave_frame(direction)[:, 0] @ rotation
    return Orientation(
        direction,
        float(np.arctan2(sine, cosine)),
        float(beta),
        float(gamma),
        float(scale),
        residual,
    )


def _in_words(orientations: list[Orientation], cones: list[Cone]) -> str:
    if cones:
        planar = all(abs(cone.half_angle - np.pi / 2) < _ROUNDING for cone in cones)
        return (
            "two eigenvalues are equal, so the source lies anywhere"
            f" {'in a plane' if planar else 'on a cone'}"
        )
    if (
        len(orientations) == 2
        and orientations[0].direction @ orientations[1].direction < _ROUNDING - 1
    ):
        return "one axis: a direction and its antipode fit equally well"
    words = (
        f"{len(orientations)} directions fit equally well, related by half turns about the"
        " eigenvectors of A"
    )
    if len({orientation.scale > 0 for orientation in orientations}) == 2:
        words += " or by the wave's sign"
    return words + "; their antipodes fit the mirror-image polarization"
