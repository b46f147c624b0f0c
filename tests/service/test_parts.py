"""The service's smaller parts, each by itself."""

import json
import os
import resource
import signal
import subprocess
import threading
import time
from contextlib import closing
from types import SimpleNamespace

import numpy as np
import pytest
import zmq
from antenna_service import PATIENCE_S, write_config
from hypothesis import given, settings
from hypothesis import strategies as st
from journaling import report
from running import COMMAND, refusal

from pipeline.events.segments import around, union, without
from pipeline.formats.recording import read_recording
from pipeline.journal.journal import Journal
from pipeline.journal.raw_samples import Evidence
from pipeline.network.recovery import RecoveryClient
from pipeline.network.source import Source
from pipeline.presets import preset
from pipeline.search.trigger.livetime import LiveTime
from pipeline.service.backlog import CAPACITY, Backlog, Job
from pipeline.service.metrics import Metrics
from pipeline.service.recovery import PAGE_CANDIDATES, PAGE_SEGMENTS, RecoveryServer
from pipeline.simulate import Simulator, StreamFault
from pipeline.transport.sockets import bound
from pipeline.transport.subscriber import Subscriber

NS = 10**9


@settings(max_examples=25)
@given(
    st.lists(st.tuples(st.integers(0, 150), st.integers(0, 60)), min_size=1, max_size=5),
    st.integers(0),
)
def test_the_backlog_is_bounded_and_live_time_is_just_what_was_examined(rounds, seed):
    random = np.random.default_rng(seed)
    live_time = LiveTime()
    backlog = Backlog(live_time)
    now_ns = NS
    offered, examined, live = set(), set(), []
    live_time.open(now_ns)
    for arriving, taken in [*rounds, (0, CAPACITY)]:
        times = [now_ns + k * NS + NS // 2 for k in range(arriving)]
        now_ns += (arriving + 1) * NS
        live_time.count(now_ns)
        for gps_ns in times:
            live_time.hold(around(gps_ns))
        live_time.mark_triggered(now_ns)
        backlog.put([job(gps_ns, random.random()) for gps_ns in times])
        assert len(backlog) <= CAPACITY
        offered.update(times)
        for _ in range(min(taken, len(backlog))):
            trigger = backlog.get(0).trigger
            live_time.release(trigger.span, dead=[])
            examined.add(trigger.gps_ns)
        live = union(live + live_time.take())
        assert not any(start <= t < end for t in offered - examined for start, end in live)
        assert len(backlog) == 0 or backlog._jobs[0].trigger.gps_ns > live_time.analysed_ns
    assert live == without([(NS, now_ns)], [around(t) for t in offered - examined])


def job(gps_ns, loudness):
    whitened = SimpleNamespace(crossing=SimpleNamespace(value=loudness), shadow=None)
    return Job(SimpleNamespace(gps_ns=gps_ns, span=around(gps_ns), whitened=whitened), [])


def test_an_overloaded_backlog_sheds_the_faintest():
    backlog = Backlog(LiveTime())
    jobs = [job(k * NS, loudness=abs(k - 40)) for k in range(1, CAPACITY + 2)]
    for each in jobs:
        backlog.live.hold(each.trigger.span)
    assert backlog.put(jobs) == 1
    assert [backlog.get(0) for _ in range(CAPACITY)] == jobs[:39] + jobs[40:]


def test_live_time_is_not_given_out_before_its_triggers_are_known_and_examined():
    live = LiveTime()
    live.open(100)
    live.cut((102, 103))
    live.count(110)
    assert live.take() == []
    live.hold((106, 108))
    live.mark_triggered(110)
    assert live.take() == [(100, 102), (103, 106), (108, 110)] and live.analysed_ns == 106
    live.close()
    live.open(50)  # the clock has jumped back
    live.count(52)
    live.mark_triggered(52)
    live.release((106, 108), dead=[(107, 108)])
    assert live.take() == [(106, 107), (50, 52)] and live.analysed_ns == 52
    assert live.searched_ns == 11


def test_evidence_stays_within_its_limit_across_restarts_and_a_new_numbering(tmp_path):
    config = preset(folder=tmp_path, output={"state_dir": ".", "evidence_mb": 0.1})
    raw = np.random.default_rng(1).standard_normal((500, 6))
    trigger = SimpleNamespace(raw=raw, raw_start_ns=NS, simulated=True)

    def keep(numbers):
        evidence = Evidence(config)
        for seq in numbers:
            evidence.keep(seq, f"S1-{seq}", trigger)
            files = list((tmp_path / "evidence").iterdir())
            assert sum(path.stat().st_size for path in files) <= 100_000
        for path in files:  # time passes
            os.utime(path, (0, path.stat().st_mtime - 100))
        return sorted(int(path.stem) for path in files)

    assert keep(range(1, 11)) == [7, 8, 9, 10]
    assert keep([1]) == [1, 8, 9, 10]
    assert keep([2, 10]) == [1, 2, 9, 10]
    [frame] = read_recording(tmp_path / "evidence" / "0000000002.msgpack", config)
    assert (frame.samples == raw.T).all()


def test_recovery_comes_in_bounded_pages(tmp_path):
    endpoint = write_config(tmp_path)[1].output.recovery_endpoint
    stop = threading.Event()
    with (
        closing(Journal(tmp_path, "S1")) as journal,
        zmq.Context() as context,
        bound(context, zmq.ROUTER, endpoint, None, "test") as socket,
        closing(RecoveryClient(Source(endpoint, endpoint))) as client,
    ):
        journal.add_segments([(2 * k, 2 * k + 1) for k in range(PAGE_SEGMENTS + 1)])
        for k in range(PAGE_CANDIDATES + 1):
            report(journal, {"id": str(k), "gps_ns": k * NS, "kind": "wave", "snr": 9.0})
        thread = threading.Thread(
            target=RecoveryServer(socket, journal, Metrics([])).run, args=[stop]
        )
        thread.start()
        try:
            pages = [
                next(filter(None, map(client.candidates_after, [seq] * 20))) for seq in (0, 1, 100)
            ]
            segments = client.segments_after(0)
        finally:
            stop.set()
            thread.join()
    assert [(len(page.candidates), page.more) for page in pages] == [
        (100, True),
        (100, False),
        (1, False),
    ]
    assert (len(segments.segments), segments.more) == (PAGE_SEGMENTS, True)


@pytest.fixture
def sender(tmp_path):
    """An acquisition system's socket, the configuration's path, and the configuration."""
    path, config = write_config(tmp_path, input={"silence_s": 0.3})
    with (
        zmq.Context() as context,
        bound(context, zmq.XPUB, config.input.endpoint, None, "test") as socket,
    ):
        socket.rcvtimeo = PATIENCE_S * 1000
        socket.xpub_verbose = True
        yield socket, path, config


def test_silence_rebuilds_the_socket_and_a_stalled_reader_survives_a_full_queue(sender):
    socket, _, config = sender
    reasons = []
    with closing(Subscriber(socket.context, config, reasons.append)) as subscriber:
        assert socket.recv() == b"\x01frame.S1"
        while not reasons:
            assert subscriber.receive() is None
        assert reasons == ["silence"]
        while socket.recv()[:1] != b"\x01":
            pass
        # ZeroMQ's heartbeats would abort the process in this state.
        assert (subscriber._socket.heartbeat_ivl, subscriber._socket.tcp_keepalive) == (0, 1)
        for k in range(500):
            socket.send_multipart([b"frame.S1", b"%d" % k])
        assert socket.poll(PATIENCE_S * 1000, zmq.POLLOUT) and subscriber._socket.poll(
            PATIENCE_S * 1000
        )
        assert [int(subscriber.receive()) for _ in range(30)] == list(range(30))


def recording(sender, tmp_path, *options, **popen):
    socket, _, config = sender
    path, _ = write_config(tmp_path, input={"endpoint": config.input.endpoint})
    command = [COMMAND, "record", path, "--out", tmp_path / "out.msgpack", *options]
    process = subprocess.Popen(command, stderr=subprocess.PIPE, text=True, **popen)
    socket.recv()
    return process


def feed_until_it_ends(process, socket, frames):
    deadline = time.monotonic() + PATIENCE_S
    try:
        while process.poll() is None and time.monotonic() < deadline:
            socket.send_multipart([b"frame.S1", next(frames)])
            socket.poll(10)
    finally:
        process.kill()
    return process.communicate()[1]


def test_record_ends_on_time_even_if_no_frame_fits(sender, tmp_path):
    process = recording(sender, tmp_path, "--seconds", "0.2")
    frames = Simulator(sender[2], conditions=[StreamFault(fault="rate", rate_hz=100)]).frames()
    log = feed_until_it_ends(process, sender[0], frames)
    assert process.returncode == 0
    assert json.loads(log.splitlines()[-1])["frames"] >= 2
    assert {error.reason for error in read_recording(tmp_path / "out.msgpack", sender[2])} == {
        "rate"
    }
    assert "never replaced" in refusal("record", sender[1], "--out", tmp_path / "out.msgpack")


def test_record_names_the_file_on_a_full_disk_and_keeps_what_it_has(sender, tmp_path):
    process = recording(sender, tmp_path)
    resource.prlimit(process.pid, resource.RLIMIT_FSIZE, (30_000, 30_000))
    log = feed_until_it_ends(process, sender[0], Simulator(sender[2]).frames())
    assert process.returncode == 2
    assert "out.msgpack: File too large" in log.splitlines()[-1]
    *whole, cut = read_recording(tmp_path / "out.msgpack", sender[2])
    assert [frame.samples.shape for frame in whole] == [(6, 512)] * 2
    assert "cut off" in str(cut)


def test_record_stops_in_good_order_on_a_signal(sender, tmp_path):
    with recording(sender, tmp_path) as process:
        process.send_signal(signal.SIGINT)
        assert json.loads(process.communicate()[1].splitlines()[-1])["event"] == "recorded"
    assert process.returncode == 0
