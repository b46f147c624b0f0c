import numpy as np
import pytest

from pipeline import (
    InputError,
    NewmanPenrose,
    classify,
    newman_penrose,
    rotation_matrix,
    solve,
    solve_known_polarization,
)
from pipeline.physics.quadrupole import angle_between_axes

WAVES = {
    "O0": NewmanPenrose(),
    "O1": NewmanPenrose(phi22=1),
    "N2": NewmanPenrose(psi4=0.6 + 0.8j),
    "N3": NewmanPenrose(psi4=0.6 + 0.8j, phi22=0.5),
    "III5": NewmanPenrose(psi3=0.2 - 0.1j, psi4=0.6 + 0.8j, phi22=0.5),
    "II6": NewmanPenrose(psi2=0.4, psi3=0.1 - 0.1j, psi4=0.3 + 0.4j, phi22=1.2),
}
ANGLES = np.random.default_rng(1).uniform([-np.pi, 0, -np.pi], np.pi, (2000, 3))
TURNS = rotation_matrix(*ANGLES.T)


def test_amplitudes_have_the_papers_signs_and_factors():
    root = np.sqrt(8)
    expected = [[-4 - 6, 5, -2 * root], [5, 4 - 6, 3 * root], [-2 * root, 3 * root, -6]]
    wave = NewmanPenrose(1, 2 + 3j, 4 + 5j, 6)
    np.testing.assert_allclose(wave.matrix(), expected)
    turn = rotation_matrix(0, 2.0, -1.0)
    found = newman_penrose(wave.mode_amplitudes(turn), turn[:, 2])
    np.testing.assert_allclose(
        [found.psi2, found.psi3, found.psi4, found.phi22], [1, 2 + 3j, 4 + 5j, 6]
    )


@pytest.mark.parametrize("name", WAVES)
def test_each_class_is_recognised_and_wrongly_rejected_once_in_a_hundred(name):
    g = WAVES[name].mode_amplitudes(TURNS) * 1e-22
    noisy = g + np.random.default_rng(2).normal(0, 2e-24, g.shape)
    for axis in (None, TURNS[..., 2]):
        assert (classify(g, axis=axis).name == name).all()
        right = np.mean(classify(noisy, 2e-24, axis).name == name)
        assert right > 0.98 and (right < 0.998 or name in ("III5", "II6"))


@pytest.mark.parametrize("name", ["O1", "N2", "N3"])
def test_observer_independent_classes_have_a_direction(name):
    found = solve(WAVES[name].mode_amplitudes(TURNS), "scalar_tensor")
    assert (
        angle_between_axes(found.axis, TURNS[..., 2]).max() < 1e-13 and not found.fixed_line.any()
    )
    np.testing.assert_allclose(found.scalar, -WAVES[name].phi22, atol=1e-13)


@pytest.mark.parametrize(
    ("name", "count"), [("II6", 4), ("III5", 4), ("N3", 2), ("N2", 2), ("O1", 2)]
)
@pytest.mark.parametrize("scale", [3e-22, -1.0])
def test_a_known_polarization_gives_every_direction_that_fits(name, count, scale):
    for turn in TURNS[:10]:
        g = scale * WAVES[name].mode_amplitudes(turn)
        found = solve_known_polarization(g, WAVES[name])
        assert len(found.orientations) == count and not found.cones
        assert max(way.direction @ turn[:, 2] for way in found.orientations) == pytest.approx(1)
        for way in found.orientations:
            again = way.scale * WAVES[name].mode_amplitudes(
                rotation_matrix(way.alpha, way.beta, way.gamma)
            )
            np.testing.assert_allclose(again, g, atol=1e-12 * abs(scale))
        assert ("antipode fit" if count == 2 else "4 directions") in found.ambiguity


def test_in_noise_one_of_the_directions_is_near_the_truth():
    rng = np.random.default_rng(3)
    for turn in TURNS[:50]:
        found = solve_known_polarization(
            WAVES["III5"].mode_amplitudes(turn) + rng.normal(0, 0.01, 6), WAVES["III5"], 0.01
        )
        assert max(way.direction @ turn[:, 2] for way in found.orientations) > np.cos(0.05)


def test_equal_eigenvalues_leave_a_cone_or_nothing():
    # Stretching along one line 45 degrees from the wave's axis, and then a tensor that is the same
    # every way.
    tilted = NewmanPenrose(psi2=-1 / 6, psi3=-1 / np.sqrt(8), psi4=-0.5, phi22=-0.5)
    found = solve_known_polarization(tilted.mode_amplitudes(TURNS[0]), tilted)
    (cone,) = found.cones
    assert not found.orientations and "cone" in found.ambiguity
    assert (
        cone.half_angle == pytest.approx(np.pi / 4) == angle_between_axes(cone.axis, TURNS[0, :, 2])
    )
    round_one = NewmanPenrose(psi2=1, phi22=6)
    found = solve_known_polarization(round_one.mode_amplitudes(TURNS[0]), round_one)
    assert not found.orientations and not found.cones and "no direction" in found.ambiguity


def test_bad_input_is_named():
    with pytest.raises(InputError, match="g0 last"):
        classify(np.ones(5))
    with pytest.raises(InputError, match="no length"):
        newman_penrose(np.ones(6), [0, 0, 0])
    with pytest.raises(InputError, match="polarization: all zero"):
        solve_known_polarization(np.ones(6), NewmanPenrose())
    with pytest.raises(InputError, match="must be real"):
        solve_known_polarization(np.ones(6), NewmanPenrose(psi2=1j))
