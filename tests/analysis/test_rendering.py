"""Injected samples against the simulator's, which integrates the antenna in the time domain."""

import numpy as np
import pytest
from msgspec.structs import replace

from pipeline.analysis.rendering import Renderer
from pipeline.analysis.waveform_table import WaveformTable
from pipeline.analysis.waves import Trial, Wave, Waveform
from pipeline.errors import InputError
from pipeline.formats.response_table import write_response_table
from pipeline.physics.antenna import Mechanics
from pipeline.physics.readout import Readout
from pipeline.presets import preset
from pipeline.simulate import Injection, Simulator, as_built, with_imperfect_readout

NS = 10**9
AXIS = (0.48, -0.6, -0.64)
WIRED = with_imperfect_readout(as_built(preset("tiga"), 3), 3)
DELAYED = replace(WIRED, readout=replace(WIRED.readout, common_delay_s=0.0123))
LOCK_IN = replace(DELAYED, input=replace(WIRED.input, heterodyne_hz=3190.3, sample_rate_hz=2000))


def simulated(config, injection):
    """What the injection adds to two seconds of the stream."""
    with_it, without = Simulator(config, 1), Simulator(config, 1)
    truth = with_it.inject(injection)
    count = round(2 * config.input.sample_rate_hz)
    return with_it.read(count) - without.read(count), truth, with_it.start_gps_ns


def misfit(config, wave, trial, expected, start_ns):
    render = Renderer(config, Waveform(wave, config), hold_s=0.6)
    rate_hz = config.input.sample_rate_hz
    at_s = (trial.gps_ns - start_ns) / NS + config.readout.common_delay_s
    first = round((at_s - render.lead_s) * rate_hz)
    made = render(trial, start_ns + round(first * NS / rate_hz))
    expected = expected[:, first : first + render.length]
    return np.linalg.norm(made - expected) / np.linalg.norm(expected)


def shape_and_trial(config, shape):
    injection = Injection(
        1.00003,
        1e4,
        shape=shape,
        frequency_hz=3180,
        duration_s=0.004,
        axis=AXIS,
        polarization_deg=25,
        ellipticity=-0.4,
        phase_deg=70,
    )
    expected, truth, start_ns = simulated(config, injection)
    energy_s = 0.004 * (0.5 if shape == "ringdown" else np.sqrt(np.pi / 2))
    trial = Trial(truth.gps_ns, truth.strain * np.sqrt(energy_s / 2), AXIS, 25, -0.4, 70)
    return Wave(shape, 3180, 0.004), trial, expected, start_ns


@pytest.mark.parametrize(
    "config, shape",
    [(DELAYED, "ringdown"), (LOCK_IN, "sine_gaussian"), (preset("modes"), "sine_gaussian")],
    ids=["readout", "lock-in", "modes"],
)
def test_a_shape_adds_what_the_simulator_adds(config, shape):
    assert misfit(config, *shape_and_trial(config, shape)) < 0.01


@pytest.mark.parametrize("name, scatter", [("tiga", 0.0), ("schenberg", 0.003)])
def test_a_coarse_response_table_rings_as_the_antenna_does(name, scatter, tmp_path):
    """The rows are 1 Hz apart, and the resonances some 3 mHz wide."""
    config = as_built(preset(name), 2)
    low, high = config.search.band_hz
    frequency_hz = np.arange(low, high + 1)
    response = Mechanics(config.sphere, config.transducers).wave_response(frequency_hz)
    response *= 1 + scatter * np.random.default_rng(1).standard_normal(response.shape)
    write_response_table(tmp_path / "t.npz", config.input.channels, frequency_hz, response)
    tabled = replace(
        config,
        input=replace(config.input, response_table=str(tmp_path / "t.npz")),
        sphere=None,
        transducers=(),
        readout=Readout(),
    )
    assert misfit(tabled, *shape_and_trial(config, "sine_gaussian")) < 0.01


def test_a_table_that_no_resonances_explain_is_refused(tmp_path):
    config = preset("tiga")
    frequency_hz = np.linspace(*config.search.band_hz, 60)
    noise = np.random.default_rng(1).standard_normal((60, 6, 5)) + 0j
    write_response_table(tmp_path / "t.npz", config.input.channels, frequency_hz, noise)
    config = replace(config, input=replace(config.input, response_table=str(tmp_path / "t.npz")))
    with pytest.raises(InputError, match="no sum of resonances"):
        Renderer(config, Waveform(Wave(), config), 0.5)


def test_a_waveform_with_uneven_steps_adds_what_the_simulator_adds():
    def chirp(t):
        phase = 2 * np.pi * (3150 * t + 6000 * t**2)
        return np.exp(-((t / 0.006) ** 2)) * np.array([np.cos(phase), 0.5 * np.sin(phase)])

    even = chirp(np.arange(-500, 501) / 16384)
    injection = Injection(1.0, 1e4, axis=AXIS, polarization_deg=40, waveform=even)
    expected, truth, start_ns = simulated(WIRED, injection)
    time_s = np.sort(np.random.default_rng(1).uniform(-0.03, 0.03, 6000))
    time_s[np.abs(time_s).argmin()] = 0
    wave = Wave(WaveformTable.of(time_s + 7, *(1e-21 * chirp(time_s))))
    hrss = truth.strain * np.sqrt((even**2).sum() / 16384)
    assert misfit(WIRED, wave, Trial(truth.gps_ns, hrss, AXIS, 40, 1, 0), expected, start_ns) < 0.01
