"""Efficiency and direction error against SNR at one false alarm a day, on a simulated antenna as
built.

First noise alone is searched, which fits the background and checks its rates against counts. The
rank at which it gives one false wave a day is then the threshold for injections.
"""

import argparse
from pathlib import Path

import numpy as np
from scipy.optimize import brentq

from pipeline.formats.frames import Frame
from pipeline.physics.quadrupole import angle_between_axes, axis_from_angles
from pipeline.presets import preset
from pipeline.search.rank.steady_noise import SteadyNoise
from pipeline.search.replay import Replay
from pipeline.search.setup import search_setup
from pipeline.simulate import Noise, Population, Simulator, as_built, uneven_noise

DAY_S = 86400
SNRS = (5, 6, 7, 8, 9, 10, 12, 15, 20, 30, 50)
SHAPES = {"burst": "short burst", "sine_gaussian": "sine-Gaussian", "ringdown": "ring-down"}
EVERY_S = 0.45
CONFIG = as_built(preset("tiga", search={"snr_threshold": 6.5}), seed=1)
NOISE = uneven_noise(Noise(), 6, seed=1, ratio=4)


def waves(simulator, seconds):
    replay = Replay(search_setup(CONFIG))
    frames = (
        Frame(simulator.gps_ns, simulator.read(1 << 16).astype("f4"))
        for _ in range(int(seconds / 4) + 1)
    )
    found = [c for c in replay.search(frames) if not isinstance(c, tuple)]
    return [c.as_record() for c in found if c.kind == "wave"], replay


def threshold(hours):
    found, replay = waves(Simulator(CONFIG, seed=1, noise=NOISE), 3600 * hours)
    live_s = replay.stage.live.searched_ns / 1e9
    spread_hz = replay.stage.generator.model.band.spread_hz
    print(f"noise alone, {live_s / 3600:.2f} h live:")
    for name, far_hz in (("half hour", 1 / 1800), ("two hours", 1 / 7200), ("day", 1 / DAY_S)):
        counted = sum(c["far_hz"] <= far_hz for c in found)
        print(
            f"  far_hz of one per {name} or less: {counted} waves, {far_hz * live_s:.1f} expected"
        )
    significance_at = replay.reporter.ranker.backgrounds.current.significance_at
    statistic = brentq(lambda at: np.log(significance_at(at, spread_hz).gaussian_hz * DAY_S), 0, 30)
    rank = SteadyNoise(search_setup(CONFIG), spread_hz).snr_at(-statistic)
    reached = sum(c["ranking_snr"] >= rank for c in found)
    print(f"  one a day is ranking_snr {rank:.2f}; {reached} waves reached it")
    return rank


def measure(shape, rank, trials):
    """For each SNR: the share found; and for those, the rms error, its bound and the share inside
    error90_deg.
    """
    simulator = Simulator(CONFIG, seed=2, noise=NOISE)
    lots = []
    start_s = 120.0
    for snr in SNRS:
        lots.append([])
        end_s = start_s + (trials - 0.5) * EVERY_S
        options = {
            "every_s": EVERY_S,
            "snr": float(snr),
            "shapes": (shape,),
            "duration_s": (0.003, 0.02),
        }
        simulator.schedule(Population(start_s=start_s, end_s=end_s, **options), lots[-1].append)
        start_s += trials * EVERY_S
    found = [c for c in waves(simulator, start_s + 1)[0] if c["ranking_snr"] >= rank]
    times = np.array([c["gps_ns"] for c in found])
    rows = []
    for truths in lots:
        nearest = [(truth, found[np.abs(times - truth.gps_ns).argmin()]) for truth in truths]
        pairs = [(truth, c) for truth, c in nearest if abs(c["gps_ns"] - truth.gps_ns) < 40_000_000]
        if len(pairs) < 30:
            rows.append([len(pairs) / len(truths), np.nan, np.nan, np.nan])
            continue
        axes = axis_from_angles(*np.radians([[c["beta_deg"], c["gamma_deg"]] for _, c in pairs]).T)
        errors = np.degrees(angle_between_axes(axes, np.array([truth.axis for truth, _ in pairs])))
        rms = [
            np.sqrt(np.mean(np.square(each)))
            for each in (errors, [truth.direction_bound_deg for truth, _ in pairs])
        ]
        rows.append(
            [
                len(pairs) / len(truths),
                *rms,
                np.mean(errors <= [c["error90_deg"] for _, c in pairs]),
            ]
        )
    return np.array(rows).T


def draw(results, path):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9, 3.7), layout="constrained")
    left, right = figure.subplots(1, 2)
    for (shape, (share, error, bound, _)), marker in zip(results.items(), "os^", strict=True):
        [line] = left.semilogx(SNRS, share, marker=marker, label=SHAPES[shape])
        right.loglog(
            SNRS, error, marker, color=line.get_color(), markerfacecolor="none", label=SHAPES[shape]
        )
        right.loglog(SNRS, bound, "--", color=line.get_color(), linewidth=0.8)
    right.plot([], "k--", linewidth=0.8, label="Cramér-Rao bound")
    left.set(title="Found as a wave, at one false alarm a day", ylabel="share of injections")
    right.set(title="Direction of those found", ylabel="rms error, degrees")
    right.set_yticks([2, 3, 5, 10, 20], ["2", "3", "5", "10", "20"])
    for axes in (left, right):
        axes.minorticks_off()
        axes.set_xticks(SNRS, map(str, SNRS))
        axes.set_xlabel("optimal SNR")
        axes.grid(alpha=0.3)
        axes.legend()
    figure.savefig(path, dpi=110)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--noise-hours", type=float, default=12)
    parser.add_argument("--trials", type=int, default=300, help="for each shape and SNR")
    parser.add_argument("--plot", type=Path)
    options = parser.parse_args()
    rank = threshold(options.noise_hours)
    results = {shape: measure(shape, rank, options.trials) for shape in SHAPES}
    print(f"{'SNR':34}" + "".join(f"{snr:6}" for snr in SNRS))
    for shape, (share, error, bound, inside) in results.items():
        for name, row in (
            ("found", share),
            ("error / bound", error / bound),
            ("inside error90_deg", inside),
        ):
            print(f"{SHAPES[shape]:15}{name:19}" + "".join(f"{value:6.2f}" for value in row))
    if options.plot:
        draw(results, options.plot)


if __name__ == "__main__":
    main()
