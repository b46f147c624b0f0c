"""The files that `coincide` reads: lists of candidates, and tables of times from partners that have
no direction.
"""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import msgspec
import numpy as np
import structlog

from pipeline.coincidence.waves import (
    MAX_TIME_ERROR_S,
    WAVE,
    Event,
    Location,
    SiteWaves,
    position_s,
    site_waves,
    wave_array,
)
from pipeline.errors import InputError
from pipeline.events.records import Record
from pipeline.events.segments import Segment
from pipeline.files.table import Table, read_table
from pipeline.formats.lists import decode_line, read_lines
from pipeline.formats.segments import read_segments, seconds_text, segments_path
from pipeline.physics.arrays import Array
from pipeline.physics.gpstime import MAX_GPS_NS, NS

MAX_WAVES_A_SECOND = 200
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
    rows: Mapping[str, Array] | None = None
    """A table's columns."""

    def records(self, origins: set[int]) -> dict[int, Record]:
        """The whole records of some of the waves."""
        if self.rows is not None:
            return {row: _table_record(self.path.stem, self.rows, row) for row in origins}
        decoder = msgspec.json.Decoder(Record)
        lines = read_lines(self.path) if origins else ()
        return {
            number: decode_line(decoder, line, self.path, number)
            for number, line in lines
            if number in origins
        }


def read_site(path: Path, table_time_error_s: float) -> SiteFile:
    """A list or a table, by its content, with the live time from beside it."""
    if path.exists() and not path.is_file():
        raise InputError(
            f"{path}: expected a file, with its live time in a .segments file beside it"
        )
    is_list = path.suffix.lower() in (".jsonl", ".json") or next(read_lines(path), (0, b""))[
        1
    ].startswith(b"{")
    file = _read_list(path) if is_list else _read_table(path, table_time_error_s)
    times = file.site.waves["gps_ns"]
    if (
        crowded := np.flatnonzero(times[MAX_WAVES_A_SECOND:] - times[:-MAX_WAVES_A_SECOND] < NS)
    ).size:
        raise InputError(
            f"{path}: more than the limit of {MAX_WAVES_A_SECOND} events in the second from "
            f"GPS {seconds_text(int(times[crowded[0]]))}"
        )
    edges = np.array(file.site.live, dtype=np.int64).ravel()
    if outside := int(np.count_nonzero(np.searchsorted(edges, times, side="right") % 2 == 0)):
        log.warning(
            "events outside the live time are paired, but left out of the slides",
            file=str(path),
            n=outside,
        )
    return file


def _read_list(path: Path) -> SiteFile:
    decoder = msgspec.json.Decoder(Event)
    first: Event | None = None

    def rows() -> Iterator[tuple[Any, ...]]:
        nonlocal first
        for number, line in read_lines(path):
            event = decode_line(decoder, line, path, number)
            first = first or event
            if event.antenna != first.antenna:
                raise InputError(
                    f"{path}: line {number}: antenna {event.antenna!r:.40} in a list of"
                    f" {first.antenna!r:.40}; give each antenna a list of its own"
                )
            if event.kind == "wave":
                yield event.row(number)

    if path.exists() and not segments_path(path).exists():
        raise InputError(
            f"{segments_path(path)}: missing; false-alarm rates need the live time of {path.name}"
        )
    waves = wave_array(rows())
    return SiteFile(
        path,
        site_waves(waves, read_segments(segments_path(path))),
        first and (first.antenna, first.site),
    )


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
    rows = {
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
    for column in {"gps_ns", "time_error_s", "snr"} & set(rows):
        waves[column] = rows[column]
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
    return SiteFile(path, site, path.resolve(), rows)


def _checked(table: Table, column: str, blank: float | None) -> Array:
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
