"""Frames from the acquisition system: msgpack maps, checked against the configuration."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple, TypeVar

import msgpack
import numpy as np

from pipeline.config.schema import Config, Layout
from pipeline.formats.sample_types import SAMPLE_TYPES, as_floats, type_mismatch
from pipeline.physics.arrays import Array
from pipeline.physics.gpstime import MAX_GPS_NS

MAX_FRAME_BYTES = 16 << 20
MAX_ITEMS = 4096
"""In any one list or map, and so the most rows that a frame can have."""
MAX_CONTAINERS = 64
"""Lists and maps in one message, nested or side by side."""
REFUSALS = ("too_large", "malformed", "version", "other_antenna", "rate", "channels", "payload")

_T = TypeVar("_T")


class Frame(NamedTuple):
    """A block of every channel's samples."""

    gps_ns: int
    """Of the first sample."""
    samples: Array
    """Shape (rows, samples), in the order of `Config.rows` and in the sender's own type."""
    valid: bool = True
    simulated: bool = False
    parts: int = 1
    """How many frames of equal length have been joined in it."""
    injection: bool = False
    """Whether a test signal or a calibration pulse was being applied."""
    seq: int | None = None
    """The sender's counter, if it sent one. Of joined frames, the first's."""


class FrameError(ValueError):
    """A message that cannot be used.

    `reason` is one of REFUSALS, and so safe as a metric's label.
    """

    def __init__(self, reason: str, detail: str) -> None:
        super().__init__(detail)
        self.reason = reason


class BoundedUnpacker:
    """msgpack's decoder with limits, so that no message can take long or fill the memory."""

    def __init__(self, max_bytes: int) -> None:
        self._max_bytes = max_bytes
        self._containers = 0

    def __call__(self, message: bytes | memoryview) -> object:
        if len(message) > self._max_bytes:
            raise FrameError(
                "too_large", f"{len(message)} bytes is over the limit of {self._max_bytes}"
            )
        self._containers = 0
        try:
            return msgpack.unpackb(
                message,
                list_hook=self._count,
                object_hook=self._count,
                strict_map_key=False,
                unicode_errors="replace",
                max_array_len=MAX_ITEMS,
                max_map_len=MAX_ITEMS,
            )
        except FrameError:
            raise
        except msgpack.StackError:
            raise FrameError("too_large", f"nested more than {MAX_CONTAINERS} deep") from None
        except (ValueError, TypeError, OverflowError, msgpack.UnpackException) as error:
            reason = "too_large" if "exceeds max_" in str(error) else "malformed"
            raise FrameError(
                reason, f"not usable msgpack: {str(error) or type(error).__name__}"
            ) from None

    def _count(self, container: _T) -> _T:
        self._containers += 1
        if self._containers > MAX_CONTAINERS:
            raise FrameError(
                "too_large", f"more than {MAX_CONTAINERS} lists and maps, nested or not"
            )
        return container


