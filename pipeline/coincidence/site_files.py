"""The files that `coincide` reads: candidates in any format that `export` writes, and tables of
times from partners that have no direction.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import msgspec
import numpy as np
import structlog

from pipeline.coincidence.waves import (
    MAX_TIME_ERROR_S,
    WAVE,
    PairedCandidate,
    SiteWaves,
    position_s,
    site_waves,
    wave_array,
    wave_row,
)
from pipeline.errors import InputError
from pipeline.events.candidate import Candidate, Location
from pipeline.events.records import Record
from pipeline.events.segments import Segment
from pipeline.files.table import Table, read_table
from pipeline.formats import event_tables
from pipeline.formats.lists import decode_line, explain, read_lines
from pipeline.formats.segments import read_segments, seconds_text, segments_path
from pipeline.physics.arrays import Array, Reals
from pipeline.physics.gpstime import MAX_GPS_NS, NS

MAX_WAVES_A_SECOND = 200
_HEAD_BYTES = 1 << 14
_LIMITS = {
    "time_error_s": (0.0, MAX_TIME_ERROR_S),
    "snr": (0.0, 1e100),
    "latitude_deg": (-90.0, 90.0),
    "longitude_deg": (-360.0, 360.0),
    "elevation_m": (-12_000.0, 12_000.0),
}
_ALIASES = {
    "gps_s": ("gps", "gps_time", "gps_time_s", "gps_seconds", "time_gps"),
    "time_error_s": ("time_error", "sigma_t", "sigma_t_s"),
    "latitude_deg": ("latitude", "lat"),
    "longitude_deg": ("longitude", "lon"),
    "elevation_m": ("elevation",),
}

log = structlog.get_logger()


@dataclass(frozen=True)
class SiteFile:
    path: Path
    site: SiteWaves
    identity: object
    """Equal for two lists of one antenna; None for an empty list."""
    records: Callable[[set[int]], dict[int, Record]]
    """Gives the whole records of the waves with these origins."""


def read_site(path: Path, table_time_error_s: float) -> SiteFile:
    """A list or a table, by its content, with its live time."""
    if path.exists() and not path.is_file():
        raise InputError(
            f"{path}: expected a file, with its live time in a .segments file beside it"
        )
    file = _read_by_content(path, table_time_error_s)
    times = file.site.waves["gps_ns"]
    crowded = np.flatnonzero(times[MAX_WAVES_A_SECOND:] - times[:-MAX_WAVES_A_SECOND] < NS)
    if crowded.size:
        raise InputError(
            f"{path}: more than the limit of {MAX_WAVES_A_SECOND} events in the second from "
            f"GPS {seconds_text(int(times[crowded[0]]))}"
        )
    edges = np.array(file.site.live, dtype=np.int64).ravel()
    outside = int(np.count_nonzero(np.searchsorted(edges, times, side="right") % 2 == 0))
    if outside:
        log.warning(
            "events outside the live time are paired, but left out of the slides",
            file=str(path),
            n=outside,
        )
    return file


def _read_by_content(path: Path, table_time_error_s: float) -> SiteFile:
    with path.open("rb") as file:
        head = file.read(_HEAD_BYTES)
    if head.startswith(event_tables.HDF5_SIGNATURE):
        live = event_tables.read_hdf5_segments(path)
        return _from_exported(path, "row", partial(event_tables.read_hdf5_candidates, path), live)
    _, first_line = next(read_lines(path), (0, b""))
    if path.suffix.lower() in (".jsonl", ".json") or first_line.startswith(b"{"):
        return _read_list(path)
    # Leaving out the zeros reads the column names of UTF-16 and UTF-32 as well.
    plain_head = head.replace(b"\0", b"").lower()
    if all(name in plain_head for name in (b"gps_ns", b"ra_deg", b"far_hz")):
        live = _live_time_beside(path, event_tables.segments_csv_path(path), segments_path(path))
        records = event_tables.read_csv_candidates(path)
        return _from_exported(path, "line", lambda: records, live)
    return _read_table(path, table_time_error_s)


def _live_time_beside(path: Path, *places: Path) -> list[Segment]:
    for place in places:
        if place.exists():
            return read_segments(place)
    raise InputError(f"{places[0]}: missing; false-alarm rates need the live time of {path.name}")


def _read_list(path: Path) -> SiteFile:
    live = _live_time_beside(path, segments_path(path))
    paired = msgspec.json.Decoder(PairedCandidate)
    whole = msgspec.json.Decoder(Record)

    def records(origins: set[int]) -> dict[int, Record]:
        lines = read_lines(path) if origins else ()
        return {n: decode_line(whole, line, path, n) for n, line in lines if n in origins}

    candidates = ((n, decode_line(paired, line, path, n)) for n, line in read_lines(path))
    site, identity = _waves_of(candidates, live, f"{path}: line")
    return SiteFile(path, site, identity, records)


def _from_exported(
    path: Path, unit: str, read: Callable[[], Iterable[tuple[int, Record]]], live: list[Segment]
) -> SiteFile:
    """`read` gives each record with its number, and `unit` says what that counts."""

    def candidates() -> Iterator[tuple[int, Candidate]]:
        for number, record in read():
            try:
                yield number, msgspec.convert(record, PairedCandidate)
            except msgspec.ValidationError as error:
                raise InputError(f"{path}: {unit} {number}: {explain(error)}") from None

    def records(origins: set[int]) -> dict[int, Record]:
        # A table cannot say "not known", so its word that an event was live is not taken.
        return {n: record | {"replayed": True} for n, record in read() if n in origins}

    site, identity = _waves_of(candidates(), live, f"{path}: {unit}")
    return SiteFile(path, site, identity, records)


def _waves_of(
    candidates: Iterable[tuple[int, Candidate]], live: list[Segment], place: str
) -> tuple[SiteWaves, object]:
    """Also returns the antenna's identity."""
    first: Candidate | None = None

    def rows() -> Iterator[tuple[Any, ...]]:
        nonlocal first
        for number, candidate in candidates:
            first = first or candidate
            if candidate.antenna != first.antenna:
                raise InputError(
                    f"{place} {number}: antenna {candidate.antenna!r:.40} in a list of"
                    f" {first.antenna!r:.40}; give each antenna a list of its own"
                )
            if candidate.kind == "wave":
                yield wave_row(candidate, number)

    site = site_waves(wave_array(rows()), live)
    return site, (first.antenna, position_s(first.site)) if first else None


