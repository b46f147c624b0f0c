"""Calibration from noise alone.

Over seeds, 20 s leave about 0.003 ± 0.001 of the response, so 0.01 is a safe bound. The frame's
error over the stated one is the root of an F(3, 9) variable over 1.14, which passes 4 once in 4000.
"""

import itertools
from functools import cache

import numpy as np
import pytest
from calibrating import (
    BUILT,
    DESIGN,
    LOCK_IN,
    SEED,
    build,
    compare,
    frame_error_deg,
    frames_of,
    write_recording,
)
from msgspec.structs import replace
from PIL import Image
from running import run

from pipeline.calibration import from_noise
from pipeline.calibration.noise_spectra import compare_spectra
from pipeline.calibration.procedure import calibrate
from pipeline.calibration.report import summary
from pipeline.calibration.result import instrument_of, quantities
from pipeline.config.schema import load_config
from pipeline.errors import InputError
from pipeline.presets import preset
from pipeline.simulate import (
    BadChannel,
    Detuning,
    Dropouts,
    ExchangedCables,
    GainChange,
    Injection,
    Line,
    Mains,
    Noise,
    Simulator,
    SpuriousResonance,
    uneven_noise,
)

NOISE = uneven_noise(Noise(), 6, SEED)
SWAP = ExchangedCables(channels=("T2", "T5"))


@cache
def recorded(built=BUILT, *conditions, noise=NOISE, seconds=20):
    return frames_of(Simulator(built, SEED, noise, conditions=conditions), seconds)


@cache
def plain():
    return calibrate(DESIGN, recorded())


def assert_right(found, built, most=0.01):
    assert compare(found, built)[1] < most
    assert frame_error_deg(found, built) < 4 * found.calibration.direction_error_deg


def with_transducer(config, index, **changes):
    transducers = list(config.transducers)
    transducers[index] = replace(transducers[index], **changes)
    return replace(config, transducers=tuple(transducers))


def test_the_command_needs_no_table_and_says_what_noise_cannot_show(tmp_path):
    design = preset("tiga", input={"sample_rate_hz": 8192}, readout={"common_delay_s": 0.002})
    built = build(design)
    inputs = write_recording(tmp_path, recorded(built, seconds=15), design)
    done = run("calibrate", *inputs, "--out", tmp_path / "built.toml")
    found = load_config(tmp_path / "built.toml")
    assert_right(found, built)
    assert found.readout.common_delay_s == 0.002
    assert compare(design, built)[1] > 0.3
    for words in ("11 of the 11 modes", "lab frame", "order of the cables", "scale of strain"):
        assert words in done.stdout
    assert Image.open(tmp_path / "built.calibration.png").format == "PNG"


def test_the_stated_uncertainties_are_of_the_right_size():
    found = quantities(instrument_of(plain().built), instrument_of(DESIGN))
    true = quantities(instrument_of(BUILT), instrument_of(DESIGN))
    pulls = []
    for key in ("modes_hz", "frequency_hz", "mass_kg", "delay_us"):
        miss = found[key] - true[key]
        pulls += list((miss - (miss.mean() if key == "delay_us" else 0)) / plain().errors[key])
    assert 0.3 < np.sqrt(np.mean(np.square(pulls))) < 2.2  # 0.95 ± 0.25 over seeds
    assert 0.2 < plain().built.calibration.direction_error_deg < 2.5  # places are 2 degrees off


def test_the_model_follows_the_measured_spectra():
    spectra = compare_spectra(plain().noise.segments, instrument_of(plain().built))
    logs = np.log(spectra.measured / spectra.model)
    assert np.median(np.abs(logs)) < 0.35  # 13 overlapping periodograms alone give 0.2
    assert np.ptp(np.log10(spectra.model)) > 4


def test_lines_spurious_resonances_transients_and_gaps_are_passed_over():
    conditions = [
        Mains(amplitude=3),
        Line(frequency_hz=3000, amplitude=100, channel="T2"),
        SpuriousResonance(frequency_hz=3330, q=1e6, height=1e4),
        Dropouts(every_s=2),
    ]
    simulator = Simulator(BUILT, SEED, NOISE, conditions=conditions)
    for time_s, cause in enumerate(("creak", "blow", "creak", "blow"), start=3):
        simulator.inject(Injection(time_s=time_s, snr=3000, cause=cause))
    frames = frames_of(simulator, 25)
    frames[200].samples[3, 5] += 1e6
    del frames[300:310]
    found = calibrate(DESIGN, frames)
    assert_right(found.built, BUILT)
    for frequency_hz in (3000, 3330):
        assert np.abs(found.noise.strangers_hz - frequency_hz).min() < 0.5


