"""Where a consumer finds one antenna's service, and the sockets that reach it."""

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
    endpoint: str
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


def parse_source(text: str, key: Path | None = None) -> Source:
    """From a configuration's path, or "ENDPOINT[,RECOVERY_ENDPOINT[,SERVER.key]]". `key` is the
    consumer's pair.
    """
    key_pair = load_pair(key) if key else None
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
    return Source(
        _reachable(config.output.endpoint),
        _reachable(config.output.recovery_endpoint),
        load_public(Path(secret)) if secret else None,
        key_pair,
    )


def _reachable(bound: str) -> str:
    """A service that listens on every interface is reached on loopback."""
    if not bound.startswith("tcp://"):
        return bound
    host, port = split_address(bound.removeprefix("tcp://"), "output")
    return f"tcp://{_EVERY_INTERFACE[host]}:{port}" if host in _EVERY_INTERFACE else bound
