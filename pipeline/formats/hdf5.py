"""Time series in HDF5, in GWpy's layout and in that of the Gravitational Wave Open
Science Center."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from pipeline.errors import InputError, require
from pipeline.formats.segments import parse_seconds
from pipeline.formats.traces import Trace
from pipeline.physics.arrays import Array

_OPEN_DATA_STRAIN = "strain/Strain"


class _File:
    def __init__(self, path: Path) -> None:
        self._file = require("h5py", "hdf5").File(path, "r")
        # Looking a dataset up again would empty its cache of decompressed chunks.
        self._datasets: dict[str | int, Any] = {}

    def read(self, trace: Trace, first: int, count: int) -> Array:
        if trace.key not in self._datasets:
            self._datasets[trace.key] = self._file[trace.key]
        return np.asarray(self._datasets[trace.key][first : first + count])

    def close(self) -> None:
        self._file.close()


def hdf5_traces(path: Path, wanted: Sequence[str]) -> tuple[list[Trace], list[str]]:
    """The traces of the wanted channels, and the names of all the file's time series."""
    h5py = require("h5py", "hdf5")
    found: list[tuple[str, int, float, int, str]] = []
    names: list[str] = []

    def visit(key: str, item: Any) -> None:
        if not (
            isinstance(item, h5py.Dataset)
            and item.ndim == 1
            and item.size
            and item.dtype.kind in "fiu"
        ):
            return
        if key == _OPEN_DATA_STRAIN and "meta/Detector" in item.file:
            detector = _text(item.file["meta/Detector"][()])
            aliases = [f"{detector}:Strain", detector]
            keys = ("Xstart", "Xspacing", "Xunits")
        elif {"x0", "xindex"} & set(item.attrs):
            aliases = [
                key,
                *(_text(item.attrs[name]) for name in ("name", "channel") if name in item.attrs),
            ]
            keys = ("x0", "dx", "xunit")
        else:
            return
        names.append(aliases[0])
        if channel := next((alias for alias in aliases if alias in wanted), None):
            try:
                found.append(
                    (channel, *_timing(*(item.attrs.get(name) for name in keys)), len(item), key)
                )
            except InputError as error:
                raise InputError(f"{path}: {key}: {error}") from None

    try:
        with h5py.File(path, "r") as file:
            file.visititems(visit)
    except (OSError, RuntimeError, KeyError) as error:
        raise InputError(f"{path}: not readable as HDF5: {error}") from None
    share = path.stat().st_size / max(1, len(found))
    return [
        Trace(name, start, rate, count, path, share, _File, key)
        for name, start, rate, count, key in found
    ], names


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
