"""The times of test signals, from the file that `input.injection_times` names."""

import re
from bisect import bisect_right
from pathlib import Path

import structlog

from pipeline.errors import InputError
from pipeline.events.segments import Segment, union
from pipeline.files.table import read_table
from pipeline.files.text import read_text
from pipeline.formats.segments import parse_seconds

# A year of injections, one a minute.
MAX_BYTES = 16 << 20
# A listed time need be good only to this, which is five times the longest default template.
_MARGIN_NS = 100_000_000


def read_injection_times(path: Path) -> list[Segment]:
    """The times at which a candidate is a test signal.

    The file has a GPS time on each line, or is a table with `gps_s` and optionally `duration_s`.
    """
    lines = read_text(path, MAX_BYTES, fallback="latin-1").split("\n")
    cells = [line.partition("#")[0].strip(" \t,;\"'") for line in lines]
    first = next(filter(None, cells), "0")
    spans = _bare_times(path, cells) if re.match(r"[-+\d]", first) else _tabulated_times(path)
    return union((start - _MARGIN_NS, end + _MARGIN_NS) for start, end in spans)


def _bare_times(path: Path, cells: list[str]) -> list[Segment]:
    spans = []
    for number, cell in enumerate(cells, start=1):
        # A comma before nine digits or more separates two times; any other is a decimal mark.
        if re.search(r"[\s;]|,\d{10}|\..*,", cell):
            raise InputError(
                f"{path}: line {number}: expected one GPS time; for more columns, name them gps_s"
                " and duration_s in a header"
            )
        try:
            times_ns = [parse_seconds(cell.replace(",", "."))] if cell else []
        except InputError as error:
            raise InputError(f"{path}: line {number}: {error}") from None
        spans += [(time_ns, time_ns) for time_ns in times_ns]
    return spans


def _tabulated_times(path: Path) -> list[Segment]:
    aliases = {"gps_s": ("gps", "gps_time", "time")}
    table = read_table(
        path, ["gps_s"], ["duration_s"], aliases, allow_empty=True, max_bytes=MAX_BYTES
    )
    starts_ns = table.nanoseconds("gps_s")
    if "duration_s" not in table:
        return [(start_ns, start_ns) for start_ns in starts_ns]
    spans = []
    for row, duration_s in enumerate(table.floats("duration_s", blank=0.0).tolist()):
        if not 0 <= duration_s <= 1e9:
            raise table.error(row, "duration_s", "expected seconds, from 0 to 1e9")
        spans.append((starts_ns[row], starts_ns[row] + round(duration_s * 1e9)))
    return spans


class ListedInjections:
    """Reads the file again when it changes, so that times can be added while the service runs."""

    def __init__(self, path: str | None) -> None:
        """Raises InputError if the file cannot be read now."""
        self._path = Path(path) if path else None
        self._version: tuple[int, int] | None = None
        self._spans: list[Segment] = []
        self._problem = ""
        try:
            self._read_if_changed()
        except OSError as error:
            raise InputError(f"{path}: {error.strerror} (input.injection_times)") from None

    def include(self, gps_ns: int) -> bool:
        """If the file has been spoilt meanwhile, the times that were last read still hold."""
        try:
            self._read_if_changed()
        except (OSError, InputError) as error:
            if str(error) != self._problem:
                structlog.get_logger().warning("injection times not read", detail=str(error))
            self._problem = str(error)
        after = bisect_right(self._spans, gps_ns, key=lambda span: span[0])
        return after > 0 and gps_ns < self._spans[after - 1][1]

    def _read_if_changed(self) -> None:
        if self._path is None:
            return
        status = self._path.stat()
        version = status.st_mtime_ns, status.st_size
        if version != self._version:
            self._version = version
            self._spans = read_injection_times(self._path)
            self._problem = ""
