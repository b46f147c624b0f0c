"""The search where the kernels have not been compiled, or were compiled from other sources."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from running import run
from searching import antenna
from twins import twins_of

import pipeline
from pipeline.config.schema import config_text
from pipeline.kernels import NOT_COMPILED, SWITCH
from pipeline.search.filters.scanner import step_power
from pipeline.simulate import Population, Simulator

OFF = os.environ | {SWITCH: "0"}


@pytest.fixture
def config_path(tmp_path):
    twins_of(step_power)
    path = tmp_path / "a.toml"
    path.write_text(config_text(antenna(), tmp_path))
    return path


def test_replay_finds_the_same_candidates(config_path, tmp_path):
    simulator = Simulator(antenna(), seed=1)
    causes = ("wave", "blow", "wave", "spike")
    shapes = ("burst", "sine_gaussian", "ringdown")
    simulator.schedule(Population(start_s=9, every_s=0.5, causes=causes, shapes=shapes))
    recording = tmp_path / "a.msgpack"
    recording.write_bytes(b"".join(simulator.frames(15, 256)))

    def candidates(environment):
        run("replay", config_path, recording, "--out", tmp_path / "a.jsonl", env=environment)
        return list(map(json.loads, (tmp_path / "a.jsonl").read_text().splitlines()))

    compiled = candidates(os.environ)
    assert len(compiled) >= 12
    for ours, plain in zip(compiled, candidates(OFF), strict=True):
        assert ours["cause"] == plain["cause"]
        assert ours["snr"] == pytest.approx(plain["snr"], rel=1e-3)
        assert abs(ours["gps_ns"] - plain["gps_ns"]) < 10_000


def test_check_says_so(config_path):
    assert NOT_COMPILED not in run("check", config_path).stdout
    assert NOT_COMPILED in run("check", config_path, env=OFF).stdout


def test_a_module_that_was_compiled_from_another_source_is_not_used(config_path, tmp_path):
    shutil.copytree(Path(pipeline.__file__).parent, tmp_path / "pipeline")
    question = (
        "from pipeline.kernels import is_compiled;"
        "from pipeline.search.filters.scanner import step_power;"
        "print(is_compiled(step_power))"
    )

    def answer():
        return subprocess.check_output([sys.executable, "-c", question], cwd=tmp_path, text=True)

    assert answer() == "True\n"
    with (tmp_path / "pipeline/search/filters/scanner.c").open("a") as source:
        source.write("/* changed */\n")
    assert answer() == "False\n"
