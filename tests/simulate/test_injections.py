"""Injections, against an ODE solver, a plain matched filter, LALSuite and the paper's limits.

Statistical bounds are at least four standard deviations of the quantity that they bound.
"""

import lal
import numpy as np
import pytest
from scipy import integrate, signal

from pipeline.errors import InputError
from pipeline.physics import sky
from pipeline.physics.antenna import Mechanics
from pipeline.physics.quadrupole import harmonics, mode_amplitudes, response_matrix
from pipeline.presets import preset
from pipeline.simulate import (
    BadChannel,
    Injection,
    Noise,
    NoiseChange,
    Population,
    Simulator,
    as_built,
)

RATE = 16384
TIGA = preset("tiga")
MODES = preset("modes")
SIX_MODES = preset("modes", input={"channels": list("123450")})


def alone(config, injection, samples=RATE, **options):
    """The injection's own part of the stream, and its truth."""
    simulator = Simulator(config, **options)
    truth = simulator.inject(injection)
    return simulator.read(samples) - Simulator(config, **options).read(samples), truth


@pytest.mark.parametrize("name", ["tiga", "schenberg"])
def test_a_wave_moves_the_antenna_as_an_ode_solver_says(name):
    config = as_built(preset(name), 1)
    tau = 1e-3
    omega = 2 * np.pi * 3150
    peak_s = 0.2451
    wave = Injection(
        peak_s,
        shape="sine_gaussian",
        frequency_hz=3150,
        duration_s=tau,
        axis=(0, 0, 1),
        strain=1e-15,
    )
    ours, _ = alone(config, wave, 4400)
    model = Mechanics(config.sphere, config.transducers)
    times = np.arange(4400) / config.input.sample_rate_hz - peak_s
    inverse = np.linalg.inv(model.mass)
    size = model.size
    free = np.block(
        [
            [np.zeros((size, size)), np.eye(size)],
            [-inverse @ model.stiffness, -inverse @ model.damping],
        ]
    )
    push = np.append(
        np.zeros(size),
        inverse[:, 0] * config.sphere.mass_kg * config.sphere.chi * config.sphere.radius_m / 2,
    )

    def slope(t, state):
        rate = 1j * omega - 2 * t / tau**2
        return (
            free @ state
            + push * ((rate**2 - 2 / tau**2) * np.exp(1j * omega * t - (t / tau) ** 2)).real
        )

    during = (times > -5 * tau) & (times < 0.02)
    solved = integrate.solve_ivp(
        slope, (-5 * tau, 0.02), np.zeros(2 * size), "DOP853", times[during], rtol=1e-8, atol=1e-8
    )
    theirs = 1e-15 * model.readout @ solved.y[:size]
    np.testing.assert_allclose(ours[:, during], theirs, atol=1e-5 * np.abs(theirs).max())


def test_a_loud_blow_leaves_the_antenna_ringing_with_its_momentum():
    config = as_built(TIGA, 2)
    ours, truth = alone(config, Injection(0.10003, 1e5, "blow"), 3 * RATE)
    model = Mechanics(config.sphere, config.transducers)
    times = np.arange(2 * RATE, 3 * RATE, 97)
    inverse = np.linalg.inv(model.mass)
    size = model.size
    free = np.block(
        [
            [np.zeros((size, size)), np.eye(size)],
            [-inverse @ model.stiffness, -inverse @ model.damping],
        ]
    )
    velocity = (
        inverse[:, :5]
        @ harmonics(np.array(truth.axis))
        * config.sphere.alpha
        * truth.impulse_newton_s
    )
    poles, vectors = np.linalg.eig(free)
    start = np.linalg.solve(vectors, np.append(np.zeros(size), velocity))
    theirs = (
        model.readout
        @ (vectors[:size] * start @ np.exp(np.outer(poles, times / RATE - 0.10003))).real
    )
    np.testing.assert_allclose(ours[:, times], theirs, atol=1e-6 * np.abs(theirs).max())
    assert np.abs(ours[:, :1500]).max() < 1e-9 * np.abs(theirs).max()


