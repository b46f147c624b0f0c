"""Recordings: msgpack frames one after another, read in flat memory and past any damage."""

import re
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import BinaryIO

import msgpack

from pipeline.config.schema import Config
from pipeline.formats.frames import (
    MAX_FRAME_BYTES,
    BoundedUnpacker,
    Frame,
    FrameDecoder,
    FrameError,
)

_READ_BYTES = 1 << 20
_HEADER_BYTES = 16
_KEY = re.compile(
    rb"(\xa1v\x01(?=[\xa1-\xbf][A-Za-z_])|\xa7antenna|\xa3seq|\xa6gps_ns|\xa7rate_hz|\xa8channels|\xa5dtype|\xa4data)"
)
# A map's header and then any key of a frame. A number's last byte can pass for the header, so this
# also matches inside a sound frame.
_FRAME_START = re.compile(rb"(?:[\x87-\x8f]|\xde\x00.)" + _KEY.pattern, re.DOTALL)
_FRAME_KEYS = frozenset({"v", "antenna", "gps_ns", "rate_hz", "channels", "dtype", "data"})
_SIZE_JITTER_BYTES = 8  # frames of one length differ this much, as their numbers' encodings do
_MAP_HEADERS = frozenset([*range(0x80, 0x90), 0xDE, 0xDF])


class DamageError(FrameError):
    """Bytes of a recording that hold no frame.

    Readers are told, since data have been lost there.
    """

    def __init__(self, detail: str) -> None:
        super().__init__("malformed", detail)


def is_recording(file: BinaryIO) -> bool:
    """Whether it begins as a frame does, or has one within the greatest length of a frame."""
    data = file.read(_HEADER_BYTES)
    if _FRAME_START.match(data):
        return True
    data += file.read(MAX_FRAME_BYTES + _READ_BYTES)
    return all(key in data for key in (b"\xa6gps_ns", b"\xa7rate_hz", b"\xa8channels"))


def read_recording(
    path: Path | str, config: Config, progress: Callable[[int], object] = lambda size: None
) -> Iterator[Frame | FrameError]:
    """Each frame in turn, or why it is of no use.

    A frame's `samples` have shape (rows, samples). `progress` is told of each further number of
    bytes read.

    >>> from pipeline.presets import preset
    >>> from pipeline.simulate import Simulator
    >>> config = preset("tiga")
    >>> _ = Path("run.msgpack").write_bytes(b"".join(Simulator(config).frames(0.5, length=4096)))
    >>> [frame.samples.shape for frame in read_recording("run.msgpack", config)]
    [(6, 4096), (6, 4096)]
    """
    decode = FrameDecoder(config)
    with Path(path).open("rb") as file:
        for _, message in read_messages(file, progress):
            yield decode.or_error(message)


def read_messages(
    file: BinaryIO, progress: Callable[[int], object] = lambda size: None
) -> Iterator[tuple[int, memoryview | DamageError]]:
    """Each msgpack map from here on, with its offset, and an error for each run of other bytes."""
    buffer = b""
    offset = file.tell() if file.seekable() else 0
    ended = False
    damage_from: int | None = None
    while buffer or not ended:
        if not ended:
            more = file.read(max(_READ_BYTES, len(buffer)))
            progress(len(more))
            buffer = buffer + more
            ended = not more
        used = 0
        damaged = damage_from is not None
        while used < len(buffer):
            if damaged:
                found = _FRAME_START.search(buffer, used)
                if found is None:
                    used = len(buffer) if ended else max(used, len(buffer) - _HEADER_BYTES)
                    break
                used = found.start()
            ends, damaged = _whole_maps(buffer, used, ended)
            if ends and damage_from is not None:
                yield (
                    damage_from,
                    DamageError(f"bytes {damage_from} to {offset + used} hold no frame"),
                )
                damage_from = None
            view = memoryview(buffer)
            for end in ends:
                yield offset + used, view[used:end]
                used = end
            if not damaged:
                break
            damage_from = offset + used if damage_from is None else damage_from
            used += 1
        buffer = buffer[used:]
        offset = offset + used
    if damage_from is not None:
        yield (
            damage_from,
            DamageError(
                f"cut off or damaged after byte {damage_from} of {offset}; read up to there"
            ),
        )


def _whole_maps(buffer: bytes, start: int, ended: bool) -> tuple[list[int], bool]:
    """Where each whole map from `start` ends, and whether what follows the last is damaged."""
    ends: list[int] = []
    at = start
    size = len(buffer)
    following = _map_ends(buffer, start)
    end = next(following)
    while end is not None and end > at:
        if not ended and end + _HEADER_BYTES > size:
            return ends, False
        after = next(following)
        # Searching the samples costs more than all the rest, so a frame is trusted if one like it
        # follows.
        doubtful = after == end or buffer[at + 1 : at + 4] != buffer[end + 1 : end + 4]
        if after is None or abs(after - 2 * end + at) > _SIZE_JITTER_BYTES:
            doubtful = doubtful or buffer.count(b"\xa6gps_ns", at, end) > 1
        if doubtful and _holds_another(buffer, at, end):
            return ends, True
        ends.append(end)
        at = end
        end = after
    return ends, at < size and (end is not None or ended or size - at > MAX_FRAME_BYTES)


def _map_ends(buffer: bytes, start: int) -> Iterator[int | None]:
    """The end of each map in turn.

    Then None if the buffer runs out, or the last end again if no map follows.
    """
    unpacker = msgpack.Unpacker(max_buffer_size=0)
    unpacker.feed(memoryview(buffer)[start:])
    at = start
    try:
        while at == len(buffer) or buffer[at] in _MAP_HEADERS:
            unpacker.skip()
            at = start + unpacker.tell()
            yield at
    except msgpack.OutOfData:
        yield None
    except (ValueError, msgpack.UnpackException):
        pass
    yield at


def _holds_another(buffer: bytes, start: int, end: int) -> bool:
    """A frame that was cut short swallows the start of the next, and passes it off as samples."""
    inner = [
        found
        for found in _FRAME_START.finditer(buffer, start + 1, end + _HEADER_BYTES)
        if found.start() < end
    ]
    if not inner:
        return False
    try:
        outer = BoundedUnpacker(MAX_FRAME_BYTES)(memoryview(buffer)[start:end])
    except FrameError:
        return True
    if not (isinstance(outer, dict) and outer.keys() >= _FRAME_KEYS):
        return True
    # A sound frame has each key once, and leaves none behind it.
    keys = [*(found[1] for found in inner), b"\xa6gps_ns", b"\xa7rate_hz", b"\xa8channels"]
    repeated = any(buffer.count(key, start, max(end, inner[-1].end())) > 1 for key in keys)
    return repeated or bool(_KEY.match(buffer, end))
