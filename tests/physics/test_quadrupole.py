import lal
import numpy as np
import pytest
from scipy.spatial.transform import Rotation
from scipy.special import sph_harm_y

from pipeline import InputError, response_matrix, rotation_matrix, spherical_amplitudes
from pipeline.physics import quadrupole
from pipeline.physics.likelihood import patterns

ANGLES = np.random.default_rng(1).uniform([-np.pi, 0, -np.pi], np.pi, (50, 3))


def test_the_rotation_matrix_is_the_y_convention():
    expected = Rotation.from_euler("zyz", -ANGLES).as_matrix()
    np.testing.assert_allclose(rotation_matrix(*ANGLES.T), expected, atol=1e-14)
    _, beta, gamma = ANGLES.T
    axis = np.column_stack(
        [-np.cos(gamma) * np.sin(beta), np.sin(gamma) * np.sin(beta), np.cos(beta)]
    )
    np.testing.assert_allclose(expected[..., 2], axis, atol=1e-14)
    np.testing.assert_allclose(
        quadrupole.wave_frame(axis), rotation_matrix(0, beta, gamma), atol=1e-14
    )
    np.testing.assert_allclose(quadrupole.angles_of(axis), [beta, gamma], atol=1e-13)


def test_spherical_amplitudes_make_the_rotated_strain_tensor():
    turn = rotation_matrix(*ANGLES.T)
    strain = turn @ np.array([[0.3, -0.8, 0], [-0.8, -0.3, 0], [0, 0, 0]]) @ turn.swapaxes(1, 2)
    alpha, beta, gamma = ANGLES.T
    np.testing.assert_allclose(
        response_matrix(spherical_amplitudes(0.3, -0.8, beta, gamma, alpha)), strain, atol=1e-14
    )
    np.testing.assert_allclose(
        spherical_amplitudes(1, 2, beta, gamma)[:, 4], np.sqrt(0.75) * np.sin(beta) ** 2, atol=1e-14
    )


def test_the_response_matrix_is_the_papers():
    third = 5 / np.sqrt(3)
    expected = [[1 - third + 7, 2, 4], [2, -1 - third + 7, 3], [4, 3, 2 * third + 7]]
    np.testing.assert_allclose(response_matrix([1, 2, 3, 4, 5, 7]), expected)
    with pytest.raises(InputError, match=r"got \(4,\)"):
        response_matrix([1, 2, 3, 4])


def test_harmonics_are_scipys():
    _, theta, phi = ANGLES.T
    two, one, zero = (sph_harm_y(2, m, theta, phi) for m in (2, 1, 0))
    expected = np.sqrt(2) * np.column_stack(
        [two.real, two.imag, -one.imag, -one.real, zero.real / np.sqrt(2)]
    )
    np.testing.assert_allclose(
        quadrupole.harmonics(quadrupole.unit_vector(theta, phi)), expected, atol=1e-14
    )


def test_patterns_are_lalsuites_detector_response():
    """Mode m is a detector whose response tensor is half its basis matrix."""
    for psi, theta, phi in ANGLES:
        tensors = (quadrupole.BASIS[:5] / 2).astype(np.float32)
        # LAL's tensor response takes right ascension, declination, polarization angle and sidereal
        # time.
        responses = np.array(
            [
                lal.ComputeDetAMResponseExtraModes(d, phi, np.pi / 2 - theta, psi, 0)[:3]
                for d in tensors
            ]
        )
        # LAL's first axis at psi = 0 points west, ours north; and its frame looks along the wave,
        # ours to the source.
        cosine = np.cos(2 * psi)
        sine = np.sin(2 * psi)
        ours = patterns(quadrupole.unit_vector(theta, phi), "scalar_tensor", 6)[:5]
        mixing = np.array([[-cosine, sine, 0], [sine, cosine, 0], [0, 0, 1]])
        np.testing.assert_allclose(ours @ mixing, responses, atol=1e-6)
