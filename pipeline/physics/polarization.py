"""Polarization as an ellipse in the lab, which, unlike h+ and hx, does not depend on the Euler
angles' frame.
"""

import cmath
import math
from dataclasses import dataclass

import numpy as np

from pipeline.physics.arrays import Array, Reals
from pipeline.physics.likelihood import SourceModel, patterns
from pipeline.physics.quadrupole import mode_amplitudes, response_matrix, wave_frame


@dataclass(frozen=True)
class Polarization:
    """Errors are one standard deviation, and include the effect of the direction's error."""

    plus_axis: Reals
    """Lab unit vector along the major stretch.

    Half a period later the stretch is along `axis` x `plus_axis`.
    """
    angle_error: float
    """Of the turn of `plus_axis` about the wave's axis, in radians.

    At most pi/4, which means unknown.
    """
    ellipticity: float
    """Minor over major amplitude; positive if the stretch turns anticlockwise about the axis. 0 for
    one real sample.
    """
    ellipticity_error: float


def polarization_ellipse(h_plus: complex, h_cross: complex, axis: Reals) -> tuple[Reals, float]:
    """(plus_axis, ellipticity) of the strain Re[h exp(+i omega t)], with h the amplitudes of
    `patterns(axis)`.
    """
    orientation, opening = _ellipse_angles(h_plus, h_cross)
    frame = wave_frame(axis)
    plus_axis = frame[:, 0] * math.cos(orientation / 2) + frame[:, 1] * math.sin(orientation / 2)
    return plus_axis, math.tan(opening)


def measure_polarization(
    amplitudes: Array, axis: Reals, information: Array, source: SourceModel
) -> Polarization:
    """From the fitted amplitudes of `patterns(axis, source)` for one sample, real or complex, with
    its errors.
    """
    h_plus, h_cross = amplitudes[:2]
    plus_axis, ellipticity = polarization_ellipse(h_plus, h_cross, axis)
    size = math.hypot(abs(h_plus), abs(h_cross))
    if size == 0:
        return Polarization(plus_axis, math.pi / 4, 0.0, 1.0)
    # Adding z times the orthogonal state turns the ellipse by Re z / cos(2 opening) and opens it by
    # Im z.
    orientation, opening = _ellipse_angles(h_plus, h_cross)
    major = np.array([math.cos(orientation), math.sin(orientation)])
    minor = np.array([-major[1], major[0]])
    phase = cmath.exp(1j * cmath.phase(amplitudes[:2] @ major))
    orthogonal = phase * (minor * math.cos(opening) - 1j * major * math.sin(opening))
    covariance = _amplitude_covariance(amplitudes / size, axis, information * size * size, source)
    turn, open_up = (np.concatenate([way.real, way.imag]) for way in (orthogonal, 1j * orthogonal))
    angle_error = math.sqrt(turn @ covariance @ turn) / max(2 * math.cos(2 * opening), 1e-12)
    ellipticity_error = math.sqrt(open_up @ covariance @ open_up) * (1 + ellipticity**2)
    return Polarization(
        plus_axis,
        min(angle_error, math.pi / 4),
        ellipticity,
        min(ellipticity_error, 1.0) if np.iscomplexobj(amplitudes) else 1.0,
    )


def _ellipse_angles(h_plus: complex, h_cross: complex) -> tuple[float, float]:
    """The major axis's angle in the (h+, hx) plane, on the side that is positive at t = 0, and
    atan(ellipticity).
    """
    size = max(abs(h_plus), abs(h_cross)) or 1.0
    plus = complex(h_plus) / size
    cross = complex(h_cross) / size
    linear = abs(plus) ** 2 - abs(cross) ** 2
    mixed = 2 * plus * cross.conjugate()
    orientation = math.atan2(mixed.real, linear) / 2
    if (plus * math.cos(orientation) + cross * math.sin(orientation)).real < 0:
        orientation += math.pi
    return orientation, math.atan2(mixed.imag, math.hypot(linear, mixed.real)) / 2


def _amplitude_covariance(
    amplitudes: Array, axis: Reals, information: Array, source: SourceModel
) -> Reals:
    """Of (Re h+, Re hx, Im h+, Im hx), in a frame that tilts with the axis without turning about
    it.
    """
    modes = len(information)
    pattern = patterns(axis, source, modes)
    signal = response_matrix(pattern @ amplitudes)
    spins = [np.outer(side, axis) - np.outer(axis, side) for side in wave_frame(axis).T[:2]]
    tilts = [mode_amplitudes(spin @ signal - signal @ spin, modes) for spin in spins]
    slopes = np.column_stack(
        [pattern[:, :2], 1j * pattern[:, :2], pattern[:, 2:], 1j * pattern[:, 2:], *tilts]
    )
    return np.linalg.pinv((slopes.conj().T @ information @ slopes).real, hermitian=True)[:4, :4]
