"""The status message, which the service publishes once a second."""

from typing import Literal, TypeAlias, get_args

import msgspec

from pipeline.events.candidate import Location
from pipeline.events.records import Record
from pipeline.events.segments import Segment

StateName: TypeAlias = Literal[
    "observing", "warming", "recovering", "bad_data", "singular", "no_data", "no_antenna"
]

STATES: tuple[StateName, ...] = get_args(StateName)


class Status(msgspec.Struct, kw_only=True, frozen=True):
    """How a service stands. docs/messages.md describes each field."""

    v: int = 1
    antenna: str
    site: Location | None = None
    state: str
    """One of STATES, or one that a later version has added."""
    reason: str = ""
    last_seq: int
    journal: str | None = None
    live_s: float = 0.0
    analysed_gps_ns: int | None = None
    segment: Segment | None = None
    calibration_stale: bool = False
    calibration: str | None = None
    calibration_reason: str = ""
    snr_share: float | None = None
    notice: str = ""
    missing_channels: list[str] = []
    storage_ok: bool = True
    simulated: bool = False

    def as_record(self) -> Record:
        """The map that is published."""
        record: Record = msgspec.to_builtins(self)
        return record
