"""Whether `efficiency` and `followup` tell the truth, against waves put into the simulator itself.

`python -m benchmarks.analysis [efficiency] [p-values] [limits]`; by default all three.
"""

import math
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import structlog
from scipy import stats

from pipeline.analysis import SkyRegion, Target, Wave, curve, follow_up, measure_efficiency
from pipeline.events.candidate import Candidate
from pipeline.formats.sources import read_sources
from pipeline.physics.sky import ra_dec_deg
from pipeline.presets import preset
from pipeline.search.replay import Replay
from pipeline.search.setup import search_setup
from pipeline.simulate import Injection, Population, Simulator, as_built, with_imperfect_readout

NS = 10**9
TAU_S = 0.005
WAVE = Wave("sine_gaussian", duration_s=TAU_S)
HRSS_PER_STRAIN = math.sqrt(TAU_S * math.sqrt(math.pi / 2) / 2)
FAR_HZ = 1 / 3600
WAVES = 1000
WINDOWS = 200
LIMITS = 100


def antenna(warmup_s):
    return with_imperfect_readout(as_built(preset("tiga", search={"warmup_s": warmup_s}), 1), 1)


def random_wave(rng, time_s, **others):
    return Injection(
        time_s,
        shape="sine_gaussian",
        duration_s=TAU_S,
        polarization_deg=rng.uniform(0, 180),
        ellipticity=rng.uniform(-1, 1),
        phase_deg=rng.uniform(0, 360),
        **others,
    )


def efficiency(path):
    config = antenna(30)
    with path.open("wb") as file:
        file.writelines(Simulator(config, 1).frames(35 + WAVES, 4096))
    began = time.process_time()
    result = measure_efficiency(config, path, WAVE, FAR_HZ, WAVES)
    each_ms = 1e3 * (time.process_time() - began) / WAVES

    # The same amplitudes in other noise. They are marked, or they would be their own background.
    rng = np.random.default_rng(2)
    amplitudes = rng.permutation([each.hrss for each in result.injections]).tolist()
    simulator = Simulator(config, 2)
    truths = []
    planned = (
        random_wave(rng, 32 + index + rng.random() / 2, strain=hrss / HRSS_PER_STRAIN, marked=True)
        for index, hrss in enumerate(amplitudes)
    )
    simulator.schedule(planned, truths.append)
    with path.open("wb") as file:
        file.writelines(simulator.frames(35 + WAVES, 512))
    found = Replay(search_setup(config)).search(read_sources([path], config, join=True))
    waves = [c for c in found if isinstance(c, Candidate) and c.kind == "wave"]
    times_ns = np.array([c.gps_ns for c in waves if c.far_hz <= FAR_HZ])
    seen = [np.abs(times_ns - truth.gps_ns).min() < 0.07 * NS for truth in truths]
    counts = curve.tally(amplitudes, seen)

    print(f"efficiency: {WAVES} waves each way; {each_ms:.0f} ms of computing for an injection")
    holds = True
    for share, ours in ((0.5, result.hrss50), (0.9, result.hrss90)):
        theirs = curve.amplitude_at(share, *counts)
        errors = [(each.high - each.low) / 2 for each in (ours, theirs)]
        sigmas = (ours.value - theirs.value) / math.hypot(*errors)
        print(
            f"  hrss at {share:.0%}: {ours.value:.3g} ± {errors[0]:.2g} in recorded noise,"
            f" {theirs.value:.3g} ± {errors[1]:.2g} in the simulator ({sigmas:+.1f} sigma)"
        )
        holds &= abs(sigmas) < 3
    print(f"  found: {sum(each.found for each in result.injections)} and {sum(seen)}")
    return holds


def random_region(rng, index):
    """A point, or for every fourth a circle of 20°."""
    return SkyRegion.around(*ra_dec_deg(rng.standard_normal(3)), 0 if index % 4 else 20)


def p_values(path):
    """Each from a recording of its own. Half of them have a disturbance every two seconds."""
    config = antenna(5)
    rng = np.random.default_rng(1)
    values = []
    for index in range(WINDOWS):
        simulator = Simulator(config, index)
        if index % 8 >= 4:
            causes = ("kick", "creak", "spike", "blow")
            simulator.schedule(Population(every_s=2, poisson=True, causes=causes, snr=(5, 30)))
        path.write_bytes(b"".join(simulator.frames(21, 4096)))
        target = Target(simulator.start_gps_ns + 13 * NS, random_region(rng, index))
        values.append(follow_up(config, path, target, 0.1, 0.1, injections=0).p_value)
    values = np.array([value for value in values if value is not None])
    uniform = stats.kstest(values, "uniform").pvalue
    shares = ", ".join(f"{np.mean(values <= p):.3f} at or below {p}" for p in (0.05, 0.1, 0.5))
    print(f"p-values: of {len(values)} empty windows, {shares}; Kolmogorov's test: {uniform:.2f}")
    return uniform > 0.003


def limits(path):
    """Of waves that can be the loudest event: a fainter one is always below its limit."""
    config = antenna(5)
    rng = np.random.default_rng(1)
    ratios = []
    for index in range(LIMITS):
        region = random_region(rng, index)
        ra_deg, dec_deg = ra_dec_deg(region.draw(1, rng)[0])
        simulator = Simulator(config, index)
        wave = random_wave(rng, 17, snr=rng.uniform(5, 12), ra_deg=ra_deg, dec_deg=dec_deg)
        truth = simulator.inject(wave)
        path.write_bytes(b"".join(simulator.frames(29, 4096)))
        target = Target(truth.geocentre_gps_ns, region)
        result = follow_up(config, path, target, 0.5, 0.5, wave=WAVE, injections=100, seed=index)
        if result.upper_limit and result.upper_limit.hrss:
            ratios.append(result.upper_limit.hrss / (truth.strain * HRSS_PER_STRAIN))
    above = sum(ratio > 1 for ratio in ratios)
    print(
        f"limits: {above} of {len(ratios)} lie above the truth, by a median factor of"
        f" {np.median(ratios):.2f}; {LIMITS - len(ratios)} windows gave none"
    )
    return above >= 0.9 * len(ratios)


def main():
    structlog.configure(wrapper_class=structlog.make_filtering_bound_logger(40))
    parts = {"efficiency": efficiency, "p-values": p_values, "limits": limits}
    with tempfile.TemporaryDirectory() as folder:
        held = [parts[name](Path(folder, "run.msgpack")) for name in sys.argv[1:] or parts]
    return int(not all(held))


if __name__ == "__main__":
    sys.exit(main())
