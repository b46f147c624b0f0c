"""`spherewatch coincide` on a million full-size candidates a site with 1,000 slides, and on a tenth
as many.

All are noise near the threshold, whose wide errors are the hardest to veto. Every coincidence is
then chance, so their count also tests the rates that the slides give. The lists take about 7 GB of
temporary disk.
"""

import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import msgspec
import numpy as np
from scipy import stats

from pipeline.formats.frames import Frame
from pipeline.presets import preset
from pipeline.search.replay import Replay
from pipeline.search.setup import search_setup
from pipeline.simulate.injection import Injection
from pipeline.simulate.simulator import Simulator

START_S = 1_400_000_000
SITES = {"S1": (-23.56, -46.73), "M1": (52.17, 4.46)}


def real_candidate():
    config = preset("tiga", search={"warmup_s": 5})
    simulator = Simulator(config)
    simulator.inject(Injection(8.0, 12.0))
    frames = (Frame(simulator.gps_ns, simulator.read(16384)) for _ in range(10))
    return next(
        result.as_record()
        for result in Replay(search_setup(config)).search(frames)
        if not isinstance(result, tuple)
    )


def write_noise(path, name, count, live_s, model, rng):
    """Copies of a real candidate, with new times, directions and SNRs."""
    snr = np.sqrt(49 + rng.exponential(2.2, count))
    columns = {
        "gps_ns": np.sort(rng.integers(START_S * 10**9, (START_S + live_s) * 10**9, count)),
        "snr": snr,
        "ranking_snr": snr,
        "far_hz": count / live_s * np.exp((49 - snr**2) / 2.2),
        "ra_deg": rng.uniform(0, 360, count),
        "dec_deg": np.degrees(np.arcsin(rng.uniform(-1, 1, count))),
        "error90_deg": np.degrees(2.146 / snr),
        "duration_s": np.exp(rng.uniform(np.log(3e-4), np.log(0.02), count)),
    }
    site = model["site"] | dict(zip(("latitude_deg", "longitude_deg"), SITES[name], strict=True))
    fixed = {key: value for key, value in model.items() if key not in (*columns, "id")} | {
        "antenna": name,
        "site": site,
    }
    rest = b"," + msgspec.json.encode(fixed)[1:] + b"\n"
    with path.open("wb") as file:
        for k, row in enumerate(
            zip(*(column.tolist() for column in columns.values()), strict=True)
        ):
            file.write(
                msgspec.json.encode(dict(zip(columns, row, strict=True), id=f"{name}-{k}"))[:-1]
                + rest
            )
    path.with_suffix(".segments").write_text(f"{START_S} {START_S + live_s}\n")
    return path


def measure(count, live_s, model):
    rng = np.random.default_rng(count)
    with tempfile.TemporaryDirectory() as scratch:
        lists = [
            write_noise(Path(scratch) / f"{name}.jsonl", name, count, live_s, model, rng)
            for name in SITES
        ]
        out = Path(scratch) / "both.jsonl"
        size = sum(path.stat().st_size for path in lists)
        started = time.perf_counter()
        command = [
            sys.executable,
            "-m",
            "pipeline",
            "coincide",
            *lists,
            "--out",
            out,
            "--slides",
            "1000",
        ]
        subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
        seconds = time.perf_counter() - started
        with out.open() as lines:
            expected = np.array([json.loads(line)["far_hz"] * live_s for line in lines])
    print(f"{count:,} a site in {live_s / 86400:.0f} days ({size / 1e9:.1f} GB): {seconds:.1f} s")
    for mean in (*(10**k for k in range(1, 6) if 10**k < expected.max() / 2), expected.max()):
        counted = np.count_nonzero(expected <= mean)
        low, high = stats.poisson.interval(0.95, mean)
        print(
            f"  slides predict {mean:.0f} chance coincidences (95%: {low:.0f} to {high:.0f});"
            f" counted {counted}"
        )
    return seconds


def main() -> None:
    model = real_candidate()
    year_s = 31_557_600
    tenth, whole = (measure(10**6 // part, year_s // part, model) for part in (10, 1))
    print(f"ten times the candidates take {whole / tenth:.1f} times as long")


if __name__ == "__main__":
    main()
