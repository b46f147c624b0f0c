import json
import random
import signal
import subprocess

import msgpack
import pytest
from antenna_service import write_config
from fake_service import FakeService
from running import COMMAND, refusal, run

from pipeline.network import recovery
from pipeline.network.client import Client
from pipeline.network.cursor import Cursor, Place
from pipeline.network.source import MAX_MESSAGE_BYTES, Source, parse_source
from pipeline.transport.keys import create_pair, load_pair


def until_level(client, service):
    """Everything but status messages, until one shows that the client has all that the
    service has."""
    got = []
    for kind, body in client:
        if kind != "status":
            got.append(body["id"] if kind == "candidate" else (body["first_seq"], body["last_seq"]))
        elif (body["journal"], body["last_seq"]) == (service.journal, service.last_seq):
            return got


def ids(candidates):
    return [candidate["id"] for candidate in candidates]


def test_dropped_repeated_and_garbled_messages_leave_the_stream_whole_across_restarts_of_both_ends(
    tmp_path,
):
    rng = random.Random(1)
    got = []
    stored = []
    ports = None
    for _ in range(4):
        with FakeService(ports=ports, candidates=stored) as service:
            for _ in range(3):
                service.add(publish=False)
                with Client(service.source, tmp_path / "cursor") as client:
                    got += until_level(client, service)
                    for _ in range(rng.randrange(30)):
                        service.add(publish=rng.random() < 0.6)
                        if rng.random() < 0.3:
                            service.send("candidate", msgpack.packb(rng.choice(service.candidates)))
                            service.send(
                                "candidate",
                                rng.choice([b"\xc1", b"\x91" * 9999, msgpack.packb({"seq": "1"})]),
                            )
                    got += until_level(client, service)
            stored = service.candidates
            ports = service.ports
    assert got == ids(stored) and len(got) > 100


def test_one_client_outlives_a_restart_a_fresh_journal_and_the_return_of_the_old():
    with FakeService() as service:
        client = Client(service.source, silence_s=0.5)
        expected = ids(service.add() for _ in range(3))
        got = until_level(client, service)
    with client:
        with FakeService(ports=service.ports, candidates=service.candidates) as service:
            expected += ids(service.add() for _ in range(2))
            got += until_level(client, service)
        first = service.candidates
        # The new numbering passes the old place before the client is back, so only its name gives
        # it away.
        with FakeService(ports=service.ports, journal="second") as service:
            expected += ids(service.add() for _ in range(9))
            got += until_level(client, service)
        with FakeService(ports=service.ports, candidates=first) as service:
            expected.append(service.add()["id"])
            got += until_level(client, service)
    assert got == expected


def test_a_consumer_that_fails_with_a_candidate_in_hand_is_given_it_again(tmp_path):
    with FakeService() as service:
        expected = ids(service.add() for _ in range(4))
        with (
            pytest.raises(ZeroDivisionError),
            Client(service.source, tmp_path / "cursor") as client,
        ):
            for _, body in client:
                1 / (body["seq"] - 3)
        with Client(service.source, tmp_path / "cursor") as client:
            assert until_level(client, service) == expected[2:]


def test_what_the_service_could_not_store_is_taken_as_published_or_declared_lost():
    with FakeService() as service, Client(service.source) as client:
        until_level(client, service)
        heard = service.add(store=False)
        assert until_level(client, service) == [heard["id"]]
        service.add(store=False, publish=False)
        last = service.add()
        assert until_level(client, service) == [(2, 2), last["id"]]


def test_a_published_candidate_is_not_declared_lost_because_a_page_overtook_it():
    with FakeService() as service, Client(service.source) as client:
        until_level(client, service)
        expected = []
        for _ in range(20):
            expected.append(service.add(store=False)["id"])
            service.send(
                "status", msgpack.packb({"last_seq": service.last_seq, "journal": service.journal})
            )
        assert until_level(client, service) == expected


def test_while_recovery_is_down_candidates_flow_up_to_the_first_hole(monkeypatch):
    monkeypatch.setattr(recovery, "REPLY_MS", 100)
    with FakeService() as service, Client(service.source) as client:
        until_level(client, service)
        service.answers = False
        first = service.add()
        assert until_level(client, service) == [first["id"]]
        later = [service.add(publish=False), service.add()]
        while message := client.receive(0.2):
            assert message.kind == "status" and message.body["last_seq"] == 1
        service.answers = True
        assert until_level(client, service) == ids(later)


