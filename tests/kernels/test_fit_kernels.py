"""The fit's kernels against their references, on what a search seldom gives them."""

import numpy as np
import pytest
from twins import both_give, twins_of

from pipeline.physics.likelihood import pattern_table, power_of_patterns, summits
from pipeline.physics.matrices import principal_axes, quadratic_forms, ridged_inverse
from pipeline.physics.quadrupole import BASIS, DUALS
from pipeline.physics.quantiles import weighted_quantile
from pipeline.search.filters.readouts import inverse_factor, inverse_factors
from pipeline.search.localize.hypotheses.jumps import slip_fits
from pipeline.search.localize.hypotheses.readout import greatest_step
from pipeline.search.localize.projection import best_amplitudes, likelihood_derivatives, weighed_sum
from pipeline.search.localize.second_look import bank_over_time
from pipeline.search.localize.snippet import vertex
from pipeline.search.localize.spectra import outside_span, project, series_between, spectrum_in
from pipeline.search.localize.template import log_derivatives_of, spectrum_of
from pipeline.search.localize.uncertainty import fit_ladder
from pipeline.search.rank.history import ORIGINS
from pipeline.search.rank.rates import odds_of, smoothed_without_own


def noise(*shape, seed=0):
    real, imaginary = np.random.default_rng([seed, *shape]).normal(size=(2, *shape))
    return real + 1j * imaginary


def positive(*shape):
    """Hermitian matrices along the last two axes."""
    roots = noise(*shape, shape[-1] + 2)
    return roots @ roots.conj().swapaxes(-1, -2)


def directions(count):
    axes = noise(count, 3).real
    return axes / np.linalg.norm(axes, axis=1, keepdims=True)


@pytest.mark.parametrize("size", [1, 2, 5, 8])
@pytest.mark.parametrize("scale", [0, 1e-170, 1, 1e170, np.nan])
def test_inverses_and_quadratic_forms(size, scale):
    for matrix in (noise(size, size), noise(size, size).real, np.eye(size)[::-1]):
        both_give(ridged_inverse, scale * matrix, 1e-9)
    both_give(quadratic_forms, noise(7, size), scale * noise(size, size))


def test_a_ridge_gives_a_singular_matrix_an_inverse():
    assert np.isfinite(both_give(ridged_inverse, np.ones((3, 3)), 1e-6)).all()


@pytest.mark.parametrize("scale", [1e-150, 1, 1e150])
def test_principal_axes(scale):
    for seed in range(20):
        half = noise(3, 3, seed=seed).real
        both_give(principal_axes, scale * (half + half.T))


@pytest.mark.parametrize("eigenvalues", [(0, 0, 0), (1, 1, 1), (-2, 1, 1), (0, 1e-12, 1)])
def test_equal_eigenvalues_get_some_frame_that_fits(eigenvalues):
    frame = np.linalg.qr(noise(3, 3).real)[0]
    matrix = frame * eigenvalues @ frame.T
    values, axes = twins_of(principal_axes).compiled((matrix + matrix.T) / 2)
    np.testing.assert_allclose(values, eigenvalues, atol=1e-14)
    np.testing.assert_allclose(axes @ axes.T, np.eye(3), atol=1e-14)
    np.testing.assert_allclose(axes.T * values @ axes, matrix, atol=1e-14)


@pytest.mark.parametrize("size", [1, 5, 7])
def test_inverse_factors(size):
    covariances = positive(4, size)
    factors = both_give(inverse_factors, covariances)
    white = factors @ covariances @ factors.conj().swapaxes(1, 2)
    assert np.abs(white - np.eye(size)).max() < 1e-12
    assert not np.isfinite(twins_of(inverse_factors).compiled(np.nan * covariances)).any()
    with pytest.raises(np.linalg.LinAlgError):
        inverse_factor(-covariances)


@pytest.mark.parametrize("count", [1, 3, 4, 13])
@pytest.mark.parametrize(("polarizations", "modes"), [(1, 5), (2, 5), (2, 6), (3, 6)])
def test_the_power_in_any_number_of_directions(count, polarizations, modes):
    axes = directions(count)
    axes[1:3] = np.array([[0, 0, 1], [0, 0, -1]])[: count - 1]
    table = both_give(pattern_table, axes, BASIS[:polarizations], DUALS[:modes])
    for z in (noise(1, modes), noise(3, modes).real, np.nan * noise(1, modes)):
        both_give(power_of_patterns, table, z, positive(modes))
    both_give(power_of_patterns, table, np.zeros((1, modes)), np.zeros((modes, modes)))


