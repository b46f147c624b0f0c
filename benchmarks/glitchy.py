"""A day of glitchy noise: counted against stated false-alarm rates, and the efficiency at one false
alarm an hour, beside that of ranking by SNR alone.

The antenna is a simulated one as built, with six transducers. Among its disturbances, those
twice as loud are a quarter as many. For two hours the creaks come four times as often.
"""

import argparse
from pathlib import Path

import numpy as np

from pipeline.events.kinds import INJECTION
from pipeline.formats.frames import Frame
from pipeline.physics.antenna import TIGA_POSITIONS_DEG
from pipeline.presets import preset
from pipeline.search.localize.event import Event
from pipeline.search.rank.ranker import Ranker
from pipeline.search.replay import Replay
from pipeline.search.setup import search_setup
from pipeline.simulate import Injection, Noise, Simulator, as_built, uneven_noise

HOUR_S = 3600
START_S = 60.0
TEST_EVERY_S = 30.0
TEST_SNRS = (7, 8, 10, 12, 15, 20, 30, 50)
TESTS = ("elliptical burst", "long, any polarization", "linear burst")
# How many come in an hour. No hypothesis describes the last three.
DISTURBANCES = {
    "creak": 120,
    "blow": 15,
    "kick": 15,
    "spike": 15,
    "glitch": 15,
    "junk": 15,
    "groan": 6,
    "double creak": 6,
}
CENTRE_HZ = 700.0


def antenna():
    """Like the preset tiga, but a 3 m sphere, whose low frequencies need few samples."""
    transducer = {"mass_kg": 400.0, "frequency_hz": CENTRE_HZ, "q": 1e6, "metres_per_count": 1e-18}
    modes_hz = [CENTRE_HZ + offset_hz for offset_hz in (-20, -12, 3, 10, 20)]
    design = preset(
        input={"sample_rate_hz": 2048},
        search={"band_hz": [CENTRE_HZ - 125, CENTRE_HZ + 125]},
        sphere={"mass_kg": 113_000.0, "radius_m": 1.5, "mode_frequencies_hz": modes_hz},
        transducers=[
            {"theta_deg": theta, "phi_deg": phi, **transducer} for theta, phi in TIGA_POSITIONS_DEG
        ],
    )
    return as_built(design, seed=1)


CONFIG = antenna()
NOISE = uneven_noise(Noise(readout_m_per_rthz=1.5e-20), 6, seed=1, ratio=4)


def disturbance(kind, time_s, rng):
    snr = min(7 / np.sqrt(rng.random()), 1000)
    duration_s = float(np.exp(rng.uniform(np.log(0.003), np.log(0.02))))
    if kind == "glitch":
        form = {"frequency_hz": CENTRE_HZ + rng.uniform(-80, 80), "duration_s": duration_s}
        return [Injection(time_s, snr, kind, shape="sine_gaussian", **form)]
    if kind == "groan":  # a part of the suspension rings, and strains the sphere in one pattern
        form = {"frequency_hz": rng.normal(CENTRE_HZ - 30, 5), "duration_s": duration_s}
        return [Injection(time_s, snr, shape="ringdown", axis=(0.3, 0.5, 0.8), **form)]
    if kind == "double creak":  # two patterns at two phases, which can be like an elliptical wave
        times_s = (time_s, time_s + rng.uniform(0, 0.005))
        return [Injection(at, snr / np.sqrt(2), "creak") for at in times_s]
    return [Injection(time_s, snr, kind)]


def test_wave(test, snr, time_s, rng):
    options = {"polarization_deg": rng.uniform(0, 180), "phase_deg": rng.uniform(0, 360)}
    if test == TESTS[0]:
        options["ellipticity"] = rng.choice([-1, 1]) * rng.uniform(0.6, 1)
    elif test == TESTS[1]:
        options["ellipticity"] = rng.uniform(-1, 1)
        options["shape"] = "sine_gaussian"
        options["frequency_hz"] = CENTRE_HZ + rng.uniform(-65, 65)
        options["duration_s"] = float(np.exp(rng.uniform(np.log(0.003), np.log(0.02))))
    return Injection(time_s, snr, **options)


def programme(seconds, rng):
    """All that is injected, and for each test wave its time, its kind and its SNR."""
    injections = []
    for kind, per_hour in DISTURBANCES.items():
        times_s = rng.uniform(START_S, seconds, rng.poisson(per_hour * seconds / HOUR_S))
        if kind == "creak":
            spell_s = (seconds / 2, seconds / 2 + seconds / 12)
            more = rng.poisson(3 * per_hour * seconds / 12 / HOUR_S)
            times_s = np.concatenate([times_s, rng.uniform(*spell_s, more)])
        injections += [each for at in times_s.tolist() for each in disturbance(kind, at, rng)]
    tests = [
        (time_s, TESTS[number % len(TESTS)], TEST_SNRS[number % len(TEST_SNRS)])
        for number, time_s in enumerate(np.arange(START_S, seconds - 1, TEST_EVERY_S).tolist())
    ]
    injections += [test_wave(test, snr, time_s, rng) for time_s, test, snr in tests]
    return sorted(injections, key=lambda each: each.time_s), tests


