import json
import subprocess
import time
from dataclasses import replace

import h5py
import numpy as np
import psutil
import pytest
from running import COMMAND, refusal, run
from sites import read_list

from pipeline.archive import pieces as piecewise
from pipeline.archive.merge import merge
from pipeline.archive.streams import open_stream
from pipeline.config.schema import config_text
from pipeline.events.segments import union
from pipeline.formats.frames import encode_frame
from pipeline.formats.lists import CandidateList
from pipeline.formats.segments import read_segments
from pipeline.formats.sources import read_sources
from pipeline.presets import preset
from pipeline.search.replay import Replay
from pipeline.search.setup import search_setup
from pipeline.simulate.injection import Injection
from pipeline.simulate.simulator import DEFAULT_START_GPS_NS, Simulator

RATE = 2048
SECONDS = 160
NS = 10**9
CONFIG = preset(
    "modes",
    input={"sample_rate_hz": RATE},
    search={"band_hz": [500, 750], "warmup_s": 6, "snr_threshold": 9},
)
# With pieces of 40 s, seams fall on whole and half seconds: bursts are right on them, and just
# beside.
TIMES_S = np.arange(12, SECONDS - 1, 2.0)


@pytest.fixture(scope="module")
def samples():
    simulator = Simulator(CONFIG, seed=1)
    for time_s in TIMES_S:
        simulator.inject(Injection(time_s, 25.0))
    return simulator.read(SECONDS * RATE).astype("<f4")


def record(
    path, samples, seconds=range(SECONDS), stamp=lambda second: second, valid=lambda second: True
):
    with path.open("wb") as file:
        for s in seconds:
            gps_ns = DEFAULT_START_GPS_NS + stamp(s) * NS
            cut = samples[:, s * RATE : (s + 1) * RATE]
            file.write(encode_frame("S1", 0, gps_ns, RATE, CONFIG.rows, cut, valid=valid(s)))
    return path


def in_one_process(paths):
    results = list(Replay(search_setup(CONFIG)).search(read_sources(paths, CONFIG)))
    candidates = [r.as_record() for r in results if not isinstance(r, tuple)]
    return candidates, union(r for r in results if isinstance(r, tuple))


def assert_same(out, whole):
    found = read_list(out)
    (candidates, live) = whole
    assert [c["seq"] for c in found] == [c["seq"] for c in candidates] and len(found) > 30
    assert max(abs(a["gps_ns"] - b["gps_ns"]) for a, b in zip(found, candidates, strict=True)) < 1e6
    assert [c["snr"] for c in found] == pytest.approx([c["snr"] for c in candidates], rel=0.1)
    # Loud events raise the rate of those after them, even in an earlier piece.
    assert found[-1]["far_hz"] == pytest.approx(candidates[-1]["far_hz"], rel=0.4)
    assert np.array(read_segments(out.with_suffix(".segments"))) - live == pytest.approx(
        0, abs=0.2 * NS
    )


def in_pieces(paths, out):
    stream = open_stream(paths, CONFIG)
    pieces = piecewise.plan_pieces(stream, 40)
    with CandidateList(out) as written:
        results = (
            (piece, piecewise.search_piece(stream.part(*piece.span(stream)), piece))
            for piece in pieces
        )
        summary, _ = merge(search_setup(CONFIG), results, written)
    return pieces, summary["troubles"]


@pytest.fixture
def short_leads(monkeypatch):
    monkeypatch.setattr(piecewise, "SETTLING_S", 10.0)


