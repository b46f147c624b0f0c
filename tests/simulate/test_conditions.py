"""Restless noise, interference, drifts and faults, each against what defines it.

Statistical bounds are about four standard deviations of the quantity that they bound.
"""

import os
import platform
import subprocess
import sys

import msgpack
import numpy as np
import pytest
from msgspec.structs import replace
from scipy import signal

from pipeline.errors import InputError
from pipeline.physics.antenna import Mechanics
from pipeline.presets import preset
from pipeline.simulate import (
    BadChannel,
    Detuning,
    Dropouts,
    ExchangedCables,
    GainChange,
    HostClock,
    Injection,
    Mains,
    Noise,
    NoiseSwing,
    Population,
    Simulator,
    Slip,
    SpuriousResonance,
    as_built,
    with_imperfect_readout,
)
from pipeline.simulate.chance import RandomWander, Seed

RATE = 16384
TIGA = preset("tiga")
MODES = preset("modes")
SLOW = preset("modes", input={"sample_rate_hz": 1024}, search={"band_hz": [150, 350]})
KT = 1.380649e-23


def stream(config, samples, *conditions, **options):
    return Simulator(config, conditions=conditions, **options).read(samples)


def alone(config, injection, samples, **options):
    """The injection's own part of the stream, and its truth."""
    simulator = Simulator(config, **options)
    truth = simulator.inject(injection)
    return simulator.read(samples) - Simulator(config, **options).read(samples), truth


def frames(simulator, seconds, length, dtype=None):
    return [msgpack.unpackb(message) for message in simulator.frames(seconds, length, dtype)]


def test_each_readout_swings_by_itself_with_its_spread_and_memory():
    gain = stream(SLOW, 200 * 1024, NoiseSwing(spread=0.3, memory_s=0.25)) / stream(
        SLOW, 200 * 1024
    )
    swing = np.log(gain[:, ::64])
    swing -= swing.mean()
    # 2,000 independent values in all, and 400 in each channel.
    assert swing.std() == pytest.approx(0.3, rel=0.06)
    assert np.mean(gain**2) == pytest.approx(1, rel=0.06)
    assert np.mean(swing[:, 4:] * swing[:, :-4]) / swing.var() == pytest.approx(1 / np.e, abs=0.06)
    assert np.abs(np.corrcoef(swing) - np.eye(5)).max() < 0.17


def test_a_wanders_integral_does_not_depend_on_the_order_of_asking():
    time_s = np.arange(0, 100, 1 / 64)
    wander = RandomWander(Seed(1), 1.0)
    late = wander.integral(time_s[-5:])
    whole = wander.integral(time_s)
    np.testing.assert_allclose(whole[-5:], late)
    np.testing.assert_allclose(whole[::4], np.cumsum([0, *wander(time_s[:-4:4])]) / 16, atol=1e-9)


def test_mains_harmonics_wander_together():
    mains = Mains(frequency_hz=50, wander_hz=0.2, memory_s=1, amplitude=3)
    spectra = np.fft.fft(stream(SLOW, 100 * 1024, mains) - stream(SLOW, 100 * 1024))
    frequency_hz = np.fft.fftfreq(100 * 1024, 1 / 1024)

    def course_hz(order):
        own = spectra * np.exp(-(((frequency_hz - 50 * order) / 25) ** 8))
        part = np.fft.ifft(own[np.abs(own).sum(axis=1).argmax()])  # in the loudest channel
        return np.diff(np.unwrap(np.angle(part))[1024:-1024:64]) * 16 / (2 * np.pi * order)

    assert course_hz(3).mean() == pytest.approx(50, abs=0.12)
    assert course_hz(3).std() == pytest.approx(0.2, rel=0.3)
    np.testing.assert_allclose(course_hz(5), course_hz(3), atol=0.02)
    assert np.abs(spectra[:, np.abs(frequency_hz - 200) < 10]).max() < 1e-2 * np.abs(spectra).max()


def test_a_spurious_resonance_has_its_height_and_costs_the_snr_that_it_should():
    resonance = SpuriousResonance(frequency_hz=250, q=25, height=10, channel="G2")
    samples = stream(SLOW, 200 * 1024, resonance)
    frequency_hz, density = signal.welch(samples[1], 1024, nperseg=1024)
    expected = 4e-42 * (1 + 100 / (1 + ((frequency_hz - 250) / 5) ** 2))
    for band in (slice(245, 256), slice(200, 240)):
        assert np.mean(density[band] / expected[band]) == pytest.approx(1, rel=0.1)
    spike, _ = alone(SLOW, Injection(0.5, 20, "spike", channel="G2"), 1024, conditions=[resonance])
    weighted = np.abs(np.fft.rfft(spike[1]) / 1024) ** 2 / expected
    assert np.sqrt(4 * weighted[150:350].sum()) == pytest.approx(20, rel=0.01)


