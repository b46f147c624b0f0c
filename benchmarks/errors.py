"""How often the stated errors of direction, time and strain hold the truth, for each shape.

Each should hold it nine times in ten: `error90_deg` itself, and 1.645 times `time_error_s` and
`strain_error`. SNRs are drawn evenly in the logarithm, and every wave that is published counts.
"""

import argparse
import math
from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from pipeline.events.candidate import Candidate
from pipeline.formats.frames import Frame
from pipeline.physics.quadrupole import angle_between_axes, axis_from_angles
from pipeline.presets import preset
from pipeline.search.localize.uncertainty import SIGMAS_90
from pipeline.search.replay import Replay
from pipeline.search.setup import search_setup
from pipeline.simulate import Noise, Population, Simulator, as_built, uneven_noise

SHAPES = ("burst", "sine_gaussian", "ringdown")
SNR_EDGES = (7, 9, 12, 20, 50)
EVERY_S = 0.4
START_S = 60.0
SAME_EVENT_NS = 60_000_000


def antenna(name):
    config = preset(name, input={"sample_rate_hz": 8192})
    noise = uneven_noise(Noise(), len(config.input.channels), seed=1, ratio=4)
    return (as_built(config, seed=1) if config.sphere else config), noise


def frames(config, noise, shape, trials, durations_s, seed, truths) -> Iterator[Frame]:
    simulator = Simulator(config, seed=seed, noise=noise)
    end_s = START_S + trials * EVERY_S
    waves = Population(
        start_s=START_S,
        end_s=end_s,
        every_s=EVERY_S,
        snr=(SNR_EDGES[0], SNR_EDGES[-1]),
        shapes=(shape,),
        duration_s=tuple(durations_s),
    )
    simulator.schedule(waves, truths.append)
    while simulator.time_s < end_s + 1:
        yield Frame(simulator.gps_ns, simulator.read(1 << 15).astype("f4"))


def holds(truth, candidate):
    """For direction, time and strain. NaN if the two strains are not of the same thing."""
    axis = axis_from_angles(*np.radians([candidate.beta_deg, candidate.gamma_deg]))
    off_deg = math.degrees(angle_between_axes(axis, np.array(truth.axis)))
    off_s = abs(candidate.gps_ns - truth.gps_ns) / 1e9
    strain = truth.strain
    if candidate.shape == "burst":
        # Of a burst only strain × duration is measured.
        strain *= truth.duration_s / candidate.duration_s if truth.shape == "burst" else math.nan
    off_strain = abs(candidate.strain - strain)
    return (
        off_deg <= candidate.error90_deg,
        off_s <= SIGMAS_90 * candidate.time_error_s,
        math.nan if math.isnan(strain) else off_strain <= SIGMAS_90 * candidate.strain_error,
    )


def table(truths, candidates):
    """A row for each wave that was found: its true SNR, and `holds`."""
    waves = [candidate for candidate in candidates if candidate.kind == "wave"]
    times_ns = np.array([candidate.gps_ns for candidate in waves])
    nearest = [(truth, waves[np.abs(times_ns - truth.gps_ns).argmin()]) for truth in truths]
    return np.array(
        [
            (truth.snr, *holds(truth, candidate))
            for truth, candidate in nearest
            if abs(candidate.gps_ns - truth.gps_ns) < SAME_EVENT_NS
        ]
    )


def show(shape, rows):
    lots = np.digitize(rows[:, 0], SNR_EDGES[1:-1])
    for column, name in enumerate(("direction", "time", "strain"), start=1):
        shares = [np.nanmean(rows[lots == lot, column]) for lot in range(len(SNR_EDGES) - 1)]
        counted = np.isfinite(rows[:, column]).sum()
        figures = "".join(f"{100 * share:8.1f}" for share in (*shares, np.nanmean(rows[:, column])))
        print(f"{shape:15}{name:10}{figures}{counted:8}", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--preset", default="tiga")
    parser.add_argument("--trials", type=int, default=1500, help="for each shape")
    parser.add_argument("--durations-s", type=float, nargs=2, default=(0.003, 0.02))
    parser.add_argument("--seed", type=int, default=1)
    options = parser.parse_args()
    config, noise = antenna(options.preset)
    ranges = [f"{low}-{high}" for low, high in pairwise(SNR_EDGES)]
    print(f"{'per cent held at SNR':25}" + "".join(f"{x:>8}" for x in (*ranges, "all", "of")))
    for index, shape in enumerate(SHAPES):
        truths = []
        seed = len(SHAPES) * options.seed + index
        data = frames(config, noise, shape, options.trials, options.durations_s, seed, truths)
        found = Replay(search_setup(config)).search(data)
        candidates = [each for each in found if isinstance(each, Candidate)]
        show(shape, table(truths, candidates))


if __name__ == "__main__":
    main()
