import subprocess
import sys
from dataclasses import replace as changed
from functools import cache

import numpy as np
import pytest
from msgspec.structs import replace
from PIL import Image
from running import refusal, run
from scipy.spatial.transform import Rotation

from pipeline.calibration.blows import Blow, read_blows
from pipeline.calibration.procedure import calibrate
from pipeline.config.schema import config_text, load_config
from pipeline.errors import InputError
from pipeline.formats.frames import Frame, encode_frame
from pipeline.physics.antenna import Mechanics
from pipeline.presets import preset
from pipeline.simulate import (
    BadChannel,
    Injection,
    Noise,
    Simulator,
    as_built,
    detuned,
    uneven_noise,
)

DESIGN = preset("tiga")
BUILT = as_built(DESIGN, seed=1, spread=2)


@cache
def recorded(built, count, snr, conditions):
    rng = np.random.default_rng(1)
    simulator = Simulator(
        built, 1, uneven_noise(Noise(), len(built.transducers), 1), conditions=conditions
    )
    spacing_s = 1600 / built.sphere.mode_frequencies_hz[0]
    blows = []
    frames = []
    for index, (x, y, z) in enumerate(Rotation.random(count, rng).apply([0, 0, 1])):
        truth = simulator.inject(
            Injection(time_s=spacing_s * (2 + index), snr=snr, cause="blow", axis=(x, y, z))
        )
        angles = np.degrees([np.arccos(z), np.arctan2(y, x)])
        blows.append(
            Blow(
                index + 1,
                truth.gps_ns + int(rng.uniform(-1e7, 1e7)),
                *angles,
                truth.impulse_newton_s,
            )
        )
    while simulator.time_s < spacing_s * (count + 3):
        frames.append(Frame(simulator.gps_ns, simulator.read(1000).astype("<f4")))
    return frames, blows


def strike(built=BUILT, count=12, snr=2000, conditions=()):
    frames, blows = recorded(built, count, snr, conditions)
    return list(frames), [changed(blow) for blow in blows]


def compare(found, built):
    """The factor between two antennas' responses to a wave, and the share of them that differs
    besides.
    """
    frequency_hz = np.linspace(*built.search.band_hz, 400) - 2j
    ours, true = (
        Mechanics(c.sphere, c.transducers).wave_response(frequency_hz) for c in (found, built)
    )
    factor = np.vdot(true, ours).real / np.vdot(true, true).real
    return factor, np.linalg.norm(ours / factor - true) / np.linalg.norm(true)


def write_inputs(folder, frames, blows, design=DESIGN):
    (folder / "design.toml").write_text(config_text(design, folder))
    header = (design.input.sample_rate_hz, design.input.channels)
    messages = (
        encode_frame("S1", seq, frame.gps_ns, *header, frame.samples)
        for seq, frame in enumerate(frames)
    )
    (folder / "blows.msgpack").write_bytes(b"".join(messages))
    rows = [
        f"{b.gps_ns / 1e9:.3f};{b.theta_deg:.2f};{b.phi_deg:.2f}".replace(".", ",") for b in blows
    ]
    (folder / "blows.csv").write_text(
        "\n".join(["Hammer run", "GPS (s);Theta (deg);Phi (deg)", *rows]), "utf-16"
    )
    return [folder / name for name in ("design.toml", "blows.msgpack", "blows.csv")]


def test_the_command_writes_the_antenna_as_built_and_draws_it(tmp_path):
    done = run("calibrate", *write_inputs(tmp_path, *strike()), "--out", tmp_path / "built.toml")
    found = load_config(tmp_path / "built.toml")
    assert compare(found, BUILT)[1] < 0.005 and compare(DESIGN, BUILT)[1] > 0.3
    np.testing.assert_allclose(
        found.sphere.mode_frequencies_hz, sorted(BUILT.sphere.mode_frequencies_hz), atol=0.1
    )
    for ours, true in zip(found.transducers, BUILT.transducers, strict=True):
        assert ours.frequency_hz == pytest.approx(true.frequency_hz, abs=0.1) and ours.q == true.q
        assert ours.theta_deg == pytest.approx(true.theta_deg, abs=0.1)
        assert ours.mass_kg == pytest.approx(true.mass_kg, rel=0.01)
    assert replace(found, sphere=DESIGN.sphere, transducers=DESIGN.transducers) == load_config(
        tmp_path / "design.toml"
    )
    assert "Used 12 of 12" in done.stdout and "kept from the design" in done.stdout
    assert Image.open(tmp_path / "built.calibration.png").format == "PNG"


def test_without_matplotlib_it_calibrates_and_names_the_extra(tmp_path):
    script = (
        "import sys; sys.modules['matplotlib'] = None; from pipeline.commands.main import main;"
        " main()"
    )
    arguments = ["calibrate", *write_inputs(tmp_path, *strike()), "--out", tmp_path / "built.toml"]
    done = subprocess.run(
        [sys.executable, "-c", script, *arguments], capture_output=True, text=True, check=True
    )
    assert (
        "'plots' extra" in done.stderr and load_config(tmp_path / "built.toml").sphere.mode_shapes
    )


def test_two_mode_transducers():
    built = as_built(preset("schenberg"), seed=2)
    found = calibrate(preset("schenberg"), *strike(built, count=8))
    factor, error = compare(found.built, built)
    assert factor == pytest.approx(1, abs=0.1) and error < 0.005
    for ours, true in zip(found.built.transducers, built.transducers, strict=True):
        assert ours.tip_frequency_hz == pytest.approx(true.tip_frequency_hz, abs=0.2)


