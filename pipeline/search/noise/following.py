"""The antenna as the search takes it to be: as configured, and then as it is tracked."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import msgspec

from pipeline.physics.gpstime import NS
from pipeline.search.filters.response import Response
from pipeline.search.filters.whitening import Chunk
from pipeline.search.provenance import Calibration
from pipeline.search.setup import Setup, response_of
from pipeline.search.tracking import Tracked, follow


class SavedAntenna(msgspec.Struct, frozen=True):
    """What tracking has learnt, in a form that can be kept across a restart."""

    tracked: Tracked | None = None
    """None while the configured antenna serves."""
    lost_reason: str = ""
    """Why tracking cannot follow, if it cannot."""
    direction_error_deg: float = 0.0
    """What tracking adds to the configuration's."""
    lost_after_s: float | None = None
    """How long the antenna had gone unconfirmed when it was lost.

    The reach of tracking grows with that time. It stops growing here, or a sudden change would be
    fitted away some minutes after it was reported.
    """


@dataclass(frozen=True)
class Antenna:
    setup: Setup
    saved: SavedAntenna
    response: Response
    calibration: Calibration
    followed_ns: int | None = None
    """When tracking last confirmed it."""
    confirmed: bool = False
    """Whether the latest attempt did."""

    @classmethod
    def of(cls, setup: Setup, saved: SavedAntenna | None = None) -> "Antenna":
        configured = cls(setup, SavedAntenna(), setup.response, setup.calibration)
        return configured._with(saved) if saved and tracks(setup) else configured

    def followed(self, active: Sequence[int], chunks: Sequence[Chunk], gps_ns: int) -> "Antenna":
        """After a look at the newest noise in these channels, which ends at this time."""
        setup = self.setup
        if not tracks(setup):
            return self
        since_s = None if self.followed_ns is None else abs(gps_ns - self.followed_ns) / NS
        if self.saved.lost_reason:
            since_s = self.saved.lost_after_s
        samples = [chunk.samples for chunk in chunks]
        found = follow(setup.config, self.saved.tracked, setup.baseband, active, samples, since_s)
        if found.verdict == "not_enough_evidence":
            return replace(self, confirmed=False)
        tracked = found.antenna if found.changed else self.saved.tracked
        lost_after_s = since_s if found.reason else None
        saved = SavedAntenna(tracked, found.reason, found.direction_error_deg, lost_after_s)
        antenna = self._with(saved)
        if found.verdict == "followed":
            return replace(antenna, followed_ns=gps_ns, confirmed=True)
        return replace(antenna, confirmed=False)

    def _with(self, saved: SavedAntenna) -> "Antenna":
        configured = self.setup.config
        response = self.response
        calibration = self.calibration
        if saved.tracked and saved.tracked is not self.saved.tracked:
            config = saved.tracked.applied_to(configured)
            response = response_of(config, self.setup.baseband)
            calibration = Calibration.of(config)
        configured_deg = configured.calibration.direction_error_deg
        error_deg = (configured_deg**2 + saved.direction_error_deg**2) ** 0.5
        calibration = replace(
            calibration, direction_error_deg=error_deg, stale_reason=saved.lost_reason
        )
        return replace(self, saved=saved, response=response, calibration=calibration)

    def calibration_at(self, shift_hz: float) -> Calibration:
        """When the noise puts the resonances this far from where they are described."""
        settled = self.confirmed or self.calibration.stale_reason
        if settled or shift_hz <= self.setup.settings.stale_shift_hz:
            return self.calibration
        reason = f"the resonances are {shift_hz:.1f} Hz from where they are described"
        return replace(self.calibration, stale_reason=reason)


def tracks(setup: Setup) -> bool:
    """A measured response table is never overridden, and mode channels have nothing to track."""
    config = setup.config
    return bool(config.calibration.track and config.sphere and not config.input.response_table)
