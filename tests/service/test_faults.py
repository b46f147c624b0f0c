"""The running service against a sender and consumers that misbehave."""

import socket

import msgpack
import pytest
import zmq
from antenna_service import PATIENCE_S, AntennaService, holding_the_worker, patched

from pipeline.formats.frames import MAX_FRAME_BYTES
from pipeline.simulate import BadChannel, StreamFault


def test_each_fault_is_counted_logged_briefly_and_taken_off_the_live_time(tmp_path):
    spoiling = [
        StreamFault(fault="gap", start_s=8, end_s=8.5),
        StreamFault(fault="invalid", start_s=10, end_s=10.5),
        StreamFault(fault="garbage", start_s=12, end_s=12.5),
        StreamFault(fault="rate", rate_hz=8192, start_s=14, end_s=14.5),
        BadChannel(fault="nan", channel="T2", start_s=16, end_s=16.5),
        BadChannel(fault="zeros", start_s=18, end_s=18.5),
        BadChannel(fault="clipped", level=1, channel="T4", start_s=20, end_s=20.5),
    ]
    harmless = [
        StreamFault(fault="repeat", start_s=22, end_s=24),
        StreamFault(fault="reorder", start_s=25, end_s=26),
        StreamFault(fault="restart", start_s=27, end_s=27.1),
    ]
    jump = StreamFault(fault="clock_jump", jump_s=1000, start_s=29)
    with AntennaService(
        tmp_path, conditions=[*spoiling, *harmless, jump], command=patched()
    ) as service:
        origin_ns = service.simulator.gps_ns
        truths = [service.inject(at_s) for at_s in (9.4, 17.5, 23, 25.5, 27)]
        service.play(31, length=256)
        service.status(lambda status: (status["analysed_gps_ns"] or 0) > origin_ns + 1030.5e9)

        assert [len(heard) for heard in service.events(truths)] == [1] * 5
        assert len(service.candidates) == 5
        for fault in spoiling:
            times_s = (
                fault.start_s - 0.25,
                fault.start_s,
                fault.start_s + 0.25,
                fault.end_s,
                fault.end_s + 0.25,
            )
            assert [service.is_live(origin_ns + t * 1e9) for t in times_s] == [
                True,
                False,
                False,
                False,
                True,
            ], fault
        assert any(
            start < origin_ns + 22e9 and end > origin_ns + 28e9 for start, end in service.segments()
        )
        assert service.is_live(origin_ns + 1030e9)

        counts = {"not_valid": 32, "malformed": 32, "rate": 32, "repeated": 128, "reordered": 32}
        assert {
            outcome: service.metric("frames_total", outcome=outcome) for outcome in counts
        } == counts
        assert service.metric("stream_breaks_total", reason="gap") == 3
        assert service.metric("stream_breaks_total", reason="clock_jump") == 1
        for reason in ("not_finite", "stuck"):
            service.wait_for_metric("bad_data_seconds_total", 0.45, reason=reason)
        service.wait_for_metric("bad_data_seconds_total", 1.4)
        assert service.metric("bad_data_seconds_total") < 1.7
    warned = [line["reason"] for line in service.logs() if line["level"] == "warning"]
    assert {*counts, "gap", "clock_jump", "not_finite", "stuck"} <= set(warned)
    assert len(warned) < 30  # for over 250 faulty frames


def test_a_silent_sender_is_reported_leaves_nothing_waiting_and_is_found_again(tmp_path):
    with AntennaService(
        tmp_path, command=patched("import pipeline.service.stream as s; s._QUIET_S = 0.5")
    ) as service:
        service.warm_up()
        service.hear()
        last_ns = service.simulator.gps_ns
        status = service.status(state="no_data")
        # With no further frame to push them out, the triggers and the live time have all the same
        # been dealt with.
        assert "no frame for" in status["reason"]
        assert service.metric("queue_depth") == 0
        assert last_ns - 500_000_000 < service.segments()[-1][1] <= last_ns
        assert service.get("/readyz")[0] == 503

        service.close_sender()
        service.wait_for_metric("input_reconnections_total", reason="disconnected")
        service.simulator.read(2 * 16384)
        service.open_sender()
        service.wait_for_subscription()
        service.play(1)
        assert service.hear()[1]["seq"] == 2
        assert not service.is_live(last_ns + 10**9)


@pytest.fixture(scope="module")
def service(tmp_path_factory):
    with AntennaService(tmp_path_factory.mktemp("shared"), command=patched()) as shared:
        shared.warm_up()
        shared.hear()
        yield shared


def test_frames_past_the_limits_are_refused_and_the_stream_goes_on(service):
    frame = msgpack.unpackb(service.play(1 / 8)[0])
    too_large = [
        bytes(MAX_FRAME_BYTES + 1),
        b"\x91" * 100_000 + b"\x00",
        b"\xdd\xff\xff\xff\xff",
        msgpack.packb(frame | {"channels": [f"C{k}" for k in range(100_000)]}),
    ]
    for message in too_large:
        service.send(message)
    service.send()
    service.send(b"two", b"parts")
    service.send(b"\xc1")
    service.send(msgpack.packb(frame | {"v": 2}))
    service.send(msgpack.packb(frame | {"antenna": 'S1"} 7\nlabel'}))
    service.hear()
    counts = {"too_large": 4, "malformed": 3, "version": 1, "other_antenna": 1}
    assert {
        outcome: service.metric("frames_total", outcome=outcome) for outcome in counts
    } == counts
    assert b"label" not in service.get("/metrics")[1]
    assert service.metric("stream_breaks_total") == 0

    # ZeroMQ hangs up over this one, and would never call again.
    service.send(bytes(2 * MAX_FRAME_BYTES + 1))
    service.wait_for_subscription()
    service.play(1)
    service.hear()
    assert service.metric("input_reconnections_total", reason="disconnected") == 1


