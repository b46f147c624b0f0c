"""An elastic sphere with resonant transducers: its equations of motion and its response.

The coordinates are the five mode amplitudes, then each transducer's displacement relative to the
surface, then, for each two-mode transducer, its tip's displacement relative to its first mass. A
transducer reads out its last stage.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import Annotated

import msgspec
import numpy as np
from msgspec.structs import replace
from numpy.typing import ArrayLike

from pipeline.errors import InputError
from pipeline.physics.arrays import Array, Complexes, Reals
from pipeline.physics.quadrupole import harmonics, unit_vector
from pipeline.physics.readout import Readout

Positive = Annotated[float, msgspec.Meta(gt=0)]

TIGA_POSITIONS_DEG = (
    (37.3774, 0),
    (37.3774, 120),
    (37.3774, 240),
    (79.1877, 60),
    (79.1877, 180),
    (79.1877, 300),
)
"""(theta, phi) of the six transducers in the truncated-icosahedron layout."""


class Sphere(msgspec.Struct, frozen=True, forbid_unknown_fields=True, omit_defaults=True):
    """Frequencies are the uncoupled ones. Row k of `mode_shapes` is mode k in the basis g1..g5."""

    mass_kg: Positive
    radius_m: Positive
    alpha: float
    chi: Positive
    q: Positive
    mode_frequencies_hz: Annotated[tuple[Positive, ...], msgspec.Meta(min_length=5, max_length=5)]
    mode_shapes: tuple[tuple[float, ...], ...] | None = None


class Transducer(msgspec.Struct, frozen=True, forbid_unknown_fields=True, omit_defaults=True):
    """A radial resonator.

    With `tip_mass_kg` and `tip_frequency_hz` it carries a second, lighter one.
    """

    theta_deg: Annotated[float, msgspec.Meta(ge=0, le=180)]
    phi_deg: Annotated[float, msgspec.Meta(ge=-360, le=720)]
    mass_kg: Positive
    frequency_hz: Positive
    q: Positive
    metres_per_count: float
    tip_mass_kg: Positive | None = None
    tip_frequency_hz: Positive | None = None
    tip_q: Positive | None = None


def pattern_matrix(positions_deg: ArrayLike) -> Reals:
    """B, shape (5, transducers), from (theta, phi) pairs in degrees."""
    return harmonics(unit_vector(*np.radians(np.asarray(positions_deg, dtype=float)).T)).T


def mode_channels(displacements: ArrayLike, positions_deg: ArrayLike = TIGA_POSITIONS_DEG) -> Array:
    """The plain mode channels B q, from the transducers' outputs q.

    `displacements` has shape (..., transducers), in metres or counts, and the result (..., 5) in
    the same unit. `positions_deg` holds (theta, phi) for each transducer.

    The channels follow the five modes one to one only on an ideal sphere with the
    truncated-icosahedron layout, which is the default. The search uses the full response instead.

    >>> outputs = pattern_matrix(TIGA_POSITIONS_DEG)[0]  # what mode g1 alone gives
    >>> (abs(mode_channels(outputs)) * 2 * np.pi / 3).round(3).tolist()
    [1.0, 0.0, 0.0, 0.0, 0.0]
    """
    pattern = pattern_matrix(positions_deg)
    q = np.asarray(displacements)
    if q.shape[-1:] != pattern.shape[1:]:
        raise InputError(
            f"expected {pattern.shape[1]} transducer outputs along the last axis, got shape"
            f" {q.shape}"
        )
    return np.asarray(q @ pattern.T)


class Mechanics:
    """mass x'' + damping x' + stiffness x = force, with the outputs in counts `readout @ x`."""

    def __init__(self, sphere: Sphere, transducers: Sequence[Transducer]) -> None:
        self.sphere = sphere
        self.transducers = tuple(transducers)
        count = len(transducers)
        springs = [
            (sphere.mass_kg, frequency, sphere.q) for frequency in sphere.mode_frequencies_hz
        ]
        springs += [(t.mass_kg, t.frequency_hz, t.q) for t in transducers]
        last_stage = list(range(5, 5 + count))
        for j, t in enumerate(transducers):
            if t.tip_mass_kg is not None and t.tip_frequency_hz is not None:
                last_stage[j] = len(springs)
                springs.append((t.tip_mass_kg, t.tip_frequency_hz, t.tip_q or t.q))
        masses, frequencies, qualities = np.array(springs).T
        self.size = len(springs)

        inertial = np.eye(self.size)  # each body's own displacement, from the relative coordinates
        inertial[5 : 5 + count, :5] = (
            sphere.alpha * pattern_matrix([(t.theta_deg, t.phi_deg) for t in transducers]).T
        )
        for j, stage in enumerate(last_stage):
            if stage != 5 + j:
                inertial[stage] += inertial[5 + j]
        stretch = np.eye(self.size)  # each spring's extension, likewise
        if sphere.mode_shapes is not None:
            stretch[:5, :5] = sphere.mode_shapes

        omega = 2 * np.pi * frequencies
        self.mass = inertial.T @ (masses[:, None] * inertial)
        self.stiffness = stretch.T @ ((masses * omega**2)[:, None] * stretch)
        self.damping = stretch.T @ ((masses * omega / qualities)[:, None] * stretch)
        self.readout = np.eye(self.size)[last_stage] / np.array(
            [[t.metres_per_count] for t in transducers]
        )
        self.force_per_strain = sphere.mass_kg * sphere.chi * sphere.radius_m / 2
        """Times the second derivative of h_m, the force on mode m."""

    @cached_property
    def modal(self) -> tuple[Complexes, Complexes, Complexes]:
        """(poles, shapes, drives): outputs(t) = shapes @ diag(exp(poles t)) @ drives @ impulse.

        The 2 x size poles come in conjugate pairs. Shapes are (outputs, poles) and drives (poles,
        coordinates).
        """
        # In mass-weighted coordinates and units of the mean frequency, every entry is of order one.
        weight = np.linalg.inv(np.linalg.cholesky(self.mass))
        stiffness = weight @ self.stiffness @ weight.T
        damping = weight @ self.damping @ weight.T
        omega = np.sqrt(np.trace(stiffness) / self.size)
        zero = np.zeros_like(stiffness)
        poles, vectors = np.linalg.eig(
            np.block([[zero, np.eye(self.size)], [-stiffness / omega**2, -damping / omega]])
        )
        shapes = self.readout @ weight.T @ vectors[: self.size]
        return poles * omega, shapes, np.linalg.inv(vectors)[:, self.size :] @ weight / omega

    @property
    def resonances_hz(self) -> Reals:
        """The coupled frequencies, ascending."""
        poles = self.modal[0]
        return np.sort(poles.imag[poles.imag > 0] / (2 * np.pi))

    def compliance(self, frequency_hz: Reals | Complexes) -> Complexes:
        """Counts per newton, shape (frequencies, outputs, coordinates).

        Frequencies may be complex.
        """
        poles, shapes, drives = self.modal
        residues = (shapes.T[:, :, None] * drives[:, None, :]).reshape(len(poles), -1)
        flat = (1 / (2j * np.pi * frequency_hz[:, None] - poles)) @ residues
        return np.reshape(flat, (len(frequency_hz), len(shapes), self.size))

    def wave_response(self, frequency_hz: Reals | Complexes) -> Complexes:
        """T(f) in counts per unit strain, shape (frequencies, outputs, 5)."""
        acceleration = -((2 * np.pi * frequency_hz[:, None, None]) ** 2)
        return np.asarray(
            self.compliance(frequency_hz)[:, :, :5] * acceleration * self.force_per_strain
        )


class Instrument(msgspec.Struct, frozen=True):
    """All that stands between a wave and the samples: what a calibration determines."""

    sphere: Sphere
    transducers: tuple[Transducer, ...]
    readout: Readout = Readout()

    @property
    def mechanics(self) -> Mechanics:
        return Mechanics(self.sphere, self.transducers)

    @property
    def places(self) -> Reals:
        """The transducers' unit vectors in the lab frame, shape (transducers, 3)."""
        angles = np.radians([(t.theta_deg, t.phi_deg) for t in self.transducers])
        return unit_vector(*angles.T)

    def wave_response(self, frequency_hz: Reals | Complexes) -> Complexes:
        """T(f) through the readout, in counts per unit strain: (frequencies, channels, 5)."""
        electronics = self.readout.matrix(frequency_hz, len(self.transducers))
        return electronics @ self.mechanics.wave_response(frequency_hz)

    def amplified(self, gains: Sequence[float] | Reals) -> "Instrument":
        """With each transducer's counts multiplied, ahead of the cross-talk."""
        transducers = tuple(
            replace(t, metres_per_count=float(t.metres_per_count / gain))
            for t, gain in zip(self.transducers, gains, strict=True)
        )
        return replace(self, transducers=transducers)
