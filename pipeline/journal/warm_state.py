"""The noise model as bytes, tied to the parts of the configuration that it depends on."""

import numpy as np
import structlog

from pipeline.config.schema import Config
from pipeline.journal.sealed import Seal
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
        whitening = Whitening(
            arrays["taps"], int(arrays["samples"]), arrays["error_rms"], arrays["total_rms"]
        )
        return SavedNoise(arrays["active"].tolist(), whitening)
