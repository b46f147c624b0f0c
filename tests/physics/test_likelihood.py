import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from pipeline import solve
from pipeline.physics.likelihood import fit_direction, patterns, power_bound, sky_power
from pipeline.physics.quadrupole import angle_between_axes

CASES = [("wave", 5), ("impulse", 5), ("scalar_tensor", 6)]


@pytest.mark.parametrize(("source", "modes"), CASES)
def test_with_equal_noise_the_maximum_is_the_eigenvector(source, modes):
    g = np.random.default_rng(1).normal(0, 4, (100, modes))
    axes = np.array([fit_direction(event, np.eye(modes), source).axis for event in g])
    assert angle_between_axes(axes, solve(g, source).axis).max() < 1e-4


@pytest.mark.parametrize(("source", "modes"), CASES)
def test_the_maximum_is_global_in_correlated_noise(source, modes):
    rng = np.random.default_rng(2)
    axes = Rotation.random(5000, rng).apply([0, 0, 1])
    for _ in range(12):
        root = (
            rng.standard_normal((modes, modes)) + 1j * rng.standard_normal((modes, modes))
        ) * 1e22
        information = root @ root.conj().T + 0.3e44 * np.eye(modes)
        z = information @ (rng.standard_normal(modes) + 1j * rng.standard_normal(modes)) * 1e-22
        pattern = patterns(axes, source, modes)
        along = np.einsum("nmp,m->np", pattern, z)
        best = np.linalg.solve(pattern.swapaxes(1, 2) @ information @ pattern, along[..., None])[
            ..., 0
        ]
        power = (along.conj() * best).sum(axis=1).real
        np.testing.assert_allclose(sky_power(z, information, axes, source), power, rtol=1e-9)
        found = fit_direction(z, information, source)
        assert power.max() <= found.power * (1 + 1e-9)
        assert 0.95 * found.power < power_bound(z, information, source) <= found.power * (1 + 1e-9)


def test_the_error_of_a_loud_wave_is_one_over_snr_each_way():
    axis = np.array([0.6, 0, 0.8])
    found = fit_direction(patterns(axis) @ np.array([60, 80j]), np.eye(5))
    np.testing.assert_allclose(
        found.covariance, (np.eye(3) - np.outer(axis, axis)) / 100**2, atol=1e-8
    )
    np.testing.assert_allclose(found.amplitudes, [60, 80j], atol=1e-3)
    assert found.error_radius() == pytest.approx(np.sqrt(-2 * np.log(0.1)) / 100, rel=0.01)
