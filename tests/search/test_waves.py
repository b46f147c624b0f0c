"""The search against the physical limits, on many kinds of antenna."""

import json

import numpy as np
import pytest
from msgspec.structs import replace
from searching import START_NS, Found, antenna, error_deg, frames_of, search

from pipeline.formats.frames import Frame
from pipeline.formats.response_table import write_response_table
from pipeline.physics.antenna import Mechanics
from pipeline.physics.likelihood import fit_direction
from pipeline.physics.quadrupole import angle_between_axes, angles_of
from pipeline.physics.sky import sky_vector
from pipeline.simulate import Injection, Line, Noise, Population, Simulator, as_built, uneven_noise

UNEVEN = uneven_noise(Noise(), 6, seed=1)


def five_transducers(config):
    channels = replace(config.input, channels=config.input.channels[:5])
    return replace(config, transducers=config.transducers[:5], input=channels)


ANTENNAS = {
    "as built": (as_built(antenna("tiga", 30), 1), UNEVEN),
    "two-mode transducers at 15625 Hz": (antenna("schenberg", 30), Noise()),
    "five transducers": (five_transducers(antenna("minigrail", 30)), Noise()),
    "cold": (antenna("tiga", 30), Noise(temperature_k=0.3)),
    "correlated mode channels at 5000 Hz": (
        antenna("modes", 30, {"band_hz": [700, 1100]}, input={"sample_rate_hz": 5000}),
        replace(uneven_noise(Noise(), 5, seed=2, ratio=3), correlation=0.6),
    ),
    "a band too wide to decimate": (
        antenna("modes", 30, {"band_hz": [100, 950]}, input={"sample_rate_hz": 2000}),
        Noise(),
    ),
    "a narrow band": (antenna("tiga", 30, {"band_hz": [3130, 3290]}), Noise()),
}


@pytest.mark.parametrize("name", ANTENNAS)
def test_short_bursts_reach_the_limits(name):
    config, noise = ANTENNAS[name]
    found = search(
        config, 90, [Population(start_s=31, end_s=89, every_s=0.41, snr=16)], noise=noise
    )
    assert len(found.pairs) == 142 and len(found.waves) >= 0.98 * 142 and not found.others
    assert 0.95 < found.snr_share < 1.03
    assert found.error_over_bound < 1.17
    assert 0.83 < found.coverage < 0.97
    pulls = [(c["gps_ns"] - t.gps_ns) / 1e9 / c["time_error_s"] for t, c in found.waves]
    assert np.median(np.abs(pulls)) < 1
    assert found.live_s() > 59.5 and not any(c["flags"] for c in found.candidates)


@pytest.mark.parametrize("shape", ["sine_gaussian", "ringdown"])
def test_long_signals_are_measured(shape):
    signals = Population(
        start_s=21, end_s=59, every_s=0.61, snr=40, shapes=(shape,), duration_s=(0.005, 0.02)
    )
    found = search(as_built(antenna("tiga", 20), 2), 60, [signals])
    assert len(found.waves) == 63 and not found.others
    assert 0.96 < found.snr_share < 1.02 and found.error_over_bound < 1.25
    assert np.mean([c["shape"] == shape for _, c in found.waves]) > 0.9
    assert np.median([abs(c["frequency_hz"] - t.frequency_hz) for t, c in found.waves]) < 2
    assert np.median([abs(c["gps_ns"] - t.gps_ns) for t, c in found.waves]) < 300_000
    for key in ("duration_s", "strain"):
        assert np.median([c[key] / getattr(t, key) for t, c in found.waves]) == pytest.approx(
            1, abs=0.04
        )


def test_a_loud_signal_that_no_template_fits_is_located_without_bias():
    """A chirping ring-down with a second, fainter tone, like the remnant of a
    neutron-star merger."""
    t = np.arange(-100, 900) / 16384
    tones = np.exp(2j * np.pi * (3150 * t + 2500 * t**2)) + 0.6 * np.exp(
        2j * np.pi * 3270 * t - t / 0.01
    )
    h = tones * np.exp(-np.abs(t) / 0.006) * (1 + np.tanh(t / 3e-4))
    found = search(
        as_built(antenna(), 2),
        40,
        [Injection(10 + k, 200, waveform=[h.real, h.imag / 2]) for k in range(30)],
    )
    assert len(found.waves) == len(found.candidates) == 30
    assert found.snr_share > 0.96 and found.error_over_bound < 1.4 and found.coverage >= 0.8