def noise_density(config, noise, frequency_hz):
    """From the equations of motion: shape (frequencies, channels, channels), in counts²/Hz."""
    model = Mechanics(config.sphere, config.transducers)
    omega = 2 * np.pi * frequency_hz[:, None, None]
    compliance = np.linalg.inv(model.stiffness - omega**2 * model.mass + 1j * omega * model.damping)
    density = (
        -4 * KT * noise.temperature_k / omega * model.readout @ compliance.imag @ model.readout.T
    )
    per_metre = np.diag(model.readout[:, 5:].diagonal())
    pushed = model.readout @ compliance[:, :, 5:] * noise.back_action_n_per_rthz
    read = per_metre * noise.readout_m_per_rthz
    cross = noise.back_action_correlation * pushed @ read
    density = density + read @ read + pushed @ pushed.conj().swapaxes(1, 2)
    return density + cross + cross.conj().swapaxes(1, 2), model


def test_back_action_has_its_spectrum_and_its_correlation_with_the_readout():
    transducers = tuple(replace(t, q=300, metres_per_count=-1e-18) for t in TIGA.transducers)
    config = as_built(replace(TIGA, sphere=replace(TIGA.sphere, q=300), transducers=transducers), 1)
    noise = Noise(0.01, 3e-19, back_action_n_per_rthz=3e-12, back_action_correlation=0.9)
    samples = Simulator(config, 1, noise).read(16 * 8192)
    frequency_hz = np.fft.rfftfreq(8192, 1 / RATE)
    band = (frequency_hz > 2700) & (frequency_hz < 3700)
    window = signal.get_window("blackmanharris", 8192)
    spectra = np.fft.rfft(samples.reshape(6, 16, -1) * window)[:, :, band]
    spectra *= np.sqrt(2 / RATE / (window @ window))

    def mismatch(assumed):
        density, _ = noise_density(config, assumed, frequency_hz[band])
        white = np.linalg.solve(np.linalg.cholesky(density), spectra.transpose(2, 0, 1))
        return max(abs(np.mean(abs(part) ** 2) - 1) for part in np.array_split(white, 4))

    assert mismatch(noise) < 0.07
    assert mismatch(replace(noise, back_action_correlation=0)) > 0.2


@pytest.mark.parametrize(
    ("noise", "widths_hz"),
    [
        (Noise(), (150, 500)),
        (Noise(4.2, 1e-16), (1, 30)),
        (Noise(0.004, 3e-18), (1, 30)),
        (Noise(0.004, back_action_n_per_rthz=1e-12, back_action_correlation=-0.8), (50, 500)),
    ],
    ids=["wide", "noisy readout", "cold", "back-action"],
)
def test_the_optimal_snr_is_that_of_a_fine_sum_however_narrow_the_antenna(noise, widths_hz):
    config = as_built(TIGA, 2)
    simulator = Simulator(config, noise=noise)
    truth = simulator.inject(Injection(1, 20, "creak", pattern=(0, 2, 0, 0, 0)))
    frequency_hz = np.arange(2950.01, 3450, 0.02)
    density, model = noise_density(config, noise, frequency_hz)
    spectrum = model.compliance(frequency_hz)[:, :, 1:2] * truth.impulse_newton_s
    snr = np.sqrt(4 * 0.02 * np.vdot(spectrum, np.linalg.solve(density, spectrum)).real)
    assert snr == pytest.approx(20, rel=0.005)
    assert widths_hz[0] < simulator.sensitive_width_hz < widths_hz[1]


def test_resonances_drift():
    null = stream(TIGA, 4 * RATE, Detuning(shift_hz=8, ramp_s=4)).sum(axis=0)
    peaks_hz = np.abs(np.fft.rfft(null.reshape(4, RATE))).argmax(axis=1)
    assert peaks_hz.tolist() == [3207, 3209, 3211, 3213]


