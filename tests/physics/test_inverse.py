import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

import pipeline
from pipeline import InputError, noiseless_angles, response_matrix, solve, spherical_amplitudes
from pipeline.physics.inverse import BriefSolution, solve_one
from pipeline.physics.likelihood import patterns
from pipeline.physics.quadrupole import (
    angle_between_axes,
    axis_from_angles,
    harmonics,
    mode_rotation,
)

SOURCES = ("wave", "scalar_tensor", "impulse")
seeds = st.integers(0, 2**32 - 1)
sources = st.sampled_from(SOURCES)
counts = st.sampled_from([1, 100])  # small and large batches take different routes


def random_axes(rng, count):
    return Rotation.random(count, rng).apply([0, 0, 1])


@pytest.mark.parametrize("copies", [1, 100])
@pytest.mark.parametrize("scale", [1.0, 1e-22])
@pytest.mark.parametrize("beta_deg", [0, 1e-7, 30, 90, 135, 180])
def test_noiseless_waves_are_recovered_everywhere(beta_deg, scale, copies):
    for gamma in np.radians([0, 45, 90, 180, 200, 270]):
        for h in ([1, 0], [0, 1], [0.6, -0.8]):
            g = spherical_amplitudes(*np.multiply(h, scale), np.radians(beta_deg), gamma)
            found = solve(np.tile(g, (copies, 1)))
            truth = axis_from_angles(np.radians(beta_deg), gamma)
            assert (
                angle_between_axes(found.axis, truth).max() < 1e-13
                and (found.axis[:, 2] >= 0).all()
            )
            again = spherical_amplitudes(found.h_plus, found.h_cross, found.beta, found.gamma)
            assert (
                np.abs(again - g).max() < 1e-13 * scale and found.residual.max() < 1e-28 * scale**2
            )
            assert angle_between_axes(axis_from_angles(*noiseless_angles(g)), truth) < 1e-13


def test_a_wave_from_the_zenith_keeps_its_amplitudes():
    found = solve(np.array([3e-22, 4e-22, 0, 0, 0], np.float32))
    assert (found.beta, found.gamma) == (0, 0) and found.axis.shape == (3,)
    np.testing.assert_allclose([found.h_plus, found.h_cross], [3e-22, 4e-22], rtol=1e-6)


def test_closed_form_angles_have_the_papers_tangents():
    g = spherical_amplitudes(*np.random.default_rng(2).uniform(0.1, 1.4, (4, 200)))
    (beta, gamma) = noiseless_angles(g)
    (g1, g2, g3, g4, g5) = g.T
    root = np.sqrt(3)
    tan_gamma = (3 * g4 * g3 - 2 * root * g2 * g5) / (2 * root * g1 * g5 + 2 * g5**2 + 3 * g3**2)
    tan_beta = (
        (root * g3 * g4 - 2 * g5 * g2) / (root * g1 * g4 + g5 * g4 + root * g3 * g2) / np.sin(gamma)
    )
    np.testing.assert_allclose(
        [np.tan(gamma), np.tan(beta)], [tan_gamma, np.abs(tan_beta)], rtol=1e-8
    )


@pytest.mark.parametrize("source", SOURCES)
def test_the_residual_is_the_distance_to_the_fit_and_no_direction_does_better(source):
    rng = np.random.default_rng(3)
    g = rng.standard_normal((5000, 6))
    weights = np.sqrt([1, 1, 1, 1, 1, 1.5])
    found = solve(g, source)
    amplitudes = (
        [found.strength] if source == "impulse" else [found.h_plus, found.h_cross, found.scalar]
    )
    pattern = patterns(found.axis, source, 6)
    fitted = np.einsum("nmp,pn->nm", pattern, amplitudes[: pattern.shape[2]])
    np.testing.assert_allclose(
        (response_matrix(g - fitted) ** 2).sum(axis=(1, 2)) / 2, found.residual, atol=1e-12
    )
    others = np.linalg.qr(weights[:, None] * patterns(random_axes(rng, 2000), source, 6))[0]
    explained = ((g[:300] * weights @ others) ** 2).sum(axis=2).max(axis=0)
    assert (
        found.residual[:300] <= ((g[:300] * weights) ** 2).sum(axis=1) - explained + 1e-12
    ).all()


@pytest.mark.parametrize("split", [0, 1e-16, 1e-12, 1e-8, 1e-4])
def test_nothing_is_lost_near_degenerate_matrices(split):
    rng = np.random.default_rng(4)
    axes = np.vstack([np.eye(3), random_axes(rng, 997)])
    g = harmonics(axes) * rng.choice([-1, 1], (1000, 1)) + split * rng.standard_normal((1000, 5))
    found = solve(g)
    matrices = response_matrix(g)
    np.testing.assert_allclose(found.eigenvalues, np.linalg.eigvalsh(matrices), atol=3e-15, rtol=0)
    moved = np.einsum("nij,nj->ni", matrices, found.axis) - found.eigenvalues[:, 1:2] * found.axis
    assert np.abs(moved).max() < 2e-14
    np.testing.assert_allclose(np.linalg.norm(found.axis, axis=1), 1, atol=1e-14)


