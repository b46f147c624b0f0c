"""Calibration from blows and calibrators.

Over seeds, a dozen blows with their noise leave 0.003 ± 0.001 of the response, so 0.01 is a safe
bound.
"""

import subprocess
import sys
from dataclasses import replace as changed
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
from running import refusal
from scipy.spatial.transform import Rotation

from pipeline.calibration import from_blows
from pipeline.calibration.blows import Blow, is_table, read_blows
from pipeline.calibration.noise_search import NoiseRefusalError
from pipeline.calibration.plots import draw_calibration
from pipeline.calibration.procedure import calibrate
from pipeline.calibration.report import summary
from pipeline.calibration.result import instrument_of
from pipeline.config.schema import config_text, load_config
from pipeline.errors import InputError
from pipeline.formats.frames import Frame
from pipeline.physics.quadrupole import unit_vector
from pipeline.presets import preset
from pipeline.simulate import (
    BadChannel,
    ExchangedCables,
    GainChange,
    Injection,
    Noise,
    Simulator,
    detuned,
    uneven_noise,
)

CALIBRATORS = ((25, 40), (60, 170), (85, 275)) * 3


@cache
def recorded(built, places, snr, conditions):
    rng = np.random.default_rng(SEED)
    noise = uneven_noise(Noise(), len(built.transducers), SEED)
    simulator = Simulator(built, SEED, noise, conditions=conditions)
    if isinstance(places, int):
        x, y, z = Rotation.random(places, rng).apply([0, 0, 1]).T
        places = np.degrees([np.arccos(z), np.arctan2(y, x)]).T
    spacing_s = 2400 / built.sphere.mode_frequencies_hz[0]
    blows = []
    for index, place in enumerate(places):
        axis = tuple(unit_vector(*np.radians(place)).tolist())
        time_s = spacing_s * (2 + index)
        truth = simulator.inject(Injection(time_s=time_s, snr=snr, cause="blow", axis=axis))
        listed_ns = truth.gps_ns + int(rng.uniform(-1e7, 1e7))
        blows.append(Blow(index + 1, listed_ns, *place, truth.impulse_newton_s))
    return frames_of(simulator, spacing_s * (len(places) + 3)), blows


def strike(built=BUILT, places=12, snr=2000, conditions=()):
    frames, blows = recorded(built, places, snr, conditions)
    return list(frames), [changed(blow) for blow in blows]


def write_inputs(folder, frames, blows):
    rows = [
        f"{b.gps_ns / 1e9:.3f};{b.theta_deg:.2f};{b.phi_deg:.2f}".replace(".", ",") for b in blows
    ]
    (folder / "blows.csv").write_text(
        "\n".join(["Hammer run", "GPS (s);Theta (deg);Phi (deg)", *rows]), "utf-16"
    )
    return [*write_recording(folder, frames, DESIGN), folder / "blows.csv"]


def assert_right(found, built):
    assert compare(found.built, built)[1] < 0.01
    assert frame_error_deg(found.built, built) < 0.2  # 0.03 ± 0.02 at SNR 2000


@pytest.fixture
def blows_alone(monkeypatch):
    def refuse(*_):
        raise NoiseRefusalError("it is too faint")

    monkeypatch.setattr(from_blows, "fit_noise", refuse)


def test_the_command_writes_the_antenna_as_built_even_without_matplotlib(tmp_path):
    script = (
        "import sys; sys.modules['matplotlib'] = None; from pipeline.commands.main import main;"
        " main()"
    )
    arguments = ["calibrate", *write_inputs(tmp_path, *strike()), "--out", tmp_path / "built.toml"]
    done = subprocess.run(
        [sys.executable, "-c", script, *arguments], capture_output=True, text=True, check=True
    )
    found = load_config(tmp_path / "built.toml")
    assert compare(found, BUILT)[1] < 0.01
    np.testing.assert_allclose(
        found.sphere.mode_frequencies_hz, sorted(BUILT.sphere.mode_frequencies_hz), atol=0.1
    )
    for ours, true in zip(found.transducers, BUILT.transducers, strict=True):
        assert ours.frequency_hz == pytest.approx(true.frequency_hz, abs=0.1)
        assert ours.q == true.q
        assert ours.theta_deg == pytest.approx(true.theta_deg, abs=0.2)
        assert ours.mass_kg == pytest.approx(true.mass_kg, rel=0.01)
    design = load_config(tmp_path / "design.toml")
    fitted = ("sphere", "transducers", "readout", "calibration")
    assert replace(found, **{key: getattr(design, key) for key in fitted}) == design
    assert 0.02 < found.calibration.direction_error_deg < 0.2
    for words in ("Used 12 of 12", "kept from the design", "confirm the order"):
        assert words in done.stdout
    assert "'plots' extra" in done.stderr


