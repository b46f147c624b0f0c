"""GWF, the frame format of the interferometers.

A vector's first sample is at its frame's time, plus its channel's `timeOffset`, plus its own
`startX`. A converter's counts are multiplied by its `slope`, and its `bias` is added. No library
that pip installs gives all of these, so the format is read here.
"""

import re
import struct
from bisect import bisect_right
from collections import defaultdict
from collections.abc import Collection, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from pipeline.errors import InputError
from pipeline.formats.containers.contents import Contents, Format, Request, Series
from pipeline.formats.containers.gwf_structures import MARK, CutOffError, Structure, StructureFile
from pipeline.formats.containers.gwf_vectors import TYPES, Vector
from pipeline.formats.sample_types import as_floats, in_one_type
from pipeline.physics.arrays import Array, Mask
from pipeline.physics.gpstime import NS

MAX_VECTORS = 200_000
"""Of the wanted channels in one file: nine hours of six channels in frames of one second."""
_CHANNEL_KINDS = ("FrAdcData", "FrProcData", "FrSimData")
# Writers spell seconds in many ways, so it is a spectrum that is recognized.
_FREQUENCY_UNIT = re.compile(r"hz|hertz|freq|s\^-1", re.IGNORECASE)
_JOINED_NS = 1000  # a frame's time may have passed through a float
_DAMAGE = (ValueError, KeyError, IndexError, OverflowError, struct.error)


class _Stored(NamedTuple):
    """One vector of a channel."""

    vector: Vector
    start_ns: int
    step_s: float
    slope: float
    bias: float
    valid: bool
    flags: Vector | None
    """One for each equal part of the vector: not zero where it is not valid."""


@dataclass
class _Run:
    """Vectors that follow each other without a gap."""

    stored: list[_Stored] = field(default_factory=list)
    firsts: list[int] = field(default_factory=list)
    count: int = 0

    def takes(self, stored: _Stored) -> bool:
        head = self.stored[0]
        late_ns = stored.start_ns - head.start_ns - self.count * head.step_s * NS
        alike = (stored.step_s, stored.vector.type) == (head.step_s, head.vector.type)
        return alike and abs(late_ns) <= _JOINED_NS

    def add(self, stored: _Stored) -> None:
        self.stored.append(stored)
        self.firsts.append(self.count)
        self.count += stored.vector.samples


class _Index:
    """Where the wanted channels are, from one walk through the file that reads no samples."""

    def __init__(self, structures: StructureFile, wanted: Collection[str]) -> None:
        self._structures = structures
        self._wanted = wanted
        self.runs: dict[str, list[_Run]] = defaultdict(list)
        self.other_names: dict[str, None] = {}
        self.damage: list[str] = []
        self._vectors = 0
        frame: list[Structure] = []
        try:
            for structure in structures:
                if structure.kind == "FrEndOfFrame":
                    self._add_frame(frame)
                    frame = []
                elif structure.kind in ("FrameH", "FrVect", *_CHANNEL_KINDS):
                    frame.append(structure)
        except CutOffError as error:
            if not (self.runs or self.other_names):
                raise
            self.damage.append(f"{error}; read up to there")

    def _add_frame(self, frame: list[Structure]) -> None:
        structures = self._structures
        vectors = {(s.number, s.instance): s for s in frame if s.kind == "FrVect"}
        frame_ns = None
        for structure in frame:
            try:
                if structure.kind == "FrameH":
                    structures.verify(structure)
                    header = structures.fields(structure, "GTimeN")
                    frame_ns = header["GTimeS"] * NS + header["GTimeN"]
                elif structure.kind in _CHANNEL_KINDS and frame_ns is not None:
                    self._add_channel(structure, frame_ns, vectors)
            except InputError:
                raise
            except _DAMAGE as error:
                self.damage.append(f"{error}")

    def _add_channel(
        self, structure: Structure, frame_ns: int, vectors: dict[tuple[int, int], Structure]
    ) -> None:
        name = self._structures.fields(structure, "name")["name"]
        if name not in self._wanted:
            if len(self.other_names) < 100:
                self.other_names[name] = None
            return
        self._structures.verify(structure)
        is_adc = structure.kind == "FrAdcData"
        channel = self._structures.fields(structure, "aux" if is_adc else "data")
        slope = channel.get("slope", 1.0)
        bias = channel.get("bias", 0.0)
        if slope == 0 and bias == 0:  # never set, which GWpy too takes for no scaling
            slope = 1.0
        flags = None
        if channel.get("aux") in vectors:
            flags = self._vector(vectors[channel["aux"]])[0]
        pointer = channel["data"]
        while pointer in vectors:
            vector, fields = self._vector(vectors.pop(pointer))
            self._check(name, vector, fields)
            start_ns = frame_ns + round((channel["timeOffset"] + fields["startX"][0]) * NS)
            valid = not channel.get("dataValid")
            self._add(name, _Stored(vector, start_ns, fields["dx"][0], slope, bias, valid, flags))
            pointer = fields["next"]

    def _vector(self, structure: Structure) -> tuple[Vector, dict[str, Any]]:
        fields = self._structures.fields(structure, "next")
        keys = ("compress", "type", "nData", "data", "nBytes")
        return Vector(structure, *(fields[key] for key in keys)), fields

    def _check(self, name: str, vector: Vector, fields: dict[str, Any]) -> None:
        try:
            in_time = fields["nDim"] == 1 and not _FREQUENCY_UNIT.search(fields["unitX"][0])
            if not (in_time and TYPES.get(vector.type) and 1e-12 < fields["dx"][0] < 1e12):
                raise InputError("is not a series of numbers in time")
            vector.check()
        except InputError as error:
            self._structures.verify(vector.structure)  # if it is only damaged, the rest is read
            raise InputError(f"{name} {error}") from None

    def _add(self, name: str, stored: _Stored) -> None:
        self._vectors += 1
        if self._vectors > MAX_VECTORS:
            raise InputError(f"has more than the limit of {MAX_VECTORS} vectors; use shorter files")
        runs = self.runs[name]
        if stored.vector.samples:
            if not (runs and runs[-1].takes(stored)):
                runs.append(_Run())
            runs[-1].add(stored)


