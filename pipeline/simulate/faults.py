"""What can happen to frames between the antenna and the service.

A fault takes every frame that it overlaps.
"""

from collections.abc import Iterable, Iterator, Sequence
from typing import Annotated, Literal, NamedTuple

import msgspec

from pipeline.config.schema import Config
from pipeline.errors import InputError
from pipeline.formats.frames import encode_frame
from pipeline.physics.antenna import Positive
from pipeline.physics.arrays import Array
from pipeline.physics.gpstime import NS
from pipeline.simulate.conditions import Stretch


class StreamFault(Stretch, frozen=True, kw_only=True, tag="stream_fault"):
    """A clock jump that ends after one frame is a wild time stamp. "reorder" swaps the frames in
    pairs.
    """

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


class Piece(NamedTuple):
    """A frame's worth of samples, shape (rows, samples), and when they were taken."""

    start_s: float
    end_s: float
    gps_ns: int
    samples: Array


def transmit(
    pieces: Iterable[Piece], config: Config, faults: Sequence[StreamFault], seq: int = 0
) -> Iterator[tuple[float, list[bytes]]]:
    """For each piece, when it is complete and the messages that then leave: one, unless a fault
    says otherwise.
    """
    held: list[bytes] = []
    rows = config.rows
    end_s = 0.0
    for start_s, end_s, gps_ns, samples in pieces:
        active = [fault for fault in faults if fault.overlaps(start_s, end_s)]
        names = {fault.fault for fault in active}
        if any(fault.fault == "restart" and fault.start_s >= start_s for fault in active):
            seq = 0
        gps_ns += sum(round(fault.jump_s * NS) for fault in active if fault.jump_s)
        rate_hz = next(
            (fault.rate_hz for fault in active if fault.rate_hz), config.input.sample_rate_hz
        )
        extra = {"valid": False} if "invalid" in names else {}
        message = encode_frame(
            config.antenna.name, seq, gps_ns, rate_hz, rows, samples, simulated=True, **extra
        )
        seq += 1
        if "garbage" in names:
            message = message[: len(message) // 2]
        messages = [] if "gap" in names else [message] * (2 if "repeat" in names else 1)
        if "reorder" in names and not held:
            held = messages
            messages = []
        else:
            held, messages = [], messages + held
        yield end_s, messages
    if held:
        yield end_s, held
