"""The connection to the acquisition system, rebuilt whenever it may have failed silently."""

import time
from collections.abc import Callable
from pathlib import Path

import zmq

from pipeline.config.schema import Config
from pipeline.errors import InputError
from pipeline.formats.frames import MAX_FRAME_BYTES
from pipeline.transport.keys import load_pair, load_public
from pipeline.transport.sockets import Context, new_socket

RECONNECTIONS = ("silence", "disconnected")
_WAIT_MS = 100
_RETRY_S = 1.0  # between rebuilds for a sender that hangs up before it has sent anything
_QUEUED_MESSAGES = 32  # beyond these, frames wait in TCP's buffers and then at the sender
_EVENTS = int(zmq.EVENTS)
_MORE = int(zmq.RCVMORE)
_READABLE = int(zmq.POLLIN)


class Subscriber:
    def __init__(
        self, context: Context, config: Config, reconnected: Callable[[str], object]
    ) -> None:
        """`reconnected` is told each time, with one of RECONNECTIONS."""
        self._context = context
        self._input = config.input
        self._reconnected = reconnected
        self._topic = f"frame.{config.antenna.name}".encode()
        security = config.security
        self._keys = None
        if security.secret_key and security.input_server_key:
            self._keys = (
                load_public(Path(security.input_server_key)),
                *load_pair(Path(security.secret_key)),
            )
        self._connect()

    def _connect(self) -> None:
        endpoint = self._input.endpoint
        # ZeroMQ drops the connection over a larger message. One only a little too large is refused
        # at no such cost.
        limits = {
            "maxmsgsize": 2 * MAX_FRAME_BYTES,
            "rcvhwm": _QUEUED_MESSAGES,
            "rcvtimeo": _WAIT_MS,
        }
        self._socket = socket = new_socket(self._context, zmq.SUB, endpoint, **limits)
        if self._keys:
            socket.curve_serverkey, socket.curve_publickey, socket.curve_secretkey = self._keys
        self._monitor = socket.get_monitor_socket(zmq.EVENT_DISCONNECTED)
        self._heard_at = time.monotonic()
        self._has_heard = False
        socket.subscribe(self._topic)
        try:
            socket.connect(endpoint)
        except zmq.ZMQError as error:
            self.close()
            raise InputError(
                f"input.endpoint: cannot connect to {endpoint}: {zmq.strerror(error.errno or 0)}"
            ) from None

    def close(self) -> None:
        self._socket.disable_monitor()
        self._monitor.close(linger=0)
        self._socket.close()

    @property
    def ready(self) -> bool:
        """Whether `receive` would return at once."""
        return bool(int(self._socket.get(_EVENTS)) & _READABLE)

    def receive(self) -> bytes | None:
        """The next message without its topic, empty if it is not in two parts; None after a tenth
        of a second.
        """
        socket = self._socket
        try:
            message = socket.recv()
            parts = 1
        except zmq.Again:
            self._watch()
            return None
        while socket.get(_MORE):
            message = socket.recv()
            parts += 1
        self._heard_at = time.monotonic()
        self._has_heard = True
        return message if parts == 2 else b""

    def _watch(self) -> None:
        # ZeroMQ reconnects by itself, but not after an oversized message, nor when the sender's
        # host has vanished.
        quiet_s = time.monotonic() - self._heard_at
        silent = quiet_s > self._input.silence_s
        # Reports that piled up in the monitor would in the end block ZeroMQ's thread, and so every
        # socket.
        dropped = (self._has_heard or quiet_s > _RETRY_S) and self._monitor.poll(0)
        if (silent or dropped) and not self.ready:
            self.close()
            self._connect()
            self._reconnected("disconnected" if dropped else "silence")
