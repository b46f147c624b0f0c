"""The noise model as bytes, tied to the parts of the configuration that it depends on."""

import numpy as np
import structlog

from pipeline.config.schema import Config
from pipeline.journal.sealed import Seal
from pipeline.physics.arrays import Array
from pipeline.search.filters.whitening import Whitening
from pipeline.search.stage import SavedNoise

_VERSION = 1


class WarmState:
    def __init__(self, config: Config) -> None:
        source = config.input
        search = config.search
        data = (source.kind, source.sample_rate_hz, source.channels, search.band_hz, search.theory)
        self._seal = Seal(_VERSION, *data)

    def pack_noise(self, noise: SavedNoise) -> bytes:
        whitening = noise.whitening
        arrays = {
            "taps": whitening.taps,
            "error_rms": whitening.error_rms,
            "total_rms": whitening.total_rms,
            "active": np.array(noise.active),
            "samples": np.array(whitening.samples),
            "unknowns": np.array(whitening.unknowns),
            "resonators": np.array(whitening.resonators),
            "uncoupled": np.array(noise.uncoupled, int),
        }
        return self._seal.pack(arrays)

    def unpack_noise(self, stored: object) -> SavedNoise | None:
        if not isinstance(stored, bytes):
            return None
        arrays = self._seal.unpack(stored)
        if arrays is None:
            structlog.get_logger().info(
                "saved state does not fit this configuration; learning it afresh", what="noise"
            )
            return None
        arrays = _first_form_completed(arrays) | arrays
        whitening = Whitening(
            taps=arrays["taps"],
            samples=int(arrays["samples"]),
            error_rms=arrays["error_rms"],
            total_rms=arrays["total_rms"],
            unknowns=int(arrays["unknowns"]),
            resonators=int(arrays["resonators"]),
        )
        return SavedNoise(arrays["active"].tolist(), whitening, arrays["uncoupled"].tolist())


def _first_form_completed(arrays: dict[str, Array]) -> dict[str, Array]:
    """What the first release did not store: its models were all plain autoregressions.

    It left out a channel with under 1.7 times its floor, if most had over 10 times theirs.
    """
    taps, channels, _ = arrays["taps"].shape
    over_floor = arrays["total_rms"] / arrays["error_rms"]
    return {
        "unknowns": np.array((taps - 1) * channels),
        "resonators": np.array(0),
        "uncoupled": np.flatnonzero((over_floor < 1.7) & (np.median(over_floor) > 10)),
    }
