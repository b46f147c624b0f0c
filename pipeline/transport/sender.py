"""For an acquisition system's driver: hands arrays to the service as frames."""

import time
from contextlib import ExitStack
from fractions import Fraction
from pathlib import Path
from typing import Self

import numpy as np
import zmq
from numpy.typing import ArrayLike

from pipeline.config.addresses import endpoint_is_local
from pipeline.config.schema import Config, load_config
from pipeline.errors import InputError
from pipeline.formats.frames import MAX_FRAME_BYTES, encode_frame
from pipeline.formats.sample_types import in_frame_type, type_mismatch
from pipeline.physics.arrays import Array
from pipeline.physics.gpstime import MAX_GPS_NS, NS, gps_ns_from_unix
from pipeline.transport.keys import load_allowed, load_pair
from pipeline.transport.sockets import ServerKeys, authenticating, bound

_MOST_DATA_BYTES = MAX_FRAME_BYTES - (1 << 14)  # the rest is for the frame's other keys
_LINGER_MS = 2000


class Sender:
    """Publishes an antenna's samples on `input.endpoint`, or on `endpoint`. Use it from one thread.

    `config` is the service's configuration, or its path. With `start_gps_ns`, the time of the first
    sample, frames are stamped by counting samples. Without it they are stamped by this computer's
    clock, which needs `input.stamp_error_s`, unless `send` is given the time.

    `secret_key` is the sender's .key_secret file, and `allowed_clients` a folder with the service's
    .key file. Together they encrypt the frames.
    """

    def __init__(
        self,
        config: Config | Path | str,
        start_gps_ns: int | None = None,
        *,
        endpoint: str | None = None,
        secret_key: Path | str | None = None,
        allowed_clients: Path | str | None = None,
        allow_unencrypted_network: bool = False,
    ) -> None:
        self.config = config if isinstance(config, Config) else load_config(config)
        self._sample_ns = NS / Fraction(self.config.input.sample_rate_hz)
        self._next_ns = None if start_gps_ns is None else _checked(start_gps_ns, "start_gps_ns")
        self._seq = 0
        self._topic = f"frame.{self.config.antenna.name}".encode()
        self._subscribed = False
        place = "endpoint" if endpoint else "input.endpoint"
        endpoint = endpoint or self.config.input.endpoint
        keys = self._keys(secret_key, allowed_clients)
        if not (endpoint_is_local(endpoint, place) or keys or allow_unencrypted_network):
            raise InputError(
                f"{place}: {endpoint} is beyond loopback; give secret_key and allowed_clients, or"
                " allow_unencrypted_network=True"
            )
        with ExitStack() as stack:
            context = stack.enter_context(zmq.Context())
            stack.enter_context(authenticating(context, keys))
            socket = bound(context, zmq.XPUB, endpoint, keys, place, linger=_LINGER_MS)
            self._socket = stack.enter_context(socket)
            self._stack = stack.pop_all()

    def send(
        self,
        samples: ArrayLike,
        gps_ns: int | None = None,
        *,
        valid: bool = True,
        injection: bool = False,
    ) -> None:
        """Publishes the next samples, shape (channels, samples). It never waits for the service.

        The rows are `input.channels`, and then optionally the auxiliary channels. `gps_ns` is the
        first sample's time, and later frames are counted on from it. `valid=False` takes them off
        the live time, and `injection=True` says that a test signal is being applied.
        """
        now_ns = time.time_ns()
        config = self.config
        rows = self._rows(samples)
        if gps_ns is not None:
            self._next_ns = _checked(gps_ns, "gps_ns")
        duration_ns = rows.shape[1] * self._sample_ns
        if self._next_ns is not None:
            start_ns = self._next_ns
            self._next_ns += duration_ns
        elif config.input.stamp_error_s:
            start_ns = gps_ns_from_unix(now_ns) - duration_ns  # the last has only just been taken
        else:
            raise InputError(
                "input.stamp_error_s: missing; stamps from this computer's clock need it. Or give"
                " start_gps_ns or gps_ns"
            )
        marks = {"valid": bool(valid), "injection": bool(injection)}
        most = _MOST_DATA_BYTES // (len(rows) * rows.itemsize)
        for first in range(0, rows.shape[1], most):
            message = encode_frame(
                config.antenna.name,
                self._seq,
                round(start_ns + first * self._sample_ns),
                config.input.sample_rate_hz,
                config.rows[: len(rows)],
                rows[:, first : first + most],
                config.input.layout,
                **marks,
            )
            self._socket.send_multipart([self._topic, message])
            self._seq += 1
        self._hear_subscriptions(0)

    def skip(self, samples: int) -> None:
        """Says that this many samples were lost, as in an overrun. The service sees a gap."""
        if self._next_ns is not None:
            self._next_ns += int(samples) * self._sample_ns
        if samples:
            self._seq += 1

    def wait_for_service(self, timeout_s: float) -> bool:
        """Whether a subscriber has come. What is sent before that is lost."""
        deadline = time.monotonic() + timeout_s
        self._hear_subscriptions(0)
        while not self._subscribed and time.monotonic() < deadline:
            self._hear_subscriptions(100)
        return self._subscribed

    def close(self) -> None:
        """Gives the last frames up to two seconds to leave."""
        self._stack.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def _keys(self, secret: Path | str | None, allowed: Path | str | None) -> ServerKeys | None:
        if secret and allowed:
            return ServerKeys(*load_pair(Path(secret)), load_allowed(Path(allowed)))
        if secret or allowed:
            raise InputError("secret_key and allowed_clients go together")
        if self.config.security.input_server_key:
            raise InputError(
                "security.input_server_key: the service expects encryption; give secret_key and"
                " allowed_clients"
            )
        return None

    def _rows(self, samples: ArrayLike) -> Array:
        rows = np.asarray(samples)
        counts = sorted({len(self.config.input.channels), len(self.config.rows)})
        if rows.ndim != 2 or len(rows) not in counts or rows.dtype.kind not in "iufc":
            hint = "; give samples.T" if rows.ndim == 2 and rows.shape[1] in counts else ""
            raise InputError(
                f"samples: expected numbers of shape ({' or '.join(map(str, counts))}, n), got"
                f" {rows.dtype} of shape {rows.shape}{hint}"
            )
        mismatch = type_mismatch(rows.dtype.kind == "c", bool(self.config.input.heterodyne_hz))
        if mismatch:
            raise InputError(mismatch)
        return in_frame_type(rows)

    def _hear_subscriptions(self, wait_ms: int) -> None:
        while self._socket.poll(wait_ms):
            notice = self._socket.recv()
            if self._topic.startswith(notice[1:]):
                self._subscribed = notice[:1] == b"\x01"
            wait_ms = 0


def _checked(gps_ns: int, name: str) -> Fraction:
    if not isinstance(gps_ns, int | np.integer) or not 0 <= gps_ns <= MAX_GPS_NS:
        raise InputError(f"{name}: expected whole nanoseconds of GPS time, got {gps_ns!r:.40}")
    return Fraction(int(gps_ns))
