"""National Instruments' TDMS files, through npTDMS. Values are scaled as the file says."""

import io
import logging
import struct
from datetime import UTC
from pathlib import Path
from typing import Any

import numpy as np

from pipeline.errors import InputError, require
from pipeline.formats.containers.contents import MAX_UNIT_BYTES, Contents, Format, Request, Series
from pipeline.formats.file_options import gps_ns_of
from pipeline.physics.arrays import Array
from pipeline.physics.gpstime import NS

MAX_SEGMENTS = 500_000
"""npTDMS keeps a description of each in memory."""
_READ_AHEAD = 1 << 19  # samples: npTDMS reads whole chunks, which may be far longer than a block
_LEAD_IN_BYTES = 28
_BIG_ENDIAN = 1 << 6
_EARLIEST_START = np.datetime64("1980-01-07")  # LabVIEW writes 1904 for a time that is not set


class _Bounded(io.BufferedReader):
    """Stops npTDMS from filling the memory with one chunk."""

    def read(self, size: int | None = -1) -> bytes:
        self._check(size or 0)
        return super().read(size)

    def readinto(self, buffer: Any) -> int:
        self._check(memoryview(buffer).nbytes)
        return super().readinto(buffer)

    def _check(self, size: int) -> None:
        if size > MAX_UNIT_BYTES:
            raise InputError(f"has a chunk over the limit of {MAX_UNIT_BYTES >> 20} MiB")


class _Reader:
    def __init__(self, path: Path) -> None:
        nptdms = require("nptdms", "tdms")
        require("nptdms.log", "tdms").log_manager.set_level(logging.ERROR)
        self._file = _Bounded(io.FileIO(path))
        try:
            self.tdms = nptdms.TdmsFile.open(self._file)
        except BaseException:
            self._file.close()
            raise
        self._held: dict[tuple[str, str], tuple[int, Array]] = {}

    def read(self, key: tuple[str, str], first: int, count: int) -> Array:
        start, samples = self._held.get(key, (0, np.empty(0)))
        if not start <= first <= start + len(samples) - count:
            start = first
            try:
                samples = self.tdms[key[0]][key[1]].read_data(first, max(count, _READ_AHEAD))
            except Exception as error:  # npTDMS raises plain ones
                raise OSError(str(error)) from None
            self._held[key] = start, samples
        return samples[first - start : first - start + count]

    def close(self) -> None:
        self._file.close()


def _contents(path: Path, request: Request) -> Contents:
    _count_segments(path)
    wanted = request.options.dataset
    reader = _Reader(path)
    try:
        groups = [group for group in reader.tdms.groups() if wanted in (None, group.name)]
        if wanted and not groups:
            names = ", ".join(group.name for group in reader.tdms.groups())
            raise InputError(f"--dataset {wanted!r} is not among its groups: {names:.300}")
        channels = [
            channel
            for group in groups
            for channel in group.channels()
            if len(channel) and channel.dtype.kind in "iufc"
        ]
        if channels:  # a chunk that is too large is refused now
            max(channels, key=len).read_data(0, 1)
        contents = Contents([_series(channel) for channel in channels])
        if reader.tdms.file_status.incomplete_final_segment:
            contents.damage.append("its last segment was cut off; read up to there")
    finally:
        reader.close()
    return contents


def _series(channel: Any) -> Series:
    properties = channel.properties
    step_s = properties.get("wf_increment")
    start = properties.get("wf_start_time")
    start_ns = None
    if isinstance(start, np.datetime64) and start > _EARLIEST_START:
        start_ns = gps_ns_of(start.astype("datetime64[us]").item().replace(tzinfo=UTC))
        start_ns += round(properties.get("wf_start_offset", 0) * NS)
    names = (channel.name, f"{channel.group_name}/{channel.name}")
    # LabVIEW writes a step of 1 for samples that have no time axis.
    rate_hz = 1 / float(step_s) if step_s and step_s != 1 else None
    key = (channel.group_name, channel.name)
    return Series(key, len(channel), channel.dtype.kind == "c", names, rate_hz, start_ns)


def _count_segments(path: Path) -> None:
    size = path.stat().st_size
    at = 0
    with path.open("rb") as file:
        for _ in range(MAX_SEGMENTS + 1):
            if at + _LEAD_IN_BYTES > size:
                return
            file.seek(at)
            lead_in = file.read(_LEAD_IN_BYTES)
            order = ">" if lead_in[4] & _BIG_ENDIAN else "<"
            at += _LEAD_IN_BYTES + struct.unpack_from(f"{order}Q", lead_in, 12)[0]
    raise InputError(f"has more than the limit of {MAX_SEGMENTS} segments; defragment it")


FORMAT = Format("TDMS", lambda head: head.startswith(b"TDSm"), _contents, _Reader)
