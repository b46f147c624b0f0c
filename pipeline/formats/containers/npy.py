"""NumPy's .npy and .npz files. Nothing in them is ever unpickled."""

import zipfile
from pathlib import Path
from typing import IO, NamedTuple

import numpy as np
from numpy.lib import format as npy_format

from pipeline.errors import InputError
from pipeline.formats.containers.contents import (
    Contents,
    Format,
    Request,
    Series,
    array_names,
    channel_axis,
    check_columns,
    chosen_arrays,
)
from pipeline.formats.containers.packed import PackedReader, Packing

MAX_MEMBERS = 4096
_MAX_HEADER_BYTES = 1 << 16
_MAX_RECORD_BYTES = 4096
_ZIP_MARK = b"PK\x03\x04"


class _Header(NamedTuple):
    shape: tuple[int, ...]
    fortran_order: bool
    dtype: np.dtype
    offset: int

    @property
    def holds_samples(self) -> bool:
        if self.dtype.names:
            return (
                len(self.shape) == 1
                and self.dtype.itemsize <= _MAX_RECORD_BYTES
                and not self.dtype.hasobject
            )
        return len(self.shape) in (1, 2) and min(self.shape) > 0 and self.dtype.kind in "iufc"


def _recognizes(head: bytes) -> bool:
    if head.startswith(_ZIP_MARK):  # the first member's name follows a header of 30 bytes
        return head[30 : 30 + int.from_bytes(head[26:28], "little")].endswith(b".npy")
    return head.startswith(npy_format.MAGIC_PREFIX)


def _contents(path: Path, request: Request) -> Contents:
    with path.open("rb") as file:
        if file.read(4) == _ZIP_MARK:
            return _archive_contents(path, request)
        file.seek(0)
        header = _header(file)
    if not header.holds_samples:
        raise InputError(
            f"expected numbers in one or two dimensions, got {header.dtype!s:.80} of shape"
            f" {header.shape}"
        )
    series = _series(header, None)
    packing = _packing(header, None)
    present = path.stat().st_size - header.offset
    size = int(np.prod(header.shape, dtype=object)) * header.dtype.itemsize
    if present >= size:
        return Contents(series)
    if packing.block > 1:
        raise InputError(f"cut off after {present} of {size} bytes, so its last channels are lost")
    count = present // (packing.columns * packing.sample_bytes)
    damage = [f"cut off after {present} of {size} bytes; read up to there"]
    return Contents([one._replace(samples=count) for one in series], damage=damage)


def _archive_contents(path: Path, request: Request) -> Contents:
    headers = {}
    with zipfile.ZipFile(path) as archive:
        members = [name for name in archive.namelist() if name.endswith(".npy")]
        if len(members) > MAX_MEMBERS:
            raise InputError(f"has more than the limit of {MAX_MEMBERS} arrays")
        for member in members:
            with archive.open(member) as file:
                headers[member.removesuffix(".npy")] = _header(file)
    shapes = {name: header.shape for name, header in headers.items() if header.holds_samples}
    contents = Contents()
    for name in chosen_arrays(shapes, request):
        series = _series(headers[name], f"{name}.npy")
        if len(series) == 1:
            series = [series[0]._replace(names=array_names(name))]
        contents.series += series
    return contents


def _header(file: IO[bytes]) -> _Header:
    if npy_format.read_magic(file) == (1, 0):
        return _Header(*npy_format.read_array_header_1_0(file), file.tell())
    if int.from_bytes(file.read(4), "little") > _MAX_HEADER_BYTES:
        raise InputError(f"its header is over the limit of {_MAX_HEADER_BYTES} bytes")
    file.seek(npy_format.MAGIC_LEN)
    return _Header(*npy_format.read_array_header_2_0(file), file.tell())


def _series(header: _Header, member: str | None) -> list[Series]:
    dtype = header.dtype
    packing = _packing(header, member)
    if dtype.names:
        check_columns(len(dtype.names))
        return [
            Series((packing, name), header.shape[0], dtype[name].kind == "c", (name,))
            for name in dtype.names
            if dtype[name].kind in "iufc"
        ]
    return packing.series(max(header.shape))


def _packing(header: _Header, member: str | None) -> Packing:
    if len(header.shape) == 1:
        return Packing(header.offset, header.dtype, 1, member=member)
    axis = channel_axis(header.shape)
    interleaved = axis == (0 if header.fortran_order else 1)
    block = 1 if interleaved else max(header.shape)
    return Packing(header.offset, header.dtype, header.shape[axis], block, member)


FORMAT = Format("NumPy", _recognizes, _contents, PackedReader)
