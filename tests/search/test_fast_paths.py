"""Each hot loop against the plain sum that it stands for."""

import numpy as np
import pytest

from pipeline.physics.likelihood import patterns, sky_power
from pipeline.presets import preset
from pipeline.search.condition.baseband import Baseband
from pipeline.search.filters.whitening import Chunk
from pipeline.search.tracking import follow
from pipeline.search.tracking.fit import ModeProblem
from pipeline.simulate import Simulator, as_built, detuned


def complex_noise(*shape, seed=0):
    real, imaginary = np.random.default_rng(seed).normal(size=(2, *shape))
    return real + 1j * imaginary


@pytest.mark.parametrize(("count", "order"), [(100, 5), (700, 16), (4096, 37), (1500, 400)])
def test_a_chunks_products_are_sums_over_its_targets(count, order):
    samples = complex_noise(count, 3)
    chunk = Chunk(samples)
    targets = np.arange(order, order + chunk.targets(order))
    plain = [samples[targets].conj().T @ samples[targets - lag] for lag in range(order + 1)]
    np.testing.assert_allclose(chunk.products(order), plain, atol=1e-13 * count)


@pytest.mark.parametrize(("rate_hz", "heterodyne_hz"), [(16384, None), (1000, 3200), (4096, 3000)])
@pytest.mark.parametrize("order", ["C", "F"])
def test_a_long_batch_gives_the_baseband_of_its_steps_one_by_one(rate_hz, heterodyne_hz, order):
    baseband = Baseband(rate_hz, (2950, 3450), heterodyne_hz)
    steps = 40
    raw = complex_noise(baseband.context + steps * baseband.raw_step, 2)
    raw = np.array(raw if heterodyne_hz else raw.real, order=order)
    length = baseband.context + baseband.raw_step
    one_by_one = [
        baseband(raw[step * baseband.raw_step :][:length], start=step * baseband.step)
        for step in range(steps)
    ]
    np.testing.assert_allclose(baseband(raw), np.concatenate(one_by_one), atol=1e-10)


def test_the_basebands_gain_is_what_it_does_to_a_tone():
    baseband = Baseband(16384, (2950, 3450))
    frequency_hz = np.linspace(2500, 3900, 700)
    times_s = np.arange(baseband.context + baseband.raw_step) / baseband.sample_rate_hz
    tones = baseband(np.cos(2 * np.pi * np.outer(times_s, frequency_hz)))
    np.testing.assert_allclose(np.abs(baseband.gain(frequency_hz)), 2 * np.abs(tones[0]), atol=1e-5)


@pytest.mark.parametrize(("source", "modes"), [("wave", 5), ("scalar_tensor", 6), ("impulse", 5)])
def test_the_power_in_many_directions_is_each_ones_least_squares(source, modes):
    root = complex_noise(modes, modes)
    information = root @ root.conj().T
    z = complex_noise(3, modes, seed=1)
    axes = complex_noise(20, 3, seed=2).real
    axes /= np.linalg.norm(axes, axis=1, keepdims=True)
    plain = []
    for columns in patterns(axes, source, modes):
        along = columns.T @ z.T
        plain.append(np.vdot(along, np.linalg.solve(columns.T @ information @ columns, along)).real)
    np.testing.assert_allclose(sky_power(z, information, axes, source), plain, rtol=1e-9)


@pytest.mark.parametrize("shift_hz", [0, 0.01, 0.1])
def test_tracking_concludes_the_same_without_its_shortcut(shift_hz, monkeypatch):
    config = as_built(preset("tiga", input={"sample_rate_hz": 1024, "heterodyne_hz": 3072}), 1)
    baseband = Baseband(1024, (2850, 3550), 3072)
    samples = Simulator(detuned(config, shift_hz), 1).read(6 * 1024).T
    quick = follow(config, None, baseband, range(6), [samples])

    minimize = ModeProblem.minimize

    def in_full(problem, *arguments, needs_no_step, **options):
        return minimize(problem, *arguments, **options)

    monkeypatch.setattr(ModeProblem, "minimize", in_full)
    full = follow(config, None, baseband, range(6), [samples])
    assert (quick.verdict, quick.changed) == ("followed", full.changed)
    assert quick.antenna == full.antenna
    # The shortcut allows a model error of a part in a thousand, which is 0.03 degrees.
    assert quick.direction_error_deg == pytest.approx(full.direction_error_deg, abs=0.03)