def test_two_mode_transducers():
    design = preset("schenberg", input=LOCK_IN)
    assert_right(calibrate(design, recorded(build(design))).built, build(design))


def test_any_phases_a_reversed_channel_and_unequal_gains():
    antenna = instrument_of(BUILT).amplified([30, -30, 200, 30, 10, 5])
    readout = replace(
        BUILT.readout,
        phase_deg=(40.0, 10.0, -45.0, 0.0, 25.0, -30.0),
        delay_s=tuple(np.array([0, 1, -1, 0, 1, -1]) / 3206.4),  # whole cycles at the centre
        crosstalk=(),
    )
    built = replace(BUILT, transducers=antenna.transducers, readout=readout)
    found = calibrate(DESIGN, recorded(built))
    assert_right(found.built, built)
    assert [line for line in summary(found) if "reversed" in line] == [
        "The polarity of T2 is reversed; this configuration allows for it."
    ]


def test_modes_that_coincide():
    """The ideal sphere has two sets of five, each resolved to 0.1 Hz: 0.03 of the response."""
    ideal = replace(DESIGN, sphere=replace(DESIGN.sphere, mode_frequencies_hz=(3206.0,) * 5))
    found = calibrate(ideal, recorded(ideal, noise=Noise(), seconds=30))
    assert compare(found.built, ideal)[1] < 0.06


def test_modes_that_the_readouts_hardly_see():
    """A sphere mode and a transducer are far out of tune, and that one's readout is poor."""
    built = with_transducer(build(DESIGN), 2, frequency_hz=3300.0)
    modes_hz = (3100.0, *built.sphere.mode_frequencies_hz[1:])
    built = replace(built, sphere=replace(built.sphere, mode_frequencies_hz=modes_hz))
    noise = Noise(readout_m_per_rthz=(3e-19, 3e-19, 3e-18, 3e-19, 3e-19, 3e-19))
    assert_right(calibrate(DESIGN, recorded(built, noise=noise, seconds=40)).built, built, 0.02)


def test_an_earlier_calibration_keeps_its_frame_error_and_shows_exchanged_cables():
    earlier = replace(BUILT, calibration=replace(BUILT.calibration, direction_error_deg=0.7))
    again = calibrate(earlier, recorded()).built
    assert again.calibration.direction_error_deg == pytest.approx(0.7, abs=0.05)
    with pytest.raises(InputError, match="the cables of T2 and T5 are exchanged"):
        calibrate(earlier, recorded(BUILT, SWAP))


def test_only_the_first_minutes_of_an_endless_recording_are_read(monkeypatch):
    monkeypatch.setattr(from_noise, "MOST_S", 15.0)
    simulator = Simulator(BUILT, SEED, NOISE)
    endless = (frames_of(simulator, 1 / 16)[0] for _ in itertools.count())
    assert_right(calibrate(DESIGN, endless).built, BUILT)
    assert simulator.time_s < 18


@pytest.mark.parametrize(
    ("condition", "words"),
    [
        (BadChannel(fault="off"), "0 resonances stand out"),
        (BadChannel(fault="off", channel="T2"), "T2 barely rings"),
        (BadChannel(fault="stuck", channel="T4"), "0.0 s of sound data.*T4 is stuck"),
        (BadChannel(fault="copy", channel="T4"), "T3, T4 are copies"),
        (Detuning(shift_hz=3, ramp_s=20), "resonances move by|best fit"),
        (GainChange(start_s=10, phase_deg=180, channel="T1"), "changes while it lasts|best fit"),
    ],
)
def test_noise_that_does_not_determine_the_antenna_is_refused(condition, words):
    with pytest.raises(InputError, match=words):
        calibrate(DESIGN, recorded(BUILT, condition))


def test_the_design_of_another_antenna_is_refused():
    with pytest.raises(InputError, match=r"11 resonances .* the design has 17"):
        calibrate(preset("schenberg", input=LOCK_IN), recorded())
    elsewhere = with_transducer(DESIGN, 3, theta_deg=120.0, phi_deg=20.0)
    with pytest.raises(InputError, match="does not determine"):
        calibrate(elsewhere, recorded())
