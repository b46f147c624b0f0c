"""Who may bind an address, and the operator's own key."""

import socket

import pytest
import zmq
from antenna_service import write_config

from pipeline.errors import InputError
from pipeline.network.source import parse_source
from pipeline.transport.keys import create_pair, load_pair
from pipeline.transport.sockets import authenticating, bound, server_keys


def test_an_ipc_address_is_refused_while_it_is_in_use_and_free_after_a_crash(tmp_path):
    endpoint = f"ipc://{tmp_path}/out"
    with socket.socket(socket.AF_UNIX) as crashed:
        crashed.bind(str(tmp_path / "out"))
    (tmp_path / "notes").write_text("precious")
    with zmq.Context() as context, bound(context, zmq.PUSH, endpoint, None, "first") as first:
        with pytest.raises(InputError, match=r"second: .*already in use"):
            bound(context, zmq.PUSH, endpoint, None, "second")
        with pytest.raises(InputError, match="not a socket"):
            bound(context, zmq.PUSH, f"ipc://{tmp_path}/notes", None, "third")
        with context.socket(zmq.PULL) as consumer:
            consumer.connect(endpoint)
            while not consumer.poll(20):
                first.send(b"from the first")
    assert (tmp_path / "notes").read_text() == "precious"


def test_an_encrypted_service_answers_whoever_can_read_its_configuration_and_its_key(tmp_path):
    _, secret = create_pair(tmp_path / "service")
    create_pair(tmp_path / "clients/partner")
    security = {"secret_key": "service.key_secret", "allowed_clients": "clients"}
    path, config = write_config(tmp_path, security=security)
    keys = server_keys(config.security)
    source = parse_source(path)
    assert source.key_pair == load_pair(secret)
    with (
        zmq.Context() as context,
        authenticating(context, keys),
        bound(context, zmq.REP, source.recovery_endpoint, keys, "recovery") as server,
        source.connect(zmq.REQ, source.recovery_endpoint) as operator,
    ):
        assert operator.poll(10_000, zmq.POLLOUT)
        operator.send(b"hello")
        assert server.poll(10_000) and server.recv() == b"hello"
