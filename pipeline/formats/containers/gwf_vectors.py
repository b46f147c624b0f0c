"""The samples of one GWF vector (FrVect), unpacked as they are needed."""

import zlib
from collections.abc import Iterator
from typing import BinaryIO, NamedTuple

import numpy as np

from pipeline.errors import InputError
from pipeline.formats.containers.contents import MAX_UNIT_BYTES
from pipeline.formats.containers.gwf_structures import Structure
from pipeline.physics.arrays import Array

TYPES = dict(
    enumerate(["i1", "i2", "f8", "f4", "i4", "i8", "c8", "c16", "", "u2", "u4", "u8", "u1"])
)
"""By the format's number for them. Text has none."""
MAX_SUPPRESSED_BYTES = MAX_UNIT_BYTES // 4
"""Of a zero-suppressed vector when unpacked, which is done at once."""

_RAW = 0
_GZIP = 1
_DIFFERENCES_GZIP = 3
_SUPPRESSED_WORD_BYTES = {5: 2, 8: 4, 10: 8}
_LITTLE_ENDIAN = 0x100
_PART_BYTES = 1 << 18
_PART_BLOCKS = 1 << 12


class Vector(NamedTuple):
    structure: Structure
    compression: int
    type: int
    samples: int
    at: int
    size: int

    @property
    def dtype(self) -> np.dtype:
        return np.dtype(("<" if self.compression & _LITTLE_ENDIAN else ">") + TYPES[self.type])

    def check(self) -> None:
        """Raises InputError if it could not be unpacked."""
        scheme = self.compression & 0xFF
        if scheme not in (_RAW, _GZIP, _DIFFERENCES_GZIP, *_SUPPRESSED_WORD_BYTES):
            raise InputError(f"has the unknown compression {scheme}")
        if (
            scheme in _SUPPRESSED_WORD_BYTES
            and self.samples * self.dtype.itemsize > MAX_SUPPRESSED_BYTES
        ):
            raise InputError(
                f"is zero-suppressed in frames over the limit of {MAX_SUPPRESSED_BYTES >> 20} MiB"
            )

    def parts(self, file: BinaryIO) -> Iterator[Array]:
        """Its samples, some at a time. The file may be used for other things in between."""
        scheme = self.compression & 0xFF
        dtype = self.dtype
        if scheme in _SUPPRESSED_WORD_BYTES:
            file.seek(self.at)
            yield _expanded(
                file.read(self.size), dtype, self.samples, _SUPPRESSED_WORD_BYTES[scheme]
            )
            return
        rest = b""
        total = np.zeros(1, dtype)
        for data in self._stored(file) if scheme == _RAW else _inflated(self._stored(file)):
            rest += data
            samples = np.frombuffer(rest, dtype, len(rest) // dtype.itemsize)
            rest = rest[samples.nbytes :]
            if scheme == _DIFFERENCES_GZIP and dtype.kind in "iu" and samples.size:
                samples = np.cumsum(samples, dtype=dtype.newbyteorder("=")) + total
                total = samples[-1:]
            yield samples

    def _stored(self, file: BinaryIO) -> Iterator[bytes]:
        for done in range(0, self.size, _PART_BYTES):
            file.seek(self.at + done)
            yield file.read(min(_PART_BYTES, self.size - done))


def _inflated(stored: Iterator[bytes]) -> Iterator[bytes]:
    inflater = zlib.decompressobj()
    for data in stored:
        while data and not inflater.eof:
            yield inflater.decompress(data, _PART_BYTES)
            data = inflater.unconsumed_tail
    yield inflater.flush()


def _expanded(data: bytes, dtype: np.dtype, count: int, word_bytes: int) -> Array:
    """Undoes zero suppression, which keeps the differences between words in as few bits as will do.

    After a 16-bit block length, each block has its width less one and then its differences, each
    raised to be positive. Bits fill words from the least significant. Complex samples are stored as
    all the real parts and then all the imaginary ones.
    """
    word = np.dtype(f"<u{word_bytes}")
    data += bytes(-len(data) % word_bytes)
    packed = np.frombuffer(data, word.newbyteorder(dtype.byteorder)).astype(word).tobytes()
    block = int.from_bytes(packed[:2], "little")
    total = count * dtype.itemsize // word_bytes
    if not block:
        raise ValueError("a zero-suppressed vector is damaged")
    stream = np.frombuffer(packed + bytes(16 - len(packed) % 8), "<u8")
    width_bits = (8 * word_bytes).bit_length() - 1
    differences = []
    bit = 16
    for done in range(0, total, _PART_BLOCKS * block):
        wanted = min(total - done, _PART_BLOCKS * block)
        starts = []
        widths = []
        for _ in range(0, wanted, block):
            stored = int.from_bytes(packed[bit >> 3 : (bit >> 3) + 2], "little") >> (bit & 7)
            width = (stored & ((1 << width_bits) - 1)) + 1
            widths.append(0 if width == 1 else width)  # a block of zeros takes no room
            starts.append(bit + width_bits)
            bit = starts[-1] + block * widths[-1]
        within = np.arange(wanted, dtype=np.uint64)
        sizes = np.array(widths, np.uint64)[within // block]
        places = np.array(starts, np.uint64)[within // block] + sizes * (within % block)
        differences.append(_signed_fields(stream, places, sizes).astype(word))
    words = np.cumsum(np.concatenate(differences), dtype=word)
    if dtype.kind == "c":
        words = words.reshape(2, -1).T.ravel()
    return words.view(dtype.newbyteorder("<"))


def _signed_fields(stream: Array, places: Array, sizes: Array) -> Array:
    """The fields of `sizes` bits at these bits of a stream of 64-bit words, less their offsets."""
    shifts = places & 63
    both = (stream[places >> 6] >> shifts) | (stream[(places >> 6) + 1] << (64 - shifts))
    masks = ~(~np.uint64(0) << sizes)  # numpy shifts everything out for 64
    return np.asarray((both & masks) - (masks >> 1))