def test_bad_recovery_requests_get_an_error_and_spoil_nothing(service):
    numbers = [-1, 1.0, "1", None, True, [1], 2**64 - 1]
    requests = [
        b"",
        b"\xc1",
        b"\x91" * 4000,
        bytes(5000),
        [1],
        {"v": 2, "after_seq": 0},
        {"after_seq": 0},
        {"v": 1},
    ]
    requests += [
        {"v": 1, key: number} for key in ("after_seq", "segments_after_ns") for number in numbers
    ]
    for request in requests:
        assert service.ask(request).keys() == {"v", "error"}, request
    with service.source.connect(zmq.DEALER, service.source.recovery_endpoint) as raw:
        raw.sndtimeo = raw.rcvtimeo = PATIENCE_S * 1000
        raw.send_multipart([b"", b"two", b"parts"])
        assert "error" in msgpack.unpackb(raw.recv_multipart()[-1])
        with raw.get_monitor_socket(zmq.EVENT_DISCONNECTED) as monitor:
            raw.send(bytes(2 << 20))
            assert monitor.poll(PATIENCE_S * 1000)
            raw.disable_monitor()
    host, port = service.source.recovery_endpoint.removeprefix("tcp://").split(":")
    with socket.create_connection((host, int(port))) as stray:
        stray.sendall(b"GET / HTTP/1.1\r\n\r\n")
    assert service.metric("recovery_requests_total", outcome="refused") == len(requests) + 1
    assert service.ask({"v": 1, "after_seq": 2**63 - 1})["candidates"] == []
    assert service.recover()[0] == service.candidates[0]


def test_a_frozen_consumer_slows_no_one_nor_the_shutdown(tmp_path):
    # Status messages made large and frequent fill every buffer on the way to a consumer that never
    # reads.
    code = """
from pipeline.service.worker import Worker
publish = Worker._publish
def flood(self, topic, message):
    for _ in range(400):
        publish(self, "ballast", bytes(10_000))
    publish(self, topic, message)
Worker._publish = flood
"""
    with (
        AntennaService(tmp_path, command=patched(code)) as service,
        zmq.Context() as context,
        context.socket(zmq.SUB) as frozen,
        context.socket(zmq.DEALER) as greedy,
    ):
        for each, endpoint in (
            (frozen, service.source.endpoint),
            (greedy, service.source.recovery_endpoint),
        ):
            each.linger = 0
            each.rcvhwm = 1
            each.rcvbuf = 4096
            each.connect(endpoint)
        frozen.subscribe(b"")
        assert frozen.poll(PATIENCE_S * 1000)
        service.warm_up()
        service.hear()
        for _ in range(2000):
            greedy.send_multipart([b"", msgpack.packb({"v": 1, "after_seq": 0})])
        service.wait_for_metric("recovery_requests_total", 2000)
        for _ in range(6):
            service.status()
        service.hear()
        assert service.recover() == service.candidates
        assert service.stop() == 0


def test_a_candidate_with_a_nan_is_neither_published_nor_stored_and_its_time_is_not_live(tmp_path):
    code = """
from pipeline.search.rank.background import Background
significance = Background.significance
def spoilt_once(*arguments):
    Background.significance = significance
    return significance(*arguments)._replace(far_hz=float("nan"))
Background.significance = spoilt_once
"""
    with AntennaService(tmp_path, command=patched(code)) as service:
        service.warm_up()
        spoilt = service.inject()
        service.play(1)
        _, sound = service.hear()
        assert service.catch_up()["storage_ok"]
        assert service.recover() == service.candidates == [sound]
        assert service.metric("triggers_total", outcome="failed") == 1
        assert not service.is_live(spoilt.gps_ns)


def test_overload_sheds_the_faintest_and_their_time_is_not_live(tmp_path):
    flag = tmp_path / "held"
    small = (
        "from pipeline.service import backlog as b; b.CAPACITY, b.Backlog.wait_for_room = 3, lambda"
        " *_: None"
    )
    with AntennaService(tmp_path, command=patched(holding_the_worker(flag) + small)) as service:
        first = service.inject(7)
        service.play(7.5)
        service.until(flag.exists)
        truths = [
            service.inject(0.5 + k / 2, snr=snr)
            for k, snr in enumerate([15, 60, 15, 50, 15, 40, 15])
        ]
        service.play(4.5)
        service.wait_for_metric("triggers_total", 4, outcome="shed")
        assert service.metric("queue_depth") == 3
        flag.unlink()
        service.catch_up()
        assert [len(heard) for heard in service.events([first, *truths])] == [
            1,
            0,
            1,
            0,
            1,
            0,
            1,
            0,
        ]
        assert [service.is_live(truth.gps_ns) for truth in truths] == [False, True] * 3 + [False]
        assert service.logs("triggers shed")
