"""Samples that lie one after another in a file, as in WAV, NumPy and raw binary files."""

import zipfile
from contextlib import ExitStack
from pathlib import Path
from typing import IO, NamedTuple

import numpy as np

from pipeline.formats.containers.contents import Series, check_columns
from pipeline.physics.arrays import Array

PACKED_24_BITS = ("<i3", ">i3")


class Packing(NamedTuple):
    offset: int
    dtype: np.dtype | str
    """Or one of `PACKED_24_BITS`."""
    columns: int
    block: int = 1
    """Samples of one channel that come before those of the next: 1 if they are interleaved."""
    member: str | None = None
    """Of a zip archive, if the samples are inside one."""

    @property
    def sample_bytes(self) -> int:
        return 3 if isinstance(self.dtype, str) else self.dtype.itemsize

    def series(self, count: int, rate_hz: float | None = None) -> list[Series]:
        """One for each column."""
        check_columns(self.columns)
        is_complex = not isinstance(self.dtype, str) and self.dtype.kind == "c"
        return [Series((self, k), count, is_complex, (), rate_hz) for k in range(self.columns)]


class PackedReader:
    """Its keys are a `Packing` and a column, or the name of a field of a structured type."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._stack = ExitStack()
        self._files: dict[object, IO[bytes]] = {}
        self._held: tuple[object, Array] | None = None

    def read(self, key: tuple[Packing, int | str], first: int, count: int) -> Array:
        packing, column = key
        if isinstance(column, str):
            return np.asarray(self._scans(packing, first, count)[column].ravel())
        if packing.block <= count:
            row = self._scans(packing, first, count)[column].ravel()
            return np.asarray(row[first % packing.block :][:count])
        parts = []
        while count:
            block, within = divmod(first, packing.block)
            taken = min(count, packing.block - within)
            at = (block * packing.columns + column) * packing.block + within
            parts.append(self._values(packing, column, at, taken))
            first += taken
            count -= taken
        return np.concatenate(parts)

    def close(self) -> None:
        self._stack.close()

    def _scans(self, packing: Packing, first: int, count: int) -> Array:
        """The whole blocks that hold these samples, shape (columns, blocks, block).

        They are kept, since the other channels are asked for next.
        """
        if self._held is None or self._held[0] != (packing, first, count):
            size = packing.block * packing.columns
            start = first // packing.block
            stop = -(-(first + count) // packing.block)
            values = self._values(packing, None, start * size, (stop - start) * size)
            blocks = values.reshape(-1, packing.columns, packing.block).swapaxes(0, 1)
            self._held = (packing, first, count), blocks
        return self._held[1]

    def _values(self, packing: Packing, column: int | None, at: int, count: int) -> Array:
        file = self._file(packing.member, column)
        file.seek(packing.offset + at * packing.sample_bytes)
        data = file.read(count * packing.sample_bytes)
        if len(data) < count * packing.sample_bytes:
            raise OSError("the file ends early")
        if isinstance(packing.dtype, str):
            return _from_24_bits(data, packing.dtype[0])
        return np.frombuffer(data, packing.dtype)

    def _file(self, member: str | None, column: int | None) -> IO[bytes]:
        # A compressed member can only be read forwards, so each column keeps its own place in it.
        key = (member, column) if member else None
        if key not in self._files:
            if member:
                archive = self._stack.enter_context(zipfile.ZipFile(self._path))
                self._files[key] = self._stack.enter_context(archive.open(member))
            else:
                self._files[key] = self._stack.enter_context(self._path.open("rb"))
        return self._files[key]


def _from_24_bits(data: bytes, order: str) -> Array:
    words = np.zeros((len(data) // 3, 4), np.uint8)
    high_bytes = slice(1, 4) if order == "<" else slice(0, 3)
    words[:, high_bytes] = np.frombuffer(data, np.uint8).reshape(-1, 3)
    return np.asarray(words.view(f"{order}i4")[:, 0] >> 8)