def test_a_signal_longer_than_the_bank_is_still_a_wave():
    assert (
        len(
            search(antenna(), 13, [Injection(12, 30, shape="sine_gaussian", duration_s=0.08)]).waves
        )
        == 1
    )


def test_without_the_bank_a_long_signal_is_lost():
    signal = [Injection(12, 12, shape="sine_gaussian", duration_s=0.02, frequency_hz=3050)]
    assert [
        len(search(antenna("modes", search={"bank": bank}), 13, signal).waves)
        for bank in (True, False)
    ] == [1, 0]


def test_a_candidate_carries_the_whole_solution():
    wave = Injection(
        12,
        300,
        shape="sine_gaussian",
        duration_s=0.004,
        ra_deg=197.4,
        dec_deg=-23.4,
        ellipticity=0.4,
    )
    [(truth, candidate)] = search(
        as_built(antenna(), 3), 13, [replace(wave, polarization_deg=25)]
    ).waves
    json.dumps(candidate, allow_nan=False)
    assert error_deg(truth, candidate) < 0.7 and candidate["beta_deg"] <= 90
    assert (
        np.degrees(
            angle_between_axes(
                sky_vector(197.4, -23.4), sky_vector(candidate["ra_deg"], candidate["dec_deg"])
            )
        )
        < 0.7
    )
    assert angle_between_axes(np.array(candidate["eigen"]["axis"]), np.array(truth.axis)) < 0.03
    polarization = candidate["polarization"]
    # What is stretched now is squeezed half a cycle later, so the axis is known only to a quarter
    # turn.
    assert (
        np.sin(
            2 * angle_between_axes(np.array(polarization["plus_axis"]), np.array(truth.plus_axis))
        )
        < 0.06
    )
    assert polarization["ellipticity"] * np.sign(truth.axis[2]) == pytest.approx(0.4, abs=0.03)
    assert candidate["hrss"] == pytest.approx(
        truth.strain * np.sqrt(0.004 * np.sqrt(np.pi / 8)), rel=0.03, abs=0
    )
    series = candidate["snr_series"]
    assert series["snr"][round(-series["start_s"] / series["step_s"])] == pytest.approx(
        candidate["snr"], abs=0.01
    )
    # A consumer can redo the localization from the mode amplitudes alone.
    modes = {key: np.array(value) for key, value in candidate["modes"].items()}
    information = 2 * np.linalg.inv(modes["covariance_re"] + 1j * modes["covariance_im"])
    fit = fit_direction(information @ (modes["re"] + 1j * modes["im"]), information)
    assert np.sqrt(fit.power) == pytest.approx(candidate["snr"], rel=1e-4)
    assert np.degrees(angles_of(fit.axis)[0]) == pytest.approx(candidate["beta_deg"], abs=0.05)


SCALAR_TENSOR = antenna(
    "modes", search={"theory": "scalar_tensor"}, input={"channels": [f"G{m}" for m in "123450"]}
)


def test_the_scalar_tensor_search_measures_the_breathing_amplitude():
    waves = [
        Injection(10 + k / 2, 60, shape="sine_gaussian", ellipticity=0.8, scalar_fraction=0.3)
        for k in range(20)
    ]
    found = search(SCALAR_TENSOR, 21, waves)
    assert len(found.waves) == 20 and found.error_over_bound < 1.3
    assert np.mean([c["scalar_strain"] / t.scalar_strain for t, c in found.waves]) == pytest.approx(
        1, abs=0.03
    )


def test_motion_along_one_line_gives_a_plane_and_no_direction():
    found = search(
        SCALAR_TENSOR, 21, [Injection(10 + k / 2, 60, scalar_fraction=0.5) for k in range(20)]
    )
    planes = [(t, c) for t, c in found.waves if "plane_normal" in c]
    assert len(found.waves) == 20 and len(planes) >= 15 and found.coverage >= 0.85
    assert all(
        c["error90_deg"] == 90 and abs(np.dot(c["plane_normal"], t.axis)) < 0.1 for t, c in planes
    )