@pytest.mark.parametrize(
    "injection",
    [
        Injection(1.0, 30),
        Injection(
            1.0, 30, shape="sine_gaussian", frequency_hz=3300, duration_s=0.02, ellipticity=1
        ),
        Injection(1.0, 30, shape="ringdown", frequency_hz=3100, duration_s=0.005, phase_deg=40),
        *(Injection(1.0, 30, cause) for cause in ("blow", "creak", "junk")),
        *(Injection(1.0, 30, cause, channel="T2") for cause in ("kick", "spike")),
    ],
    ids=lambda injection: f"{injection.cause}-{injection.shape}",
)
def test_a_plain_matched_filter_finds_the_stated_snr(injection):
    # So low a Q that the ringing is over within the FFT.
    tables = [
        {
            "q": 1500,
            "theta_deg": t.theta_deg,
            "phi_deg": t.phi_deg,
            "mass_kg": 0.2,
            "frequency_hz": 3206,
            "metres_per_count": 1e-18,
        }
        for t in TIGA.transducers
    ]
    config = as_built(preset("tiga", sphere={"q": 1000}, transducers=tables), 3)
    noise = Noise(0.01, (2e-19, 3e-19, 2e-18, 4e-19, 1e-18, 3e-19))
    conditions = [
        NoiseChange(factor=2),
        NoiseChange(factor=3, channel="T1"),
        BadChannel(fault="zeros", channel="T6"),
    ]
    samples, truth = alone(config, injection, 3 * RATE, noise=noise, conditions=conditions)
    model = Mechanics(config.sphere, config.transducers)
    band = slice(3 * 2950, 3 * 3450)
    omega = 2 * np.pi * np.fft.rfftfreq(3 * RATE, 1 / RATE)[band, None, None]
    compliance = np.linalg.inv(model.stiffness - omega**2 * model.mass + 1j * omega * model.damping)
    readout = np.multiply(noise.readout_m_per_rthz, [3, 1, 1, 1, 1, 1]) / [
        t.metres_per_count for t in config.transducers
    ]
    density = 4 * (
        np.diag(readout**2)
        - 4 * 1.380649e-23 * 0.01 / omega * model.readout @ compliance.imag @ model.readout.T
    )
    spectrum = np.fft.rfft(samples)[:5, band].T[:, :, None] / RATE
    snr = np.sqrt(4 / 3 * np.vdot(spectrum, np.linalg.solve(density[:, :5, :5], spectrum)).real)
    assert truth.snr == pytest.approx(30)
    assert snr == pytest.approx(30, rel=2e-3)


@pytest.mark.parametrize(
    ("rate", "band"), [(5000, [1900, 2400]), (1000.5, [20, 120]), (100_000, [9000, 15000])]
)
def test_any_rate_and_band_gives_the_stated_snr(rate, band):
    config = preset("modes", input={"sample_rate_hz": rate}, search={"band_hz": band})
    samples, _ = alone(config, Injection(0.7, 25), round(2 * rate))
    frequency_hz = np.fft.rfftfreq(samples.shape[1], 1 / rate)
    spectrum = np.fft.rfft(samples)[:, (frequency_hz >= band[0]) & (frequency_hz < band[1])] / rate
    assert np.sqrt(4 * frequency_hz[1]) * np.linalg.norm(spectrum) / 2e-21 == pytest.approx(
        25, rel=5e-3
    )


