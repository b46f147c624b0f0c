import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from pipeline import InputError, burst_axis, response_matrix, solve, solve_burst
from pipeline.physics.burst import polarization_ellipse
from pipeline.physics.likelihood import patterns
from pipeline.physics.quadrupole import angle_between_axes, mode_rotation, wave_frame

TIME = np.linspace(-2, 2, 32)
CARRIER = np.exp(-(TIME**2) + 8j * TIME)
TRIALS = 400  # nine in ten is then known to 0.015


def complex_noise(rng, shape):
    return rng.standard_normal(shape) + 1j * rng.standard_normal(shape)


@pytest.mark.parametrize("source", ["wave", "scalar_tensor", "impulse"])
def test_one_real_sample_gives_the_papers_axis(source):
    for g in np.random.default_rng(1).normal(0, 1e-22, (20, 6)):
        np.testing.assert_allclose(burst_axis(g, source), solve(g, source).axis, atol=1e-9)


@pytest.mark.parametrize("ellipticity", [-0.9, -0.3, 0, 0.5])
def test_the_ellipse_is_what_the_strain_traces(ellipticity):
    axis = np.array([0.48, -0.6, 0.64])
    h = np.array([[0.6, -0.8], [0.8, 0.6]]) @ [1, -1j * ellipticity] * np.exp(0.4j) * 1e-22
    plus_axis, found = polarization_ellipse(*h, axis)
    assert found == pytest.approx(ellipticity, abs=1e-12)
    peak, later = (
        np.linalg.eigh(response_matrix((patterns(axis) @ h * np.exp(1j * t)).real))[1][:, 2]
        for t in (-0.4, 0)
    )
    assert angle_between_axes(plus_axis, peak) < 1e-9
    assert np.sign(round(np.cross(peak, later) @ axis * (peak @ later), 9)) == np.sign(ellipticity)


@pytest.mark.parametrize(
    ("kind", "source", "snr"),
    [
        ("real", "wave", 10),
        ("complex", "wave", 8),
        ("series", "wave", 15),
        ("complex", "impulse", 10),
        ("complex", "scalar_tensor", 15),
    ],
)
def test_the_error_region_holds_the_truth_nine_times_in_ten_in_correlated_noise(kind, source, snr):
    rng = np.random.default_rng(2)
    modes = 6 if source == "scalar_tensor" else 5
    root = np.linalg.qr(
        complex_noise(rng, (modes, modes)) if kind == "complex" else rng.normal(size=(5, 5))
    )[0]
    root = root * np.geomspace(1, 4, modes) * 1e-22
    covariance = root @ root.conj().T * (2 if kind == "complex" else 1)
    held = []
    chi2 = []
    errors = []
    for axis in Rotation.random(TRIALS, rng).apply([0, 0, 1]):
        pattern = patterns(axis, source, modes)
        signal = pattern @ complex_noise(rng, pattern.shape[1])
        signal = {"real": signal.real, "complex": signal, "series": np.outer(CARRIER, signal).real}[
            kind
        ]
        noise = (
            complex_noise(rng, modes) if kind == "complex" else rng.standard_normal(signal.shape)
        )
        g = signal * snr / np.linalg.norm(np.linalg.solve(root, signal.T)) + noise @ root.T
        found = solve_burst(g, source, covariance=covariance)
        errors.append(angle_between_axes(np.array([found.axis, burst_axis(g, source)]), axis))
        held.append(errors[-1][0] < found.error90)
        chi2.append(found.chi2 / found.dof)
    # Four standard deviations. With one degree of freedom the mean chi-square is known to 0.07.
    assert 0.84 < np.mean(held) < 0.96
    assert np.mean(chi2) == pytest.approx(1, abs=0.28)
    likelihood, eigenvector = np.mean(errors, axis=0)
    # From one faint real sample the gain is within the trials' own scatter.
    scatter = np.diff(errors).std() / np.sqrt(TRIALS)
    assert likelihood < eigenvector + (4 * scatter if kind == "real" else 0)


@pytest.mark.parametrize(
    ("beta", "series", "sigma"),
    [(0, False, 1), (1.5, False, 1), (0.02, True, 1), (1, False, [1, 4, 1, 3, 2])],
)
def test_polarization_errors_are_honest_and_the_same_at_the_pole(beta, series, sigma):
    rng = np.random.default_rng(3)
    snr = 50
    frame = (
        wave_frame(np.array([np.sin(beta), 0, np.cos(beta)]))
        @ Rotation.from_euler("z", 0.3).as_matrix()
    )
    signal = mode_rotation(frame)[:, :2] @ [1, -0.4j]
    signal = np.outer(CARRIER, signal).real if series else signal
    signal *= snr / np.linalg.norm(signal / sigma)
    found = []
    for _ in range(200):
        noise = rng.standard_normal(signal.shape) if series else complex_noise(rng, 5)
        solution = solve_burst(signal + noise * sigma, sigma=sigma)
        ellipse = solution.polarization
        end = np.sign(solution.axis @ frame[:, 2])
        x, y, _ = ellipse.plus_axis @ frame
        turn = np.angle((x + 1j * y) ** 4) / 4
        found.append(
            [turn, end * ellipse.ellipticity - 0.4, ellipse.angle_error, ellipse.ellipticity_error]
        )
    found = np.array(found)
    stated = found[:, 2:].mean(axis=0)
    # The rms of 200 is known to 5%.
    np.testing.assert_allclose(np.sqrt(np.mean(found[:, :2] ** 2, axis=0)), stated, rtol=0.21)
    if sigma == 1:
        np.testing.assert_allclose(stated, [1.16 / (2 * 0.84 * snr), 1.16 / snr], rtol=0.04)


def test_a_burst_along_one_line_gives_a_plane():
    rng = np.random.default_rng(4)
    axis = np.array([0.6, 0, 0.8])
    pattern = patterns(axis, "scalar_tensor", 6)
    line, ordinary = (np.outer(CARRIER, pattern @ h) * 30 for h in ([1, 0, 1], [1, 0, 1j]))
    found = solve_burst(line + complex_noise(rng, line.shape), "scalar_tensor", sigma=1)
    assert (
        angle_between_axes(found.plane_normal, wave_frame(axis)[:, 0]) < 0.05
        and found.error90 == np.pi / 2
    )
    found = solve_burst(ordinary + complex_noise(rng, line.shape), "scalar_tensor", sigma=1)
    assert (
        found.plane_normal is None
        and angle_between_axes(found.axis, axis) < 2 * found.error90 < 0.1
    )


@pytest.mark.parametrize(
    ("samples", "noise", "words"),
    [
        (np.ones(5), {}, "either sigma or covariance"),
        (np.ones(5), {"sigma": 0}, "positive"),
        (np.ones(5), {"sigma": [1, 2]}, r"shape \(5,\)"),
        (np.full(5, 1e-22), {"sigma": 1}, "same units"),
        (np.ones(5), {"covariance": np.ones((5, 5))}, "positive definite"),
        (np.ones(5), {"covariance": np.eye(6)}, r"got \(6, 6\)"),
        (np.ones((2, 2, 5)), {"sigma": 1}, "one burst"),
        (np.zeros((3, 5)), {"sigma": 1}, "all zero"),
    ],
)
def test_bad_input_is_named(samples, noise, words):
    with pytest.raises(InputError, match=words):
        solve_burst(samples, **noise)
