"""The installed service on the happy path: what it publishes, serves and logs, and how it starts
and stops.
"""

import json
import math
import os
import signal
import socket
import subprocess

import numpy as np
import psutil
import pytest
from antenna_service import PATIENCE_S, AntennaService, holding_the_worker, patched, write_config
from running import COMMAND, refusal, run

from pipeline.formats.recording import read_recording
from pipeline.formats.segments import read_segments
from pipeline.physics.quadrupole import angle_between_axes, axis_from_angles


def off_axis_deg(candidate, truth):
    found = axis_from_angles(
        math.radians(candidate["beta_deg"]), math.radians(candidate["gamma_deg"])
    )
    return math.degrees(angle_between_axes(found, np.array(truth.axis)))


@pytest.mark.parametrize(("name", "ending"), [("tiga", signal.SIGTERM), ("modes", signal.SIGINT)])
def test_frames_in_candidates_out_and_a_recording_replays_to_the_same(tmp_path, name, ending):
    recording = tmp_path / "night.msgpack"
    with AntennaService(tmp_path, name) as service:
        assert service.statuses[-1]["state"] == "no_data"
        assert (service.get("/healthz")[0], service.get("/readyz")[0]) == (200, 503)
        listening = [
            c.laddr.ip
            for c in psutil.Process(service.process.pid).net_connections()
            if c.status == "LISTEN"
        ]
        assert listening == ["127.0.0.1"] * 3

        with subprocess.Popen(
            [COMMAND, "record", service.path, "--out", recording, "--seconds", "12"]
        ) as recorder:
            try:
                service.wait_for_subscription()
                truths = [service.inject(at_s, snr=30, ellipticity=0.5) for at_s in (7.5, 8.75, 10)]
                sent = service.play(11.5, length=700)
                status = service.catch_up()
                assert recorder.wait(PATIENCE_S) == 0
            finally:
                recorder.kill()

        live = service.candidates
        assert [(c["seq"], c["kind"], c["simulated"]) for c in live] == [
            (n, "wave", True) for n in (1, 2, 3)
        ]
        for candidate, truth in zip(live, truths, strict=True):
            assert abs(candidate["gps_ns"] - truth.gps_ns) < 2_000_000
            assert candidate["snr"] == pytest.approx(truth.snr, abs=4)
            assert off_axis_deg(candidate, truth) < 2 * candidate["error90_deg"] < 20
        assert service.recover() == live
        assert (status["last_seq"], status["storage_ok"], status["antenna"]) == (3, True, "S1")
        segments = service.segments()
        assert service.metric("live_seconds_total") + 1e-6 >= status["live_s"] > 4.5

        for histogram in (
            "candidate_latency_seconds",
            "candidate_snr",
            "candidate_computing_seconds",
        ):
            assert service.metric(f"{histogram}_count") == 3
        assert service.metric("candidate_snr_sum") == pytest.approx(sum(c["snr"] for c in live))
        assert service.metric("stage_seconds_count", stage="publish") == 3
        service.wait_for_metric("last_seq", 3)
        service.wait_for_metric("channel_noise", 1e-30, channel=service.config.input.channels[0])
        assert service.metric("queue_depth") == 0
        assert service.metric("channel_ok") == len(service.config.input.channels)
        service.wait_for_metric("frames_total", len(sent) + 4, outcome="accepted")
        assert service.metric("frames_total") == len(sent) + 4
        service.until(lambda: service.get("/readyz")[0] == 200, "readiness", playing=True)
        assert service.stop(ending) == 0

    logs = service.logs()  # every line is JSON
    assert (logs[0]["event"], logs[-1]["event"]) == ("started", "stopped")
    assert {line["level"] for line in logs} == {"info"}

    assert recording.read_bytes().startswith(b"".join(sent))
    run("replay", service.path, recording, "--out", tmp_path / "again.jsonl")
    replayed = [json.loads(line) for line in (tmp_path / "again.jsonl").read_text().splitlines()]
    assert [c["id"] for c in replayed] == [c["id"] for c in live]
    for again, first in zip(replayed, live, strict=True):
        assert again.keys() == first.keys()
        assert abs(again["gps_ns"] - first["gps_ns"]) < 100
        for key in ("snr", "ra_deg", "dec_deg", "error90_deg", "far_hz"):
            assert again[key] == pytest.approx(first[key], rel=1e-3)
    assert read_segments(tmp_path / "again.segments")[0][0] == segments[0][0]

    # The evidence is the very samples that were sent.
    [kept] = read_recording(service.state_dir / "evidence" / "0000000002.msgpack", service.config)
    holder = next(f for f in read_recording(recording, service.config) if f.gps_ns > kept.gps_ns)
    at = round((holder.gps_ns - kept.gps_ns) * 16384e-9)
    assert (kept.samples[:, at : at + 700] == holder.samples).all()
    assert kept.gps_ns < truths[1].gps_ns < kept.gps_ns + kept.samples.shape[1] / 16384e-9


def test_logs_on_a_terminal_are_for_people(tmp_path):
    screen, terminal = os.openpty()
    with (
        os.fdopen(screen) as lines,
        os.fdopen(terminal) as stderr,
        AntennaService(tmp_path, command=patched()).start(stderr=stderr),
    ):
        line = lines.readline()
    assert "started" in line and "{" not in line


def test_a_second_service_is_refused_and_the_first_goes_on(tmp_path):
    with AntennaService(tmp_path, command=patched()) as service:
        same_state, _ = write_config(
            tmp_path / "other", output={"state_dir": str(service.state_dir)}
        )
        assert "another service is using" in refusal("run", same_state)
        same_port, _ = write_config(
            tmp_path / "other", output={"endpoint": service.config.output.endpoint}
        )
        assert "output.endpoint: cannot listen" in refusal("run", same_port)
        assert service.status()["storage_ok"]


@pytest.mark.parametrize("method", ["steps.Fitter.fit", "stage.TriggerStage.feed"])
def test_a_dying_thread_ends_the_process_with_an_error(tmp_path, method):
    code = f"from pipeline.search import stage, steps; {method} = lambda *_: [][0]"
    with AntennaService(tmp_path, command=patched(code)) as service:
        service.inject(7.5)
        service.play(8.5, length=16384)
        assert service.process.wait(PATIENCE_S) == 1
    [death] = service.logs("thread died")
    assert "IndexError" in death["exception"]


def test_a_hung_worker_fails_the_health_check_and_starves_the_watchdog(tmp_path):
    flag = tmp_path / "held"
    hasty = (
        "from pipeline.service import service, watchdog; service._STALLED_S, watchdog._EVERY_S = 1,"
        " 0.05"
    )
    service = AntennaService(tmp_path, command=patched(holding_the_worker(flag) + hasty))
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as manager:
        manager.bind("")  # the kernel picks a name
        manager.settimeout(PATIENCE_S)
        with service.start(
            env=os.environ | {"NOTIFY_SOCKET": "@" + manager.getsockname()[1:].decode()}
        ):
            assert [manager.recv(99), manager.recv(99)] == [b"READY=1", b"WATCHDOG=1"]
            service.inject(7.5)
            service.play(8.5)
            service.until(flag.exists)
            service.until(
                lambda: "worker" in json.loads(service.get("/healthz")[1])["stalled"], playing=True
            )
            assert (service.get("/healthz")[0], service.get("/readyz")[0]) == (503, 503)
            manager.settimeout(0.3)
            with pytest.raises(TimeoutError):
                for _ in range(2000):
                    manager.recv(99)
            flag.unlink()
            manager.settimeout(PATIENCE_S)
            assert manager.recv(99) == b"WATCHDOG=1"
