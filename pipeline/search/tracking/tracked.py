"""What tracking hands back: the antenna as it is now, and a verdict."""

import math
from dataclasses import dataclass
from typing import Literal, TypeAlias

from msgspec.structs import replace

from pipeline.config.calibration import MAX_DIRECTION_ERROR_DEG
from pipeline.config.schema import Config
from pipeline.physics.antenna import Instrument

Verdict: TypeAlias = Literal["followed", "not_enough_evidence", "cannot_follow"]


class Tracked(Instrument, frozen=True):
    """The antenna as tracking last found it. msgspec saves and restores it."""

    direction_error_deg: float = 0.0
    """What tracking adds to the configured error, in quadrature, in each of two components."""

    def applied_to(self, configured: Config) -> Config:
        """The whole configuration of this antenna, with both errors in its `[calibration]`."""
        total_deg = math.hypot(configured.calibration.direction_error_deg, self.direction_error_deg)
        calibration = replace(
            configured.calibration, direction_error_deg=min(total_deg, MAX_DIRECTION_ERROR_DEG)
        )
        return replace(
            configured,
            sphere=self.sphere,
            transducers=self.transducers,
            readout=self.readout,
            calibration=calibration,
        )


@dataclass(frozen=True)
class Tracking:
    verdict: Verdict
    reason: str
    """In words, unless the verdict is "followed"."""
    antenna: Tracked
    """The one to use from now on."""
    changed: bool
    """Whether it is a new one. Otherwise it is the one that was in use."""
    direction_error_deg: float
    """To add in quadrature to the configured error now. Large if tracking cannot follow."""
    shift_hz: float
    """The largest move of a resonance from the configured antenna, as far as it is known."""
