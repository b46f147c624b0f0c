"""Faults of the electronics are named, and are not waves."""

from collections import Counter
from functools import cache

import numpy as np
import pytest
from searching import Found, antenna, frames_of, search

from pipeline.simulate import Injection, Line, Noise, Population, Simulator, as_built

SLOW = {"sample_rate_hz": 8192}
LOCK_IN = {"sample_rate_hz": 1024, "heterodyne_hz": 3237}
COLD = Noise(temperature_k=0.1)
ANTENNAS = {
    "cold": (as_built(antenna("tiga", 10, input=SLOW), 1), COLD, ()),
    "lock-in": (antenna("tiga", 10, input=LOCK_IN), COLD, ()),
    "modes": (antenna("modes", 10, input=SLOW), Noise(), ()),
    "line": (antenna("modes", 10, input=SLOW), Noise(), [Line(frequency_hz=3180, amplitude=3)]),
    "hum": (antenna("modes", 10, input=SLOW), Noise(), [Line(frequency_hz=60, amplitude=1000)]),
}
FAULTS = 6
EVERY, SECOND = slice(None), slice(1, 2)


@cache
def noise_of(name):
    config, noise, conditions = ANTENNAS[name]
    simulator = Simulator(config, 1, noise=noise, conditions=conditions)
    return simulator.read(round((12 + 1.4 * FAULTS) * config.input.sample_rate_hz))


def slip(count):
    def alter(samples, starts):
        if count < 0:
            return np.insert(samples, starts, samples[:, np.subtract(starts, 1)], axis=1)
        return np.delete(samples, np.add.outer(starts, range(count)).ravel(), axis=1)

    return alter


def gain(factor):
    def alter(samples, starts):
        for number, start in enumerate(starts):
            samples[:, start:] *= factor ** (-1) ** number
        return samples

    return alter


def step(sigmas, rows):
    def alter(samples, starts):
        height = sigmas * samples.std()
        for number, start in enumerate(starts):
            samples[rows, start:] += height * (-1) ** number
        return samples

    return alter


def dropout(count, rows, held=False):
    def alter(samples, starts):
        for start in starts:
            samples[rows, start : start + count] = samples[rows, start - 1 : start] if held else 0
        return samples

    return alter


@pytest.mark.parametrize(
    "name, alter, cause, channel",
    [
        ("cold", slip(5), "slip", None),
        ("cold", slip(256), "slip", None),
        ("cold", slip(-1), "slip", None),
        ("lock-in", slip(1), "slip", None),
        ("line", slip(1), "slip", None),
        ("cold", gain(1.3), "gain_change", None),
        ("modes", step(300, SECOND), "step", "G2"),
        ("modes", step(60, EVERY), "step", None),
        ("cold", step(30, SECOND), "step", "T2"),
        ("cold", dropout(20, EVERY, held=True), "dropout", None),
        ("hum", dropout(12, EVERY), "dropout", None),
    ],
)
def test_a_fault_is_named(name, alter, cause, channel):
    config = ANTENNAS[name][0]
    rate_hz = config.input.sample_rate_hz
    starts = [round((11 + 1.4 * number) * rate_hz) + 7 * number for number in range(FAULTS)]
    found = Found(config, frames_of(alter(noise_of(name).copy(), starts), rate_hz))
    # Noise alone makes a candidate above an SNR of 8 once in 10⁵ s.
    named = Counter((c["cause"], c["channel"]) for c in found.candidates if c["snr"] > 8)
    assert named[cause, channel] >= FAULTS - 2 and not named["wave", None]


def test_a_change_in_one_amplifier_is_traced_to_it():
    config = ANTENNAS["cold"][0]
    candidates = []
    for row in range(6):
        samples = noise_of("cold")[:, : 13 * 8192].copy()
        samples[row, 12 * 8192 :] *= 1.3
        found = Found(config, frames_of(samples, 8192))
        candidates += [(f"T{row + 1}", c) for c in found.candidates if c["snr"] > 8]
    # The noise model no longer fits from then on, so the search may stop before it triggers.
    assert any((c["cause"], c["channel"]) == ("gain_change", name) for name, c in candidates)
    assert all(c["kind"] == "glitch" for _, c in candidates)


@pytest.mark.parametrize("name", ["modes", "cold"])
def test_a_glitch_of_any_form_in_one_channel_is_traced_to_it(name):
    config, noise, _ = ANTENNAS[name]
    shapes = ("sine_gaussian", "ringdown")
    templated = Population(
        start_s=11, end_s=15, every_s=0.5, causes=("glitch",), shapes=shapes, snr=(30, 100)
    )
    crackles = np.random.default_rng(1).standard_normal((4, 1, 100)).tolist()
    random = [Injection(15 + k / 2, 60, "glitch", waveform=rows) for k, rows in enumerate(crackles)]
    found = search(config, 17.5, [templated, *random], noise=noise)
    assert len(found.pairs) == 12 and not found.false_waves
    traced = [(c["cause"], c["channel"]) == ("channel_glitch", t.channel) for t, c in found.pairs]
    assert sum(traced) >= 11


def test_a_wave_from_overhead_is_kept_unless_it_is_confined_to_one_mode_channel():
    overhead = {"axis": (0, 0, 1), "snr": 50, "shape": "sine_gaussian"}
    waves = [Injection(11, **overhead), Injection(12, polarization_deg=10, **overhead)]
    waves.append(Injection(13, ellipticity=0.3, **overhead))
    found = search(ANTENNAS["modes"][0], 14, waves)
    assert [c["cause"] for _, c in found.pairs] == ["channel_glitch", "wave", "wave"]


def test_coarse_counts_and_loud_ringing_do_not_turn_waves_into_faults():
    config, _, lines = ANTENNAS["line"]
    simulator = Simulator(config, 1, conditions=lines)
    shapes = ("burst", "ringdown") * 8
    waves = [
        Injection(11 + k / 2, 30, shape=shape, ellipticity=1) for k, shape in enumerate(shapes)
    ]
    truths = [simulator.inject(wave) for wave in waves]
    samples = simulator.read(20 * 8192)
    counts = np.rint(samples / samples.std() * 4).astype("i2")
    assert len(Found(config, frames_of(counts, 8192), truths).waves) == len(waves)
