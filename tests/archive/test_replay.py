import json

import msgpack
import numpy as np
import pytest
from running import refusal, run
from searching import antenna

from pipeline.config.schema import config_text
from pipeline.formats.segments import read_segments
from pipeline.simulate import Injection, Simulator


@pytest.fixture(scope="module")
def recorded():
    simulator = Simulator(antenna(), 1)
    truths = [simulator.inject(Injection(time_s, 20)) for time_s in (10, 12, 14)]
    return list(simulator.frames(15, 256)), truths


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "a.toml").write_text(config_text(antenna(folder=tmp_path), tmp_path))
    return tmp_path


def replay(folder, *recordings, **options):
    names = [f"{k}.msgpack" for k in range(len(recordings))]
    for name, data in zip(names, recordings, strict=True):
        (folder / name).write_bytes(data)
    logs = run("replay", "a.toml", *names, "--out", "x.jsonl", cwd=folder, **options).stderr
    return [
        [json.loads(line) for line in text.splitlines()]
        for text in ((folder / "x.jsonl").read_text(), logs)
    ]


def test_replay_replaces_its_output_and_leaves_the_state_alone(folder, recorded):
    frames, truths = recorded
    (folder / "x.jsonl").write_text("old\n" * 10_000)
    candidates, _ = replay(folder, b"".join(frames))
    assert [(c["seq"], c["replayed"], c["simulated"]) for c in candidates] == [
        (k, True, True) for k in (1, 2, 3)
    ]
    assert all(
        abs(c["gps_ns"] - truth.gps_ns) < 10**6 for c, truth in zip(candidates, truths, strict=True)
    )
    [(start, end)] = read_segments(folder / "x.segments")
    assert (end - start) / 1e9 == pytest.approx(6.9, abs=0.3)
    assert {path.name for path in folder.iterdir()} == {
        "a.toml",
        "0.msgpack",
        "x.jsonl",
        "x.segments",
        "x.summary",
    }


def test_recordings_that_overlap_are_one_stream(folder, recorded):
    frames, _ = recorded
    whole, _ = replay(folder, b"".join(frames))
    parts, _ = replay(folder, b"".join(frames[:800]), b"".join(frames[500:]))
    assert [c["id"] for c in parts] == [c["id"] for c in whole] and len(
        read_segments(folder / "x.segments")
    ) == 1


def test_a_recording_cut_in_mid_frame_is_read_up_to_the_cut_with_a_warning(folder, recorded):
    candidates, logs = replay(folder, b"".join(recorded[0][:832])[:-1000])
    assert len(candidates) == 2
    assert any(log["level"] == "warning" and "cut off" in log.get("detail", "") for log in logs)


def test_a_recording_shorter_than_the_warm_up_says_so(folder, recorded):
    candidates, logs = replay(folder, b"".join(recorded[0][:100]))
    assert candidates == [] and "learning the noise" in logs[0]["reason"]


@pytest.mark.parametrize(
    "change, cause",
    [
        (lambda data: b"", "empty"),
        (lambda data: b"time,value\n1,2\n", "unknown format"),
        (lambda data: data.replace(b"\xa2T6", b"\xa2T7"), "'T6' is not among"),
        (lambda data: data.replace(b"\xa2S1", b"\xa2M1"), "expected 'S1', got 'M1'"),
    ],
)
def test_a_file_without_one_usable_frame_is_refused_and_the_old_output_kept(
    folder, recorded, change, cause
):
    (folder / "bad.msgpack").write_bytes(change(b"".join(recorded[0][:20])))
    (folder / "x.jsonl").write_text("old\n")
    line = refusal("replay", "a.toml", "bad.msgpack", "--out", "x.jsonl", cwd=folder)
    assert "bad.msgpack" in line and cause in line and (folder / "x.jsonl").read_text() == "old\n"


def test_a_missing_recording_and_an_output_that_is_an_input_are_refused(folder):
    assert "nowhere.msgpack" in refusal(
        "replay", "a.toml", "nowhere.msgpack", "--out", "x.jsonl", cwd=folder
    )
    assert "also an input" in refusal("replay", "a.toml", "a.toml", "--out", "a.toml", cwd=folder)


def test_a_raw_file_is_replayed_with_its_options_as_its_recording_is(folder, recorded):
    expected, _ = replay(folder, b"".join(recorded[0]))
    frames = [msgpack.unpackb(message) for message in recorded[0]]
    rows = len(frames[0]["channels"])
    parts = [np.frombuffer(frame["data"], frame["dtype"]).reshape(rows, -1) for frame in frames]
    np.hstack(parts).T.tofile(folder / "a.bin")
    options = ["--dtype", frames[0]["dtype"], "--start", frames[0]["gps_ns"] // 10**9]
    run("replay", "a.toml", "a.bin", *options, "--out", "raw.jsonl", cwd=folder)
    found = [json.loads(line) for line in (folder / "raw.jsonl").read_text().splitlines()]
    assert expected and [c["id"] for c in found] == [c["id"] for c in expected]
