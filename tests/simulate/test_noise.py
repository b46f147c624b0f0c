"""The simulator's noise, against statistical mechanics.

Statistical bounds are at least four standard deviations of the quantity that they bound.
"""

import tracemalloc

import numpy as np
import pytest
from msgspec.structs import replace
from scipy import linalg, signal

from pipeline.errors import InputError
from pipeline.physics.antenna import Mechanics
from pipeline.presets import preset
from pipeline.simulate import (
    BadChannel,
    Detuning,
    Injection,
    Line,
    Noise,
    NoiseChange,
    NoiseWander,
    Population,
    Simulator,
    as_built,
)
from pipeline.simulate.motion import Motion

KT = 1.380649e-23 * 4.2
RATE = 16384
TIGA = preset("tiga")
MODES = preset("modes")


def damped(config, q):
    transducers = tuple(replace(transducer, q=q) for transducer in config.transducers)
    return replace(config, sphere=replace(config.sphere, q=2 * q), transducers=transducers)


def equipartition(config):
    """The outputs' covariance: kT over the stiffness."""
    model = Mechanics(config.sphere, config.transducers)
    return KT * model.readout @ np.linalg.inv(model.stiffness) @ model.readout.T


@pytest.mark.parametrize(("name", "rate"), [("tiga", 16384), ("schenberg", 15625), ("tiga", 7000)])
def test_each_spring_holds_half_kt(name, rate):
    config = damped(as_built(preset(name, input={"sample_rate_hz": rate}), 1), 30)
    samples = Simulator(config, 1, Noise(readout_m_per_rthz=1e-25)).read(8 * rate)
    expected = equipartition(config)
    np.testing.assert_allclose(np.cov(samples), expected, atol=0.07 * expected.max())


def test_the_stream_starts_in_thermal_equilibrium():
    model = Mechanics(TIGA.sphere, TIGA.transducers)
    rng = np.random.default_rng(1)
    motion = Motion(model, RATE, 4.2)
    states = np.array([motion.equilibrium(rng) for _ in range(2000)])
    energy = linalg.cholesky(linalg.block_diag(model.stiffness, model.mass))
    np.testing.assert_allclose(np.cov(energy @ states.T) / KT, np.eye(22), atol=0.15)
    first = np.array([Simulator(TIGA, seed).read(1) for seed in range(25)])
    assert first.var() == pytest.approx(equipartition(TIGA)[0, 0], rel=0.5)


@pytest.mark.parametrize("name", ["tiga", "schenberg"])
def test_the_spectrum_follows_the_fluctuation_dissipation_theorem(name):
    config = damped(as_built(preset(name), 2), 300)
    levels = np.array([2, 3, 25, 4, 12, 3]) * 1e-19
    rate = config.input.sample_rate_hz
    model = Mechanics(config.sphere, config.transducers)
    samples = Simulator(config, 2, Noise(readout_m_per_rthz=tuple(levels))).read(32 * 8192)
    frequency_hz = np.fft.rfftfreq(8192, 1 / rate)
    band = (frequency_hz > 2500) & (frequency_hz < 4000)
    window = signal.get_window("blackmanharris", 8192)
    spectra = np.fft.rfft(samples.reshape(6, 32, -1) * window)[:, :, band] * np.sqrt(
        2 / rate / (window @ window)
    )
    omega = 2 * np.pi * frequency_hz[band, None, None]
    compliance = np.linalg.inv(model.stiffness - omega**2 * model.mass + 1j * omega * model.damping)
    density = -4 * KT / omega * model.readout @ compliance.imag @ model.readout.T
    density += np.diag((levels / [t.metres_per_count for t in config.transducers]) ** 2)
    white = np.linalg.solve(np.linalg.cholesky(density), spectra.transpose(2, 0, 1))
    for part in np.array_split(white, 5):
        covariance = np.einsum("fis,fjs->ij", part, part.conj()) / (len(part) * 32)
        np.testing.assert_allclose(covariance, np.eye(6), atol=0.1)


def test_mode_channels_have_the_stated_levels_and_correlation():
    config = preset("modes", input={"channels": list("123450")})
    levels = np.arange(1, 7) * 1e-21
    samples = Simulator(config, 1, Noise(strain_per_rthz=tuple(levels), correlation=0.4)).read(
        4 * RATE
    )
    np.testing.assert_allclose(
        np.sqrt(signal.welch(samples, RATE)[1][:, 2:-2].mean(axis=1)), levels, rtol=0.02
    )
    np.testing.assert_allclose(np.corrcoef(samples), 0.4 + 0.6 * np.eye(6), atol=0.02)


@pytest.mark.parametrize(
    "noise", [Noise(correlation=1.0), Noise(correlation=((1.0,),)), Noise(strain_per_rthz=(1, 2))]
)
def test_impossible_noise_is_refused(noise):
    with pytest.raises(InputError, match=r"noise\."):
        Simulator(MODES, noise=noise)


