"""The calibrations that the journal keeps: each that a candidate names, and the one in use."""

from pathlib import Path

import msgspec
import structlog

from pipeline.config.schema import config_text
from pipeline.journal.journal import Journal
from pipeline.search.noise.following import Antenna, SavedAntenna
from pipeline.search.provenance import Calibration

FACT_PREFIX = "calibration:"
"""With a calibration's name, the fact that holds its configuration as TOML."""
LATEST_FACT = "calibration"
"""Likewise, for the one in use."""
_TRACKING_FACT = "tracking"


class Tracking(msgspec.Struct, frozen=True):
    """What the service has learnt about its calibration, and goes on from after a restart."""

    configured: str = ""
    """The name of the configured calibration. With another, all of this is learnt afresh."""
    antenna: SavedAntenna = SavedAntenna()
    misfits: tuple[float, ...] = ()


def calibration_toml(calibration: Calibration) -> str:
    """A complete configuration. Its paths are absolute."""
    return f"# Calibration {calibration.name}\n\n" + config_text(calibration.config, Path("/-"))


def load_tracking(journal: Journal, configured: Calibration) -> Tracking:
    stored = journal.fact(_TRACKING_FACT)
    if not isinstance(stored, bytes):
        return Tracking()
    try:
        tracking = msgspec.json.decode(stored, type=Tracking)
    except ValueError:
        structlog.get_logger().warning("saved tracking is damaged; starting from the configuration")
        return Tracking()
    return tracking if tracking.configured == configured.name else Tracking()


class CalibrationKeeper:
    """Each is written with the journal's next commit."""

    def __init__(self, journal: Journal) -> None:
        self._journal = journal
        self._named = ""
        self._tracking = Tracking()

    def keep_named(self, calibration: Calibration) -> None:
        """Call it before adding a candidate that names this calibration."""
        if calibration.name != self._named:
            text = calibration_toml(calibration).encode()
            self._journal.set_fact(FACT_PREFIX + calibration.name, text)
            self._named = calibration.name

    def keep_latest(self, antenna: Antenna, misfits: tuple[float, ...]) -> None:
        tracking = Tracking(antenna.setup.calibration.name, antenna.saved, misfits)
        if tracking != self._tracking:
            self._journal.set_fact(_TRACKING_FACT, msgspec.json.encode(tracking))
            self._journal.set_fact(LATEST_FACT, calibration_toml(antenna.calibration).encode())
            self._tracking = tracking
