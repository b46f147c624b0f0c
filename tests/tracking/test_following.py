"""Tracking, on lock-in samples whose reference is a multiple of their rate: they are baseband."""

import re
from functools import cache

import msgspec
import numpy as np
import pytest
from msgspec.structs import replace

from pipeline.config.schema import config_text, load_config
from pipeline.physics.antenna import Instrument
from pipeline.presets import preset
from pipeline.search.condition.baseband import Baseband
from pipeline.search.tracking import Tracked, follow
from pipeline.search.tracking.parameters import Parameters
from pipeline.search.tracking.ringing import Segments
from pipeline.simulate import (
    Noise,
    Simulator,
    as_built,
    detuned,
    uneven_noise,
    with_imperfect_readout,
)

SEED = 1
RATE_HZ = 1536
BASEBAND = Baseband(RATE_HZ, (2650, 3650), 2 * RATE_HZ)  # too wide to be resampled
ALL = [0, 1, 2, 3, 4, 5]


@cache
def built(name="tiga"):
    design = preset(name, input={"sample_rate_hz": RATE_HZ, "heterodyne_hz": 2 * RATE_HZ})
    return with_imperfect_readout(as_built(design, SEED), SEED)


@cache
def noise_of(config, seconds=8, readout=3e-19):
    noise = uneven_noise(Noise(readout_m_per_rthz=readout), 6, SEED, ratio=5)
    return Simulator(config, SEED, noise).read(seconds * RATE_HZ).T


def step(config, samples, current=None, active=ALL, since_s=None):
    chunks = np.array_split(samples[:, active], len(samples) // RATE_HZ)
    return follow(config, current, BASEBAND, active, chunks, since_s)


def instrument(config):
    return Instrument(config.sphere, config.transducers, config.readout)


def difference(found, true):
    """The share by which two responses differ, 2 Hz off the real axis. No factor is taken out."""
    frequency_hz = np.linspace(3100, 3300, 200) - 2j
    wanted = true.wave_response(frequency_hz)
    return np.linalg.norm(found.wave_response(frequency_hz) - wanted) / np.linalg.norm(wanted)


def with_mains(samples):
    cycles = np.arange(len(samples))[:, None] * 60 / RATE_HZ
    lines = sum(np.exp(2j * np.pi * k * (cycles + np.arange(6) / 7)) for k in range(51, 57))
    return samples + samples.std() * lines


def with_readout_changed(config, channel, gain, phase_deg):
    chosen = np.arange(6) == channel
    transducers = instrument(config).amplified(np.where(chosen, gain, 1)).transducers
    phases = tuple((config.readout.phase_deg + chosen * phase_deg).tolist())
    readout = replace(config.readout, phase_deg=phases)
    return replace(config, transducers=transducers, readout=readout)


@pytest.mark.parametrize("name", ["tiga", "schenberg"])
def test_the_fitted_equations_are_those_of_the_mechanics(name):
    true = instrument(built(name))
    parameters = Parameters(instrument(preset(name)))
    vector = parameters.vector(true)
    frequency_hz = np.linspace(3000, 3400, 50) - 1j
    ours = parameters.modes(vector[None]).compliance(frequency_hz)[0]
    theirs = true.readout.matrix(frequency_hz, 6) @ true.mechanics.compliance(frequency_hz)
    np.testing.assert_allclose(ours, theirs[:, :, :5], atol=1e-4 * np.abs(ours).max())
    assert difference(parameters.antenna(vector), true) < 1e-8


def test_a_steady_antenna_is_left_alone_through_lines_and_spikes():
    samples = with_mains(noise_of(built()))
    samples[500::1000, 2] += 300 * samples.std()
    for data in (noise_of(built()), samples):
        found = step(built(), data, since_s=10)
        assert (found.verdict, found.changed) == ("followed", False)
        assert found.antenna.sphere == built().sphere
        assert found.direction_error_deg < 0.2  # a few hundredths, for any seed


@pytest.mark.parametrize(
    ("name", "active"), [("tiga", ALL), ("tiga", [0, 1, 2, 4, 5]), ("schenberg", ALL)]
)
def test_it_reaches_across_a_shift_and_a_changed_readout(name, active):
    moved = with_readout_changed(detuned(detuned(built(name), 5), -2, "T5"), 1, 0.75, 30)
    found = step(built(name), noise_of(moved), active=active)
    assert (found.verdict, found.changed) == ("followed", True)
    assert difference(instrument(built(name)), instrument(moved)) > 0.5
    # Six seconds place a resonance to about 10 mHz, which is 0.5% of the response here.
    assert difference(found.antenna, instrument(moved)) < 0.03
    assert found.shift_hz == pytest.approx(5, abs=0.3)
    again = step(built(name), noise_of(moved), found.antenna, active, since_s=10)
    assert (again.verdict, again.changed) == ("followed", False)


def test_the_tracked_antenna_can_be_saved_and_written_as_a_configuration(tmp_path):
    configured = replace(built(), calibration=replace(built().calibration, direction_error_deg=0.4))
    tracked = step(configured, noise_of(detuned(built(), 2))).antenna
    assert msgspec.json.decode(msgspec.json.encode(tracked), type=Tracked) == tracked
    tracked = replace(tracked, direction_error_deg=0.3)
    (tmp_path / "now.toml").write_text(config_text(tracked.applied_to(configured), tmp_path))
    loaded = load_config(tmp_path / "now.toml")
    assert difference(instrument(loaded), tracked) < 1e-12
    assert loaded.calibration.direction_error_deg == pytest.approx(0.5)


def test_what_noise_cannot_show_does_not_wander():
    """Every channel's gain goes up in turn, which in the end is no change that noise can show."""
    current = None
    gains = np.ones(6)
    without_leaks = replace(built(), readout=replace(built().readout, crosstalk=()))
    for channel in ALL:
        gains[channel] = 1.08
        found = step(without_leaks, noise_of(without_leaks) * gains, current, since_s=60)
        assert found.changed
        current = found.antenna
    assert difference(current, instrument(without_leaks)) < 0.01
    np.testing.assert_allclose(current.places, instrument(built()).places, atol=1e-12)


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (lambda samples: samples[:, [0, 4, 2, 3, 1, 5]], "T2 and T5 seem exchanged"),
        (lambda samples: samples * [1, 1, -1, 1, 1, 1], "T3.*reversed"),
        (lambda samples: samples * [1, 1, 1, 1.3, 1, 1], "gain of T4 has jumped"),
        (lambda samples: noise_of(detuned(built(), 2)), "jumped by 2.0 Hz"),
    ],
)
def test_a_sudden_change_is_reported_and_not_fitted(spoil, words):
    """Older data from before the change do not hide it."""
    samples = np.vstack([noise_of(built()), spoil(noise_of(built()))])
    found = step(built(), samples, since_s=10)
    assert (found.verdict, found.changed) == ("cannot_follow", False)
    assert re.search(words, found.reason)
    assert found.direction_error_deg > 1
    assert found.antenna.transducers == built().transducers


