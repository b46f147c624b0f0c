"""What the fit hands to the ranking. It can be stored, as the pieces of a split replay are."""

import msgspec

from pipeline.events.candidate import Candidate
from pipeline.events.kinds import Kind


class Profile(msgspec.Struct, frozen=True):
    """All that the ranking needs to know of an event's form."""

    snr: float
    """Of the best fit."""
    wave_snr: float
    """The ranking SNR of the best wave."""
    log_ratios: dict[str, float]
    """For each family of disturbances that could have made it: its log evidence less a wave's."""
    witnessed: bool = False
    """Whether an auxiliary channel saw something at the time."""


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
    profile: Profile
    simulated: bool = False
    injection: bool = False
    """A test signal is ranked like any other event, but the background learns nothing from it."""
