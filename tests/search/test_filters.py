import numpy as np
import pytest
from scipy.signal import lfilter
from searching import antenna, search

from pipeline.search.condition.baseband import Baseband
from pipeline.search.condition.buffers import RingBuffer
from pipeline.search.condition.filtering import BlockFilter
from pipeline.search.filters.whitening import Chunk, SingularNoiseError, fit_whitening
from pipeline.simulate import Noise


def complex_noise(rng, *shape):
    return (rng.normal(size=shape) + 1j * rng.normal(size=shape)) / np.sqrt(2)


def whiten(whitening, x):
    return BlockFilter(whitening.taps[::-1], 1)(x)


def tone(baseband, frequency_hz, steps=8):
    sample = np.arange(-baseband.context, steps * baseband.raw_step)
    return baseband(np.cos(2 * np.pi * frequency_hz * sample / baseband.sample_rate_hz)[:, None])[
        :, 0
    ]


@pytest.mark.parametrize(
    "rate_hz, band_hz", [(16384, (2950, 3450)), (15625, (3100, 3300)), (5000, (700, 1100))]
)
def test_the_band_passes_on_time_and_nothing_aliases_into_it(rate_hz, band_hz):
    baseband = Baseband(rate_hz, band_hz)
    for frequency_hz in np.linspace(*band_hz, 7):
        x = tone(baseband, frequency_hz)
        time_s = np.array([baseband.raw_position(n) for n in range(len(x))]) / rate_hz
        assert np.abs(x - np.exp(2j * np.pi * frequency_hz * time_s) / 2).max() < 1e-4
        assert np.abs(tone(baseband, frequency_hz + baseband.rate_hz)).max() < 1e-5


def test_the_block_filter_is_a_convolution():
    rng = np.random.default_rng(1)
    taps = complex_noise(rng, 5, 2, 3)
    x = complex_noise(rng, 4 + 24, 3)
    expected = [
        [sum(np.convolve(x[:, i], taps[::-1, o, i], "valid") for i in range(3))] for o in range(2)
    ]
    assert np.allclose(BlockFilter(taps, 8)(x), np.concatenate(expected).T)


def test_a_tape_keeps_its_recent_rows_however_it_is_filled():
    rng = np.random.default_rng(2)
    tape = RingBuffer(1, int, 10)
    rows = np.arange(3000)[:, None]
    while tape.end < 2900:
        start = tape.end
        tape.append(rows[start : start + rng.integers(1, 60)])
        assert np.array_equal(
            tape[max(0, start - 10) : tape.end], rows[max(0, start - 10) : tape.end]
        )
    with pytest.raises(IndexError):
        tape[0:5]


def resonant_noise(rng, samples, drive):
    """Two resonances a millionth of the rate wide, seen by three channels with unequal
    white noise."""
    poles = (1 - 3e-6) * np.exp(2j * np.pi * np.array([0.1, 0.13]))
    modes = [
        lfilter([drive], [1, -pole], complex_noise(rng, samples), zi=[400 * drive])[0]
        for pole in poles
    ]
    return np.transpose(modes) @ [[1, 0.5j, -1], [0.3, 1, 1j]] + complex_noise(rng, samples, 3) * [
        1,
        2,
        0.5,
    ]


def test_whitening_gives_new_data_unit_variance_and_no_memory():
    x = resonant_noise(np.random.default_rng(3), 60_000, 0.3) * 1e-21
    whitening, _ = fit_whitening([Chunk(x[at : at + 4000]) for at in range(0, 40_000, 4000)])
    w = whiten(whitening, x[40_000:])
    for lag in range(40):
        covariance = w[lag:].T @ w[: len(w) - lag].conj() / len(w)
        assert np.abs(covariance - np.eye(3) * (lag == 0)).max() < 0.04


def test_the_fit_is_exact_least_squares_over_separate_chunks():
    x = resonant_noise(np.random.default_rng(4), 3000, 0.3)
    chunks = [Chunk(x[:1212], 1.0), Chunk(x[1500:2712], 4.0)]
    span = 12
    whitening, _ = fit_whitening(chunks, span, grow=False)
    rows = [
        chunk.samples[n - whitening.order : n + 1][::-1].ravel() * np.sqrt(chunk.weight)
        for chunk in chunks
        for n in range(span, len(chunk.samples))
    ]
    expected = np.linalg.lstsq(np.array(rows)[:, 3:], np.array(rows)[:, :3], rcond=None)[0]
    found = -np.linalg.solve(whitening.taps[0], whitening.taps[1:]).swapaxes(1, 2).reshape(-1, 3)
    assert np.allclose(found, expected, atol=1e-6)


def test_a_slower_response_gets_a_longer_filter():
    rng = np.random.default_rng(5)
    fast, slow = (
        fit_whitening([Chunk(resonant_noise(rng, 60_000, drive))])[0].order for drive in (0.5, 0.02)
    )
    assert fast < 25 and slow > 60


def test_channels_that_repeat_each_other_are_named():
    x = resonant_noise(np.random.default_rng(6), 4000, 0.3)
    with pytest.raises(SingularNoiseError) as error:
        fit_whitening([Chunk(np.column_stack([x, -2 * x[:, 1]]))])
    assert error.value.columns == [1, 3]


def test_the_measured_sensitivity_is_the_noise_that_was_put_in():
    summary = search(antenna("modes"), 30, noise=Noise(strain_per_rthz=3e-21)).replay.summary()
    assert np.allclose(summary["sensitivity"]["strain"], 3e-21, rtol=0.05, atol=0)
    assert np.allclose(list(summary["noise_floor"].values()), 3e-21, rtol=0.12, atol=0)
