"""Named arrays as bytes, tied to the parts of the configuration that they depend on."""

import hashlib
from typing import Any

import msgpack
import msgspec
import numpy as np

from pipeline.physics.arrays import Array

_SEAL_BYTES = 32


class Seal:
    def __init__(self, *parts: object) -> None:
        self._key = hashlib.sha256(msgspec.json.encode(parts)).hexdigest().encode()

    def pack(self, arrays: dict[str, Array]) -> bytes:
        fields = {name: [a.dtype.str, a.shape, a.tobytes()] for name, a in arrays.items()}
        body: bytes = msgpack.packb(fields)
        return self._of(body) + body

    def unpack(self, stored: bytes) -> dict[str, Array] | None:
        """None if they were packed with other parts, or are damaged."""
        body = stored[_SEAL_BYTES:]
        if stored[:_SEAL_BYTES] != self._of(body):
            return None
        fields: dict[str, Any] = msgpack.unpackb(body)
        return {
            name: np.frombuffer(data, dtype).reshape(shape)
            for name, (dtype, shape, data) in fields.items()
        }

    def _of(self, body: bytes) -> bytes:
        return hashlib.sha256(self._key + body).digest()
