"""What every format's module provides: a list of a file's channels, and a way to read them."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple, Protocol

from pipeline.errors import InputError
from pipeline.formats.file_options import FileOptions
from pipeline.physics.arrays import Array

MAX_COLUMNS = 256
"""Channels in one array. A block of them all must fit in memory: 128 MiB at most."""
MAX_UNIT_BYTES = 256 << 20
"""Of a chunk that a format's library or compression can only give whole."""
HEAD_BYTES = 4104
"""How much of a file `Format.recognizes` is shown."""


class Reader(Protocol):
    def read(self, key: Any, first: int, count: int) -> Array:
        """`count` samples of a series from its index `first`, with NaN where they are marked bad.

        It is mostly called for one block of each series in turn, and then for the next block.
        """

    def close(self) -> None: ...


class Series(NamedTuple):
    """An unbroken run of one channel's samples, as its file describes it."""

    key: Hashable
    """Where it is, for `Reader.read`. It must survive pickling."""
    samples: int
    is_complex: bool
    names: tuple[str, ...] = ()
    """What the file calls it, the plainest first."""
    rate_hz: float | None = None
    start_ns: int | None = None


@dataclass
class Contents:
    series: list[Series] = field(default_factory=list)
    dated: bool = False
    """Whether the format always has names and GPS times. No option then applies."""
    other_names: list[str] = field(default_factory=list)
    """Of the channels of a dated file that are not wanted."""
    damage: list[str] = field(default_factory=list)
    """What has been lost of a file that can still be read."""


class Request(NamedTuple):
    rows: Sequence[str]
    """The wanted channels."""
    rate_hz: float
    options: FileOptions


class Format(NamedTuple):
    name: str
    recognizes: Callable[[bytes], bool]
    contents: Callable[[Path, Request], Contents]
    """It reads no more samples than it must, and raises InputError without the file's name."""
    open: Callable[[Path], Reader]


def channel_axis(shape: Sequence[int]) -> int:
    """Of a two-dimensional array of samples: the shorter axis."""
    axis = 0 if shape[0] <= shape[1] else 1
    check_columns(shape[axis])
    return axis


def check_columns(count: int) -> None:
    if not 0 < count <= MAX_COLUMNS:
        raise InputError(f"has {count} channels side by side; expected 1 to {MAX_COLUMNS}")


def chosen_arrays(shapes: dict[str, tuple[int, ...]], request: Request) -> list[str]:
    """Of a file's named arrays, those with the samples: one with all channels, or one for each."""
    wanted = (request.options.dataset or "").strip("/")
    names = [name for name in shapes if not wanted or f"{name}/".startswith(f"{wanted}/")]
    if not names and wanted:
        raise InputError(f"--dataset {wanted!r} is not among {', '.join(shapes):.300}")
    single = [name for name in names if len(shapes[name]) == 1 or min(shapes[name]) == 1]
    tables = [name for name in names if name not in single]
    if not tables or any(name.rpartition("/")[2] in request.rows for name in single):
        return single
    if len(tables) > 1:
        raise InputError(f"has several arrays; choose one with --dataset: {', '.join(tables):.300}")
    return tables


def array_names(name: str) -> tuple[str, ...]:
    """What an array at this path within a file may be called."""
    return name.rpartition("/")[2], name, f"/{name}"