class _Cursor:
    """Reads one vector forwards."""

    def __init__(self, structures: StructureFile, stored: _Stored) -> None:
        structures.verify(stored.vector.structure)
        self.stored = stored
        self.first = 0
        self._held: Array = np.empty(0)
        self._parts: Iterator[Array] = stored.vector.parts(structures.file)
        self._invalid = _invalid_parts(stored, structures.file)

    def read(self, first: int, most: int) -> Array:
        """At least one sample from `first` on."""
        stored = self.stored
        while first >= self.first + len(self._held):
            self.first += len(self._held)
            following = next(self._parts, None)
            if following is None:
                raise ValueError("a vector has fewer samples than it says")
            self._held = following
        samples = self._held[first - self.first :][: min(most, stored.vector.samples - first)]
        if (stored.slope, stored.bias) != (1, 0):
            samples = samples * np.float64(stored.slope) + stored.bias
        if self._invalid.any():
            part = (first + np.arange(len(samples))) * len(self._invalid) // stored.vector.samples
            samples = np.where(self._invalid[part], np.nan, as_floats(samples))
        return samples


def _invalid_parts(stored: _Stored, file: BinaryIO) -> Mask:
    """For each of some equal parts of the vector, whether it is marked as not valid."""
    flags = stored.flags
    if not stored.valid or flags is None or TYPES.get(flags.type) not in ("i2", "u2"):
        return np.array([not stored.valid])
    if not flags.samples or stored.vector.samples % flags.samples:
        return np.array([False])
    return np.asarray(np.concatenate(list(flags.parts(file))) != 0)


class _Reader:
    """Its keys are the wanted channels, one of them, and the number of one of its runs."""

    def __init__(self, path: Path) -> None:
        self._file = path.open("rb")
        self._structures = StructureFile(self._file, path.stat().st_size)
        self._index: _Index | None = None
        self._cursors: dict[str, _Cursor] = {}

    def read(self, key: tuple[tuple[str, ...], str, int], first: int, count: int) -> Array:
        wanted, name, number = key
        self._index = self._index or _Index(self._structures, wanted)
        run = self._index.runs[name][number]
        parts = []
        while count:
            place = bisect_right(run.firsts, first) - 1
            within = first - run.firsts[place]
            cursor = self._cursors.pop(name, None)  # put back only if it has not failed
            if cursor is None or cursor.stored is not run.stored[place] or within < cursor.first:
                cursor = _Cursor(self._structures, run.stored[place])
            parts.append(cursor.read(within, count))
            self._cursors[name] = cursor
            first += len(parts[-1])
            count -= len(parts[-1])
        return np.concatenate(in_one_type(parts))

    def close(self) -> None:
        self._file.close()


def _contents(path: Path, request: Request) -> Contents:
    wanted = tuple(request.rows)
    with path.open("rb") as file:
        index = _Index(StructureFile(file, path.stat().st_size), wanted)
    contents = Contents(dated=True, other_names=list(index.other_names), damage=index.damage)
    for name, runs in index.runs.items():
        for number, run in enumerate(runs):
            head = run.stored[0]
            is_complex = head.vector.dtype.kind == "c"
            key = (wanted, name, number)
            series = Series(key, run.count, is_complex, (name,), 1 / head.step_s, head.start_ns)
            contents.series.append(series)
    return contents


FORMAT = Format("GWF", lambda head: head.startswith(MARK), _contents, _Reader)
