"""The coincidence: the one definition of its fields. docs/network.md describes each."""

from typing import Annotated

import msgspec

from pipeline.events.candidate import Candidate
from pipeline.events.kinds import INJECTION
from pipeline.events.records import Count, GpsNs, Record, Size, as_record, single_valued

_Positive = Annotated[float, msgspec.Meta(gt=0, le=1e12)]


class Member(Candidate, kw_only=True):
    """A candidate within a coincidence, with the errors that it was given there.

    An event from a partner's table has only `antenna`, `id`, its time and perhaps `snr` and `site`.
    """

    network_time_error_s: _Positive = 1.0
    network_error_scale: _Positive = 1.0
    """How much the site's alignment error widens its error in direction."""


class Coincidence(msgspec.Struct, kw_only=True):
    """One wave as two or more sites heard it."""

    v: int = 1
    id: str
    revision: Count = 1
    seq: Count = 0
    ids: list[str]
    antennas: list[str] = []
    utc: str | None = None
    snr: Size

    gps_ns: GpsNs
    """At the Earth's centre."""
    ra_deg: float
    dec_deg: float
    error90_deg: Size | None = None
    side_probability: float | None = None

    statistic: float | None = None
    chi2: float | None = None
    dof: Count = 0
    far_hz: Size
    far_upper_limit: bool = False
    background_s: Size | None = None

    frequency_hz: float | None = None
    duration_s: float | None = None

    flags: list[str] = []
    simulated: bool | None = None
    replayed: bool | None = None
    members: list[Record] = []
    """Each has keys of a `Member`."""

    def as_record(self) -> Record:
        """The map that is written."""
        return as_record(self)

    @classmethod
    def from_record(cls, record: Record) -> "Coincidence":
        """From a written map. Raises msgspec.ValidationError if it is no coincidence."""
        return msgspec.convert(record, cls)


# The sky map needs the site and the modes. The other nested fields are bulky diagnostics.
_KEPT_OF_A_CANDIDATE = frozenset([*single_valued(Candidate), "flags", "site", "modes"])


def member_record(candidate: Record) -> Record:
    """What a coincidence keeps of a candidate."""
    return {key: value for key, value in candidate.items() if key in _KEPT_OF_A_CANDIDATE}


def is_coincidence(record: Record) -> bool:
    """Otherwise it is taken for a candidate."""
    return "ids" in record


def has_injection(flags: object) -> bool:
    """Whether a candidate's or a coincidence's `flags` say that it was a test signal."""
    if not isinstance(flags, list):
        return False
    # A coincidence puts each member's antenna before its flags.
    return any(str(flag).rpartition(":")[2] == INJECTION for flag in flags)