@pytest.mark.parametrize(
    ("band_hz", "verdict"), [((3185, 3275), "followed"), ((3190, 3220), "not_enough_evidence")]
)
def test_resonances_outside_the_band_are_not_missed(band_hz, verdict):
    baseband = Baseband(RATE_HZ, band_hz, 2 * RATE_HZ)
    raw = noise_of(built())
    steps = (len(raw) - baseband.context) // baseband.raw_step
    samples = baseband(raw[: baseband.context + steps * baseband.raw_step])
    found = follow(built(), None, baseband, ALL, [samples])
    assert (found.verdict, found.changed) == (verdict, False)


@pytest.mark.parametrize("centre_hz", [0, 130, 341, 700, 3206])
def test_slowing_keeps_the_middle_of_the_band_wherever_it_lies(centre_hz):
    tone = np.exp(2j * np.pi * centre_hz * np.arange(30)[:, None] / 1024)
    slow = Segments([tone], 1024).slowed(300, centre_hz)
    assert slow.rate_hz == 1024 / 3
    np.testing.assert_allclose(slow.runs[0], tone[::3])


def test_an_ideal_sphere_whose_modes_coincide_is_followed():
    design = preset("tiga", input={"sample_rate_hz": RATE_HZ, "heterodyne_hz": 2 * RATE_HZ})
    ideal = replace(design, sphere=replace(design.sphere, mode_frequencies_hz=(3206.0,) * 5))
    assert step(ideal, noise_of(ideal)).verdict == "followed"
    assert step(ideal, noise_of(detuned(ideal, 3))).shift_hz == pytest.approx(3, abs=0.5)


def test_drift_has_a_limit_in_all():
    far = detuned(built(), 48)
    current = Tracked(far.sphere, far.transducers, far.readout)
    found = step(built(), noise_of(detuned(built(), 53)), current)
    assert found.verdict == "cannot_follow"
    assert "Hz from its calibration" in found.reason


def test_faint_resonances_never_give_a_false_alarm():
    narrow = noise_of(built(), 40, readout=2e-17)
    for data in (narrow, with_mains(narrow)):
        found = step(built(), data)
        assert found.verdict != "cannot_follow"
        assert not found.changed


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (lambda samples: np.random.default_rng(SEED).permutation(samples), "too few resonances"),
        (lambda samples: samples[:RATE_HZ], "too little"),
        (lambda samples: samples[:, [0, 0, 2, 3, 4, 5]], "not independent"),
    ],
)
def test_data_that_show_no_antenna_are_not_evidence(spoil, words):
    found = step(built(), spoil(noise_of(built())))
    assert (found.verdict, found.changed) == ("not_enough_evidence", False)
    assert words in found.reason
