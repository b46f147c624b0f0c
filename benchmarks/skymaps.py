"""Are the sky maps honest? Waves go through the simulator and the search at two sites, and
ligo.skymap finds the credible level at which each map holds the truth. Honest levels are uniform.
`--plot FILE` draws the P-P plot.
"""

import io
import json
import sys
import tempfile
from itertools import islice
from pathlib import Path

import numpy as np
from astropy.coordinates import SkyCoord
from ligo.skymap.io import read_sky_map
from ligo.skymap.postprocess import crossmatch
from msgspec.structs import replace
from scipy import stats

from pipeline.coincidence.agreement import Tolerances
from pipeline.coincidence.offline import coincide_files
from pipeline.formats.frames import Frame
from pipeline.formats.lists import CandidateList
from pipeline.physics.sky import sky_vector
from pipeline.presets import preset
from pipeline.search.replay import Replay
from pipeline.search.setup import search_setup
from pipeline.simulate.imperfections import as_built, uneven_noise
from pipeline.simulate.noise import Noise
from pipeline.simulate.population import Population
from pipeline.simulate.simulator import Simulator
from pipeline.skymap.fits import skymap_fits

INJECTIONS = 450
EVERY_S = 1.5
SHAPES = ("burst", "sine_gaussian", "ringdown")


def search_two_sites(folder, seed=1):
    """One antenna as designed and one as built, with unequal noise.

    Returns their lists and each wave's truth.
    """
    leiden = {"name": "M1", "latitude_deg": 52.17, "longitude_deg": 4.46, "x_azimuth_deg": 200.0}
    configs = [preset("tiga"), as_built(preset("tiga", antenna=leiden), seed, 1.0)]
    noises = [Noise(), uneven_noise(Noise(), 6, seed, 10.0)]
    simulators = [Simulator(config, seed + k, noises[k]) for k, config in enumerate(configs)]
    population = Population(
        start_s=40.0, every_s=EVERY_S, snr=(10.0, 50.0), shapes=SHAPES, sky_seed=seed
    )
    truths = []
    for injection in islice(population.injections(configs[0].search.band_hz), INJECTIONS):
        truths.append(simulators[0].inject(injection))
        simulators[1].inject(replace(injection, strain=truths[-1].strain))
    lists = [folder / f"{config.antenna.name}.jsonl" for config in configs]
    for config, simulator, path in zip(configs, simulators, lists, strict=True):
        frames = (
            Frame(simulator.gps_ns, simulator.read(16384))
            for _ in range(round(42 + EVERY_S * INJECTIONS))
        )
        with CandidateList(path) as out:
            for result in Replay(search_setup(config)).search(frames):
                if isinstance(result, tuple):
                    out.add_segment(*result)
                else:
                    out.add(result.as_record())
    return lists, truths


def found(path, truths):
    """Each truth that the list holds a wave for, with that wave."""
    waves = [
        event
        for event in map(json.loads, path.read_text().splitlines())
        if event.get("kind", "wave") == "wave"
    ]
    times = np.array([wave["gps_ns"] for wave in waves])
    nearest = [np.abs(times - truth.geocentre_gps_ns).argmin() for truth in truths]
    return [
        (t, waves[k])
        for t, k in zip(truths, nearest, strict=True)
        if abs(times[k] - t.geocentre_gps_ns) < 1e8
    ]


def credible_levels(name, pairs):
    levels = []
    areas = []
    inside = []
    sides = []
    for truth, event in pairs:
        skymap = read_sky_map(io.BytesIO(skymap_fits(event)), moc=True)
        match = crossmatch(
            skymap, SkyCoord(truth.ra_deg, truth.dec_deg, unit="deg"), contours=[0.9]
        )
        levels.append(match.searched_prob)
        areas.append(match.contour_areas[0])
        cosine = sky_vector(truth.ra_deg, truth.dec_deg) @ sky_vector(
            event["ra_deg"], event["dec_deg"]
        )
        inside.append(abs(cosine) > np.cos(np.radians(event["error90_deg"])))
        sides.append((cosine > 0, event.get("side_probability", 0.5)))
    levels = np.array(levels)
    (right, stated) = np.transpose(sides)
    print(
        f"{name}: {len(pairs)} of {INJECTIONS} found; the 50%, 90% and 99% regions hold "
        f"{', '.join(f'{np.mean(levels < p):.3f}' for p in (0.5, 0.9, 0.99))} "
        f"(Kolmogorov-Smirnov p = {stats.kstest(levels, 'uniform').pvalue:.2g}); "
        f"median 90% area {np.median(areas):.0f} deg²; error90_deg holds {np.mean(inside):.3f}"
    )
    if (sure := stated > 0.99).any():
        print(
            f"  right side {right.mean():.3f}, stated {stated.mean():.3f}; "
            f"wrong in {np.sum(right[sure] == 0)} of the {sure.sum()} stated above 0.99"
        )
    return levels


def plot(levels, path):
    import matplotlib

    matplotlib.use("agg")
    import ligo.skymap.plot  # noqa: F401  (registers the projection)
    from matplotlib import pyplot

    axes = pyplot.figure(figsize=(5, 5), layout="constrained").add_subplot(projection="pp_plot")
    axes.add_confidence_band(min(map(len, levels.values())), alpha=0.95)
    axes.add_diagonal()
    for name, values in levels.items():
        axes.add_series(values, label=f"{name} ({len(values)})")
    axes.set(xlabel="Credible level", ylabel="Share of injections inside")
    axes.legend(loc="lower right")
    axes.figure.savefig(path, dpi=110)


def main(plot_path: str | None = None) -> None:
    with tempfile.TemporaryDirectory() as scratch:
        lists, truths = search_two_sites(Path(scratch))
        paths = {"Equal noise": lists[0], "Unequal noise": lists[1]}
        # The simulated sites have no errors of alignment or clock, so the default allowance for
        # them is too wide here.
        for name, tolerances in (
            ("Coincidences", Tolerances(0.0, 0.0)),
            ("With default tolerances", Tolerances()),
        ):
            paths[name] = coincide_files(
                lists, Path(scratch) / f"{name}.jsonl", 100, tolerances, 0.01
            ).path
        levels = {name: credible_levels(name, found(path, truths)) for name, path in paths.items()}
    if plot_path:
        plot(levels, plot_path)


if __name__ == "__main__":
    main(sys.argv[2] if sys.argv[1:2] == ["--plot"] else None)