def _read_table(path: Path, time_error_s: float) -> SiteFile:
    table = read_table(path, ["gps_s"], list(_LIMITS), _ALIASES, allow_empty=True)
    times = table.nanoseconds("gps_s")
    for row, time in enumerate(times):
        if not 0 <= time <= MAX_GPS_NS:
            raise table.error(
                row, "gps_s", f"expected GPS seconds, got {table.cells['gps_s'][row]:.40}"
            )
    if ("latitude_deg" in table) != ("longitude_deg" in table):
        raise InputError(f"{path}: a site needs both the columns latitude_deg and longitude_deg")
    # Times can be no better than the digits that were kept of them.
    rounding_s = math.gcd(NS, *times) / NS / 2
    blanks = {"time_error_s": time_error_s, "snr": 0.0, "elevation_m": 0.0}
    rows: dict[str, Array] = {
        column: _checked(table, column, blanks.get(column)) for column in _LIMITS if column in table
    }
    rows["time_error_s"] = np.maximum(
        rows.get("time_error_s", np.full(len(times), time_error_s)), rounding_s
    )
    rows["gps_ns"] = np.array(times, dtype=np.int64)
    waves = np.zeros(len(times), WAVE)
    waves["origin"] = np.arange(len(times))
    waves["axis_error"] = np.inf
    waves["log_hrss"] = np.nan
    waves["gps_ns"] = rows["gps_ns"]
    waves["time_error_s"] = rows["time_error_s"]
    waves["rank"] = rows.get("snr", 0.0)
    if "latitude_deg" in rows and times:
        waves["position_s"] = [
            position_s(Location(**_table_site(rows, row))) for row in range(len(times))
        ]
    live: list[Segment] = []
    if segments_path(path).exists():
        live = read_segments(segments_path(path))
    elif times:
        log.warning(
            "no .segments file: taking the table as live from its first event to its last",
            file=str(path),
        )
        live = [(min(times), max(times) + 1)]
    site = site_waves(waves[np.argsort(waves["gps_ns"], kind="stable")], live, has_directions=False)

    def records(origins: set[int]) -> dict[int, Record]:
        return {row: _table_record(path.stem, rows, row) for row in origins}

    return SiteFile(path, site, path.resolve(), records)


def _checked(table: Table, column: str, blank: float | None) -> Reals:
    values = table.floats(column, blank)
    low, high = _LIMITS[column]
    for row in np.flatnonzero((values < low) | (values > high)).tolist():
        raise table.error(row, column, f"expected {low:g} to {high:g}, got {values[row]:g}")
    return values


def _table_site(rows: Mapping[str, Array], row: int) -> dict[str, float]:
    return {key: float(rows[key][row]) for key in Location.__struct_fields__ if key in rows}


def _table_record(name: str, rows: Mapping[str, Array], row: int) -> Record:
    record = {
        key: rows[key][row].item() for key in ("gps_ns", "time_error_s", "snr") if key in rows
    }
    site = {"site": _table_site(rows, row)} if "latitude_deg" in rows else {}
    return {"antenna": name, "id": f"{name}-{seconds_text(record['gps_ns'])[:-6]}"} | record | site
