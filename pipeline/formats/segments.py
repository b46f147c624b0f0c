"""The `.segments` files that hold live time, and GPS seconds as text."""

import re
from decimal import Decimal, InvalidOperation
from pathlib import Path

from pipeline.errors import InputError
from pipeline.events.segments import Segment, union
from pipeline.files.table import column_key
from pipeline.files.text import read_text

MAX_SEGMENTS_BYTES = 256 << 20
MAX_GPS_S = 4 * 10**9
_DURATION_TOLERANCE_NS = 10**7  # a duration is often written to two decimals
_SPREADSHEET_ERROR = re.compile(r"#(?:N/A|(?:REF|VALUE|NUM|NULL|DIV/0)!|NAME\?)")
_ONE_FIELD = re.compile(r"[^\s,]+(?:,\d{1,9}[\"']?)?\s*")  # perhaps with a decimal comma


def seconds_text(gps_ns: int) -> str:
    """GPS seconds to the nanosecond, which a float cannot hold."""
    seconds, nanoseconds = divmod(gps_ns, 10**9)
    return f"{seconds}.{nanoseconds:09d}"


def parse_seconds(text: str) -> int:
    """GPS seconds in decimal notation, as exact nanoseconds. Raises InputError without a place."""
    try:
        seconds = Decimal(text)
    except InvalidOperation:
        seconds = Decimal("nan")
    if not (seconds.is_finite() and 0 <= seconds <= MAX_GPS_S):
        raise InputError(f"expected GPS seconds from 0 to {MAX_GPS_S}, got {text!r:.40}")
    return round(seconds.scaleb(9))


def segments_path(list_path: Path) -> Path:
    """Where the live time of a list of events is kept."""
    if not list_path.name or list_path.suffix == ".segments":
        raise InputError(
            f"{list_path}: expected the name of a list, such as X.jsonl; its live time is"
            " X.segments"
        )
    return list_path.with_suffix(".segments")


def companions(list_path: Path) -> tuple[Path, Path]:
    """The live time and the summary that `replay` writes beside a list."""
    return segments_path(list_path), list_path.with_suffix(".summary")


def read_segments(path: Path | str) -> list[Segment]:
    """The union of lines of "start end", or of segwizard's "index start end duration".

    As in segwizard's files, # begins a comment, and so does ; unless it separates the fields.
    """
    segments: list[Segment] = []
    header: list[str] = []
    text = read_text(Path(path), MAX_SEGMENTS_BYTES, fallback="latin-1")
    for number, written in enumerate(text.split("\n"), start=1):
        line = written.strip() if _SPREADSHEET_ERROR.match(written) else _without_comment(written)
        if not line:
            continue
        if not segments and re.fullmatch(r"\D*", line):  # a title or a header
            header = [column_key(name) for name in _fields(line)]
            continue
        try:
            segments.append(_segment(line, header))
        except InputError as error:
            raise InputError(f"{path}: line {number}: {error}") from None
    return union(segments)


def _fields(line: str) -> list[str]:
    fields = [field.strip("\"'") for field in re.split(r"\s*;\s*|,?\s+", line)]
    # A comma is a decimal mark only where something else separates the fields.
    if len(fields) > 1:
        return [field.replace(",", ".") for field in fields]
    return line.replace('"', "").split(",")


def _segment(line: str, header: list[str]) -> Segment:
    fields = _fields(line)
    named = dict(zip(header, fields, strict=True)) if len(header) == len(fields) else {}
    if "start" in named and {"end", "stop"} & set(named):
        fields = [named[name] for name in ("start", "end", "stop", "duration") if name in named]
    if len(fields) not in (2, 3, 4):
        raise InputError(f"expected a start and an end in GPS seconds, got {line!r:.60}")
    start, end, *length = map(parse_seconds, fields[1:] if len(fields) == 4 else fields)
    if end < start:
        raise InputError("the end is before the start")
    if length and abs(length[0] - (end - start)) > _DURATION_TOLERANCE_NS:
        raise InputError(
            f"expected a start and an end, or also the duration between them; got {line!r:.80}"
        )
    return start, end


def _without_comment(line: str) -> str:
    line = line.partition("#")[0].strip()
    before = line.partition(";")[0]
    is_separator = _ONE_FIELD.fullmatch(before)  # as a spreadsheet writes it
    is_separator = is_separator or re.fullmatch(r";+[^\s;]+;\S+", line)  # from its second column
    return (line if is_separator else before).strip().strip(",;")