def test_a_gain_and_a_phase_drift():
    change = GainChange(start_s=0.2, ramp_s=0.6, factor=0.5, phase_deg=90, channel="G1")
    wave = Injection(0.5, 100, shape="sine_gaussian", axis=(0, 0, 1))
    before, _ = alone(MODES, wave, RATE)
    after, _ = alone(MODES, wave, RATE, conditions=[change])
    ratio = signal.hilbert(after[0])[RATE // 2] / signal.hilbert(before[0])[RATE // 2]
    assert ratio == pytest.approx(np.sqrt(0.5j), abs=1e-4)


def test_cables_are_exchanged_gains_jump_and_amplifiers_go_off():
    good = stream(TIGA, 8192)
    bad = stream(
        TIGA,
        8192,
        ExchangedCables(start_s=0.125, channels=("T1", "T3")),
        GainChange(start_s=0.125, factor=2, channel="T2"),
        BadChannel(start_s=0.125, fault="offset", level=50, channel="T4"),
        BadChannel(start_s=0.25, fault="off", level=2),
    )
    np.testing.assert_array_equal(bad[:, :2048], good[:, :2048])
    expected = np.array([good[2], 2 * good[1], good[0], good[3] + 50, good[4], good[5]])
    np.testing.assert_allclose(bad[:, 2048:4096], expected[:, 2048:4096])
    np.testing.assert_allclose(np.cov(bad[:, 4096:]), 4 * np.eye(6), atol=0.4)


def test_dropouts_have_their_rate_and_length():
    samples = stream(SLOW, 100 * 1024, Dropouts(every_s=0.1))
    assert np.isnan(samples).any(axis=0).sum() == pytest.approx(1000, abs=130)
    even = Dropouts(
        start_s=1, every_s=3, duration_s=1.5, poisson=False, fault="zeros", channel="G2"
    )
    rows, columns = np.nonzero(stream(SLOW, 6 * 1024, even) == 0)
    assert set(rows) == {1} and columns.tolist() == [*range(1024, 2560), *range(4096, 5632)]
    lossy = Simulator(SLOW, conditions=[replace(even, fault="lost_frames", channel=None)])
    assert [frame["seq"] for frame in frames(lossy, 6, 512)] == [0, 1, 5, 6, 7, 11]


def test_slipped_samples_vanish_without_a_trace_in_the_stamps():
    good = stream(SLOW, 5003)
    slipping = Simulator(SLOW, conditions=[Slip(start_s=4094 / 1024, samples=3)])
    np.testing.assert_array_equal(slipping.read(5000), np.delete(good, [4094, 4095, 4096], axis=1))
    assert slipping.gps_ns - slipping.start_gps_ns == round(5000e9 / 1024)


@pytest.mark.parametrize(
    "injection",
    [
        Injection(0.5, 30, "step", channel="G2"),
        Injection(0.5, 30, "glitch", shape="ringdown", phase_deg=30, channel="G2"),
        Injection(0.5, 30, "glitch", waveform=[0, 1, -3, 2, 0.5], channel="G2"),
    ],
    ids=["step", "ringdown", "waveform"],
)
def test_a_fault_in_one_channel_stays_there_and_has_its_snr(injection):
    samples, truth = alone(SLOW, injection, 4096)
    assert np.flatnonzero(np.abs(samples).max(axis=1)).tolist() == [1] and truth.kind == "glitch"
    spectrum = np.fft.rfft(samples[1])[600:1400] / 1024
    assert np.linalg.norm(spectrum) / 2e-21 == pytest.approx(30, rel=0.005)


def test_an_event_in_a_failed_channel_leaves_the_others_finite():
    simulator = Simulator(SLOW, conditions=[BadChannel(fault="uncoupled", channel="G2")])
    simulator.inject(Injection(1, 20, "spike", channel="G2"))
    assert np.isfinite(simulator.read(2048)).all()


def test_only_the_frames_about_marked_waves_say_injection():
    simulator = Simulator(SLOW)
    simulator.schedule(Population(start_s=1.1, every_s=1, causes=("wave", "creak"), marked=True))
    simulator.inject(Injection(4.6))
    assert simulator.inject(Injection(0.49, marked=True)).marked
    marked = [frame["seq"] for frame in frames(simulator, 5, 256) if frame.get("injection")]
    assert marked == [1, 2, 4, 12]


def test_a_hosts_stamps_scatter_about_the_true_times_of_a_fast_crystal():
    simulator = Simulator(SLOW, clock=HostClock(stamp_error_s=1e-3, crystal_ppm=1000))
    truth = simulator.inject(Injection(19, 1000, "spike"))
    sent = frames(simulator, 20, 16)
    late_s = np.array([frame["gps_ns"] - simulator.start_gps_ns for frame in sent]) / 1e9
    late_s -= np.arange(len(sent)) * 16 / (1024 * 1.001)
    assert abs(late_s.mean()) < 1.2e-4 and late_s.std() == pytest.approx(1e-3, rel=0.08)
    samples = np.hstack([np.frombuffer(frame["data"], "<f4").reshape(5, -1) for frame in sent])
    assert np.abs(samples).max(axis=0).argmax() == round(19 * 1024 * 1.001)
    assert truth.gps_ns - simulator.start_gps_ns == 19 * 10**9 and sent[0]["rate_hz"] == 1024


def test_lock_in_samples_stand_for_the_real_signal():
    wired = with_imperfect_readout(MODES, 1)
    keys = {"heterodyne_hz": 3237.0, "sample_rate_hz": 1024.0}
    lock_in = replace(wired, input=replace(wired.input, **keys))
    wave = Injection(0.5, 50, shape="sine_gaussian", frequency_hz=3100, ellipticity=0.5)
    real, real_truth = alone(wired, wave, RATE)
    beat, truth = alone(lock_in, wave, 1024)
    rebuilt = (beat * np.exp(2j * np.pi * 3237 * np.arange(1024) / 1024)).real
    assert np.abs(rebuilt - real[:, ::16]).max() < 1e-5 * np.abs(real).max()
    assert truth.strain == pytest.approx(real_truth.strain, rel=1e-6, abs=0)
    spectrum = np.fft.fft(Simulator(lock_in).read(4096))[:, :1000]
    # A one-sided density S of the real signal is a two-sided density 2 S of z.
    assert np.mean(np.abs(spectrum) ** 2) / 4096 / 1024 == pytest.approx(8e-42, rel=0.06, abs=0)
    assert frames(Simulator(lock_in), 0.1, 64)[0]["dtype"] == "<c8"
    with pytest.raises(InputError, match="heterodyne_hz"):
        frames(Simulator(lock_in), 0.1, 64, "<f4")


def test_unsigned_interleaved_words_have_their_zero_at_half_scale():
    config = preset("tiga", input={"layout": "interleaved"})
    data = frames(Simulator(config), 0.1, 100, ">u2")[0]["data"]
    expected = np.rint(stream(config, 100)) + 32768
    np.testing.assert_array_equal(np.frombuffer(data, ">u2").reshape(100, 6).T, expected)


def test_no_condition_depends_on_how_the_samples_are_read():
    conditions = [
        NoiseSwing(memory_s=0.01),
        Mains(memory_s=0.01),
        SpuriousResonance(frequency_hz=3100),
        Detuning(shift_hz=1, ramp_s=0.5),
        GainChange(phase_deg=10, ramp_s=1),
        Dropouts(every_s=0.05, duration_s=0.01),
        Slip(start_s=0.3),
        BadChannel(fault="off", channel="T1"),
    ]
    noise = Noise(back_action_n_per_rthz=1e-12)
    whole = Simulator(TIGA, 1, noise, conditions=conditions)
    cut = Simulator(TIGA, 1, noise, conditions=conditions)
    whole.inject(Injection(0.45))
    parts = [cut.read(count) for count in (7, 4089, 1000)]
    cut.inject(Injection(0.45))
    parts.append(cut.read(4904))
    np.testing.assert_allclose(np.hstack(parts), whole.read(10_000), atol=1e-6)


_SAMPLES = """
import sys
import numpy as np
from pipeline.presets import preset
from pipeline.simulate import Noise, Simulator, as_built
noise = Noise(correlation=0.2, back_action_n_per_rthz=1e-13)
configs = [preset("tiga"), as_built(preset("tiga"), 1), as_built(preset("schenberg"), 1)]
np.save(sys.argv[1], [Simulator(config, 1, noise).read(8192) for config in configs])
"""


@pytest.mark.skipif(platform.machine() != "x86_64", reason="the kernels named are for x86-64")
def test_a_seed_gives_one_stream_under_any_blas_kernel(tmp_path):
    streams = []
    for kernel in ("Prescott", "Nehalem", ""):  # the last is this processor's own
        path = tmp_path / f"{kernel}.npy"
        environment = os.environ | {"OPENBLAS_CORETYPE": kernel, "OPENBLAS_NUM_THREADS": "1"}
        subprocess.run([sys.executable, "-c", _SAMPLES, path], env=environment, check=True)
        streams.append(np.load(path))
    for first, *others in zip(*streams, strict=True):
        assert np.abs(others - first).max() < 1e-4 * first.std()
