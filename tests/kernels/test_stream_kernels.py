"""The stream's kernels on odd sizes and odd values, which a search seldom gives them."""

import numpy as np
import pytest
from twins import both_give, twins_of

from pipeline.config.search import SearchSettings
from pipeline.search.condition.baseband import Baseband, decimate
from pipeline.search.condition.filtering import filter_in_single
from pipeline.search.condition.quality import find_faults, quality_of, survey
from pipeline.search.filters.bank import Bank
from pipeline.search.filters.scanner import bank_statistic, step_power
from pipeline.search.noise.monitor import blend, greatest_squares, mean_ratios


def reals(*shape, seed=0):
    return np.random.default_rng(seed).normal(size=shape).astype(np.float32)


def complexes(*shape):
    return reals(*shape) + 1j * reals(*shape, seed=1)


@pytest.mark.parametrize("taps", [5, 8, 9, 16, 113])
@pytest.mark.parametrize(("decimation", "outputs"), [(1, 1), (3, 6), (16, 17)])
def test_decimation_at_any_length(taps, decimation, outputs):
    rows = reals(3, 2 * taps - 1 + decimation * (outputs - 1))
    assert both_give(decimate, rows, complexes(taps), decimation).shape == (outputs, 3)


@pytest.mark.parametrize("rate_hz", [7000, 8192, 10_000, 44_100, 200_000])
def test_the_baseband_in_single_precision_is_that_in_double(rate_hz):
    baseband = Baseband(rate_hz, (2950, 3450))
    raw = np.asfortranarray(reals(baseband.context + 3 * baseband.raw_step + 9, 7))[9:, :6]
    np.testing.assert_allclose(baseband.in_single(raw), baseband(raw), atol=1e-6)


def test_a_band_too_wide_to_decimate_is_the_same_in_single_precision():
    baseband = Baseband(2000, (100, 900))
    raw = reals(2 * baseband.raw_step, 5)
    np.testing.assert_allclose(baseband.in_single(raw), baseband(raw), atol=1e-6)


@pytest.mark.parametrize(("outputs", "inputs"), [(1, 1), (4, 7), (5, 6), (6, 6), (11, 3), (13, 13)])
@pytest.mark.parametrize(("taps", "count"), [(1, 1), (7, 9), (25, 256), (300, 515)])
def test_filters_of_any_shape(outputs, inputs, taps, count):
    x = complexes(count + taps - 1, inputs)
    assert len(both_give(filter_in_single, x, complexes(taps, outputs, inputs))) == count


def test_a_filter_spoils_only_the_outputs_that_reach_a_nan():
    x = complexes(60, 6)
    x[30, 2] = np.nan
    out = both_give(filter_in_single, x, complexes(5, 6, 6))
    assert np.flatnonzero(np.isnan(out).any(axis=1)).tolist() == [26, 27, 28, 29, 30]


@pytest.mark.parametrize("modes", [5, 6])
@pytest.mark.parametrize("steps", [1, 8, 19])
@pytest.mark.parametrize("settings", [{"bank": False}, {}, {"max_duration_s": 0.1}])
def test_banks_of_any_size(modes, steps, settings):
    baseband = Baseband(16384, (2950, 3450))
    bank = Bank(baseband, SearchSettings(band_hz=baseband.band_hz, **settings))
    matched = complexes(2 * bank.levels[-1].half + steps * baseband.step, modes)
    matrices = complexes(bank.size, modes, modes)
    arguments = (matched, bank.layout, bank.later_taps, matrices, baseband.step)
    statistic, _, _ = both_give(bank_statistic, *arguments)
    assert statistic.shape == (bank.levels[-1].slots.stop, steps)


@pytest.mark.parametrize(("step", "cells"), [(4, 1), (13, 1), (64, 4), (100, 4), (256, 4)])
@pytest.mark.parametrize("odd", [np.nan, np.inf, -np.inf, 3e38, 0.0])
@pytest.mark.parametrize("place", [0, 5, -1])
def test_the_survey_sees_one_odd_sample_anywhere(step, cells, odd, place):
    rows = reals(2, 3 * step)
    rows[1, place] = odd
    sizes, _, _ = both_give(survey, rows, step, cells)
    assert np.isfinite(sizes).tolist() == [True, bool(np.isfinite(odd))]


@pytest.mark.parametrize(
    "spoil",
    [
        lambda part: part,
        lambda part: 0 * part + 1,
        lambda part: 1e-4 * part,
        lambda part: np.minimum(part, 0.5),
        lambda part: np.round(part),
        lambda part: 50 * part,
        lambda part: np.nan * part,
    ],
)
@pytest.mark.parametrize("length", [64, 256])
def test_the_survey_passes_no_data_that_the_full_test_would_refuse(spoil, length):
    raw = np.asfortranarray(reals(1024, 6))
    raw[256 : 256 + length, 3] = spoil(raw[256 : 256 + length, 3])
    arguments = (raw, 256, np.full(6, 0.5), 20.0)
    np.testing.assert_array_equal(quality_of(*arguments).codes, find_faults(*arguments))


@pytest.mark.parametrize("odd", [np.nan, np.inf, 0.0])
def test_the_monitors_sums_pass_odd_values_on(odd):
    power = reals(4, 9) ** 2
    power[:, 3] = odd
    ratios = both_give(mean_ratios, power, np.linspace(1, 2, 9))
    means = np.ones((2, 9))
    both_give(blend, means, ratios, np.array([0.5, 0.1]))
    worst = both_give(greatest_squares, means, np.arange(1.0, 10))
    assert np.isfinite(worst).all() == np.isfinite(odd)


@pytest.mark.parametrize(
    ("function", "arguments"),
    [
        (decimate, (reals(2, 8), complexes(5), 1)),
        (decimate, (reals(2, 80), complexes(4), 1)),
        (decimate, (reals(2, 80), complexes(5), 0)),
        (decimate, (reals(80), complexes(5), 1)),
        (decimate, (reals(2, 80).astype(float), complexes(5), 1)),
        (decimate, (reals(2, 80), complexes(5))),
        (decimate, (reals(2, 80), complexes(5), 1, 1)),
        (decimate, (reals(2, 80), complexes(5), "1")),
        (survey, (reals(2, 80), 64, 4)),
        (survey, (reals(2, 80), 0, 4)),
        (filter_in_single, (complexes(4, 6), complexes(5, 6, 6))),
        (filter_in_single, (complexes(40, 5), complexes(5, 6, 6))),
        (step_power, (complexes(17, 6), 16)),
        (bank_statistic, (complexes(16, 5), [[2, 0, 1]], complexes(1, 1), complexes(1, 5, 5), 16)),
        (bank_statistic, (complexes(16, 5), [[1, 3, 1]], complexes(1, 1), complexes(1, 5, 5), 16)),
        (bank_statistic, (complexes(16, 7), [[1, 0, 1]], complexes(1, 1), complexes(1, 7, 7), 16)),
        (blend, (np.ones((2, 6))[:, ::2], np.ones(3), np.ones(2))),
    ],
)
def test_arguments_that_do_not_fit_are_refused_before_any_memory_is_read(function, arguments):
    with pytest.raises((TypeError, ValueError)):
        twins_of(function).compiled(*arguments)