@pytest.mark.parametrize("most", [1, 10, 500])
def test_summits_among_equal_and_missing_powers(most):
    power = noise(200).real.round(1)
    power[7] = np.nan
    assert len(both_give(summits, directions(200), power, -1.0, 0.95, most))


@pytest.mark.parametrize("count", [1, 2, 3, 500])
@pytest.mark.parametrize("probability", [0, 0.3, 0.9, 1])
def test_weighted_quantiles(count, probability):
    values = noise(count).real
    weights = np.exp(3 * noise(count).imag)
    both_give(weighted_quantile, values, weights, probability)
    both_give(weighted_quantile, np.ones(count), weights, probability)
    both_give(weighted_quantile, np.sort(values), np.ones(count), probability)
    weights[1::2] = 0
    both_give(weighted_quantile, values, weights, 0.1 + 0.8 * probability)


@pytest.mark.parametrize("size", [1, 2, 4, 8, 64, 2048])
@pytest.mark.parametrize("columns", [1, 4, 7])
def test_transforms_with_any_amount_of_padding(size, columns):
    for rows in {0, 1, size // 4, size // 2, size // 2 + 1, size}:
        table = noise(rows, columns)
        both_give(spectrum_in, table, size, np.arange(-size, size, 3))
        for first, last in [(0, size), (size // 2, size + 5), (size + 1, size + 2), (1, 0)]:
            both_give(series_between, table, size, first, last)


def test_a_missing_value_spoils_only_its_own_column():
    table = noise(20, 5)
    table[3, 1] = np.nan
    series = both_give(series_between, table, 64, 0, 64)
    assert np.isfinite(series).all(axis=0).tolist() == [True, False, True, True, True]


@pytest.mark.parametrize(("templates", "modes"), [(1, 1), (8, 5), (11, 6)])
def test_the_bank_over_time(templates, modes):
    spectra = np.abs(noise(templates, 27)).astype(np.float32)
    normalization = np.tril(noise(templates, modes, modes)).astype(np.complex64)
    matched = noise(27, modes).astype(np.complex64)
    for size, first, last in [(32, 0, 32), (64, 5, 6), (128, 100, 140)]:
        both_give(bank_over_time, spectra, normalization, matched, size, first, last)


@pytest.mark.parametrize(("channels", "count"), [(1, 1), (5, 2), (7, 3)])
def test_projections(channels, count):
    responses = noise(9, channels + 1, count)
    responses[2] = 0
    responses[5, 0, 0] = np.nan
    both_give(project, noise(9, channels + 1), responses)
    both_give(outside_span, noise(9, channels + 1), responses)


@pytest.mark.parametrize(
    "snr2", [[3], [1, 2], [2, 1], [1, 4, 2], [0, 0, 0], [0, 5, 0], [1, 4, 4, 1], [np.nan, 9, 1]]
)
def test_vertices(snr2):
    both_give(vertex, np.array(snr2, float))


@pytest.mark.parametrize("count", [1, 2, 125, 8001])
@pytest.mark.parametrize("is_ringdown", [False, True])
@pytest.mark.parametrize("time_s", [0.0, 3.7, np.nan])
def test_templates(count, is_ringdown, time_s):
    offsets_hz = 0.125 * np.arange(count) - 30
    both_give(spectrum_of, offsets_hz, is_ringdown, time_s, -28.0, 0.2)
    both_give(log_derivatives_of, offsets_hz, is_ringdown, -28.0, 0.2)


@pytest.mark.parametrize("count", [1, 5, 6])
@pytest.mark.parametrize("scale", [0, 1, np.nan])
def test_a_templates_likelihood(count, scale):
    spectrum = scale * noise(33)
    matched = noise(33, count)
    table = positive(33, count)
    both_give(weighed_sum, spectrum, table)
    _, _, inverse, amplitudes, _ = both_give(best_amplitudes, spectrum, matched, table)
    both_give(likelihood_derivatives, spectrum, noise(3, 33), amplitudes, inverse, matched, table)


@pytest.mark.parametrize("gaussians", [1, 3, 5])
@pytest.mark.parametrize("scale", [0, 1, 100])
def test_ladders(gaussians, scale):
    offsets_hz = 4.0 * np.arange(-30, 31)
    signal = offsets_hz, scale * noise(61), np.abs(noise(61, seed=1))
    templates = np.geomspace(5e-4, 0.03, 5), gaussians, np.linspace(-50, 50, 5)
    both_give(fit_ladder, *signal, *templates, 0.05, np.array([50, 1e-3]))


@pytest.mark.parametrize(("sinusoids", "longest"), [(1, 1), (3, 7), (12, 1024)])
def test_slips(sinusoids, longest):
    one_sample = np.exp(1j * noise(2, sinusoids).real)
    both_give(slip_fits, one_sample, noise(sinusoids), positive(sinusoids), longest)


@pytest.mark.parametrize(("length", "count"), [(1, 8), (3, 25), (23, 828)])
@pytest.mark.parametrize("offset", [0, 1e4])
def test_steps(length, count, offset):
    rows = noise(3, count).real + offset
    rows[1, count // 2 :] += 50
    rows[2] = 0
    heights, sigmas = both_give(greatest_step, rows, length)
    assert sigmas.argmax() == 1 and heights[1] == pytest.approx(50, rel=0.1)


@pytest.mark.parametrize("rows", [0, 1, 2, 50])
def test_rates(rows):
    origins = len(ORIGINS)
    table = np.abs(noise(rows, origins))
    densities_hz = both_give(smoothed_without_own, np.geomspace(30, 1e12, rows), table)
    seen, claims = np.random.default_rng(0).random((2, origins))
    table[1:2] = 0
    for witnessed in (np.zeros(rows, bool), np.arange(rows) % 3 == 0):
        both_give(odds_of, table, witnessed, seen, densities_hz, claims)


@pytest.mark.parametrize(
    ("function", "arguments"),
    [
        (ridged_inverse, (np.ones((2, 2)), 0)),
        (ridged_inverse, (np.ones((2, 3)), 0)),
        (principal_axes, (np.full((3, 3), np.nan),)),
        (quadratic_forms, (noise(4, 3), noise(2, 2))),
        (inverse_factors, (np.zeros((1, 2, 2)),)),
        (power_of_patterns, (np.ones((2, 5, 9)), noise(1, 6), positive(6))),
        (summits, (directions(5), np.full(5, np.nan), 0.0, 0.9, 3)),
        (summits, (directions(5), np.ones(5), 0.0, 0.9, 0)),
        (weighted_quantile, (np.empty(0), np.empty(0), 0.9)),
        (weighted_quantile, (np.array([1, np.nan]), np.ones(2), 0.9)),
        (weighted_quantile, (np.ones(2), np.array([1, np.inf]), 0.9)),
        (spectrum_in, (noise(9, 2), 8, np.arange(3))),
        (series_between, (noise(9, 2), 8, 0, 8)),
        (project, (noise(9, 2), noise(8, 2, 3))),
        (vertex, (np.empty(0),)),
        (best_amplitudes, (noise(9), noise(8, 2), positive(9, 2))),
    ],
)
def test_what_both_refuse(function, arguments):
    for twin in twins_of(function):
        with pytest.raises(ValueError):
            twin(*arguments)


SINGLES = (
    np.ones((2, 4), np.float32),
    np.ones((2, 1, 1), np.complex64),
    np.ones((4, 1), np.complex64),
)


@pytest.mark.parametrize(
    ("function", "arguments"),
    [
        (principal_axes, (np.eye(4),)),
        (power_of_patterns, (np.ones((4, 5, 9)), noise(1, 5), positive(5))),
        (power_of_patterns, (np.ones((2, 7, 9)), noise(1, 7), positive(7))),
        (spectrum_in, (noise(4, 2), 8, np.array([8]))),
        (series_between, (noise(4, 2), 12, 0, 8)),
        (series_between, (noise(4, 2), 0, 0, 8)),
        (series_between, (noise(4, 2), 8, -1, 8)),
        (bank_over_time, (*SINGLES, 2, 0, 2)),
        (bank_over_time, (*SINGLES, 8, -1, 2)),
        (bank_over_time, (*SINGLES, 8, 8, 9)),
        (greatest_step, (np.ones((2, 12)), 3)),
        (greatest_step, (np.ones((2, 12)), 0)),
        (slip_fits, (noise(2, 3), noise(3), positive(3), -1)),
        (odds_of, (np.ones((3, 1)), np.ones(3, bool), np.ones(1), np.ones((3, 1)), np.ones(1))),
    ],
)
def test_what_would_take_a_kernel_out_of_its_arrays_is_refused(function, arguments):
    with pytest.raises(ValueError, match=function.__name__):
        twins_of(function).compiled(*arguments)