def test_a_wave_has_the_stated_time_shape_and_polarization():
    wave = Injection(
        0.50002,
        100,
        shape="sine_gaussian",
        duration_s=0.003,
        polarization_deg=20,
        ellipticity=0.5,
        scalar_fraction=0.2,
    )
    samples, truth = alone(SIX_MODES, wave)
    axis = np.array(truth.axis)
    plus = np.array(truth.plus_axis)
    cross = np.cross(axis, plus)
    t = np.arange(RATE) / RATE - 0.50002
    carrier = np.exp(-((t / 0.003) ** 2) + 2j * np.pi * 3200 * t)[:, None, None]
    tensor = carrier.real * (np.outer(plus, plus) - np.outer(cross, cross)) + 0.5 * carrier.imag * (
        np.outer(plus, cross) + np.outer(cross, plus)
    )
    expected = truth.strain * tensor / np.sqrt(1.25) + truth.scalar_strain * carrier.real * (
        np.eye(3) - np.outer(axis, axis)
    )
    np.testing.assert_allclose(response_matrix(samples.T), expected, atol=1e-6 * truth.strain)
    assert truth.gps_ns == 1_400_000_000_500_020_000
    assert truth.scalar_strain / truth.strain == pytest.approx(0.5)


def test_a_users_waveform_arrives_as_it_was_given():
    t = np.arange(-300, 500) / RATE
    chirp = 7 * np.exp(-((t / 0.004) ** 2) + 2j * np.pi * (3200 + 9000 * t) * t)
    samples, truth = alone(
        MODES, Injection(0.5, 40, axis=(0, 0, 1), waveform=[chirp.real, chirp.imag])
    )
    expected = np.array([chirp.real, chirp.imag]) * truth.strain / 7
    np.testing.assert_allclose(
        samples[:2, 8192 - 300 : 8192 + 500], expected, atol=1e-6 * truth.strain
    )
    assert np.sqrt(2 / RATE) * np.linalg.norm(samples) / 2e-21 == pytest.approx(40, rel=1e-3)


def test_with_equal_noise_the_direction_bounds_are_the_papers():
    simulator = Simulator(MODES)
    for wave in Population(
        start_s=1, end_s=30, snr=10, shapes=("burst", "sine_gaussian", "ringdown")
    ).injections((2950, 3450)):
        assert np.radians(simulator.inject(wave).direction_bound_deg) == pytest.approx(
            np.sqrt(2) / 10, rel=1e-3
        )
    blow = simulator.inject(Injection(1, 10, "blow", axis=(0, 0, 1)))
    assert np.radians(blow.direction_bound_deg) == pytest.approx(np.sqrt(2 / 3) / 10, rel=1e-3)


def test_with_unequal_noise_a_least_squares_fit_scatters_as_the_bound_says():
    from scipy.optimize import least_squares
    from scipy.spatial.transform import Rotation

    levels = np.array([1, 6, 2, 9, 1.5])
    rng = np.random.default_rng(1)
    truth = Simulator(MODES, 4, Noise(strain_per_rthz=tuple(levels * 1e-21))).inject(
        Injection(1, 200)
    )
    frame = np.column_stack([truth.plus_axis, np.cross(truth.axis, truth.plus_axis), truth.axis])

    def model(turn_and_size):
        turned = frame @ Rotation.from_rotvec(turn_and_size[:3]).as_matrix()
        return (
            turn_and_size[3] * mode_amplitudes(turned @ np.diag([1.0, -1, 0]) @ turned.T) / levels
        )

    size = 200 / np.linalg.norm(model([0, 0, 0, 1]))
    data = model([0, 0, 0, size]) + rng.standard_normal((150, 5))
    turns = np.array(
        [
            least_squares(lambda p, g=g: model(p) - g, [0, 0, 0, size], method="lm").x[:2]
            for g in data
        ]
    )
    assert np.degrees(np.sqrt(2 * np.mean(turns**2))) == pytest.approx(
        truth.direction_bound_deg, rel=0.24
    )