def test_three_fixed_calibrators_of_unknown_strength_are_enough():
    reversed_cable = (GainChange(phase_deg=180, channel="T4"),)
    built = build(DESIGN, spread=0.5)
    frames, blows = strike(built, CALIBRATORS, conditions=reversed_cable)
    found = calibrate(DESIGN, frames, [changed(blow, impulse_newton_s=None) for blow in blows])
    transducers = instrument_of(built).amplified([1, 1, 1, -1, 1, 1]).transducers
    assert_right(found, replace(built, transducers=transducers))
    assert any("polarity of T4 is reversed" in line for line in summary(found))
    assert len(draw_calibration(found).axes) == 2 + 6


@pytest.mark.parametrize(
    ("pairs", "words"),
    [
        ([("T2", "T5")], "cables of T2 and T5 are exchanged.* as T1, T5, T3, T4, T2, T6"),
        ([("T1", "T2"), ("T2", "T6")], r"cables are exchanged \(T1 is on T2's"),
    ],
)
def test_exchanged_cables_are_named(pairs, words):
    conditions = tuple(ExchangedCables(channels=pair) for pair in pairs)
    with pytest.raises(InputError, match=words):
        calibrate(DESIGN, *strike(build(DESIGN), CALIBRATORS, conditions=conditions))


def test_two_mode_transducers():
    design = preset("schenberg", input=LOCK_IN)
    found = calibrate(design, *strike(build(design), 8))
    assert_right(found, build(design))
    for ours, true in zip(found.built.transducers, build(design).transducers, strict=True):
        assert ours.tip_frequency_hz == pytest.approx(true.tip_frequency_hz, abs=0.2)


def test_blows_alone_calibrate_five_transducers_at_another_rate_far_from_their_design(blows_alone):
    resonator = {"mass_kg": 0.2, "frequency_hz": 1000, "q": 1e6, "metres_per_count": 1e-18}
    design = preset(
        "tiga",
        input={"sample_rate_hz": 2500, "channels": list("ABCDE")},
        search={"band_hz": [900, 1100]},
        sphere={"mode_frequencies_hz": [990, 993, 1002, 1005, 1010]},
        transducers=[{"theta_deg": 63, "phi_deg": 72 * j, **resonator} for j in range(5)],
    )
    built = detuned(build(design), 25)
    transducers = instrument_of(built).amplified(1 / np.array([30, -30, 200, 30, 10])).transducers
    built = replace(
        built,
        transducers=tuple(replace(t, q=2000) for t in transducers),
        readout=replace(built.readout, crosstalk=()),
    )
    found = calibrate(design, *strike(built, 10))
    assert_right(found, built)
    np.testing.assert_allclose([t.q for t in found.built.transducers], 2000, rtol=0.1)
    assert "The noise between the blows was not used: it is too faint." in summary(found)
    assert len(draw_calibration(found).axes) == 2 + 1


def test_the_impulses_set_the_scale_though_the_blows_are_long():
    """Smoothing the recording is the same as striking with a longer pulse of the same impulse."""
    frames, blows = strike(snr=10000)
    samples = np.hstack([frame.samples for frame in frames]).astype(complex)
    frequency_hz = np.fft.fftfreq(samples.shape[1], 1 / 1024) + LOCK_IN["heterodyne_hz"]
    smooth = np.fft.ifft(np.fft.fft(samples) * 3 * np.exp(-0.8 * (frequency_hz / 3200) ** 2))
    found = calibrate(DESIGN, [Frame(frames[0].gps_ns, smooth)], blows)
    assert compare(found.built, BUILT)[0] == pytest.approx(3, rel=0.1)  # it scatters by 2%
    assert "from the impulses" in found.gain_scale


def test_bad_blows_are_left_out_and_named():
    frames, blows = strike(places=16)
    blows[2].theta_deg += 20 if blows[2].theta_deg < 90 else -20
    blows[5].gps_ns += 80_000_000
    frames = [frame for frame in frames if not 0 <= blows[8].gps_ns - frame.gps_ns < 62_500_000]
    del blows[12]  # struck, but not listed
    found = calibrate(DESIGN, frames, blows)
    reasons = {blow.number: blow.rejected for blow in blows if blow.rejected}
    assert list(reasons) == [3, 6, 9]
    assert "20 deg from its listed place" in reasons[3]
    assert "nothing above" in reasons[6]
    assert "no data" in reasons[9]
    assert_right(found, BUILT)