def test_bursts_on_the_seams_of_hdf5_files_are_found_once(samples, tmp_path, short_leads):
    paths = [tmp_path / "late.h5", tmp_path / "early.h5"]
    for path, (first_s, last_s) in zip(paths, [(70, SECONDS), (0, 70)], strict=True):
        with h5py.File(path, "w") as file:
            for name, row in zip(CONFIG.rows, samples, strict=True):
                file[name] = row[first_s * RATE : last_s * RATE]
                file[name].attrs.update(x0=DEFAULT_START_GPS_NS // NS + first_s, dx=1 / RATE)
    pieces, _ = in_pieces(paths, tmp_path / "x.jsonl")
    assert [(piece.opening.gps_ns - DEFAULT_START_GPS_NS) / NS for piece in pieces[1:]] == [
        46,
        86,
        126,
    ]
    assert_same(tmp_path / "x.jsonl", in_one_process(paths))
    assert [
        (c["gps_ns"] - DEFAULT_START_GPS_NS) / NS for c in read_list(tmp_path / "x.jsonl")
    ] == pytest.approx(TIMES_S, abs=0.005)


def test_gaps_wild_stamps_and_a_clock_that_steps_back_do_not_confuse_the_seams(
    samples, tmp_path, short_leads
):
    def stamp(second):
        return 10**6 if second == 43 else second - 1000 * (second >= 101)

    paths = [
        record(tmp_path / "a", samples, range(75), stamp),
        record(tmp_path / "b", samples, range(78, SECONDS), stamp),
    ]
    pieces, troubles = in_pieces(paths, tmp_path / "x.jsonl")
    assert len(pieces) == 4 and (troubles["stray"], troubles["clock_jump"], troubles["gap"]) == (
        1,
        1,
        2,
    )
    assert_same(tmp_path / "x.jsonl", in_one_process(paths))


def test_a_piece_whose_lead_is_all_bad_data_asks_for_a_longer_one(samples, tmp_path, short_leads):
    stream = open_stream(
        [record(tmp_path / "a", samples, valid=lambda second: not 100 < second < 131)], CONFIG
    )
    last = piecewise.plan_pieces(stream, 40)[-1]
    assert piecewise.search_piece(stream, last).started_cold
    assert not piecewise.search_piece(stream, replace(last, lead=4 * last.lead)).started_cold


@pytest.mark.system
def test_two_workers_survive_a_killed_one_and_an_interrupted_run_keeps_its_pieces(
    samples, tmp_path
):
    (tmp_path / "a.toml").write_text(config_text(CONFIG, tmp_path))
    recording = record(tmp_path / "a", samples)
    out = tmp_path / "x.jsonl"
    kept = tmp_path / "x.pieces"
    arguments = [
        "replay",
        tmp_path / "a.toml",
        recording,
        "--out",
        out,
        "--piece-s",
        "20",
        "--workers",
        "2",
    ]

    def start_until(pieces_done):
        process = psutil.Popen([COMMAND, *arguments], stderr=subprocess.PIPE, text=True)
        while len(list(kept.glob("*.piece"))) < pieces_done:
            assert process.poll() is None, process.stderr.read()
            time.sleep(0.01)
        return process

    with start_until(1) as process:
        family = [process, *process.children(recursive=True)]
        assert {c.laddr.ip for member in family for c in member.net_connections()} == {"127.0.0.1"}
        process.terminate()
        assert "Traceback" not in process.stderr.read()
    assert process.returncode == 130 and not out.exists()
    done = len(list(kept.glob("*.piece")))
    with start_until(done + 1) as process:
        next(child for child in process.children() if child.net_connections()).kill()
        log = [json.loads(line) for line in process.stderr if line.startswith("{")]
    assert process.returncode == 0 and log[0]["already_done"] == done < log[0]["pieces"] - 2
    assert_same(out, in_one_process([recording]))
    summary = json.loads(out.with_suffix(".summary").read_text())
    assert summary["end_gps_ns"] - summary["start_gps_ns"] == SECONDS * NS and not kept.exists()


@pytest.mark.system
def test_an_existing_cluster(samples, tmp_path):
    from distributed import LocalCluster

    (tmp_path / "a.toml").write_text(config_text(CONFIG, tmp_path))
    arguments = [
        "replay",
        "a.toml",
        record(tmp_path / "a", samples, range(21)).name,
        "--out",
        "x.jsonl",
    ]
    local = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=1, threads_per_worker=1, **local) as cluster:
        run(*arguments, "--scheduler", cluster.scheduler_address, cwd=tmp_path)
    assert len(read_list(tmp_path / "x.jsonl")) == 5
    assert "one or the other" in refusal(
        *arguments, "--scheduler", "x", "--workers", 2, cwd=tmp_path
    )