def test_five_transducers_at_another_rate_far_from_their_design():
    design = preset(
        "tiga",
        input={"sample_rate_hz": 5000, "channels": list("ABCDE")},
        search={"band_hz": [900, 1100]},
        sphere={"mode_frequencies_hz": [990, 993, 1002, 1005, 1010]},
        transducers=[
            {
                "theta_deg": 63,
                "phi_deg": 72 * j,
                "mass_kg": 0.2,
                "frequency_hz": 1000,
                "q": 1e6,
                "metres_per_count": 1e-18,
            }
            for j in range(5)
        ],
    )
    built = detuned(as_built(design, seed=3), 25)
    transducers = (
        replace(t, metres_per_count=t.metres_per_count * gain, q=2000)
        for t, gain in zip(built.transducers, (30, -30, 200, 30, 10), strict=True)
    )
    built = replace(built, transducers=tuple(transducers))
    found = calibrate(design, *strike(built, count=8)).built
    factor, error = compare(found, built)
    assert factor == pytest.approx(1, abs=0.1) and error < 0.005
    np.testing.assert_allclose([t.q for t in found.transducers], 2000, rtol=0.1)


def test_a_long_blow_does_not_shrink_the_gains():
    """Smoothing the recording is the same as striking with a longer pulse of the same impulse."""
    frames, blows = strike()
    samples = np.concatenate([frame.samples for frame in frames], axis=1)
    frequency_hz = np.fft.rfftfreq(samples.shape[1], 1 / 16384)
    smooth = np.fft.irfft(
        np.fft.rfft(samples.astype(float)) * np.exp(-0.8 * (frequency_hz / 3200) ** 2)
    )
    found = calibrate(DESIGN, [Frame(frames[0].gps_ns, smooth)], blows)
    assert (
        compare(found.built, BUILT)[0] == pytest.approx(1, abs=0.1)
        and "from the impulses" in found.gain_scale
    )


def test_bad_blows_are_left_out_and_named():
    frames, blows = strike(count=16)
    blows[2].theta_deg = abs(blows[2].theta_deg - 20)
    blows[5].gps_ns += 80_000_000
    frames = [frame for frame in frames if not 0 < blows[8].gps_ns - frame.gps_ns < 70_000_000]
    del blows[12]  # struck, but not listed
    found = calibrate(DESIGN, frames, blows)
    reasons = {blow.number: blow.rejected for blow in blows if blow.rejected}
    assert (
        list(reasons) == [3, 6, 9]
        and "from its listed place" in reasons[3]
        and "nothing above" in reasons[6]
    )
    assert compare(found.built, BUILT)[1] < 0.005


def test_the_stated_errors_cover_a_hammer_that_misses():
    frames, blows = strike()
    for blow, (down, along) in zip(
        blows, np.random.default_rng(4).normal(0, 1, (12, 2)), strict=True
    ):
        blow.theta_deg, blow.phi_deg = (
            blow.theta_deg + down,
            blow.phi_deg + along / np.sin(np.radians(blow.theta_deg)),
        )
    found = calibrate(DESIGN, frames, blows)
    assert compare(found.built, BUILT)[1] < 2 * found.response_error < 0.06
    assert np.median([place.error_deg for place in found.held_out.values()]) == pytest.approx(
        1.2, abs=0.6
    )


def edited(blows, **how):
    return [
        changed(blow, **{key: change(getattr(blow, key)) for key, change in how.items()})
        for blow in blows
    ]


@pytest.mark.parametrize(
    ("edit", "words"),
    [
        (lambda blows: blows[:5], "5 of 5 are usable and 6 are needed"),
        (
            lambda blows: edited(blows, theta_deg=lambda theta: 90),
            "excite only 3 of the five modes",
        ),
        (lambda blows: edited(blows, theta_deg=np.radians, phi_deg=np.radians), "in degrees"),
        (
            lambda blows: edited(blows, gps_ns=lambda time: time + 18 * 10**9),
            "no data at that time",
        ),
        (lambda blows: edited(blows[:7], phi_deg=np.negative), r"phi from \+x towards \+y"),
    ],
)
def test_blows_that_do_not_determine_the_antenna_are_refused(edit, words):
    frames, blows = strike()
    with pytest.raises(InputError, match=words):
        calibrate(DESIGN, frames, edit(blows))


@pytest.mark.parametrize(
    ("snr", "fault", "words"),
    [
        (35, None, "strike harder"),
        (2000, "deaf", "T3 barely hears"),
        (2000, "stuck", "T3 is stuck"),
    ],
)
def test_recordings_that_do_not_determine_the_antenna_are_refused(snr, fault, words):
    conditions = (BadChannel(fault=fault, channel="T3"),) if fault else ()
    with pytest.raises(InputError, match=words):
        calibrate(DESIGN, *strike(count=8, snr=snr, conditions=conditions))


def test_a_refusal_writes_nothing(tmp_path):
    inputs = write_inputs(tmp_path, *strike(), design=DESIGN)
    assert "is also an input" in refusal("calibrate", *inputs, "--out", inputs[0])
    inputs[0].write_text(config_text(preset("tiga", antenna={"name": "S2"}), tmp_path))
    assert "expected 'S2', got 'S1'" in refusal(
        "calibrate", *inputs, "--out", tmp_path / "built.toml"
    )
    assert sorted(tmp_path.iterdir()) == sorted(inputs)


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
