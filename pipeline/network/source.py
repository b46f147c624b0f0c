"""Where a consumer finds one antenna's service, and the sockets that reach it."""

import os
from dataclasses import dataclass
from pathlib import Path

import zmq

from pipeline.config.addresses import endpoint_is_local, split_address
from pipeline.errors import InputError
from pipeline.transport.keys import load_pair, load_public
from pipeline.transport.sockets import new_socket

MAX_MESSAGE_BYTES = 16 << 20
_EVERY_INTERFACE = {"*": "127.0.0.1", "0.0.0.0": "127.0.0.1", "::": "[::1]"}


@dataclass(frozen=True)
class Source:
    """A service's addresses, each "tcp://HOST:PORT" or "ipc://PATH", and the keys to reach it.

    Making one opens no connection: `Client` does that. `parse_source` makes one from a
    configuration file or from key files.

    >>> Source("tcp://127.0.0.1:5560", "tcp://127.0.0.1:5561").recovery_endpoint
    'tcp://127.0.0.1:5561'
    """

    endpoint: str
    """Where the service publishes candidates and its status."""
    recovery_endpoint: str | None = None
    """Without it a consumer notices what it has missed, but cannot fetch it."""
    server_key: bytes | None = None
    """The service's public key. Giving it encrypts both connections."""
    key_pair: tuple[bytes, bytes] | None = None
    """The consumer's own public and secret key."""

    def __post_init__(self) -> None:
        for endpoint in filter(None, (self.endpoint, self.recovery_endpoint)):
            endpoint_is_local(endpoint, "source")
        if self.server_key and not self.key_pair:
            raise InputError(
                f"{self.endpoint}: is encrypted; give your own .key_secret file with --key"
            )

    def connect(self, kind: int, endpoint: str) -> zmq.Socket[bytes]:
        socket = new_socket(zmq.Context.instance(), kind, endpoint, maxmsgsize=MAX_MESSAGE_BYTES)
        if self.server_key and self.key_pair:
            socket.curve_serverkey = self.server_key
            socket.curve_publickey, socket.curve_secretkey = self.key_pair
        if kind == zmq.SUB:
            socket.subscribe(b"candidate.")
            socket.subscribe(b"status.")
        else:  # not writable until connected, which tells an absent service from a slow one
            socket.immediate = 1
        try:
            socket.connect(endpoint)
        except zmq.ZMQError as error:
            socket.close()
            raise InputError(f"{endpoint}: cannot connect: {error.strerror}") from None
        return socket


def is_service(text: str) -> bool:
    """Whether an argument names a running service, and not a file of events."""
    return "://" in text or text.lower().endswith(".toml")


def parse_source(text: str | Path, key: Path | str | None = None) -> Source:
    """From a configuration's path, or "ENDPOINT[,RECOVERY_ENDPOINT[,SERVER.key]]".

    `key` is the consumer's .key_secret file. With a configuration it may be left out by whoever can
    read the service's own.
    """
    text = str(text)
    key_pair = load_pair(Path(key)) if key else None
    if "://" in text:
        endpoint, *rest = (part.strip() for part in text.split(",", 2))
        recovery, server = (*rest, "", "")[:2]
        return Source(
            endpoint, recovery or None, load_public(Path(server)) if server else None, key_pair
        )
    if not Path(text).exists():
        raise InputError(
            f"{text}: no such file; expected a configuration, or tcp://HOST:PORT,tcp://HOST:RECOVERY_PORT"
        )
    from pipeline.config.schema import load_config

    config = load_config(Path(text))
    secret = config.security.secret_key if config.security.allowed_clients else None
    server_key = None
    if secret:
        server_key = _public_half(Path(secret))
        if key_pair is None and os.access(secret, os.R_OK):
            key_pair = load_pair(Path(secret))
    endpoint = _reachable(config.output.endpoint)
    return Source(endpoint, _reachable(config.output.recovery_endpoint), server_key, key_pair)


def _public_half(secret: Path) -> bytes:
    """A user who may not read the service's secret file can still read the public one beside it."""
    public = secret.with_suffix(".key")
    return load_public(public if public.exists() and not os.access(secret, os.R_OK) else secret)


def _reachable(bound: str) -> str:
    """A service that listens on every interface is reached on loopback."""
    if not bound.startswith("tcp://"):
        return bound
    host, port = split_address(bound.removeprefix("tcp://"), "output")
    return f"tcp://{_EVERY_INTERFACE[host]}:{port}" if host in _EVERY_INTERFACE else bound