def search(seconds, seed):
    """The events, with the test waves marked; the tests, with times in ns; and the live time."""
    injections, tests = programme(seconds, np.random.default_rng(seed))
    simulator = Simulator(CONFIG, seed, noise=NOISE)
    simulator.schedule(injections)
    tests = [(simulator.gps_ns + round(time_s * 1e9), *rest) for time_s, *rest in tests]

    def frames():
        while simulator.time_s < seconds:
            yield Frame(simulator.gps_ns, simulator.read(1 << 15).astype("f4"))

    replay = Replay(search_setup(CONFIG), quiet=True)
    events = [each for each in replay.events(frames()) if isinstance(each, Event)]
    tests_ns = np.array([time_ns for time_ns, _, _ in tests])
    for event in events:
        event.injection = bool(np.abs(tests_ns - event.gps_ns).min() < 50_000_000)
    return events, tests, replay.stage.live.searched_ns / 1e9


def rates(false, live_s):
    """Stated rates, and at each the number of false waves that it promises and that came."""
    stated_hz = np.array([each.far_hz for each in false])
    # A rate above that of all the false waves promises more than there are to count.
    levels_hz = np.geomspace(1 / live_s, len(false) / live_s / 2, 16)
    return levels_hz, levels_hz * live_s, (stated_hz[:, None] <= levels_hz).sum(axis=0)


def efficiencies(found, false, tests, live_s, rarity):
    """For each kind of test wave and SNR, the share that is rarer than one false wave an hour."""
    threshold = np.sort([rarity(each) for each in false])[-1 - round(live_s / HOUR_S)]
    passed_ns = np.array([0, *(each.gps_ns for each in found if rarity(each) > threshold)])
    outcomes = {(test, snr): [] for test in TESTS for snr in TEST_SNRS}
    for time_ns, test, snr in tests:
        outcomes[test, snr].append(np.abs(passed_ns - time_ns).min() < 50_000_000)
    return {test: [np.mean(outcomes[test, snr]) for snr in TEST_SNRS] for test in TESTS}


def draw(levels_hz, counted_hz, live_s, shares, path):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9, 3.9), layout="constrained")
    left, right = figure.subplots(1, 2)
    left.fill_between(levels_hz, levels_hz / 1.5, levels_hz * 1.5, color="0.9", label="within 1.5")
    left.loglog(levels_hz, levels_hz, "k", linewidth=0.8)
    left.errorbar(levels_hz, counted_hz, np.sqrt(counted_hz / live_s), fmt="o", label="counted")
    left.axvline(20 / live_s, color="k", linestyle=":", linewidth=0.8, label="20 expected")
    left.set(title="False waves", xlabel="stated far_hz", ylabel="counted rate, Hz")
    for test, colour in zip(TESTS, ("C0", "C1", "C2"), strict=True):
        right.semilogx(TEST_SNRS, shares["odds"][test], "o-", color=colour, label=test)
        right.semilogx(TEST_SNRS, shares["SNR alone"][test], "--", color=colour)
    right.plot([], "k--", label="ranked by SNR alone")
    right.minorticks_off()
    right.set_xticks(TEST_SNRS, map(str, TEST_SNRS))
    right.set(title="Found at one false alarm an hour", xlabel="optimal SNR", ylabel="share")
    for axes in (left, right):
        axes.grid(alpha=0.3)
        axes.legend(fontsize="small")
    figure.savefig(path, dpi=110)


def report(events, tests, live_s, plot):
    ranker = Ranker(search_setup(CONFIG))
    waves = [each for each in map(ranker.rank, events) if each and each.kind == "wave"]
    found = [each for each in waves if INJECTION in each.flags]
    false = [each for each in waves if INJECTION not in each.flags]
    print(f"{live_s / HOUR_S:.2f} h live, {len(false)} false waves, {len(tests)} test waves")

    levels_hz, expected, counted = rates(false, live_s)
    print(f"{'stated far_hz':>14}{'expected':>10}{'counted':>10}{'ratio':>8}")
    for level_hz, promised, came in zip(levels_hz, expected, counted, strict=True):
        print(f"{level_hz:14.2g}{promised:10.1f}{came:10}{came / promised:8.2f}")

    rarities = {"odds": lambda each: -each.far_hz, "SNR alone": lambda each: each.ranking_snr}
    shares = {name: efficiencies(found, false, tests, live_s, by) for name, by in rarities.items()}
    print(f"{'found at one an hour, SNR':36}" + "".join(f"{snr:6}" for snr in TEST_SNRS))
    for test in TESTS:
        for name in rarities:
            print(f"{test:25}{name:11}" + "".join(f"{x:6.2f}" for x in shares[name][test]))
    if plot:
        draw(levels_hz, counted / live_s, live_s, shares, plot)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--hours", type=float, default=24)
    parser.add_argument("--seed", type=int, default=2)
    parser.add_argument("--plot", type=Path)
    options = parser.parse_args()
    report(*search(options.hours * HOUR_S, options.seed), options.plot)


if __name__ == "__main__":
    main()
