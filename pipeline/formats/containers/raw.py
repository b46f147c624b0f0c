"""Bare binary samples, of which the user gives the type and the layout."""

from pathlib import Path

import numpy as np

from pipeline.errors import InputError
from pipeline.formats.containers.contents import Contents, Format, Request
from pipeline.formats.containers.packed import PACKED_24_BITS, PackedReader, Packing


def _contents(path: Path, request: Request) -> Contents:
    options = request.options
    columns = len(options.channels or request.rows) * (2 if options.quadratures else 1)
    packing = Packing(options.header_bytes, _sample_type(options.dtype or ""), columns)
    size = path.stat().st_size - options.header_bytes
    whole_file = options.layout == "planar" and options.block_samples is None
    block = options.block_samples or 1
    blocks, rest = divmod(size, packing.sample_bytes * columns * block)
    if blocks < 1 or (rest and whole_file):
        raise InputError(
            f"{size} bytes after the header do not make {columns} equal channels of"
            f" {options.dtype}; check --dtype, --channels and --header-bytes"
        )
    packing = packing._replace(block=blocks if whole_file else block)
    contents = Contents(packing.series(blocks * block))
    if rest:
        contents.damage.append(
            f"its last {rest} bytes do not fill all {columns} channels; either it was cut off, or"
            " --dtype, --channels or --header-bytes is wrong"
        )
    return contents


def _sample_type(text: str) -> np.dtype | str:
    if text.lstrip("<") == "i3" or text in PACKED_24_BITS:
        return text if text in PACKED_24_BITS else "<i3"
    try:
        dtype = np.dtype(text)
    except (TypeError, ValueError, SyntaxError):
        dtype = np.dtype(object)
    if dtype.kind not in "iufc":
        raise InputError(
            f"--dtype: expected a type such as '<i2', '>f4' or int16, got {text!r:.40}"
        )
    return dtype


FORMAT = Format("raw binary", lambda head: False, _contents, PackedReader)
