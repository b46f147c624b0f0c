"""The part of a candidate that the table and the maps need."""

from typing import Annotated, Literal

import msgspec

from pipeline.physics.gpstime import MAX_GPS_NS

Kind = Literal["wave", "impulse", "glitch"]


class Brief(msgspec.Struct):
    """The keys are those of the candidate message."""

    id: str
    antenna: str
    gps_ns: Annotated[int, msgspec.Meta(ge=0, le=MAX_GPS_NS)]
    kind: Kind
    snr: Annotated[float, msgspec.Meta(gt=0)]
    seq: int = 0
    utc: str | None = None
    cause: str | None = None
    channel: str | None = None
    far_hz: float | None = None
    far_extrapolated: bool = False
    beta_deg: float | None = None
    gamma_deg: float | None = None
    ra_deg: float | None = None
    dec_deg: float | None = None
    error90_deg: float | None = None
    flags: tuple[str, ...] = ()
    simulated: bool = False
