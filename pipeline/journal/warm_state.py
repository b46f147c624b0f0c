"""The noise model and the background as bytes, each tied to the parts of the configuration that it
depends on.
"""

import hashlib
from typing import Any

import msgpack
import msgspec
import numpy as np
import structlog

from pipeline.config.schema import Config
from pipeline.physics.arrays import Array
from pipeline.search.filters.whitening import Whitening
from pipeline.search.rank.background import Counts
from pipeline.search.stage import SavedNoise

_VERSION = 1


class WarmState:
    def __init__(self, config: Config) -> None:
        source = config.input
        search = config.search
        noise = (
            _VERSION,
            source.kind,
            source.sample_rate_hz,
            source.channels,
            search.band_hz,
            search.theory,
        )
        background = (
            *noise,
            Counts._fields,
            search.bank,
            search.max_duration_s,
            search.snr_threshold,
        )
        self._keys = {
            name: hashlib.sha256(msgspec.json.encode(parts)).hexdigest()
            for name, parts in (("noise", noise), ("background", background))
        }

    def pack_noise(self, noise: SavedNoise) -> bytes:
        whitening = noise.whitening
        arrays = {
            "taps": whitening.taps,
            "error_rms": whitening.error_rms,
            "total_rms": whitening.total_rms,
        }
        return self._pack(
            "noise",
            arrays | {"active": np.array(noise.active), "samples": np.array(whitening.samples)},
        )

    def unpack_noise(self, stored: object) -> SavedNoise | None:
        if (arrays := self._unpack("noise", stored)) is None:
            return None
        whitening = Whitening(
            arrays["taps"], int(arrays["samples"]), arrays["error_rms"], arrays["total_rms"]
        )
        return SavedNoise(arrays["active"].tolist(), whitening)

    def pack_background(self, counts: Counts) -> bytes:
        return self._pack("background", counts._asdict())

    def unpack_background(self, stored: object) -> Counts | None:
        arrays = self._unpack("background", stored)
        return None if arrays is None else Counts(**arrays)

    def _pack(self, name: str, arrays: dict[str, Array]) -> bytes:
        body = msgpack.packb(
            {key: [a.dtype.str, a.shape, a.tobytes()] for key, a in arrays.items()}
        )
        return bytes(self._seal(name, body) + body)

    def _seal(self, name: str, body: bytes) -> bytes:
        """Covers the contents too, so that damage is noticed."""
        return hashlib.sha256(self._keys[name].encode() + body).digest()

    def _unpack(self, name: str, stored: object) -> dict[str, Array] | None:
        if not isinstance(stored, bytes):
            return None
        seal = stored[:32]
        body = stored[32:]
        if seal != self._seal(name, body):
            structlog.get_logger().info(
                "saved state does not fit this configuration; learning it afresh", what=name
            )
            return None
        arrays: dict[str, Any] = msgpack.unpackb(body)
        return {
            key: np.frombuffer(data, kind).reshape(shape)
            for key, (kind, shape, data) in arrays.items()
        }
