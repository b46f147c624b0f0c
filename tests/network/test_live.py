import signal
import subprocess
import threading
import tracemalloc

import numpy as np
import pytest
from fake_service import FakeService
from running import COMMAND, refusal
from sites import START_NS, NoErrors, heard, noise, random_direction, read_list, write_list

from pipeline.coincidence.agreement import Tolerances
from pipeline.coincidence.history import History
from pipeline.coincidence.offline import coincide_files
from pipeline.errors import InputError
from pipeline.network.live_coincidence import coincide_live

NS = 10**9


def history_of(sites, depth=100):
    history = History(sites, depth, 10, Tolerances())
    for index in range(sites):
        history.add_live_time(index, [(START_NS, START_NS + 100 * NS)])
    return history


def test_a_late_site_revises_a_coincidence_and_a_silent_one_holds_nothing_up():
    rng = np.random.default_rng(1)
    history = history_of(4)
    waves = [
        heard(name, START_NS + NS, np.array([0.0, 0.6, 0.8]), rng) for name in ("S1", "M1", "K1")
    ]
    reports = []
    for index in (0, 1, 2, 2):
        history.add_candidate(index, waves[index])
        reports.append(history.new_coincidences())
    assert [len(some) for some in reports] == [0, 1, 1, 0]
    (first,), (second,) = reports[1:3]
    assert (second["id"], second["revision"], second["seq"]) == (first["id"], 2, 2)
    assert (
        second["ids"] == [wave["id"] for wave in waves]
        and second["error90_deg"] < first["error90_deg"]
    )


def test_memory_stays_flat_while_one_site_is_silent():
    history = history_of(2)
    wave = heard("S1", START_NS, np.array([0.0, 0.6, 0.8]), np.random.default_rng(2))
    sizes = []
    tracemalloc.start()
    for k in range(3000):
        history.add_candidate(0, wave | {"gps_ns": START_NS + k * NS, "id": str(k)})
        if k % 1000 == 999:
            assert not history.new_coincidences()
            sizes.append(tracemalloc.get_traced_memory()[0])
    tracemalloc.stop()
    assert sizes[-1] - sizes[0] < 50_000


def test_the_command_reports_what_files_give_once_across_a_kill(tmp_path):
    rng = np.random.default_rng(3)
    out = tmp_path / "live.jsonl"
    live = [(0, 20), (21, 22), (23, 24), (25, 26), (30, 100)]
    with FakeService("S1") as a, FakeService("M1") as b:

        def burst(second, publish=True):
            direction = random_direction(rng)
            return [
                s.add(heard(s.name, START_NS + second * NS, direction, rng), publish=publish)["id"]
                for s in (a, b)
            ]

        def start():
            command = [COMMAND, "coincide", a.address, b.address, "--out", out]
            return subprocess.Popen(command, stdout=subprocess.PIPE, text=True)

        for service in (a, b):
            service.segments = [(START_NS + start * NS, START_NS + end * NS) for start, end in live]
            for candidate in [*noise(service.name, 6, 20, rng), {"kind": "wave", "gps_ns": "soon"}]:
                service.add(candidate)
        expected = [burst(35)]
        with start() as process:
            try:
                assert expected[0][0] in process.stdout.readline()
                expected.append(burst(40, publish=False))
                assert expected[1][0] in process.stdout.readline()
                assert "another coincide" in refusal("coincide", a.address, b.address, "--out", out)
            finally:
                process.kill()
        with out.open("a") as file:
            file.write('{"v":1,"id":"M1+')
        expected.append(burst(45))
        with start() as process:
            assert expected[2][0] in process.stdout.readline()
            process.send_signal(signal.SIGTERM)
        assert process.returncode == 0
    found = read_list(out)
    assert [c["ids"] for c in found] == expected and [c["seq"] for c in found] == [1, 2, 3]
    lists = [
        write_list(tmp_path / f"{s.name}.jsonl", [c for c in s.candidates if "snr" in c], *live)
        for s in (a, b)
    ]
    coincide_files(lists, tmp_path / "files.jsonl", 1000, Tolerances(), 0.01)
    assert read_list(tmp_path / "files.jsonl")[-1] == found[-1]


def test_time_whose_waves_have_been_forgotten_is_not_used_as_background():
    history = History(2, 10, 1, Tolerances())
    direction = np.array([0.0, 0.6, 0.8])
    for index, name in enumerate(("S1", "M1")):
        history.add_live_time(index, [(START_NS, START_NS + 100 * NS)])
        for seq, second in enumerate([*range(1 + index, 80, 4), 90], start=1):
            wave = heard(name, START_NS + second * NS, direction, NoErrors(), seq=seq)
            history.add_candidate(index, wave)
    [found] = history.new_coincidences()
    assert found["background_s"] == pytest.approx(100 - 42, abs=0.1)  # in one slide


def test_two_services_of_one_antenna_are_refused(tmp_path):
    with FakeService("S1") as a, FakeService("S1") as b:
        a.add()
        b.add()
        with pytest.raises(InputError, match="each site needs its own"):
            sources = [a.source, b.source]
            coincide_live(sources, tmp_path / "c", history_of(2), 10, threading.Event(), print)
