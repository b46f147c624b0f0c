"""The part of a candidate that the table and the maps need."""

from pipeline.events.candidate import Candidate
from pipeline.events.records import view

_NEEDED = ("id", "antenna", "gps_ns", "kind", "snr")
_SHOWN_IF_GIVEN = (
    "seq",
    "utc",
    "cause",
    "channel",
    "far_hz",
    "far_extrapolated",
    "beta_deg",
    "gamma_deg",
    "ra_deg",
    "dec_deg",
    "error90_deg",
    "flags",
    "simulated",
)

BriefCandidate = view(
    Candidate, _NEEDED + _SHOWN_IF_GIVEN, required=_NEEDED, unchecked=("snr", *_SHOWN_IF_GIVEN)
)


def standing(far_hz: float | None, extrapolated: bool, injection: bool) -> dict[str, object]:
    """The keys by which a point of the timeline stands out among those of its kind."""
    return {"far_hz": far_hz, "far_extrapolated": extrapolated, "injection": injection}
