"""Candidates or coincidences, and their live time, as flat tables: CSV, and HDF5 as GWpy reads it.

There is a column for each field of the event's definition that holds one value or a list of words,
and one for each coordinate of a candidate's site.
"""

import csv
import io
import math
import re
import tempfile
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from itertools import islice
from pathlib import Path
from typing import Any, BinaryIO

import msgspec
import numpy as np

from pipeline.errors import InputError, require
from pipeline.events.candidate import Candidate, Location
from pipeline.events.coincidence import Coincidence, is_coincidence
from pipeline.events.records import Record, value_types, view
from pipeline.events.segments import Segment, union
from pipeline.files.sheets import as_text
from pipeline.files.table import MAX_TABLE_BYTES, Table, read_table
from pipeline.files.text import read_text
from pipeline.formats.segments import seconds_text
from pipeline.physics.gpstime import MAX_GPS_NS, NS

MAX_HDF5_ROWS = 20_000_000
HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_BATCH = 4096
_WORDS = list[str]
_WHOLE_NUMBER = re.compile(
    r"(?P<digits>\d{1,3}(?:[,.' \xa0\u202f]\d{3}){1,6}|\d{1,19})(?:[.,]0{1,2})?", re.ASCII
)
_HDF5_TYPES = {float: "f8", int: "i8", bool: "?"}
_SEGMENT_COLUMNS = ("start_time", "start_time_ns", "end_time", "end_time_ns")

# These columns have published places. Every other field follows them, in its definition's order.
_FIRST = (
    "gps_ns utc id seq snr far_hz ra_deg dec_deg error90_deg frequency_hz duration_s flags"
    " simulated replayed"
)
_FIRST_OF_CANDIDATES = (
    f"{_FIRST} antenna kind cause channel shape ranking_snr far_extrapolated time_error_s beta_deg"
    " gamma_deg error_scale strain strain_error hrss scalar_strain"
)
_FIRST_OF_COINCIDENCES = (
    f"{_FIRST} ids revision side_probability far_upper_limit statistic chi2 dof"
)
_NEEDED = ("gps_ns", "id", "snr", "far_hz", "ra_deg", "dec_deg")


class Columns:
    """The columns of one kind of event. The first is `time`, in GPS seconds, which GWpy needs."""

    def __init__(self, definition: type[msgspec.Struct], first: str, needed: Sequence[str]) -> None:
        defined = value_types(definition)
        names = [
            name
            for name in dict.fromkeys([*first.split(), *defined])
            if name != "v" and defined[name] in (*_HDF5_TYPES, str, _WORDS)
        ]
        self._fields = {name: defined[name] for name in names}
        self._site_fields = value_types(Location) if "site" in defined else {}
        self.types: dict[str, Any] = {"time": float} | self._fields | self._site_fields
        # Whole numbers keep their bounds, which are those of a 64-bit column.
        unchecked = [name for name in names if defined[name] is not int]
        self._view = view(definition, names, required=needed, unchecked=unchecked)

    def row(self, record: Record) -> list[Any]:
        """The value of each column, None where absent. Raises msgspec.ValidationError."""
        event = msgspec.convert(record, self._view)
        row = [record["gps_ns"] / NS]
        for value, kind in zip(msgspec.structs.astuple(event), self._fields.values(), strict=True):
            if kind is bool:
                value = bool(value)
            elif isinstance(value, list):
                value = " ".join(value)
            row.append(value)
        site = record.get("site")
        for name in self._site_fields:
            value = site.get(name) if isinstance(site, dict) else None
            row.append(value if isinstance(value, int | float) else None)
        return row

    def record(self, cells: Record) -> Record:
        """The map that a row stands for, as far as the table holds it. `cells` is by column."""
        record = {}
        site = {}
        for name, value in cells.items():
            if value is None or value == "" or (isinstance(value, float) and math.isnan(value)):
                continue
            if name in self._site_fields:
                site[name] = value
            elif name in self._fields:
                record[name] = str(value).split() if self._fields[name] == _WORDS else value
        return record | {"site": site} if site else record


CANDIDATE_COLUMNS = Columns(Candidate, _FIRST_OF_CANDIDATES, (*_NEEDED, "antenna", "kind"))
COINCIDENCE_COLUMNS = Columns(Coincidence, _FIRST_OF_COINCIDENCES, (*_NEEDED, "ids"))


def columns_for(record: Record | None) -> Columns:
    """Those of a list that begins with this record, or is empty."""
    return COINCIDENCE_COLUMNS if record and is_coincidence(record) else CANDIDATE_COLUMNS


def segments_csv_path(table: Path) -> Path:
    """Where the live time of a CSV table is kept."""
    return table.with_suffix(".segments.csv")


def write_csv(file: BinaryIO, columns: Columns, rows: Iterable[list[Any]]) -> None:
    """`time` is written to the nanosecond, from `gps_ns`, the second column."""
    _write_rows(file, list(columns.types), ([seconds_text(row[1]), *row[1:]] for row in rows))


def write_segments_csv(file: BinaryIO, segments: Sequence[Segment]) -> None:
    """The start, end and duration of each, in GPS seconds."""
    rows = ([seconds_text(time) for time in (start, end, end - start)] for start, end in segments)
    _write_rows(file, ("start_gps_s", "end_gps_s", "duration_s"), rows)