class FrameDecoder:
    def __init__(self, config: Config) -> None:
        self._antenna = config.antenna.name
        self.rate_hz = config.input.sample_rate_hz
        self._required = config.input.channels
        self._wanted = config.rows
        self._complex = config.input.heterodyne_hz is not None
        self.interleaved = config.input.layout == "interleaved"
        self._unpack = BoundedUnpacker(MAX_FRAME_BYTES)
        self._names: object = list(self._wanted)
        self._order: list[int] | None = None
        self.dtype = SAMPLE_TYPES["<f4"]
        """Of the latest frame, as it was sent."""

    def __call__(self, message: bytes | memoryview) -> Frame:
        """Raises FrameError, and nothing else, whatever the bytes."""
        frame = self._unpack(message)
        if not isinstance(frame, dict):
            raise FrameError("malformed", f"expected a map, got {type(frame).__name__}")
        try:
            if frame["v"] != 1 or frame["v"] is True:
                raise FrameError("version", f"v: expected 1, got {frame['v']!r:.40}")
            if frame["antenna"] != self._antenna:
                raise FrameError(
                    "other_antenna",
                    f"antenna: expected {self._antenna!r}, got {frame['antenna']!r:.40}",
                )
            gps_ns = frame["gps_ns"]
            rate_hz = frame["rate_hz"]
            names = frame["channels"]
            kind = frame["dtype"]
            data = frame["data"]
        except KeyError as error:
            raise FrameError("malformed", f"{error.args[0]}: missing") from None
        if type(gps_ns) is not int or not 0 <= gps_ns <= MAX_GPS_NS:
            raise FrameError(
                "malformed", f"gps_ns: expected whole nanoseconds of GPS time, got {gps_ns!r:.40}"
            )
        # The tolerance admits a rate that was sent in single precision.
        if rate_hz != self.rate_hz and not (
            isinstance(rate_hz, int | float) and math.isclose(rate_hz, self.rate_hz, rel_tol=1e-7)
        ):
            raise FrameError("rate", f"rate_hz: expected {self.rate_hz:.10g}, got {rate_hz!r:.40}")
        valid = _truth(frame, "valid", default=True)
        injection = _truth(frame, "injection", default=False)
        if names != self._names:
            self._order = self._find_rows(names)
            self._names = names
        samples = self._samples(data, kind, len(names))
        seq = frame.get("seq")
        simulated = frame.get("simulated") is True
        return Frame(
            gps_ns, samples, valid, simulated, 1, injection, seq if type(seq) is int else None
        )

    def _samples(self, data: object, kind: object, rows: int) -> Array:
        dtype = SAMPLE_TYPES.get(kind) if isinstance(kind, str) else None
        if dtype is None:
            raise FrameError(
                "payload", f"dtype: expected one of {', '.join(SAMPLE_TYPES)}, got {kind!r:.40}"
            )
        if mismatch := type_mismatch(dtype.kind == "c", self._complex):
            raise FrameError("payload", f"dtype: {kind}: {mismatch}")
        if not isinstance(data, bytes) or not data or len(data) % (rows * dtype.itemsize):
            size = f"{len(data)} bytes" if isinstance(data, bytes) else type(data).__name__
            raise FrameError(
                "payload", f"data: expected bytes for {rows} equal rows of {kind}, got {size}"
            )
        self.dtype = dtype
        values = np.frombuffer(data, dtype)
        if self.interleaved:
            return self.rows_of(np.ascontiguousarray(values.reshape(-1, rows).T))
        return self.rows_of(values.reshape(rows, -1))

    def or_error(self, message: bytes | memoryview | FrameError) -> Frame | FrameError:
        try:
            return message if isinstance(message, FrameError) else self(message)
        except FrameError as error:
            return error

    def rows_of(self, samples: Array) -> Array:
        """The wanted rows of samples that are laid out as the latest frame's were."""
        return samples if self._order is None else _select(samples, self._order)

    def _find_rows(self, names: object) -> list[int] | None:
        if not isinstance(names, list) or not all(isinstance(name, str) for name in names):
            raise FrameError("channels", "channels: expected a list of names")
        for name in self._wanted:
            if names.count(name) > 1:
                raise FrameError("channels", f"channels: {name!r} is there twice")
            if name in self._required and name not in names:
                raise FrameError(
                    "channels", f"channels: {name!r} is not among {', '.join(names[:40]):.200}"
                )
        if tuple(names) == self._wanted:
            return None
        return [names.index(name) if name in names else -1 for name in self._wanted]


def _truth(frame: dict[Any, Any], key: str, default: bool) -> bool:
    value = frame.get(key)
    if value not in (True, False, None):
        raise FrameError("malformed", f"{key}: expected true or false, got {value!r:.40}")
    return default if value is None else bool(value)


def _select(samples: Array, order: list[int]) -> Array:
    """An auxiliary channel that is absent (-1) reads as NaN: the search does not depend on it."""
    chosen = samples[order]
    if -1 in order:
        chosen = as_floats(chosen)
        chosen[np.less(order, 0)] = np.nan
    return np.asarray(chosen)


def encode_frame(
    antenna: str,
    seq: int,
    gps_ns: int,
    rate_hz: float,
    channels: Sequence[str],
    samples: Array,
    layout: Layout = "planar",
    **extra: Any,
) -> bytes:
    """One message from `samples` of shape (channels, samples), sent in their own type."""
    header = {
        "v": 1,
        "antenna": antenna,
        "seq": seq,
        "gps_ns": gps_ns,
        "rate_hz": rate_hz,
        "channels": list(channels),
    }
    data = (samples.T if layout == "interleaved" else samples).tobytes()
    message: bytes = msgpack.packb(header | extra | {"dtype": samples.dtype.str, "data": data})
    return message
