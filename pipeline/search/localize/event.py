"""What the fit hands to the ranking. It can be stored, as the pieces of a split replay are."""

import msgspec

from pipeline.events.candidate import Candidate
from pipeline.events.kinds import Kind


class Event(msgspec.Struct):
    """Something that the background counts. Most are too faint to be candidates."""

    gps_ns: int
    live_s: float
    """Searched before it."""
    kind: Kind
    ranking_snr: float
    spread_hz: float
    """The rms width of the sensitive band."""
    candidate: Candidate | None
    """If it reaches the threshold. Its rates and its `seq` are still to be set."""
