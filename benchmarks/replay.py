"""`spherewatch replay` against PyCBC's matched filter and against merely decoding the frames; and
how it scales.

Times are the CPU seconds of whole processes, the best of three runs. The recordings take up to 1.5
GB of temporary disk. PyCBC is given every advantage: single precision, a known spectrum, templates
made beforehand, its best segment length, and no charge for start-up or for reading the samples.

`--against COMMIT` also runs an earlier version on the same recordings, in turns with this one.
"""

import argparse
import compileall
import os
import subprocess
import sys
import tempfile
import time
import tomllib
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import tomli_w

from pipeline.config.schema import config_text
from pipeline.formats.recording import read_recording
from pipeline.kernels import all_compiled
from pipeline.presets import preset
from pipeline.search.setup import search_setup
from pipeline.simulate import Population, Simulator

ROOT = Path(__file__).resolve().parent.parent
TEMPLATES = 16
PYCBC_SECONDS = 64
REPLAY = ("-m", "pipeline", "replay", "a.toml", "a.msgpack", "--out", "x.jsonl")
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
        tables = tomllib.loads(config_text(self.config, folder))
        # The other keys have their defaults, and an earlier version may not know them.
        del tables["output"]
        tables["search"] = {key: tables["search"][key] for key in ("band_hz", "max_duration_s")}
        (folder / "a.toml").write_text(tomli_w.dumps(tables))
        simulator = Simulator(self.config, seed=1)
        simulator.schedule(Population(start_s=35.0, every_s=self.every_s, snr=15.0))
        with (folder / "a.msgpack").open("wb") as file:
            file.writelines(simulator.frames(self.seconds, self.rate_hz // 64))


def costs(folder: Path, trees: list[Path], *arguments: str) -> list[tuple[float, float]]:
    """CPU seconds and peak resident megabytes, with the package from each of these folders."""
    command = [sys.executable, "-c", MEASURE, sys.executable, *arguments]

    def once(tree: Path) -> tuple[float, float]:
        environment = os.environ | {"PYTHONPATH": str(tree)}
        cpu_s, peak = subprocess.check_output(command, cwd=folder, env=environment).split()
        return float(cpu_s), float(peak) / (1e6 if sys.platform == "darwin" else 1e3)

    rounds = [[once(tree) for tree in trees] for _ in range(3)]
    return [min(runs) for runs in zip(*rounds, strict=True)]


def checked_out(commit: str, folder: Path) -> Path:
    """With its kernels compiled, if it has any."""
    folder.mkdir()
    archive = subprocess.check_output(["git", "archive", commit], cwd=ROOT)
    subprocess.run(["tar", "-x"], input=archive, cwd=folder, check=True)
    if (compiler := folder / "deploy/compile_kernels.py").exists():
        subprocess.run([sys.executable, compiler], check=True)
    return folder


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

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--against", metavar="COMMIT")
    against = parser.parse_args().against
    base = Case()
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        trees = [checked_out(against, folder / "earlier"), ROOT] if against else [ROOT]
        for tree in trees:  # as an installation has them
            compileall.compile_dir(tree / "pipeline", quiet=1)

        def measure(name: str, case: Case) -> float:
            case.write(folder)
            *earlier, (cpu_s, megabytes) = costs(folder, trees, *REPLAY)
            gain = "".join(f"{theirs_s / cpu_s:12.2f}" for theirs_s, _ in earlier)
            found = len((folder / "x.jsonl").read_text().splitlines())
            print(
                f"{name:24}{cpu_s:7.2f}{case.seconds / cpu_s:12.0f}{megabytes:7.0f}"
                f"{search_setup(case.config).bank.size:11}{found:12}{gain}",
                flush=True,
            )
            return case.seconds / cpu_s

        print(f"kernels: {'compiled' if all_compiled() else 'not compiled'}")
        heading = f"{'':24}  CPU s  x real time    MB  templates  candidates"
        print(heading + (f"  x {against}" if against else ""))
        measure("start-up: 1 s of data", replace(base, seconds=1))
        measure(f"base: {base.seconds:g} s", base)
        measure("10 x sample rate", replace(base, rate_hz=10 * base.rate_hz))
        measure("10 x bank", replace(base, longest_s=10 * base.longest_s))
        measure("10 x trigger rate", replace(base, every_s=base.every_s / 10))
        measure("10 x duration", replace(base, seconds=10 * base.seconds))
        hour = replace(base, seconds=10 * base.seconds, every_s=600)
        speed = measure("the same, 6 injections", hour)
        floor = hour.seconds / costs(folder, [ROOT], "-c", DECODE, "a.msgpack")[0][0]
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
