"""Reads a steady recording many frames at a time, since decoding each costs as much as its search.

Frames are joined only where they are the same, byte for byte, but for their samples, counters and
evenly rising times. Everything else goes through the ordinary reader.
"""

from collections.abc import Iterator
from io import BytesIO
from typing import BinaryIO

import msgpack
import numpy as np

from pipeline.formats.frames import Frame, FrameDecoder, FrameError
from pipeline.formats.recording import read_messages
from pipeline.physics.gpstime import NS

_BLOCK_BYTES = 768 << 10
# While all of each block can be joined the next is longer, since every batch has its fixed costs.
_LONGEST_BLOCK_BYTES = 4 * _BLOCK_BYTES
_FEWEST = 4
_LONGEST_WAIT_BYTES = 64 << 20
_ROUNDING_NS = 240  # a stamp that passed through a float64 is off by half of this
_INTEGER_BYTES = {0xCC: 1, 0xCD: 2, 0xCE: 4, 0xCF: 8, 0xD0: 1, 0xD1: 2, 0xD2: 4, 0xD3: 8}


def read_joined(
    file: BinaryIO, decode: FrameDecoder, stop: int
) -> Iterator[tuple[int, Frame | FrameError]]:
    """What begins between the file's position and byte `stop`, each with its offset.

    The file must allow seeking.
    """
    at = file.tell()
    wait_bytes = 0
    size = 0
    while at < stop:
        file.seek(at)
        block_bytes = min(max(_BLOCK_BYTES, 2 * size), _LONGEST_BLOCK_BYTES)
        frame, size = _steady(file.read(min(block_bytes, stop - at)), decode)
        if frame is not None:
            yield at, frame
            at = at + size
            wait_bytes = 0
            continue
        # The longer that nothing could be joined, the less often it is tried.
        wait_bytes = min(max(_BLOCK_BYTES, 2 * wait_bytes), _LONGEST_WAIT_BYTES)
        file.seek(at)
        until = min(stop, at + wait_bytes)
        at = stop
        for offset, message in read_messages(file):
            if offset >= until:
                at = offset
                break
            yield offset, decode.or_error(message)


def _steady(block: bytes, decode: FrameDecoder) -> tuple[Frame | None, int]:
    """The frames at the start of `block` as one, and how many bytes they take."""
    try:
        size, places = _layout(block)
        first = decode(block[:size])
    except (ValueError, TypeError, msgpack.UnpackException):
        return None, 0
    stamp = places["gps_ns"][0]
    end = places["data"][1]
    if len(block) < _FEWEST * size or not first.valid or _INTEGER_BYTES.get(block[stamp]) != 8:
        return None, 0
    rows = np.frombuffer(block, np.uint8, len(block) // size * size).reshape(-1, size)
    start = places["data"][0] + {0xC4: 2, 0xC5: 3, 0xC6: 5}[block[places["data"][0]]]
    free = np.zeros(size, bool)
    free[start:end] = free[stamp + 1 : stamp + 9] = True
    if "seq" in places:
        counter = places["seq"][0]
        free[counter + 1 : counter + 1 + _INTEGER_BYTES.get(block[counter], 0)] = True
    fixed = rows[:, np.flatnonzero(~free)]
    times = np.ascontiguousarray(rows[:, stamp + 1 : stamp + 9]).view(">i8")[:, 0] - first.gps_ns
    due = np.arange(len(rows)) * (first.samples.shape[1] * NS / decode.rate_hz)
    alike = (fixed == fixed[0]).all(axis=1) & (np.abs(times - due) <= _ROUNDING_NS)
    # The last is left for next time: only what follows a frame shows that it was not cut short.
    count = (len(rows) if alike.all() else int(alike.argmin())) - 1
    if count < _FEWEST - 1:
        return None, 0
    length = first.samples.shape[1]
    kind = decode.dtype
    shape = ((end - start) // (length * kind.itemsize), count, length)
    if decode.interleaved:
        strides = (kind.itemsize, size, shape[0] * kind.itemsize)
    else:
        strides = (length * kind.itemsize, size, kind.itemsize)
    samples = np.ascontiguousarray(np.ndarray(shape, kind, block, start, strides))
    joined = first._replace(samples=decode.rows_of(samples.reshape(shape[0], -1)), parts=count)
    return joined, count * size


def _layout(block: bytes) -> tuple[int, dict[object, tuple[int, int]]]:
    """The size of the first map, and the bytes that each of its values takes."""
    unpacker = msgpack.Unpacker(BytesIO(block), read_size=1 << 14, max_array_len=0, max_map_len=0)
    places = {}
    for _ in range(unpacker.read_map_header()):
        key = unpacker.unpack()
        start = unpacker.tell()
        unpacker.skip()
        places[key] = start, unpacker.tell()
    return unpacker.tell(), places
