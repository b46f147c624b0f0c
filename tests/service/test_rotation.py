"""The input in rotating files."""

import errno
import os
import threading

import numpy as np
import pytest
from antenna_service import AntennaService, patched
from running import run
from sites import read_list

from pipeline.formats.frames import encode_frame
from pipeline.formats.recording import read_recording
from pipeline.formats.segments import read_segments
from pipeline.presets import preset
from pipeline.service import rotation
from pipeline.service.rotation import RotatingRecorder

RATE_HZ = 16384.0
LENGTH = 512
FRAME_NS = 31_250_000


@pytest.fixture
def config(tmp_path):
    return preset("modes", tmp_path, output={"recording_mb": 1.0})


def frame(config, number):
    samples = np.full((len(config.rows), LENGTH), number, "<f4")
    gps_ns = 10**18 + number * FRAME_NS
    return encode_frame(config.antenna.name, number, gps_ns, RATE_HZ, config.rows, samples), gps_ns


def kept(recorder, config):
    """The frames' numbers, from the files in the order of their names."""
    files = sorted(recorder.folder.glob("input-S1-*"))
    return [int(f.samples[0, 0]) for path in files for f in read_recording(path, config)]


def test_the_newest_input_is_kept_with_no_gap_within_the_budget_across_restarts(config):
    for first in (0, 150):
        recorder = RotatingRecorder(config)
        recorder.folder.mkdir(parents=True, exist_ok=True)
        others = [
            recorder.folder / name for name in ("night.msgpack", "input-M1-00000001-5.msgpack")
        ]
        for path in others:
            path.write_text("not its own")
        for number in range(first, first + 150):
            recorder.add(*frame(config, number))
            recorder.write_waiting()
            used = sum(path.stat().st_size for path in recorder.folder.glob("input-S1-*"))
            assert used <= 1e6
        recorder.close()
        recorder.run()
    numbers = kept(recorder, config)
    assert numbers == list(range(numbers[0], 300)) and used > 0.9e6
    assert all(path.exists() for path in others)


def test_frames_wait_while_the_disk_is_full_and_no_part_of_one_is_left(config, monkeypatch):
    errors = []
    recorder = RotatingRecorder(config, lambda: errors.append(1))
    recorder.add(*frame(config, 0))
    recorder.write_waiting()
    pwrite = os.pwrite

    def half_and_fail(descriptor, data, offset):
        pwrite(descriptor, data[:100], offset)
        raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(os, "pwrite", half_and_fail)
        patch.setattr(rotation, "MAX_WAITING_BYTES", 3.5 * len(frame(config, 1)[0]))
        for number in range(1, 6):
            recorder.add(*frame(config, number))
        recorder.write_waiting()
        [file] = recorder.folder.iterdir()
        assert file.read_bytes() == frame(config, 0)[0]
    assert (recorder.dropped_frames, len(errors)) == (2, 3)
    recorder.add(*frame(config, 6))
    recorder.close()
    recorder.run()
    assert kept(recorder, config) == [0, 1, 2, 3, 6]


def test_a_disk_that_hangs_does_not_hold_up_the_search(config, monkeypatch):
    entered = threading.Event()
    released = threading.Event()
    pwrite = os.pwrite

    def hanging(*arguments):
        entered.set()
        released.wait()
        return pwrite(*arguments)

    monkeypatch.setattr(os, "pwrite", hanging)
    recorder = RotatingRecorder(config)
    writer = threading.Thread(target=recorder.run)
    writer.start()
    recorder.add(*frame(config, 0))
    assert entered.wait(60)
    recorder.add_refused(frame(config, 1)[0], "rate")
    recorder.add_refused(b"\xc1", "malformed")
    released.set()
    recorder.close()
    writer.join()
    assert kept(recorder, config) == [0, 1]


def test_a_file_that_is_removed_under_it_is_not_written_to_any_more(config):
    recorder = RotatingRecorder(config)
    recorder.add(*frame(config, 0))
    recorder.write_waiting()
    next(recorder.folder.iterdir()).unlink()
    recorder.add(*frame(config, 1))
    recorder.close()
    recorder.run()
    assert kept(recorder, config) == [1]


def test_with_no_budget_nothing_is_kept(tmp_path):
    config = preset("modes", tmp_path)
    recorder = RotatingRecorder(config, pytest.fail)
    recorder.add(*frame(config, 0))
    recorder.run()
    assert not list(tmp_path.iterdir())


def test_the_service_keeps_its_input_and_replay_finds_the_same_in_it(tmp_path):
    tables = {"input": {"sample_rate_hz": 8192.0}, "output": {"recording_mb": 4.0}}
    with AntennaService(tmp_path, "modes", command=patched(), **tables) as service:
        service.warm_up()
        _, live = service.hear(snr=25)
        service.catch_up()
        assert service.stop() == 0
    files = sorted((service.state_dir / "recordings").iterdir())
    assert len(files) > 5
    run("replay", service.path, *files, "--out", tmp_path / "again.jsonl")
    [again] = [c for c in read_list(tmp_path / "again.jsonl") if c["snr"] > 15]
    assert (again["id"], again["snr"]) == (live["id"], pytest.approx(live["snr"], rel=0.02))
    assert len(read_segments(tmp_path / "again.segments")) == 1