def write_hdf5(
    file: BinaryIO, columns: Columns, rows: Iterable[list[Any]], live: Sequence[Segment] | None
) -> None:
    """The datasets `events`, for GWpy's EventTable, and `segments`, for its SegmentList.

    A number that is absent is NaN, or 0 in a column of whole numbers.
    """
    h5py = require("h5py", "hdf5")
    kinds = list(columns.types.values())
    widths = {index: 1 for index, kind in enumerate(kinds) if kind not in _HDF5_TYPES}

    def stored(row: list[Any]) -> tuple[Any, ...]:
        for index, kind in enumerate(kinds):
            if index in widths:
                row[index] = (row[index] or "").encode()
            elif kind is int:
                row[index] = row[index] or 0
        return tuple(row)

    # Text columns have fixed widths, which are known only once every row has been seen.
    with tempfile.TemporaryFile() as spool, h5py.File(file, "w") as out:
        count = 0
        for row in rows:
            for index in widths:
                widths[index] = max(widths[index], len((row[index] or "").encode()))
            spool.write(msgspec.json.encode(row) + b"\n")
            count += 1
        formats = [f"S{widths[k]}" if k in widths else _HDF5_TYPES[t] for k, t in enumerate(kinds)]
        dtype = np.dtype(list(zip(columns.types, formats, strict=True)))
        events = out.create_dataset("events", (count,), dtype)
        spool.seek(0)
        spooled: Iterator[list[Any]] = map(msgspec.json.decode, spool)
        for start in range(0, count, _BATCH):
            batch = [stored(row) for row in islice(spooled, _BATCH)]
            events[start : start + len(batch)] = np.array(batch, dtype)
        if live is not None:
            edges = [(*divmod(start, NS), *divmod(end, NS)) for start, end in live]
            out["segments"] = np.array(edges, [(name, "i8") for name in _SEGMENT_COLUMNS])


def _write_rows(file: BinaryIO, header: Sequence[str], rows: Iterable[list[Any]]) -> None:
    text = io.TextIOWrapper(file, "utf-8", newline="")
    try:
        writer = csv.writer(text, lineterminator="\n")
        writer.writerow(header)
        writer.writerows(
            [as_text(cell) if isinstance(cell, str) else cell for cell in row] for row in rows
        )
    finally:
        text.detach()


def read_csv_candidates(path: Path) -> list[tuple[int, Record]]:
    """The candidates in a table that `write_csv` wrote, each with its line."""
    types = CANDIDATE_COLUMNS.types
    optional = [name for name in types if name not in ("time", "gps_ns")]
    table = read_table(path, ["gps_ns"], optional, allow_empty=True)
    if not all(cell.isascii() for cells in table.cells.values() for cell in cells):
        read_text(path, MAX_TABLE_BYTES)  # refuses a legacy code page, whose letters are a guess
    values = {name: _column_values(table, name, types[name]) for name in table.cells}
    return [
        (line, CANDIDATE_COLUMNS.record({name: column[row] for name, column in values.items()}))
        for row, line in enumerate(table.lines)
    ]


def _column_values(table: Table, name: str, kind: Any) -> list[Any]:
    if kind is float:
        return list(table.floats(name, math.nan).tolist())
    values: list[Any] = []
    for row, cell in enumerate(table.cells[name]):
        if not cell:
            values.append(None)
        elif kind is bool:
            # A spreadsheet may translate the words. Whatever is not plainly false is taken as true.
            values.append(cell.lower() not in ("false", "0"))
        elif kind is not int:
            guarded = cell.startswith("'") and as_text(cell[1:]) == cell
            values.append(cell[1:] if guarded else cell)
        elif whole := _WHOLE_NUMBER.fullmatch(cell):
            values.append(int(re.sub(r"\D", "", whole["digits"])))
        else:
            cause = f"expected a whole number, got {cell!r:.40}; has a spreadsheet rounded it?"
            raise table.error(row, name, cause)
    return values


def read_hdf5_candidates(path: Path) -> Iterator[tuple[int, Record]]:
    """The candidates in a file that `write_hdf5` wrote, each with its row, counted from 1."""
    for number, cells in enumerate(_hdf5_rows(path, "events"), start=1):
        for name, value in cells.items():
            if isinstance(value, bytes):
                cells[name] = value.decode(errors="replace")
        yield number, CANDIDATE_COLUMNS.record(cells)


def read_hdf5_segments(path: Path) -> list[Segment]:
    """The live time in a file that `write_hdf5` wrote."""
    segments = []
    for number, cells in enumerate(_hdf5_rows(path, "segments"), start=1):
        parts = [cells.get(name) for name in _SEGMENT_COLUMNS]
        whole = [part for part in parts if isinstance(part, int)]
        if len(whole) == len(parts):
            start_ns = whole[0] * NS + whole[1]
            end_ns = whole[2] * NS + whole[3]
            if 0 <= start_ns <= end_ns <= MAX_GPS_NS:
                segments.append((start_ns, end_ns))
                continue
        raise InputError(f"{path}: segments, row {number}: expected a start and an end in GPS time")
    return union(segments)


def _hdf5_rows(path: Path, name: str) -> Iterator[Record]:
    with _hdf5_table(path, name) as table:
        for start in range(0, len(table), _BATCH):
            for row in table[start : start + _BATCH].tolist():
                yield dict(zip(table.dtype.names, row, strict=True))


@contextmanager
def _hdf5_table(path: Path, name: str) -> Iterator[Any]:
    h5py = require("h5py", "hdf5")
    try:
        with h5py.File(path, "r") as file:
            table = file.get(name)
            is_table = isinstance(table, h5py.Dataset) and table.ndim == 1 and table.dtype.names
            if not is_table or any(table.dtype[column].shape for column in table.dtype.names):
                raise InputError(f"{path}: has no table {name!r}, as `export` writes it")
            if len(table) > MAX_HDF5_ROWS:
                raise InputError(f"{path}: {name}: more than the limit of {MAX_HDF5_ROWS:,} rows")
            yield table
    except OSError as error:
        raise InputError(f"{path}: cannot be read as HDF5: {error}") from None