def test_two_sites_hear_one_wave_from_the_sky():
    wave = Injection(
        0.5,
        shape="sine_gaussian",
        ra_deg=100,
        dec_deg=40,
        polarization_deg=25,
        ellipticity=0.3,
        strain=1e-17,
    )
    tensors = []
    truths = []
    places = []
    for site in ({}, {"latitude_deg": 52.17, "longitude_deg": 4.46, "x_azimuth_deg": 203}):
        config = preset("modes", antenna=site)
        samples, truth = alone(config, wave)
        t = np.arange(RATE) / RATE - (truth.gps_ns % 10**9) / 1e9
        phasor = signal.hilbert(samples) @ np.exp(-2j * np.pi * 3200 * t)
        turn = sky.lab_to_earth(config.antenna.site)
        tensors.append(turn @ response_matrix(phasor) @ turn.T)
        truths.append(truth)
        places.append(sky.position_m(config.antenna.site))
        assert (truth.ra_deg, truth.dec_deg) == pytest.approx((100, 40), abs=1e-3)
    np.testing.assert_allclose(tensors[0], tensors[1], atol=1e-4 * np.abs(tensors[0]).max())
    delay_s = lal.ArrivalTimeDiff(*places, *np.radians([100, 40]), lal.LIGOTimeGPS(1_400_000_000))
    # LALSuite leaves out precession, 0.4 degrees.
    assert (truths[0].gps_ns - truths[1].gps_ns) / 1e9 == pytest.approx(delay_s, abs=3e-4)
    assert abs(delay_s) > 0.01 and truths[0].geocentre_gps_ns == truths[1].geocentre_gps_ns


def test_sites_that_share_a_sky_seed_draw_the_same_sources():
    truths = {"tiga": [], "minigrail": []}
    for seed, (name, heard) in enumerate(truths.items()):
        simulator = Simulator(preset(name), seed)
        sources = Population(start_s=0.5, end_s=1.5, every_s=0.1, poisson=True, sky_seed=5)
        simulator.schedule(sources, told=heard.append)
        simulator.read(1)
    assert truths["tiga"]
    for first, second in zip(*truths.values(), strict=True):
        assert first.geocentre_gps_ns == second.geocentre_gps_ns
        assert (first.ra_deg, first.dec_deg) == pytest.approx(
            (second.ra_deg, second.dec_deg), abs=0.01
        )


def test_a_glitchy_stretch_has_its_rate_and_its_ends():
    glitches = Population(
        start_s=10, end_s=110, every_s=0.1, poisson=True, causes=("spike", "junk"), snr=(6, 600)
    )
    times, snrs = np.array(
        [(glitch.time_s, glitch.snr) for glitch in glitches.injections((2950, 3450))]
    ).T
    assert times.min() > 10 and times.max() < 110 and abs(len(times) - 1000) < 130
    assert np.diff(times).std() == pytest.approx(0.1, rel=0.19)
    assert np.median(snrs) == pytest.approx(60, rel=0.35)


def test_a_witness_sees_the_disturbance():
    config = preset("tiga", auxiliary=[{"channel": "SEIS"}, {"channel": "MUON"}])
    simulator = Simulator(config)
    simulator.inject(Injection(0.25, 20, "blow", witness="MUON"))
    quiet, muon = simulator.read(RATE)[6:]
    assert quiet.std() == pytest.approx(1, rel=0.03) and np.abs(quiet).max() < 6
    assert abs(muon.argmax() - 4096) < 8 and muon.max() == pytest.approx(30, abs=5)


@pytest.mark.parametrize(
    ("config", "arguments", "words"),
    [
        (TIGA, {"time_s": 0.001}, "the stream is already at"),
        (TIGA, {"ra_deg": 3}, "go together"),
        (TIGA, {"cause": "kick", "channel": "T9"}, "'T9' is not among"),
        (TIGA, {"cause": "spike", "strain": 1e-20}, "strain is for a wave"),
        (TIGA, {"shape": "sine_gaussian", "frequency_hz": 1000}, "outside search.band_hz"),
        (TIGA, {"waveform": [[0.0], [np.nan]]}, "waveform: expected"),
        (TIGA, {"witness": "SEIS"}, "it has none"),
        (MODES, {"cause": "kick"}, "no transducer"),
    ],
)
def test_an_impossible_injection_is_refused(config, arguments, words):
    with pytest.raises(InputError, match=words):
        Simulator(config).inject(Injection(**{"time_s": 1} | arguments))
