"""HDF5: arrays, or time series as GWpy and the interferometers' open data have them."""

import math
from pathlib import Path
from typing import Any

import numpy as np

from pipeline.errors import InputError, require
from pipeline.formats.containers.contents import (
    MAX_UNIT_BYTES,
    Contents,
    Format,
    Request,
    Series,
    array_names,
    channel_axis,
    chosen_arrays,
)
from pipeline.formats.segments import parse_seconds
from pipeline.physics.arrays import Array

MAX_OBJECTS = 20_000
"""Groups and datasets in one file."""
_MARK = b"\x89HDF\r\n\x1a\n"
_OPEN_DATA_STRAIN = "strain/Strain"
_RATE_ATTRIBUTES = ("sample_rate_hz", "sample_rate", "sampling_rate", "rate_hz", "fs")


class _Reader:
    """Its keys are a dataset's path and, if that has two dimensions, a channel's place in it."""

    def __init__(self, path: Path) -> None:
        self._file = require("h5py", "hdf5").File(path, "r")
        self._held: dict[str, tuple[int, Array]] = {}

    def read(self, key: tuple[str, int | None], first: int, count: int) -> Array:
        name, column = key
        start, rows = self._held.get(name, (0, np.empty((0, 0))))
        if not start <= first <= start + rows.shape[1] - count:
            start = first
            rows = self._rows(self._file[name], first, count)
            self._held[name] = start, rows
        return rows[column or 0, first - start : first - start + count]

    def _rows(self, dataset: Any, first: int, count: int) -> Array:
        """Every channel, on to the end of a compressed chunk so that none is unpacked often."""
        axis = 0 if dataset.ndim == 1 else 1 - channel_axis(dataset.shape)
        chunk = dataset.chunks[axis] if dataset.compression else 1
        part = slice(first, -(-(first + count) // chunk) * chunk)
        return np.atleast_2d(dataset[:, part] if axis else dataset[part].T)

    def close(self) -> None:
        self._file.close()


def _recognizes(head: bytes) -> bool:
    # A block of the user's own may come before the signature, as in MATLAB's files.
    return any(head.startswith(_MARK, at) for at in (0, 512, 1024, 2048, 4096))


def _contents(path: Path, request: Request) -> Contents:
    h5py = require("h5py", "hdf5")
    datasets: dict[str, Any] = {}
    visited = 0

    def visit(name: str, item: Any) -> bool | None:
        nonlocal visited
        visited += 1
        is_array = isinstance(item, h5py.Dataset) and item.ndim in (1, 2) and item.size
        if is_array and item.dtype.kind in "fiuc":
            datasets[name] = item
        return True if visited > MAX_OBJECTS else None

    with h5py.File(path, "r") as file:
        if file.visititems(visit):
            raise InputError(f"has more than the limit of {MAX_OBJECTS} groups and datasets")
        dated = _time_series(datasets, request)
        if (dated.series or dated.other_names) and not request.options.dataset:
            return dated
        names = chosen_arrays({name: data.shape for name, data in datasets.items()}, request)
        return Contents([series for name in names for series in _columns(name, datasets[name])])


def _time_series(datasets: dict[str, Any], request: Request) -> Contents:
    contents = Contents(dated=True)
    for key, dataset in datasets.items():
        attributes = dataset.attrs
        if key == _OPEN_DATA_STRAIN and "meta/Detector" in dataset.file:
            detector = _text(dataset.file["meta/Detector"][()])
            names: tuple[str, ...] = (f"{detector}:Strain", detector)
            timing = [attributes.get(name) for name in ("Xstart", "Xspacing", "Xunits")]
        elif dataset.ndim == 1 and {"x0", "xindex"} & set(attributes):
            given = [_text(attributes[name]) for name in ("name", "channel") if name in attributes]
            names = (key, *given)
            timing = [attributes.get(name) for name in ("x0", "dx", "xunit")]
        else:
            continue
        if not set(names) & set(request.rows):
            contents.other_names.append(names[0])
            continue
        try:
            start_ns, rate_hz = _timing(*timing)
        except InputError as error:
            raise InputError(f"{key}: {error}") from None
        series = _columns(key, dataset)[0]
        contents.series.append(series._replace(names=names, rate_hz=rate_hz, start_ns=start_ns))
    return contents


def _columns(name: str, dataset: Any) -> list[Series]:
    columns = 1
    axis = 0
    if dataset.ndim == 2:
        axis = 1 - channel_axis(dataset.shape)
        columns = dataset.shape[1 - axis]
    if (
        dataset.compression
        and dataset.chunks[axis] * columns * dataset.dtype.itemsize > MAX_UNIT_BYTES
    ):
        raise InputError(f"{name}: its chunks are over the limit of {MAX_UNIT_BYTES >> 20} MiB")
    names: list[tuple[str, ...]] = [array_names(name)] if columns == 1 else [()] * columns
    listed = np.ravel(dataset.attrs.get("channels", ()))
    if len(listed) == columns and listed.dtype.kind in "SUO":
        names = [(_text(channel),) for channel in listed]
    is_complex = dataset.dtype.kind == "c"
    rate_hz = _stated_rate_hz(dataset)
    return [
        Series((name, k), dataset.shape[axis], is_complex, names[k], rate_hz)
        for k in range(columns)
    ]


def _stated_rate_hz(dataset: Any) -> float | None:
    for holder in (dataset, dataset.parent, dataset.file):
        for name in _RATE_ATTRIBUTES:
            value = np.ravel(holder.attrs.get(name, ()))
            if value.size == 1 and value.dtype.kind in "fiu" and math.isfinite(value[0]):
                return float(value[0])
    return None


def _text(value: object) -> str:
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def _timing(start: object, step: object, unit: object) -> tuple[int, float]:
    """The start in GPS nanoseconds and the sample rate."""
    if unit is not None and _text(unit) not in ("s", "second", "seconds"):
        raise InputError(f"expected a time axis in seconds, got {_text(unit)!r:.40}")
    if start is None or not isinstance(step, np.floating | np.integer) or not 1e-12 < step < 1e12:
        raise InputError("expected evenly spaced samples with a start time and a step")
    # A float's shortest decimal form is the time that its writer meant.
    return parse_seconds(_text(start)), 1 / float(step)


FORMAT = Format("HDF5", _recognizes, _contents, _Reader)
