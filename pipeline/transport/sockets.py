"""The settings of every socket, and who may connect to those that the service binds."""

import errno
import os
import stat
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from socket import AF_UNIX
from socket import socket as PlainSocket
from typing import NamedTuple, TypeAlias

import zmq

from pipeline.config.schema import Security
from pipeline.errors import InputError
from pipeline.logs import Throttled
from pipeline.transport.keys import load_allowed, load_pair

Socket: TypeAlias = zmq.Socket[bytes]
Context: TypeAlias = zmq.Context[Socket]


class ServerKeys(NamedTuple):
    """A server's own CURVE pair, and the public keys that may connect."""

    public: bytes
    secret: bytes
    allowed: set[bytes]


class _AllowList:
    def __init__(self, allowed: set[bytes]) -> None:
        self._allowed = allowed
        self._log = Throttled()

    def callback(self, domain: str, key: bytes) -> bool:
        """The name is the one that ZeroMQ's authenticator calls."""
        if key not in self._allowed:
            self._log.warning("connection refused", "unknown_key", public_key=key.decode())
        return key in self._allowed


def server_keys(security: Security) -> ServerKeys | None:
    if not (security.secret_key and security.allowed_clients):
        return None
    public, secret = load_pair(Path(security.secret_key))
    # Whoever holds the service's own secret key is its operator.
    return ServerKeys(public, secret, load_allowed(Path(security.allowed_clients)) | {public})


@contextmanager
def authenticating(context: Context, keys: ServerKeys | None) -> Iterator[Callable[[], bool]]:
    """Without an authenticator, CURVE accepts any client.

    Yields a check that it is still running.
    """
    if keys is None:
        yield lambda: True
        return
    from zmq.auth.thread import ThreadAuthenticator

    authenticator = ThreadAuthenticator(context)
    authenticator.start()
    try:
        authenticator.configure_curve_callback(credentials_provider=_AllowList(keys.allowed))
        yield authenticator.is_alive
    finally:
        authenticator.stop()


def new_socket(context: Context, kind: int, endpoint: str, **options: int) -> Socket:
    """One that never holds up a shutdown, and notices a vanished host."""
    socket = context.socket(kind)
    # TCP's keepalive, because ZeroMQ's own heartbeats abort a subscriber whose queue is full.
    settings = {"linger": 0, "ipv6": "[" in endpoint, "tcp_keepalive": 1, "tcp_keepalive_idle": 10}
    for name, value in (settings | {"tcp_keepalive_intvl": 5} | options).items():
        setattr(socket, name, value)
    return socket


def bound(
    context: Context, kind: int, endpoint: str, keys: ServerKeys | None, place: str, **options: int
) -> Socket:
    """A listening socket. Raises InputError, naming `place`, if the address cannot be had."""
    if endpoint.startswith("ipc://") and (obstacle := _obstacle(endpoint.removeprefix("ipc://"))):
        raise InputError(f"{place}: cannot listen on {endpoint}: {obstacle}")
    socket = new_socket(context, kind, endpoint, **options)
    if keys:
        socket.curve_publickey = keys.public
        socket.curve_secretkey = keys.secret
        socket.curve_server = True
    try:
        socket.bind(endpoint.replace("//localhost:", "//127.0.0.1:"))
    except zmq.ZMQError as error:
        socket.close()
        raise InputError(
            f"{place}: cannot listen on {endpoint}: {zmq.strerror(error.errno or 0)}"
        ) from None
    return socket


def _obstacle(path: str) -> str:
    """Why this ipc:// path must not be bound; empty if it may be.

    ZeroMQ removes whatever is there: a user's file, or the socket of a running service, whose
    consumers would then hear the newcomer. A socket that a crash has left accepts no connection.
    """
    try:
        if not stat.S_ISSOCK(Path(path).stat().st_mode):
            return "a file that is not a socket has that name"
    except (OSError, ValueError):  # nothing is there, or binding will say what is wrong
        return ""
    with PlainSocket(AF_UNIX) as probe:
        probe.setblocking(False)
        try:
            probe.connect(path)
        except (ConnectionRefusedError, FileNotFoundError):
            return ""
        except BlockingIOError:  # a listener whose queue is full
            pass
        except OSError as error:
            return error.strerror or str(error)
    return os.strerror(errno.EADDRINUSE)
