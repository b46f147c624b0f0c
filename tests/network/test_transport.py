"""Keys, the HTTP server, the input socket and the watchdog, each by itself on loopback."""

import http.client
import socket
import threading
from contextlib import closing

import pytest
import zmq
from antenna_service import write_config
from running import free_ports

from pipeline.errors import InputError
from pipeline.service import watchdog
from pipeline.service.recorder import record
from pipeline.simulate import Simulator
from pipeline.transport import http as server_module
from pipeline.transport.http import HttpServer, json_reply
from pipeline.transport.keys import create_pair, load_pair
from pipeline.transport.sockets import bound
from pipeline.transport.subscriber import Subscriber


def test_a_secret_key_is_private_and_must_match_its_public_half(tmp_path):
    _, first = create_pair(tmp_path / "first")
    _, second = create_pair(tmp_path / "second")
    assert first.stat().st_mode & 0o077 == 0
    first.write_bytes(first.read_bytes().replace(load_pair(first)[0], load_pair(second)[0]))
    with pytest.raises(InputError, match="does not belong"):
        load_pair(first)


def test_the_server_answers_head_without_a_body_and_turns_away_one_too_many(monkeypatch):
    monkeypatch.setattr(server_module, "MAX_CONNECTIONS", 1)
    [port] = free_ports(1)
    stop = threading.Event()
    with HttpServer(f"127.0.0.1:{port}", {"/": lambda query: json_reply("body")}) as server:
        thread = threading.Thread(target=server.run, args=[stop])
        thread.start()
        try:
            with socket.create_connection(("127.0.0.1", port), 30) as first:
                first.sendall(b"HEAD / HTTP/1.1\r\n\r\n")
                received = first.recv(1)
                second = http.client.HTTPConnection("127.0.0.1", port, timeout=30)
                with closing(second), pytest.raises(ConnectionError):
                    second.request("GET", "/")
                    second.getresponse()
                first.sendall(b"GET / HTTP/1.1\r\nConnection: close\r\n\r\n")
                received += first.makefile("rb").read()
        finally:
            stop.set()
            thread.join()
    assert received.count(b"200 OK") == received.count(b"X-Content-Type-Options: nosniff") == 2
    assert received.count(b'"body"') == 1


@pytest.fixture
def sender(tmp_path):
    _, config = write_config(tmp_path)
    with (
        zmq.Context() as context,
        bound(context, zmq.XPUB, config.input.endpoint, None, "test") as publisher,
    ):
        yield publisher, config


def test_a_message_that_is_not_in_two_parts_is_no_frame(sender):
    publisher, config = sender
    with closing(Subscriber(publisher.context, config, print)) as subscriber:
        publisher.recv()
        for parts in ([], [b"a", b"b"], [b"frame"]):
            publisher.send_multipart([b"frame.S1", *parts])
        messages = (subscriber.receive() for _ in range(600))
        received = (message for message in messages if message is not None)
        assert [next(received) for _ in range(3)] == [b"", b"", b"frame"]


def test_record_saves_only_frames(sender, tmp_path):
    publisher, config = sender
    frames = list(Simulator(config).frames(1 / 16, 512))

    def send():
        publisher.recv()
        for message in (frames[0], b"\xc1", frames[1]):
            publisher.send_multipart([b"frame.S1", message])

    thread = threading.Thread(target=send)
    thread.start()
    record(config, tmp_path / "out", 1 / 16, lambda: False)
    thread.join()
    assert (tmp_path / "out").read_bytes() == b"".join(frames)


def test_the_watchdog_reports_only_while_the_service_is_healthy(tmp_path, monkeypatch):
    monkeypatch.setenv("NOTIFY_SOCKET", str(tmp_path / "n"))
    monkeypatch.setattr(watchdog, "_EVERY_S", 0.001)
    answers = [False, True, False, False]
    asked_all = threading.Event()

    def healthy():
        if not answers:
            asked_all.set()
        return bool(answers) and answers.pop(0)

    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as manager:
        manager.bind(str(tmp_path / "n"))
        with watchdog.notifying(healthy):
            assert asked_all.wait(30)
        manager.setblocking(False)
        assert [manager.recv(99), manager.recv(99)] == [b"READY=1", b"WATCHDOG=1"]
        with pytest.raises(BlockingIOError):
            manager.recv(99)
