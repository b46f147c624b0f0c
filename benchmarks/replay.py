"""`spherewatch replay` against PyCBC's matched filter and against merely decoding the frames; and
how it scales.

Times are the CPU seconds of whole processes, the best of three runs. The recordings take up to 1.5
GB of temporary disk. PyCBC is given every advantage: single precision, a known spectrum, templates
made beforehand, its best segment length, and no charge for start-up or for reading the samples.
"""

import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from pipeline.config.schema import config_text
from pipeline.formats.recording import read_recording
from pipeline.presets import preset
from pipeline.search.setup import search_setup
from pipeline.simulate import Population, Simulator

TEMPLATES = 16
PYCBC_SECONDS = 64
DECODE = """
import sys, msgpack, numpy
with open(sys.argv[1], "rb") as file:
    for frame in msgpack.Unpacker(file, read_size=1 << 20):
        numpy.frombuffer(frame["data"], frame["dtype"]).reshape(len(frame["channels"]), -1)
"""
# A child's peak memory starts from its parent's, so the command is started by a small process of
# its own.
MEASURE = """
import os, subprocess, sys
_, status, use = os.wait4(subprocess.Popen(sys.argv[1:], stderr=subprocess.DEVNULL).pid, 0)
print(use.ru_utime + use.ru_stime, use.ru_maxrss)
sys.exit(status != 0)
"""


@dataclass(frozen=True)
class Case:
    seconds: float = 360
    rate_hz: int = 16384
    longest_s: float = 0.02
    every_s: float = 10

    @property
    def config(self):
        return preset(
            "tiga",
            input={"sample_rate_hz": self.rate_hz},
            search={"max_duration_s": self.longest_s},
        )

    def write(self, folder: Path) -> None:
        (folder / "a.toml").write_text(config_text(self.config, folder))
        simulator = Simulator(self.config, seed=1)
        simulator.schedule(Population(start_s=35.0, every_s=self.every_s, snr=15.0))
        with (folder / "a.msgpack").open("wb") as file:
            file.writelines(simulator.frames(self.seconds, self.rate_hz // 64))


def cost(folder: Path, *arguments: str) -> tuple[float, float]:
    """CPU seconds and peak resident megabytes."""
    command = [sys.executable, "-c", MEASURE, sys.executable, *arguments]
    cpu_s, peak = min(
        tuple(map(float, subprocess.check_output(command, cwd=folder).split())) for _ in range(3)
    )
    return cpu_s, peak / (1e6 if sys.platform == "darwin" else 1e3)


def replay_cost(folder: Path) -> tuple[float, float]:
    return cost(folder, "-m", "pipeline", "replay", "a.toml", "a.msgpack", "--out", "x.jsonl")


def pycbc_speed(folder: Path, case: Case, library: str) -> float:
    """Data seconds per CPU second, with this FFT library."""
    from pycbc.fft.backend_support import set_backend
    from pycbc.filter import make_frequency_series, matched_filter_core, sigmasq
    from pycbc.types import FrequencySeries, TimeSeries, zeros

    set_backend([library])
    frames = read_recording(folder / "a.msgpack", case.config)
    samples = np.concatenate([next(frames).samples for _ in range(64 * PYCBC_SECONDS)], axis=1)
    band = case.config.search.band_hz
    best = 0.0
    for seconds in (2, 4, 4, 8):
        size = seconds * case.rate_hz
        frequency_hz = np.arange(size // 2 + 1) / seconds
        spectrum = FrequencySeries(np.ones(len(frequency_hz), "f4"), 1 / seconds)
        shapes = np.exp(-(((frequency_hz - np.linspace(*band, TEMPLATES)[:, None]) / 30) ** 2))
        templates = [
            FrequencySeries(np.where(shape > 1e-12, shape, 0).astype("c8"), 1 / seconds)
            for shape in shapes
        ]
        norms = [sigmasq(template, spectrum, *band) for template in templates]
        out = zeros(size, "c8")
        product = zeros(size, "c8")
        started = time.process_time()
        for segment in samples.reshape(-1, size):
            data = make_frequency_series(TimeSeries(segment, 1 / case.rate_hz))
            data /= spectrum
            for template, norm in zip(templates, norms, strict=True):
                matched_filter_core(
                    template, data, None, *band, h_norm=norm, out=out, corr_out=product
                )[0].abs_max_loc()
        best = max(best, PYCBC_SECONDS / (time.process_time() - started))
    return best


def main() -> None:
    from pycbc.fft.backend_support import get_backend_names

    base = Case()
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)

        def measure(name: str, case: Case) -> float:
            case.write(folder)
            cpu_s, megabytes = replay_cost(folder)
            found = len((folder / "x.jsonl").read_text().splitlines())
            print(
                f"{name:24}{cpu_s:7.2f}{case.seconds / cpu_s:12.0f}{megabytes:7.0f}"
                f"{search_setup(case.config).bank.size:11}{found:12}",
                flush=True,
            )
            return case.seconds / cpu_s

        print(f"{'':24}  CPU s  x real time    MB  templates  candidates")
        measure("start-up: 1 s of data", replace(base, seconds=1))
        measure(f"base: {base.seconds:g} s", base)
        measure("10 x sample rate", replace(base, rate_hz=10 * base.rate_hz))
        measure("10 x bank", replace(base, longest_s=10 * base.longest_s))
        measure("10 x trigger rate", replace(base, every_s=base.every_s / 10))
        measure("10 x duration", replace(base, seconds=10 * base.seconds))
        hour = replace(base, seconds=10 * base.seconds, every_s=600)
        speed = measure("the same, 6 injections", hour)
        floor = hour.seconds / cost(folder, "-c", DECODE, "a.msgpack")[0]
        pycbc = {library: pycbc_speed(folder, hour, library) for library in get_backend_names()}
    print(f"on the last recording, replay runs at {speed:.0f} x real time")
    for library, theirs in pycbc.items():
        print(
            f"  {speed / theirs:.1f} x PyCBC with {TEMPLATES} templates and {library}'s FFT"
            f" ({theirs:.0f} x real time)"
        )
    print(
        f"  {speed / floor:.2f} x reading and decoding each frame alone ({floor:.0f} x real time)"
    )


if __name__ == "__main__":
    main()
