"""`spherewatch replay` in one process against two Dask workers: whole commands, by the wall clock.

The three hours of data take 4 GB of temporary disk. The speed-up needs two idle cores.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from pipeline.config.schema import config_text
from pipeline.formats.segments import read_segments
from pipeline.presets import preset
from pipeline.simulate.population import Population
from pipeline.simulate.simulator import Simulator

SECONDS = 3 * 3600


def replay(folder, injected_ns, *options):
    started = time.perf_counter()
    before = os.times()
    command = [
        sys.executable,
        "-m",
        "pipeline",
        "replay",
        "a.toml",
        "a.msgpack",
        "--out",
        "x.jsonl",
        *options,
    ]
    subprocess.run(command, check=True, cwd=folder, stderr=subprocess.DEVNULL)
    seconds = time.perf_counter() - started
    cpu_s = sum(os.times()[2:4]) - sum(before[2:4])
    times = np.array(
        [json.loads(line)["gps_ns"] for line in (folder / "x.jsonl").read_text().splitlines()]
    )
    matches = np.array([np.count_nonzero(np.abs(times - gps_ns) < 2e7) for gps_ns in injected_ns])
    live = read_segments(folder / "x.segments")
    print(
        f"{' '.join(options) or 'one process'}: {seconds:.1f} s, using {cpu_s / seconds:.2f} cores;"
        f" {np.sum(matches == 1)} of {len(matches)} injections found once, {np.sum(matches > 1)}"
        f" twice; live {np.diff(live).sum() / 1e9:.2f} s in {len(live)} segments"
    )
    return seconds, matches


def record(folder):
    """Returns the injections' times."""
    config = preset("tiga")
    truths = []
    (folder / "a.toml").write_text(config_text(config, folder))
    simulator = Simulator(config, seed=1)
    simulator.schedule(
        Population(start_s=40.0, end_s=SECONDS - 2.0, every_s=3.0, snr=(12.0, 40.0)), truths.append
    )
    with (folder / "a.msgpack").open("wb") as file:
        file.writelines(simulator.frames(SECONDS))
    return [truth.gps_ns for truth in truths]


def compare(folder, injected_ns):
    (one, found), (two, found_split) = (
        replay(folder, injected_ns, *options) for options in ((), ("--workers", "2"))
    )
    print(
        f"speed-up {one / two:.2f}; injections that only one of the two found:"
        f" {np.sum(found != found_split)}"
    )


def main() -> None:
    with tempfile.TemporaryDirectory() as scratch:
        compare(Path(scratch), record(Path(scratch)))


if __name__ == "__main__":
    main()