def test_samples_depend_on_the_seed_and_not_on_how_they_are_read():
    def stream(seed, cuts, late=False):
        conditions = [
            NoiseChange(start_s=0.3, factor=2, ramp_s=0.2),
            Detuning(start_s=0.4, shift_hz=3),
        ]
        simulator = Simulator(TIGA, seed, conditions=conditions)
        simulator.schedule(
            Population(start_s=0.5, every_s=0.05, poisson=True, causes=("junk", "wave", "kick"))
        )
        parts = [simulator.read(10)] if late else []
        simulator.inject(Injection(0.1, 50))
        return np.hstack(parts + [simulator.read(cut) for cut in cuts])

    whole = stream(1, [RATE])
    np.testing.assert_array_equal(stream(1, [1, 0, 4095, 4097, 17, RATE - 8210]), whole)
    np.testing.assert_array_equal(stream(1, [RATE - 10], late=True), whole)
    assert not np.allclose(stream(2, [RATE]), whole)


def test_memory_is_flat():
    simulator = Simulator(MODES)
    held = []
    simulator.schedule(Population(every_s=0.25))
    tracemalloc.start()
    for _ in range(2):
        for _ in simulator.frames(15, 4096):
            pass
        held.append(tracemalloc.get_traced_memory()[0])
    tracemalloc.stop()
    assert held[1] - held[0] < 100_000


def test_noise_steps_drifts_and_wanders():
    conditions = [
        NoiseChange(start_s=1, end_s=2, factor=3),
        NoiseChange(start_s=2, ramp_s=2, factor=4, channel="G2"),
        NoiseWander(start_s=5, period_s=4, factor=2, channel="G3"),
    ]
    gain = Simulator(MODES, conditions=conditions).read(9 * RATE) / Simulator(MODES).read(9 * RATE)
    at = (np.array([0.5, 1.5, 3, 4.5, 6, 8]) * RATE).astype(int)
    np.testing.assert_allclose(
        gain[:3, at], [[1, 3, 1, 1, 1, 1], [1, 3, 2, 4, 4, 4], [1, 3, 1, 1, 2, 0.5]]
    )


def test_an_overall_step_heats_the_antenna_too():
    config = damped(TIGA, 30)
    samples = Simulator(config, 1, conditions=[NoiseChange(start_s=1, factor=3)]).read(2 * RATE)
    assert samples[:, RATE:].std() / samples[:, :RATE].std() == pytest.approx(3, rel=0.1)


def test_a_line_is_at_its_frequency_in_its_channel():
    line = Line(frequency_hz=3111, amplitude=2, channel="G4")
    noise = Simulator(MODES).read(RATE)
    spectrum = (
        np.abs(np.fft.rfft(Simulator(MODES, conditions=[line]).read(RATE) - noise)) * 2 / RATE
    )
    assert np.argwhere(spectrum > 1e-6 * spectrum.max()).tolist() == [[3, 3111]]
    assert spectrum.max() / noise[3].std() == pytest.approx(2, rel=0.02)


def test_resonances_move_without_a_jolt():
    moved = Simulator(TIGA, conditions=[Detuning(start_s=2.1, shift_hz=4)]).read(5 * RATE)
    null = moved.sum(axis=0)  # the transducers' common mode, at their own frequency
    assert [np.abs(np.fft.rfft(null[at * RATE : (at + 1) * RATE])).argmax() for at in (0, 3)] == [
        3206,
        3210,
    ]
    change = np.abs(moved - Simulator(TIGA).read(5 * RATE))
    assert change[:, : int(2.1 * RATE)].max() < 1e-3
    assert change[:, : int(2.102 * RATE)].max() < 0.1 * np.abs(moved).max()


@pytest.mark.parametrize(
    ("fault", "holds"),
    [
        ("nan", lambda bad, good: np.isnan(bad[2]).all()),
        ("zeros", lambda bad, good: not bad[2].any()),
        ("stuck", lambda bad, good: np.ptp(bad[2]) == 0 and bad[2, 0] != 0),
        ("clipped", lambda bad, good: np.array_equal(bad[2], np.clip(good[2], -100, 100))),
        ("copy", lambda bad, good: np.array_equal(bad[2], good[1])),
        (
            "deaf",
            lambda bad, good: bad[2].std() == pytest.approx(0.3 * np.sqrt(RATE / 2), rel=0.05),
        ),
    ],
)
def test_a_channel_goes_bad_for_its_stretch_only(fault, holds):
    condition = BadChannel(start_s=0.125, end_s=0.375, fault=fault, channel="T3", level=100)
    bad = Simulator(TIGA, conditions=[condition]).read(8192)
    good = Simulator(TIGA).read(8192)
    assert holds(bad[:, 2048:6144], good[:, 2048:6144])
    bad[2, 2048:6144] = good[2, 2048:6144]
    np.testing.assert_array_equal(bad, good)
