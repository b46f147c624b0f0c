"""What can happen to frames between the antenna and the service.

A fault takes every frame that it overlaps.
"""

from collections.abc import Iterable, Iterator, Sequence
from typing import Annotated, Any, Literal, NamedTuple

import msgspec

from pipeline.config.schema import Config
from pipeline.errors import InputError
from pipeline.formats.frames import encode_frame
from pipeline.physics.antenna import Positive
from pipeline.physics.arrays import Array
from pipeline.physics.gpstime import NS
from pipeline.simulate.conditions import Span


class StreamFault(Span, frozen=True, kw_only=True, tag="stream_fault"):
    """A clock jump that ends after one frame is a wild stamp. "reorder" swaps frames in pairs."""

    fault: Literal[
        "gap", "repeat", "reorder", "clock_jump", "rate", "invalid", "garbage", "restart"
    ]
    jump_s: Annotated[float, msgspec.Meta(ge=-2e9, le=2e9)] | None = None
    rate_hz: Positive | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        for fault, key in (("clock_jump", "jump_s"), ("rate", "rate_hz")):
            if (self.fault == fault) != (getattr(self, key) is not None):
                raise InputError(f'fault = "{fault}" and {key} go together')


class HostClock(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    """A converter that runs from its own crystal, and whose frames a computer stamps."""

    stamp_error_s: Annotated[float, msgspec.Meta(ge=0, le=10)] | None = None
    """The rms scatter of the stamps. By default `input.stamp_error_s`, or none."""
    crystal_ppm: Annotated[float, msgspec.Meta(ge=-1e4, le=1e4)] = 0.0
    """How much faster the samples come than `input.sample_rate_hz` and the frames say."""


class Reading(NamedTuple):
    """A frame's worth of samples, shape (rows, samples), and when they were taken."""

    start_s: float
    end_s: float
    gps_ns: int
    samples: Array
    marked: bool
    lost: bool


def transmit(
    readings: Iterable[Reading], config: Config, faults: Sequence[StreamFault], seq: int = 0
) -> Iterator[tuple[float, list[bytes]]]:
    """When each reading is complete, and the messages that then leave: one, but for faults."""
    held: list[bytes] = []
    rows = config.rows
    end_s = 0.0
    for start_s, end_s, gps_ns, samples, marked, lost in readings:
        active = [fault for fault in faults if fault.overlaps(start_s, end_s)]
        names = {fault.fault for fault in active}
        if any(fault.fault == "restart" and fault.start_s >= start_s for fault in active):
            seq = 0
        gps_ns += sum(round(fault.jump_s * NS) for fault in active if fault.jump_s)
        rate_hz = next(
            (fault.rate_hz for fault in active if fault.rate_hz), config.input.sample_rate_hz
        )
        extra: dict[str, Any] = {"valid": False} if "invalid" in names else {}
        if marked:
            extra["injection"] = True
        header = (config.antenna.name, seq, gps_ns, rate_hz, rows)
        message = encode_frame(*header, samples, config.input.layout, simulated=True, **extra)
        seq += 1
        if "garbage" in names:
            message = message[: len(message) // 2]
        messages = [] if lost or "gap" in names else [message] * (2 if "repeat" in names else 1)
        if "reorder" in names and not held:
            held = messages
            messages = []
        else:
            messages += held
            held = []
        yield end_s, messages
    if held:
        yield end_s, held
