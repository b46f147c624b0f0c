"""WAV files of whole or floating-point numbers, with the extensible and 64-bit (RF64) headers.

The header is read here because scipy's reader must load 24-bit samples whole.
"""

import struct
from pathlib import Path
from typing import BinaryIO

import numpy as np

from pipeline.errors import InputError
from pipeline.formats.containers.contents import Contents, Format, Request, check_columns
from pipeline.formats.containers.packed import PackedReader, Packing

MAX_CHUNKS = 1000
"""Before the samples."""
_INTEGER = 1
_FLOAT = 3
_EXTENSIBLE = 0xFFFE
_TYPES = {
    (_INTEGER, 1): "u1",
    (_INTEGER, 2): "i2",
    (_INTEGER, 3): "i3",
    (_INTEGER, 4): "i4",
    (_INTEGER, 8): "i8",
    (_FLOAT, 4): "f4",
    (_FLOAT, 8): "f8",
}
_UNKNOWN_SIZES = (0, 0xFFFFFFFF)  # what a recorder leaves if it cannot go back to the header


def _recognizes(head: bytes) -> bool:
    return head[:4] in (b"RIFF", b"RIFX", b"RF64", b"BW64") and head[8:12] == b"WAVE"


def _contents(path: Path, request: Request) -> Contents:
    with path.open("rb") as file:
        order = ">" if file.read(12).startswith(b"RIFX") else "<"
        description, declared = _find_samples(file, order)
        offset = file.tell()
    kind, columns, rate_hz, _, scan_bytes = struct.unpack_from(f"{order}HHIIH", description)
    if kind == _EXTENSIBLE:
        kind = struct.unpack_from(f"{order}I", description, 24)[0]
    check_columns(columns)
    name = _TYPES.get((kind, scan_bytes / columns))
    if name is None:
        raise InputError(f"its samples are compressed or unusual (WAV format {kind}); save as PCM")
    packing = Packing(offset, order + name if name == "i3" else np.dtype(order + name), columns)
    present = path.stat().st_size - offset
    # Some recorders carry on past 4 GiB, where the header's size wraps around.
    wrapped = present - declared >= 1 << 32
    size = present if wrapped or declared in _UNKNOWN_SIZES else declared
    # The header can only hold a whole number of hertz.
    rate_hz = request.rate_hz if abs(rate_hz - request.rate_hz) < 1 else float(rate_hz)
    contents = Contents(packing.series(min(size, present) // scan_bytes, rate_hz))
    if present < size:
        contents.damage.append(f"cut off after {present} of {size} bytes; read up to there")
    return contents


def _find_samples(file: BinaryIO, order: str) -> tuple[bytes, int]:
    """Leaves the file at its samples, and returns their description and their declared size."""
    description = b""
    long_size = 0
    for _ in range(MAX_CHUNKS):
        name, size = struct.unpack(f"{order}4sI", file.read(8))
        if name == b"data":
            return description, long_size or size
        following = file.tell() + size + size % 2
        if name == b"fmt ":
            description = file.read(min(size, 40))
        elif name == b"ds64":
            long_size = struct.unpack("<QQ", file.read(16))[1]
        file.seek(following)
    raise InputError(f"has no samples within the limit of {MAX_CHUNKS} chunks")


FORMAT = Format("WAV", _recognizes, _contents, PackedReader)
