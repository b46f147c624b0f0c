"""Calibration from noise alone, on antennas drawn as built from the presets.

Each has its own readout and uneven noise; every other one also has mains harmonics, a spurious
resonance and creaks. The fitted response is judged against the true one in the true noise, with no
search: that gives the share of the optimal SNR and the direction error that the calibration alone
leaves. This is strict, since it counts a misplaced resonance's own narrow peak, which the search
ignores. The antennas are sampled by lock-in amplifiers, which is cheaper to simulate. One more, at
the preset's own rate, is timed.
"""

import argparse
import time

import numpy as np
from scipy.spatial.transform import Rotation

from pipeline.calibration.procedure import calibrate
from pipeline.calibration.result import instrument_of
from pipeline.errors import InputError
from pipeline.formats.frames import Frame
from pipeline.physics.likelihood import fit_direction
from pipeline.physics.quadrupole import angle_between_axes, mode_rotation
from pipeline.presets import preset
from pipeline.simulate import (
    Injection,
    Mains,
    Noise,
    Simulator,
    SpuriousResonance,
    as_built,
    uneven_noise,
    with_imperfect_readout,
)
from pipeline.simulate.motion import BOLTZMANN_J_K
from pipeline.simulate.noise import white_factor

PRESETS = ("tiga", "schenberg", "minigrail")
LEAST_SNR_SHARE = 0.96
RADIUS_90 = np.sqrt(2 * np.log(10))  # of a two-dimensional error, in standard deviations
WAVES = 40


def draw(name, seed, spread, readout, lock_in=True):
    """The design, the antenna as built, and its noise."""
    centre_hz = sum(preset(name).search.band_hz) / 2
    sampling = {"sample_rate_hz": 1024, "heterodyne_hz": centre_hz + 7} if lock_in else {}
    design = preset(name, input=sampling)
    built = with_imperfect_readout(as_built(design, seed, spread), seed, spread)
    return design, built, uneven_noise(Noise(readout_m_per_rthz=readout), 6, seed)


def record(built, noise, seed, seconds, disturbed):
    spurious_hz = np.random.default_rng(seed).uniform(-70, 70) + np.mean(built.search.band_hz)
    conditions = [Mains(amplitude=3), SpuriousResonance(frequency_hz=spurious_hz, q=1e5)]
    simulator = Simulator(built, seed, noise, conditions=conditions if disturbed else [])
    for time_s in range(5, seconds if disturbed else 0, 23):
        simulator.inject(Injection(time_s=time_s, snr=100, cause="creak"))
    second = round(built.input.sample_rate_hz)
    dtype = np.complex64 if built.input.heterodyne_hz else np.float32
    return [Frame(simulator.gps_ns, simulator.read(second).astype(dtype)) for _ in range(seconds)]


def judge(found, built, noise, seed):
    """For short bursts from all over the sky: shares of the optimal SNR, and errors in degrees."""
    frequency_hz = np.arange(*built.search.band_hz, 0.05)
    true = instrument_of(built)
    mechanics = true.mechanics
    compliance = mechanics.compliance(frequency_hz)
    forces = 4 * BOLTZMANN_J_K * noise.temperature_k * mechanics.damping
    white = white_factor(noise, built)
    density = compliance @ forces @ compliance.conj().swapaxes(1, 2) + white @ white.T
    coloured = true.readout.matrix(frequency_hz, len(white)) @ np.linalg.cholesky(density)
    signal, template = (
        np.linalg.solve(coloured, instrument_of(config).wave_response(frequency_hz)).reshape(-1, 5)
        for config in (built, found)
    )
    optimal = signal.conj().T @ signal
    overlap = template.conj().T @ signal
    gram = template.conj().T @ template
    rng = np.random.default_rng(seed)
    shares = []
    errors_deg = []
    for rotation in Rotation.random(WAVES, rng).as_matrix():
        amplitudes = mode_rotation(rotation)[:, :2] @ [1, 1j * rng.uniform(-1, 1)]
        amplitudes *= 100 / np.sqrt((amplitudes.conj() @ optimal @ amplitudes).real)
        fit = fit_direction(overlap @ amplitudes, gram, "wave")
        shares.append(np.sqrt(fit.power) / 100)
        errors_deg.append(np.degrees(angle_between_axes(fit.axis, rotation[:, 2])))
    return np.array(shares), np.array(errors_deg)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--antennas", type=int, default=36)
    parser.add_argument("--seconds", type=int, default=300)
    parser.add_argument("--spread", type=float, default=1.0, help="of the errors of construction")
    parser.add_argument("--readout", type=float, default=3e-19, help="best channel, m/√Hz")
    parser.add_argument("--no-timing", action="store_true")
    options = parser.parse_args()

    print("preset     seed  disturbed  least SNR share  rms error, deg  stated  inside 90%")
    outcomes = []
    for seed in range(1, options.antennas + 1):
        name = PRESETS[seed % len(PRESETS)]
        disturbed = seed % 2 == 0
        design, built, noise = draw(name, seed, options.spread, options.readout)
        label = f"{name:10}{seed:5}{'yes' if disturbed else 'no':>11}"
        try:
            found = calibrate(design, record(built, noise, seed, options.seconds, disturbed)).built
        except InputError as refusal:
            print(f"{label}  {refusal}")
            continue
        shares, errors_deg = judge(found, built, noise, seed)
        stated_deg = found.calibration.direction_error_deg
        rms_deg = np.sqrt(np.mean(errors_deg**2) / 2)
        inside = np.mean(errors_deg < RADIUS_90 * stated_deg)
        outcomes.append((shares.min(), rms_deg, stated_deg, inside))
        print(f"{label}{shares.min():17.4f}{rms_deg:16.2f}{stated_deg:8.2f}{inside:12.0%}")

    least, rms_deg, stated_deg, inside = np.reshape(outcomes, (-1, 4)).T
    good = (least >= LEAST_SNR_SHARE) & (rms_deg < 4 * stated_deg)
    print(
        f"{good.sum()} of {options.antennas} calibrated, {options.antennas - len(good)} refused,"
        f" {(~good).sum()} wrong (under {LEAST_SNR_SHARE} of the SNR, or 4 stated errors off)"
    )
    if len(good):
        print(
            f"least SNR share {least.min():.4f}; direction error each way"
            f" {np.sqrt(np.mean(rms_deg**2)):.2f} deg rms, stated"
            f" {np.sqrt(np.mean(stated_deg**2)):.2f}; {inside.mean():.0%} inside the 90% radius"
        )
    if not options.no_timing:
        design, built, noise = draw("tiga", 1, options.spread, options.readout, lock_in=False)
        frames = record(built, noise, 1, options.seconds, disturbed=True)
        began = time.process_time()
        calibrate(design, frames)
        print(f"{options.seconds} s at 16384 Hz took {time.process_time() - began:.1f} CPU s")


if __name__ == "__main__":
    main()
