"""Which description of the antenna, and which software, made a candidate."""

import hashlib
import os
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import msgspec

from pipeline import __version__
from pipeline.config.schema import Config

_SOURCES = (".py", ".c", ".h")


@dataclass(frozen=True)
class Calibration:
    """The antenna as the search takes it to be, at some moment."""

    config: Config
    name: str
    direction_error_deg: float
    """One standard deviation in each of an axis's two components."""
    stale_reason: str = ""
    """Why it no longer describes the antenna; empty while it does."""

    @classmethod
    def of(cls, config: Config) -> "Calibration":
        return cls(config, calibration_name(config), config.calibration.direction_error_deg)


def calibration_name(config: Config) -> str:
    """Twelve hexadecimal digits that change with anything that changes a direction or a strain."""
    antenna = (config.antenna.site, config.input.kind, config.input.channels)
    model = (config.sphere, config.transducers, config.readout)
    error_deg = config.calibration.direction_error_deg
    digest = hashlib.sha256(msgspec.json.encode([antenna, model, error_deg]))
    if config.input.response_table:
        with Path(config.input.response_table).open("rb") as table:
            digest.update(hashlib.file_digest(table, "sha256").digest())
    return digest.hexdigest()[:12]


@cache
def software() -> str:
    """The version, and a digest of the source, which tells apart checkouts of one version."""
    digest = hashlib.sha256()
    for folder, subfolders, names in os.walk(Path(__file__).parent.parent):
        subfolders[:] = sorted(name for name in subfolders if name != "__pycache__")
        for name in sorted(names):
            if name.endswith(_SOURCES):
                digest.update(Path(folder, name).read_bytes())
    return f"spherewatch {__version__}+{digest.hexdigest()[:8]}"
