"""Candidates or coincidences, and their live time, as flat tables: CSV, and HDF5 as GWpy
reads it."""

import csv
import io
import tempfile
from collections.abc import Iterable, Iterator, Sequence
from itertools import islice
from typing import Annotated, Any, BinaryIO

import msgspec
import numpy as np

from pipeline.errors import require
from pipeline.events.records import Record
from pipeline.events.segments import Segment
from pipeline.files.sheets import as_text
from pipeline.formats.segments import seconds_text
from pipeline.physics.gpstime import MAX_GPS_NS

_BATCH = 4096
_Whole = Annotated[int, msgspec.Meta(ge=0, le=MAX_GPS_NS)]


class _Row(msgspec.Struct, kw_only=True):
    """Each field is a column. `time` is in GPS seconds, under the name that GWpy looks for."""

    time: float = 0.0
    gps_ns: _Whole
    utc: str = ""
    id: str
    seq: _Whole = 0
    snr: float
    far_hz: float
    ra_deg: float
    dec_deg: float
    error90_deg: float | None = None
    frequency_hz: float | None = None
    duration_s: float | None = None
    flags: tuple[str, ...] = ()
    simulated: bool = False
    replayed: bool = False


class CandidateRow(_Row, kw_only=True):
    antenna: str
    kind: str
    cause: str = ""
    channel: str | None = None
    shape: str = ""
    ranking_snr: float | None = None
    far_extrapolated: bool = False
    time_error_s: float | None = None
    beta_deg: float | None = None
    gamma_deg: float | None = None
    error_scale: float | None = None
    strain: float | None = None
    strain_error: float | None = None
    hrss: float | None = None
    scalar_strain: float | None = None


class CoincidenceRow(_Row, kw_only=True):
    ids: tuple[str, ...]
    revision: _Whole = 1
    side_probability: float | None = None
    far_upper_limit: bool = False
    statistic: float | None = None
    chi2: float | None = None
    dof: _Whole = 0


def row_type(record: Record | None) -> type[_Row]:
    return CoincidenceRow if record and "ids" in record else CandidateRow


def flat_row(record: Record, kind: type[_Row]) -> list[Any]:
    """The value of each of `kind`'s columns. Raises msgspec.ValidationError."""
    row = msgspec.convert(record | {"time": 0.0}, kind)
    row.time = row.gps_ns / 10**9
    return [
        " ".join(value) if isinstance(value, tuple) else value
        for value in msgspec.structs.astuple(row)
    ]


def write_csv(file: BinaryIO, kind: type[_Row], rows: Iterable[list[Any]]) -> None:
    _write_rows(file, kind.__struct_fields__, ([seconds_text(row[1]), *row[1:]] for row in rows))


def write_segments_csv(file: BinaryIO, segments: Sequence[Segment]) -> None:
    rows = ([seconds_text(time) for time in (start, end, end - start)] for start, end in segments)
    _write_rows(file, ("start_gps_s", "end_gps_s", "duration_s"), rows)


def write_hdf5(
    file: BinaryIO, kind: type[_Row], rows: Iterable[list[Any]], live: Sequence[Segment] | None
) -> None:
    """The datasets `events`, for GWpy's EventTable, and `segments`, for its SegmentList.

    What is absent is NaN.
    """
    h5py = require("h5py", "hdf5")
    fields = msgspec.structs.fields(kind)
    numeric = {float: "f8", float | None: "f8", _Whole: "i8", bool: "?"}
    widths = {index: 1 for index, field in enumerate(fields) if field.type not in numeric}
    # Text columns have fixed widths, which are known only once every row has been seen.
    with tempfile.TemporaryFile() as spool, h5py.File(file, "w") as out:
        count = 0
        for row in rows:
            for index in widths:
                widths[index] = max(widths[index], len((row[index] or "").encode()))
            spool.write(msgspec.json.encode(row) + b"\n")
            count += 1
        dtype = np.dtype(
            [
                (f.name, f"S{widths[k]}" if k in widths else numeric[f.type])
                for k, f in enumerate(fields)
            ]
        )
        events = out.create_dataset("events", (count,), dtype)
        spool.seek(0)
        spooled: Iterator[list[Any]] = map(msgspec.json.decode, spool)
        for start in range(0, count, _BATCH):
            batch = [
                tuple(
                    (value or "").encode() if k in widths else value for k, value in enumerate(row)
                )
                for row in islice(spooled, _BATCH)
            ]
            events[start : start + len(batch)] = np.array(batch, dtype)
        if live is not None:
            columns = [
                (name, "i8") for name in ("start_time", "start_time_ns", "end_time", "end_time_ns")
            ]
            out["segments"] = np.array(
                [(*divmod(start, 10**9), *divmod(end, 10**9)) for start, end in live], columns
            )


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