def test_general_relativity_ignores_a_sixth_channel():
    config = replace(
        SCALAR_TENSOR, search=replace(SCALAR_TENSOR.search, theory="general_relativity")
    )
    simulator = Simulator(config, 1)
    truth = simulator.inject(Injection(10, 30))
    samples = simulator.read(11 * 16384)
    samples[5] = np.nan
    [(_, candidate)] = Found(config, frames_of(samples, 16384), [truth]).waves
    assert len(candidate["modes"]["re"]) == 5 and not candidate["flags"]


@pytest.mark.parametrize("shift_hz, stale", [(0, False), (4, True)])
def test_a_measured_table_serves_as_well_as_the_model(tmp_path, shift_hz, stale):
    truly = as_built(antenna("tiga", 20), 4)
    frequency_hz = np.arange(2949.0, 3452.0, 1.0)
    response = Mechanics(truly.sphere, truly.transducers).wave_response(frequency_hz + shift_hz)
    write_response_table(tmp_path / "table.csv", truly.input.channels, frequency_hz, response)
    told = replace(
        truly,
        sphere=None,
        transducers=(),
        input=replace(truly.input, response_table=str(tmp_path / "table.csv")),
    )
    found = search(told, 50, [Population(start_s=21, end_s=49, every_s=0.41, snr=20)], truly=truly)
    assert len(found.waves) == 69 and found.coverage > 0.83
    assert all(("calibration_stale" in c["flags"]) == stale for c in found.candidates)
    assert stale or (found.snr_share > 0.96 and found.error_over_bound < 1.2)


def test_strong_disturbances_outside_the_band_cost_nothing():
    lines = [
        Line(frequency_hz=60, amplitude=1e5),
        Line(frequency_hz=2200, amplitude=1e4),
        Line(frequency_hz=4300, amplitude=1e4),
    ]
    found = search(
        antenna("modes", 20),
        40,
        [Population(start_s=21, end_s=39, every_s=0.41, snr=20)],
        conditions=lines,
    )
    assert len(found.waves) == 44 and not found.others and found.snr_share > 0.96


@pytest.fixture(scope="module")
def swept():
    """Bursts whose times sweep across the edges of frames, steps and ticks, past two refits and a
    loud hit.
    """
    simulator = Simulator(antenna(), 5)
    truths = [simulator.inject(Injection(9 + k * (0.25 + 1 / 1500), 14)) for k in range(40)]
    truths += [simulator.inject(Injection(time_s, snr)) for time_s, snr in ((20, 1e4), (24, 14))]
    return simulator.read(25 * 16384).astype("f4"), truths


@pytest.mark.parametrize("length, batch", [(256, 1), (37, 1), (1000, 5000), (100_000, 1)])
def test_no_result_depends_on_how_the_stream_is_cut(swept, length, batch):
    samples, truths = swept
    usual = Found(antenna(), frames_of(samples, 16384), truths)
    other = Found(antenna(), frames_of(samples, 16384, length), truths, batch)
    assert len(usual.waves) == 42 and not usual.others
    assert [c["id"] for c in other.candidates] == [c["id"] for c in usual.candidates]
    assert [c["snr"] for c in other.candidates] == pytest.approx(
        [c["snr"] for c in usual.candidates], rel=1e-4
    )
    assert other.live_s() == pytest.approx(usual.live_s(), abs=1e-6)


def test_a_stream_crosses_a_leap_second(swept):
    samples, _ = swept
    shift_ns = (1167264017 - 10) * 10**9 - START_NS
    frames = (
        Frame(frame.gps_ns + shift_ns, frame.samples)
        for frame in frames_of(samples[:, : 12 * 16384], 16384)
    )
    found = Found(antenna(), frames)
    seconds = [c["utc"][:19] for c in found.candidates[1::4]]
    assert seconds == ["2016-12-31T23:59:59", "2016-12-31T23:59:60", "2017-01-01T00:00:00"]
    assert found.live_s() > 3.6
