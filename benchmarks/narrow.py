"""Recovered over optimal SNR against the antenna's sensitive width, warm and cold.

A noisier readout, or a colder sphere, leaves the antenna sensitive only near its resonances. Each
point learns the noise for four minutes, and then hears short bursts from the whole sky.
"""

import argparse
from pathlib import Path
from typing import NamedTuple

import numpy as np

from pipeline.formats.frames import Frame
from pipeline.presets import preset
from pipeline.search.replay import Replay
from pipeline.search.setup import search_setup
from pipeline.simulate import Noise, Population, Simulator, as_built, uneven_noise

CONFIG = as_built(preset("tiga", input={"sample_rate_hz": 8192}), seed=1)
READOUTS_M_PER_RTHZ = {
    4.2: (3e-21, 3e-19, 3e-18, 1e-17, 3e-17, 6e-17),
    0.13: (3e-19, 3e-18, 1e-17),
    0.004: (3e-20, 3e-19, 1.8e-18),
}
"""By temperature in kelvin."""
SNR = 30
LEARNING_S = 240
EVERY_S = 4.03
# Noise adds this much to the squared SNR: two angles and two complex polarizations.
FREE_PARAMETERS = 6


class Point(NamedTuple):
    width_hz: float
    found: float
    share: float
    share_error: float
    estimated_share: float
    """As the status gives it."""
    live_share: float


def measure(temperature_k: float, readout: float, bursts: int) -> Point:
    noise = uneven_noise(Noise(temperature_k, readout), 6, seed=1, ratio=4)
    simulator = Simulator(CONFIG, seed=1, noise=noise)
    start_ns = simulator.gps_ns + LEARNING_S * 10**9
    end_s = LEARNING_S + (bursts - 0.5) * EVERY_S
    truths = []
    population = Population(start_s=LEARNING_S, end_s=end_s, every_s=EVERY_S, snr=SNR)
    simulator.schedule(population, truths.append)
    seconds = int(end_s + 5)
    frames = (Frame(simulator.gps_ns, simulator.read(8192)) for _ in range(seconds))
    replay = Replay(search_setup(CONFIG), quiet=True)
    results = list(replay.search(frames))
    waves = [c for c in results if not isinstance(c, tuple) and c.kind == "wave"]
    shares = [
        np.sqrt(wave.snr**2 - FREE_PARAMETERS) / truth.snr
        for truth in truths
        for wave in waves
        if abs(wave.gps_ns - truth.gps_ns) < 50_000_000
    ]
    segments = [each for each in results if isinstance(each, tuple)]
    live_s = sum(max(0, end - max(start, start_ns)) for start, end in segments) / 1e9
    return Point(
        width_hz=simulator.sensitive_width_hz,
        found=len(shares) / len(truths),
        share=float(np.mean(shares)),
        share_error=float(np.std(shares) / np.sqrt(len(shares))),
        estimated_share=replay.stage.generator.fit.snr_share,
        live_share=live_s / (seconds - LEARNING_S),
    )


def draw(curves: dict[float, list[Point]], path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(6, 3.6), layout="constrained")
    axes = figure.subplots()
    for (temperature_k, points), marker in zip(curves.items(), "os^", strict=True):
        axes.errorbar(
            [point.width_hz for point in points],
            [point.share for point in points],
            [point.share_error for point in points],
            marker=marker,
            capsize=2,
            label=f"{temperature_k:g} K",
        )
    axes.axhline(0.95, color="k", linestyle="--", linewidth=0.8, label="aim")
    axes.set(xscale="log", xlabel="sensitive width, Hz", ylabel="recovered over optimal SNR")
    axes.set_xticks([10, 20, 50, 100, 200, 500], ["10", "20", "50", "100", "200", "500"])
    axes.minorticks_off()
    axes.set_ylim(0.9, 1.06)
    axes.grid(alpha=0.3)
    axes.legend(loc="lower right")
    figure.savefig(path, dpi=110)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--bursts", type=int, default=30, help="for each point")
    parser.add_argument("--plot", type=Path)
    options = parser.parse_args()
    print("kelvin  m/√Hz    width Hz  found  SNR share      estimated  live")
    curves = {}
    for temperature_k, readouts in READOUTS_M_PER_RTHZ.items():
        curves[temperature_k] = []
        for readout in readouts:
            point = measure(temperature_k, readout, options.bursts)
            curves[temperature_k].append(point)
            print(
                f"{temperature_k:<8g}{readout:<9.1e}{point.width_hz:8.1f}{point.found:7.2f}"
                f"{point.share:7.3f} ± {point.share_error:.3f}{point.estimated_share:9.3f}"
                f"{point.live_share:8.3f}",
                flush=True,
            )
    if options.plot:
        draw(curves, options.plot)


if __name__ == "__main__":
    main()