@given(seeds, sources, counts)
def test_the_axis_turns_with_the_source(seed, source, count):
    rng = np.random.default_rng(seed)
    g = rng.standard_normal((count, 6))
    turn = Rotation.random(None, rng).as_matrix()
    before = solve(g, source)
    after = solve(g @ mode_rotation(turn, 6).T, source)
    assert angle_between_axes(after.axis, before.axis @ turn.T).max() < 1e-9
    assert angle_between_axes(after.plus_axis, before.plus_axis @ turn.T).max() < 1e-9
    np.testing.assert_allclose(after.residual, before.residual, atol=1e-12)


@given(seeds, sources, counts, st.floats(-140, 140), st.sampled_from([-1, 1]))
def test_scale_and_sign_change_only_the_amplitudes(seed, source, count, exponent, sign):
    g = np.random.default_rng(seed).standard_normal((count, 6))
    factor = sign * 10.0**exponent
    before = solve(g, source)
    after = solve(g * factor, source)
    np.testing.assert_allclose(after.axis, before.axis, atol=1e-9)
    for name in ("h_plus", "h_cross", "scalar", "strength"):
        np.testing.assert_allclose(getattr(after, name) / factor, getattr(before, name), atol=1e-9)
    np.testing.assert_allclose(after.residual / factor**2, before.residual, atol=1e-12)


@pytest.mark.parametrize("sign", [-1, 1])
def test_blows_of_either_sign_are_located(sign):
    axes = np.vstack([np.eye(3), random_axes(np.random.default_rng(5), 100)])
    found = solve(sign * 2e-22 * harmonics(axes) / np.sqrt(5 / (4 * np.pi)), "impulse")
    assert angle_between_axes(found.axis, axes).max() < 1e-13
    np.testing.assert_allclose(found.strength, sign * 2e-22, rtol=1e-13)


def test_motion_along_one_line_gives_a_plane():
    rng = np.random.default_rng(6)
    pattern = patterns(random_axes(rng, 2000), "scalar_tensor", 6)
    line = pattern @ [1, 0, 1]
    ordinary = pattern @ [1, 0, 0.3]
    noise = rng.normal(0, 0.01, (2000, 6))
    exact = solve(line, "scalar_tensor")
    assert exact.fixed_line.all()
    stretch = np.einsum("nij,nj->ni", response_matrix(line), exact.plane_normal)
    np.testing.assert_allclose(stretch, 2 * exact.plane_normal, atol=1e-13)
    assert solve(line + noise, "scalar_tensor", sigma=0.01).fixed_line.mean() > 0.99
    assert solve(line + noise, "scalar_tensor").fixed_line.mean() > 0.99
    assert not solve(ordinary + noise, "scalar_tensor", sigma=0.01).fixed_line.any()
    assert not solve(ordinary + noise, "scalar_tensor").fixed_line.any()


def test_a_monopole_alone_is_solved_without_a_warning():
    with np.errstate(all="raise", under="ignore"):
        found = solve(np.tile([0, 0, 0, 0, 0, 1], (100, 1)), "scalar_tensor")
    np.testing.assert_allclose(found.eigenvalues, 1)
    assert found.fixed_line.all()


@pytest.mark.parametrize("shape", [(), (0,), (2, 3)])
def test_results_keep_the_events_shape(shape):
    found = solve(np.ones((*shape, 5)))
    assert found.axis.shape == found.eigenvalues.shape == (*shape, 3)
    assert np.shape(found.h_plus) == np.shape(found.fixed_line) == shape


@pytest.mark.parametrize(
    ("g", "source", "words"),
    [
        (
            [[1, 2, 3, 4, 5], [1, 2, np.nan, 4, 5]],
            "wave",
            r"g\[1, 2\]: expected a finite number, got nan",
        ),
        ([[1, 2, 3, 4, 5], [0, 0, 0, 0, 0]], "impulse", r"g\[1\]: g1..g5 are all zero"),
        ([0, 0, 0, 0, 0, 1], "wave", "all zero"),
        (np.ones((5, 4)), "wave", r"got \(5, 4\)"),
        (1.0, "wave", r"got \(\)"),
        ([1, 2, 3, 4, 5], "scalar_tensor", "g0 last"),
        ([1, 2, 3, 4, 5], "blow", "expected one of 'wave'"),
        ([1j, 2, 3, 4, 5], "wave", "solve_burst"),
        ([[1, 2], [3]], "wave", "rectangular"),
        (list("abcde"), "wave", "expected numbers"),
        (np.ma.masked_equal([1, 2, 3, 4, 5], 3), "wave", "masked"),
    ],
)
def test_bad_input_is_named(g, source, words):
    with pytest.raises(InputError, match=words):
        solve(g, source)


def test_the_package_defers_numpy_and_has_every_name_it_lists():
    subprocess.run(
        [sys.executable, "-c", "import sys, pipeline; sys.exit('numpy' in sys.modules)"], check=True
    )
    assert all(callable(getattr(pipeline, name)) for name in pipeline.__all__)


@pytest.mark.parametrize(
    ("source", "modes"),
    [("wave", 5), ("wave", 6), ("scalar_tensor", 6), ("impulse", 5), ("impulse", 6)],
)
def test_one_event_alone_is_solved_as_among_many(source, modes):
    g = 1e-21 * np.random.default_rng(0).normal(size=(100, modes))
    many = solve(g, source)
    alone = [solve_one(each, source) for each in g]
    for name in BriefSolution._fields:
        expected = getattr(many, name)
        found = [getattr(each, name) for each in alone]
        np.testing.assert_allclose(found, expected, atol=1e-10 * np.abs(expected).max())