def test_without_recovery_holes_are_reported():
    with FakeService() as service, Client(Source(service.source.endpoint)) as client:
        until_level(client, service)
        first = service.add()
        _ = service.add(publish=False)
        last = service.add()
        assert until_level(client, service) == [first["id"], (2, 2), last["id"]]


def test_an_oversized_message_does_not_end_the_subscription():
    with FakeService() as service, Client(service.source, silence_s=0.3) as client:
        until_level(client, service)
        service.send("candidate", bytes(MAX_MESSAGE_BYTES + 1))
        after = service.add()
        assert until_level(client, service) == [after["id"]]


def test_listen_prints_over_an_encrypted_connection_and_goes_on_from_its_cursor(tmp_path):
    (server, server_secret) = create_pair(tmp_path / "service")
    (_, own) = create_pair(tmp_path / "consumer")
    with FakeService(secret=load_pair(server_secret)[1]) as service:
        wave = {
            "kind": "wave",
            "snr": 12.0,
            "ra_deg": 10.0,
            "dec_deg": -20.0,
            "error90_deg": 9.0,
            "id": "a\x1b[2J",
        }
        sent = [service.add(wave), service.add(), service.add()]
        options = (f"{service.address},{server}", "--key", own, "--cursor", tmp_path / "cursor")
        line = run("listen", *options, "--count", 1).stdout
        assert "RA 10.0° Dec -20.0° ±9.0°  or antipode" in line and "\x1b" not in line
        with subprocess.Popen(
            [COMMAND, "listen", "--json", *map(str, options)], stdout=subprocess.PIPE
        ) as listener:
            got = [json.loads(listener.stdout.readline()) for _ in sent[1:]]
            listener.send_signal(signal.SIGTERM)
        assert got == sent[1:] and listener.returncode == 0
        assert json.loads((tmp_path / "cursor").read_text())["seq"] == 3
        assert "--key" in refusal("listen", options[0])


def test_listen_refuses_what_it_cannot_use(tmp_path):
    assert "tcp://HOST:PORT" in refusal("listen", "127.0.0.1:5560")
    (tmp_path / "notes").write_text("precious")
    assert "not a cursor" in refusal(
        "listen", f"ipc://{tmp_path}/out", "--cursor", tmp_path / "notes"
    )
    assert (tmp_path / "notes").read_text() == "precious"


def test_a_backlog_is_just_that_many_and_a_silent_service_shows_as_cut_off():
    with FakeService() as service:
        expected = ids(service.add() for _ in range(5))
        client = Client(service.source, backlog=2, silence_s=0.2)
        assert until_level(client, service) == expected[-2:]
    with client:
        while not client.cut_off:
            client.receive(0.1)
        with FakeService(ports=service.ports, candidates=service.candidates) as service:
            until_level(client, service)
            assert not client.cut_off


@pytest.mark.parametrize(
    ("old_times", "kept", "new_times", "given"),
    [
        ([1, 2, 3], 2, [4, 5], [4, 5]),
        ([1, 2, 3], 2, [], []),
        ([5, 6, 7], 1, [1, 2, 3], [5, 1, 2, 3]),  # the clock went back too: all, to be safe
        ([None] * 3, 2, [], []),
    ],
)
def test_numbers_that_are_used_again_hide_no_candidate(tmp_path, old_times, kept, new_times, given):
    with FakeService() as service, Client(service.source, tmp_path / "cursor") as client:
        for time in old_times:
            service.add({"gps_ns": time, "id": f"at {time}"})
        until_level(client, service)
    with FakeService(candidates=service.candidates[:kept]) as service:
        for time in new_times:
            service.add({"gps_ns": time, "id": f"at {time}"})
        with Client(service.source, tmp_path / "cursor") as client:
            assert until_level(client, service) == [f"at {time}" for time in given]
            following = service.add()
            assert until_level(client, service) == [following["id"]]


def test_a_consumer_that_was_behind_the_backup_reads_on_from_its_own_place():
    cursor = Cursor(None)
    cursor.save(Place("a1", 4))
    names = ("a1.9-ff", "a1.2-ff", "a1.9-ff.3-0c", "b2.9-ff", "a1.x")
    assert [cursor.place_in(name).seq for name in names] == [4, 2, 3, 0, 0]


def test_a_service_on_every_interface_is_reached_on_loopback(tmp_path):
    output = {"endpoint": "tcp://0.0.0.0:5560", "recovery_endpoint": "tcp://*:5561"}
    path, _ = write_config(tmp_path, output=output, security={"allow_unencrypted_network": True})
    assert parse_source(path) == Source("tcp://127.0.0.1:5560", "tcp://127.0.0.1:5561")