def test_the_stated_error_covers_a_hammer_that_misses():
    """Twelve places that are 1 degree off each way fix the frame to 0.35 degrees.

    That is estimated to 15%, and the true error passes 3.5 times it once in 10,000.
    """
    frames, blows = strike()
    misses = np.random.default_rng(SEED).normal(0, 1, (12, 2))
    for blow, (down, along) in zip(blows, misses, strict=True):
        blow.phi_deg += along / np.sin(np.radians(blow.theta_deg))
        blow.theta_deg += down
    found = calibrate(DESIGN, frames, blows)
    stated_deg = found.built.calibration.direction_error_deg
    assert 0.14 < stated_deg < 0.6
    assert frame_error_deg(found.built, BUILT) < 3.5 * stated_deg
    assert 0.3 < np.median([place.error_deg for place in found.held_out.values()]) < 2.4


def edited(blows, **how):
    return [
        changed(blow, **{key: change(getattr(blow, key)) for key, change in how.items()})
        for blow in blows
    ]


@pytest.mark.parametrize(
    ("edit", "words"),
    [
        (lambda blows: blows[:1], "1 of 1 are usable and 2 are needed"),
        (lambda blows: edited(blows, theta_deg=np.radians, phi_deg=np.radians), "in degrees"),
        (lambda blows: edited(blows, gps_ns=lambda ns: ns + 18 * 10**9), "no data at that time"),
        (lambda blows: edited(blows, phi_deg=np.negative), r"phi from \+x towards \+y"),
        (lambda blows: edited(blows, theta_deg=lambda _: 90), "listed places|disagree"),
    ],
)
def test_blows_that_do_not_determine_the_antenna_are_refused(edit, words):
    frames, blows = strike()
    with pytest.raises(InputError, match=words):
        calibrate(DESIGN, frames, edit(blows))


@pytest.mark.parametrize(
    ("places", "snr", "fault", "words"),
    [
        (5, 2000, None, r"5 of 5 are usable and 6 are needed.*\(it is too faint\)"),
        (tuple((90, 40 * k) for k in range(7)), 2000, None, "excite only 3 of the five modes"),
        (8, 35, None, "strike harder"),
        (8, 2000, "off", "T3 barely hears"),
        (8, 2000, "stuck", "T3 is stuck"),
    ],
)
def test_blows_alone_must_be_many_spread_out_and_heard(blows_alone, places, snr, fault, words):
    conditions = (BadChannel(fault=fault, channel="T3"),) if fault else ()
    with pytest.raises(InputError, match=words):
        calibrate(DESIGN, *strike(build(DESIGN), places, snr, conditions))


def test_a_refusal_writes_nothing(tmp_path):
    inputs = write_inputs(tmp_path, *strike())
    assert "is also an input" in refusal("calibrate", *inputs, "--out", inputs[0])
    out = ("--out", tmp_path / "built.toml")
    assert "a recording is needed" in refusal("calibrate", inputs[0], inputs[2], *out)
    inputs[0].write_text(config_text(preset("tiga", antenna={"name": "S2"}), tmp_path))
    assert "expected 'S2', got 'S1'" in refusal("calibrate", *inputs, *out)
    assert sorted(tmp_path.iterdir()) == sorted(inputs)


def test_a_table_is_told_from_samples_by_its_content(tmp_path):
    _, recording, table = write_inputs(tmp_path, *strike())
    contents = {
        "table.msgpack": (table.read_bytes(), True),
        "latin.dat": ("Schl\xe4ge\r\ngps_s\ttheta_deg\tphi_deg\r\n".encode("latin-1"), True),
        "empty.csv": (b"", True),
        "recording.csv": (recording.read_bytes(), False),
        "cut": (recording.read_bytes()[100:], False),
        "raw.bin": (np.random.default_rng(SEED).normal(0, 300, 5000).astype("i2").tobytes(), False),
        "empty.msgpack": (b"", False),
    }
    for name, (content, expected) in contents.items():
        (tmp_path / name).write_bytes(content)
        assert is_table(tmp_path / name) == expected, name


@pytest.mark.parametrize(
    ("row", "words"),
    [
        ("2,181,0,", "line 3, theta_deg"),
        ("1.0,5,0,", "same time as line 2"),
        ("2,5,0,0", "must not be zero"),
    ],
)
def test_impossible_rows_are_named(tmp_path, row, words):
    (tmp_path / "blows.csv").write_text(
        f"gps_s,theta_deg,phi_deg,impulse_newton_s\n1,2,3,\n{row}\n"
    )
    with pytest.raises(InputError, match=words):
        read_blows(tmp_path / "blows.csv")
