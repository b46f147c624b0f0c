"""Publishing simulated frames as an acquisition system would."""

import math
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from threading import Event

import zmq

from pipeline.physics.gpstime import NS, gps_ns_from_unix
from pipeline.transport.sockets import ServerKeys, Socket, authenticating, bound

HURRY_SPEED = 25.0
"""Times real time: soon over, yet well within what the service can take on a slow machine."""
_POLL_MS = 100
_QUEUE_BYTES = 32 << 20


class Pace:
    """When each part of a stream is due, from now on. Its first `hurry_s` are sent in a hurry.

    The stamps and the sending share this one start, so the time that it takes to set up a
    simulator does not pass for latency.
    """

    def __init__(self, speed: float, hurry_s: float) -> None:
        self._speed = speed
        self._hurry_s = hurry_s
        self._began = time.monotonic()
        gained_ns = round((hurry_s - self._wall_s(hurry_s)) * NS)
        self.start_gps_ns = gps_ns_from_unix(time.time_ns()) - gained_ns
        """So far in the past that the stream meets the clock as the hurry ends."""

    def early_s(self, stream_s: float) -> float:
        """How long it is until this much of the stream is due."""
        return self._began + self._wall_s(stream_s) - time.monotonic()

    def outruns_the_clock(self, stream_s: float) -> bool:
        return self._speed > 1 or stream_s <= self._hurry_s

    def _wall_s(self, stream_s: float) -> float:
        hurried_s = min(stream_s, self._hurry_s)
        return hurried_s / max(self._speed, HURRY_SPEED) + (stream_s - hurried_s) / self._speed


class Broadcast:
    """Made by `broadcasting`. Every wait ends as soon as `stop` is set."""

    def __init__(self, socket: Socket, antenna: str, stop: Event) -> None:
        self._socket = socket
        self._topic = f"frame.{antenna}".encode()
        self._stop = stop

    def wait_for_subscriber(self) -> None:
        while not self._stop.is_set():
            if self._socket.poll(_POLL_MS):
                notice = self._socket.recv()
                if notice[:1] == b"\x01" and self._topic.startswith(notice[1:]):
                    return

    def play(self, timed: Iterable[tuple[float, list[bytes]]], pace: Pace) -> Iterator[float]:
        """Sends each lot of messages when it is due, and then yields the stream's time.

        In real time, a subscriber that falls behind loses frames, as it would with an antenna. Any
        faster, it is waited for.
        """
        for stream_s, messages in timed:
            # Not Event.wait: a signal handler that sets the event during it can deadlock.
            while (early_s := pace.early_s(stream_s)) > 0 and not self._stop.is_set():
                time.sleep(min(early_s, _POLL_MS / 1000))
            if self._stop.is_set():
                return
            self._socket.setsockopt(zmq.XPUB_NODROP, pace.outruns_the_clock(stream_s))
            for message in messages:
                if not self._send(message):
                    return
            while self._socket.poll(0):  # notices of subscriptions would otherwise pile up
                self._socket.recv()
            yield stream_s

    def _send(self, message: bytes) -> bool:
        while not self._stop.is_set():
            try:
                self._socket.send_multipart([self._topic, message])
                return True
            except zmq.Again:
                continue
        return False


@contextmanager
def broadcasting(
    endpoint: str,
    place: str,
    antenna: str,
    stop: Event,
    frame_bytes: int,
    keys: ServerKeys | None = None,
) -> Iterator[Broadcast]:
    """`place` says where the user gave the endpoint."""
    options = {"sndtimeo": _POLL_MS, "sndhwm": min(1000, math.ceil(_QUEUE_BYTES / frame_bytes))}
    with (
        zmq.Context() as context,
        authenticating(context, keys),
        bound(context, zmq.XPUB, endpoint, keys, place, **options) as socket,
    ):
        yield Broadcast(socket, antenna, stop)
        socket.linger = 200 if stop.is_set() else 10_000  # the last frames are still on their way
