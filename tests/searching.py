"""Simulated data through the search, and its candidates beside the truth."""

import numpy as np

from pipeline.formats.frames import Frame
from pipeline.physics.quadrupole import angle_between_axes, axis_from_angles
from pipeline.presets import preset
from pipeline.search.replay import Replay
from pipeline.search.setup import search_setup
from pipeline.simulate import Injection, Simulator
from pipeline.simulate.simulator import DEFAULT_START_GPS_NS as START_NS


def antenna(name="tiga", warmup_s=8.0, search=None, **tables):
    return preset(name, search={"warmup_s": warmup_s} | (search or {}), **tables)


def frames_of(samples, rate_hz, length=4096, first=0):
    for at in range(0, samples.shape[1], length):
        yield Frame(START_NS + round((first + at) * 1e9 / rate_hz), samples[:, at : at + length])


def simulate(config, seconds, events=(), seed=1, length=4096, **options):
    """Frames as they are needed, and the list of truths, which fills as they go by."""
    simulator = Simulator(config, seed, **options)
    truths = []
    simulator.schedule([e for e in events if isinstance(e, Injection)], truths.append)
    for population in events:
        if not isinstance(population, Injection):
            simulator.schedule(population, truths.append)

    def frames():
        while simulator.time_s < seconds:
            yield Frame(simulator.gps_ns, simulator.read(length))

    return frames(), truths


class Found:
    def __init__(self, config, frames, truths=(), batch=None, watch=None):
        """`batch` is how many samples may wait; `watch` is shown the trigger stage after every
        frame.
        """
        self.replay = Replay(search_setup(config))
        self.replay.stage.batch = 1 if watch else batch or self.replay.stage.batch

        def watched():
            for frame in frames:
                yield frame
                watch(self.replay.stage)

        results = list(self.replay.search(watched() if watch else frames))
        self.candidates = [r.as_record() for r in results if not isinstance(r, tuple)]
        self.segments = [
            ((r[0] - START_NS) / 1e9, (r[1] - START_NS) / 1e9)
            for r in results
            if isinstance(r, tuple)
        ]
        self.others = list(self.candidates)
        self.pairs = []
        self.missed = []
        for truth in sorted(truths, key=lambda truth: truth.gps_ns):
            window_ns = (0.012 + 1.5 * (truth.duration_s or 0.01)) * 1e9
            near = [c for c in self.others if abs(c["gps_ns"] - truth.gps_ns) < window_ns]
            if near:
                self.pairs.append((truth, max(near, key=lambda candidate: candidate["snr"])))
                self.others.remove(self.pairs[-1][1])
            else:
                self.missed.append(truth)
        self.waves = [(t, c) for t, c in self.pairs if t.kind == c["kind"] == "wave"]
        self.false_waves = [
            c
            for c in self.others + [c for t, c in self.pairs if t.kind != "wave"]
            if c["kind"] == "wave"
        ]

    def live_s(self, start=-np.inf, end=np.inf):
        return sum(max(0, min(end, high) - max(start, low)) for low, high in self.segments)

    @property
    def snr_share(self):
        """Of the optimal SNR, less the six degrees of freedom that noise adds."""
        return np.mean([np.sqrt(c["snr"] ** 2 - 6) / t.snr for t, c in self.waves])

    @property
    def error_over_bound(self):
        return np.sqrt(
            np.mean([(error_deg(t, c) / t.direction_bound_deg) ** 2 for t, c in self.waves])
        )

    @property
    def coverage(self):
        return np.mean([error_deg(t, c) <= c["error90_deg"] for t, c in self.waves])


def search(config, seconds, events=(), truly=None, watch=None, **options):
    """`truly` is the antenna that makes the data, if it is not the one that the search is
    told of."""
    return Found(config, *simulate(truly or config, seconds, events, **options), watch=watch)


def error_deg(truth, candidate):
    found = axis_from_angles(*np.radians([candidate["beta_deg"], candidate["gamma_deg"]]))
    return float(np.degrees(angle_between_axes(found, np.array(truth.axis))))


def seconds(candidate):
    return (candidate["gps_ns"] - START_NS) / 1e9
