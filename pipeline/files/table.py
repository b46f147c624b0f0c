"""Tables as people save them: the one reader for any encoding, separator, decimal mark and heading.

The header is the first row that names the required columns, whatever lies above it. Names match
without regard to case, spaces or punctuation, so `Theta (deg)` is `theta_deg`. What cannot be read
in one way only is refused, with its line and column.
"""

import csv
import io
import math
import re
import unicodedata
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from decimal import Decimal
from functools import cached_property
from itertools import islice
from pathlib import Path

import numpy as np

from pipeline.errors import InputError
from pipeline.files.text import read_text
from pipeline.physics.arrays import Reals

MAX_TABLE_BYTES = 128 << 20
MAX_TITLE_ROWS = 200

_SEPARATORS = ("\t", ";", ",", "|", " ")
_HEAD_CHARACTERS = 1 << 18
_PLAIN = re.compile(r"[+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d{1,4})?", re.ASCII)
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}([.,' ])\d{3}(?:\1\d{3})*(?:(?!\1)[.,]\d*)?", re.ASCII)
_EITHER_WAY = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}", re.ASCII)
_TYPOGRAPHY = str.maketrans(
    {"\u2212": "-", "\u2013": "-", "\u2019": "'", "D": "e", "d": "e"}
)  # D is Fortran's exponent
_TOTALS = frozenset({"total", "totals", "sum", "grandtotal"})
_RULE = re.compile(r"[-=:+| \t]{3,}")
_UNIT_SPELLINGS = {
    "s": ("s", "sec", "second", "seconds"),
    "deg": ("deg", "degree", "degrees", "°"),
    "hz": ("hz",),
    "m": ("m", "metre", "metres", "meter", "meters"),
    "ns": ("ns", "nanosecond", "nanoseconds"),
    "kg": ("kg",),
    "k": ("k", "kelvin"),
    "newton_s": ("ns", "n s", "n*s", "n·s", "newton s"),
}
_FOREIGN_FILES = {
    b"PK\x03\x04": "a workbook or archive",
    b"\xd0\xcf\x11\xe0": "a workbook",
    b"\x1f\x8b": "compressed",
}


@dataclass(frozen=True)
class Table:
    """The wanted columns that a file has, as text.

    Rows are in the file's order, without blank ones and comments.
    """

    path: Path
    lines: list[int]
    """Each row's line in the file, for messages."""
    cells: dict[str, list[str]]
    header: list[str]
    """Every column's name, as the file spells it."""
    separator: str

    def __len__(self) -> int:
        return len(self.lines)

    def __contains__(self, column: str) -> bool:
        return column in self.cells

    def error(self, row: int, column: str, cause: str) -> InputError:
        """The refusal of one cell, for the caller to raise."""
        return InputError(f"{self.path}: line {self.lines[row]}, {column}: {cause}")

    def floats(self, column: str, blank: float | None = None) -> Reals:
        """Finite numbers. An empty cell is an error unless `blank` says what it stands for."""
        return np.array(
            [
                blank if text is None else float(text)
                for text in self._numbers(column, blank is not None)
            ]
        )

    def decimals(self, column: str) -> list[Decimal]:
        """Exactly as written: a double holds a GPS time only to a few hundred nanoseconds."""
        return [Decimal(text) for text in self._numbers(column, False) if text is not None]

    def nanoseconds(self, column: str) -> list[int]:
        """A column of seconds, as whole nanoseconds."""
        return [round(seconds.scaleb(9)) for seconds in self.decimals(column)]

    def _numbers(self, column: str, may_be_blank: bool) -> Iterator[str | None]:
        for row, cell in enumerate(self.cells[column]):
            if not cell and may_be_blank:
                yield None
                continue
            text = cell if _PLAIN.fullmatch(cell) else _tidy(cell, column)
            if _EITHER_WAY.fullmatch(text):
                text = self._disambiguate(text, row, column)
            elif not _PLAIN.fullmatch(text):
                text = _ungroup(text)
            if not _PLAIN.fullmatch(text) or not math.isfinite(float(text)):
                got = f"{cell!r:.60}" if cell else "an empty cell"
                raise self.error(row, column, f"expected a finite number, got {got}")
            yield text

    def _disambiguate(self, text: str, row: int, column: str) -> str:
        """1,234 and 1.234 are read as the rest of the table is written."""
        mark = text[-4]
        marks = self._decimal_marks
        if mark not in self._grouping_marks and (mark in marks or (mark == "." and not marks)):
            return text.replace(",", ".")
        if mark not in marks and mark in self._grouping_marks:
            return text.replace(mark, "")
        whole = text.replace(mark, "")
        fraction = text.replace(",", ".")
        raise self.error(
            row, column, f"{text!r} could be {whole} or {fraction}; write {whole} or {text}0"
        )

    @cached_property
    def _telling_cells(self) -> list[str]:
        cells = (
            _tidy(cell, column)
            for column, cells in self.cells.items()
            for cell in islice(cells, 10_000)
        )
        return [
            text
            for text in cells
            if not _EITHER_WAY.fullmatch(text) and _PLAIN.fullmatch(_ungroup(text))
        ]

    @cached_property
    def _decimal_marks(self) -> set[str]:
        return {max(".,", key=text.rfind) for text in self._telling_cells if "." in _ungroup(text)}

    @cached_property
    def _grouping_marks(self) -> set[str]:
        return {found[1] for text in self._telling_cells if (found := _GROUPED.fullmatch(text))}


def read_table(
    path: Path,
    required: Sequence[str],
    optional: Sequence[str] = (),
    aliases: Mapping[str, Sequence[str]] | None = None,
    *,
    allow_empty: bool = False,
    max_bytes: int = MAX_TABLE_BYTES,
) -> Table:
    """Find the columns by name, or by one of their `aliases`, and ignore any others."""
    text = _text_of(path, max_bytes)
    names = {
        column_key(name): column
        for column in (*required, *optional)
        for name in (aliases or {}).get(column, ())
    }
    names |= {column_key(column): column for column in (*required, *optional)}
    separator, header_line, header = _find_header(path, text[:_HEAD_CHARACTERS], names, required)
    places: dict[str, int] = {}
    for index, name in enumerate(header):
        column = names.get(column_key(name))
        if column is not None and places.setdefault(column, index) != index:
            raise InputError(f"{path}: line {header_line}: two columns are {column}")
    table = Table(path, [], {column: [] for column in places}, header, separator)
    needed = [places[column] for column in required]
    for line, row in _rows(text, separator, header_line, path):
        if (
            _is_aside(row, needed)
            or row == header
            or (not table.lines and _is_units(row, places, path, line))
        ):
            continue
        if any(row[len(header) :]) or (separator == " " and len(row) != len(header)):
            hint = (
                "; with decimal commas, separate the columns with semicolons"
                if separator == ","
                else ""
            )
            raise InputError(
                f"{path}: line {line} has {len(row)} values for {len(header)} columns{hint}"
            )
        table.lines.append(line)
        for column, index in places.items():
            table.cells[column].append(row[index] if index < len(row) else "")
    if not table.lines and not allow_empty:
        raise InputError(f"{path}: no rows below the header on line {header_line}")
    return table


def column_key(name: str) -> str:
    """What is left of a column's name without case, spaces and punctuation."""
    return re.sub(r"[\W_]", "", unicodedata.normalize("NFKC", name).casefold().replace("°", "deg"))


def _text_of(path: Path, max_bytes: int) -> str:
    # Names and numbers are ASCII, which every common code page shares, so the choice only affects
    # free text.
    text = read_text(path, max_bytes, fallback="cp1252")
    head = text[:4].encode("cp1252", errors="replace")
    for start, what in _FOREIGN_FILES.items():
        if head.startswith(start):
            raise InputError(f"{path}: this is {what}; save the table as CSV")
    if not text.strip():
        raise InputError(f"{path}: the file is empty")
    return text.replace("\0", "")


def _rows(
    text: str, separator: str, after_line: int = 0, path: Path | None = None
) -> Iterator[tuple[int, list[str]]]:
    """Each row that is not blank, with its first line.

    Without `path`, a broken quote ends the rows silently.
    """
    lines: Iterator[str] = islice(io.StringIO(text), after_line, None)
    if separator == " ":
        lines = (line.replace("\t", " ").strip() + "\n" for line in lines)
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    line = after_line + 1
    try:
        for row in reader:
            cells = [cell.strip() for cell in row]
            # An unclosed quote takes the rows after it into one cell, and they would be lost
            # without a word.
            spans = after_line + reader.line_num > line
            if spans and path and any(_holds_a_row(cell, separator, len(row)) for cell in cells):
                raise csv.Error("a quotation mark is not closed")
            if any(cells):
                yield line, cells
            line = after_line + reader.line_num + 1
    except csv.Error as error:
        if path:
            raise InputError(f"{path}: line {line}: {error}") from None


def _holds_a_row(cell: str, separator: str, columns: int) -> bool:
    return any(
        len(parts := line.split(separator)) >= columns
        and any(_PLAIN.fullmatch(_ungroup(p.strip())) for p in parts)
        for line in cell.split("\n")[1:]
    )


def _find_header(
    path: Path, head: str, names: dict[str, str], required: Sequence[str]
) -> tuple[str, int, list[str]]:
    """The separator, line and cells of the first row that names every required column."""
    nearest: tuple[int, int, list[str], set[str]] = (0, 0, [], set())
    for line, text in enumerate(head.split("\n")[:MAX_TITLE_ROWS], start=1):
        # numpy and ROOT write the header as a comment.
        text = text.lstrip("#%") if text.startswith(("# ", "% ")) else text
        splits = [
            (separator, row) for separator in _SEPARATORS for _, row in _rows(text, separator)
        ]
        for separator, row in sorted(
            splits, key=lambda split: len(split[1]) == 1 and split[0] != ";"
        ):
            found = {names.get(column_key(cell), "") for cell in row} & set(required)
            if len(found) == len(required) and (
                len(row) > 1 or all(len(r) == 1 or s == " " for s, r in splits)
            ):
                return separator, line, row
            if len(found) > nearest[0]:
                nearest = (len(found), line, row, found)
    count, line, row, found = nearest
    if not count:
        raise InputError(f"{path}: no header row names the columns {', '.join(required)}")
    missing = ", ".join(column for column in required if column not in found)
    raise InputError(f"{path}: line {line}: no column {missing} among {', '.join(row):.200}")


def _is_aside(row: list[str], needed: list[int]) -> bool:
    """A comment, a ruled line, a code fence or a row of totals.

    A label such as #3 does not make a comment.
    """
    first = row[0] or next(cell for cell in row if cell)
    if first.startswith("#"):
        is_data = all(
            index < len(row) and _PLAIN.fullmatch(_ungroup(row[index])) for index in needed
        )
        return not (is_data and first[1:].isdigit()) and not re.fullmatch(
            r"#[A-Z/0]+[!?]?|#{3,}", first
        )
    if first[0] in "-=:+`":
        return first.startswith("```") or bool(_RULE.fullmatch("".join(row)))
    return first[0] in "TtSsGg" and column_key(first) in _TOTALS


def _unit_spellings(column: str) -> tuple[str, ...]:
    units = [unit for unit in _UNIT_SPELLINGS if column.endswith(f"_{unit}")]
    return _UNIT_SPELLINGS[max(units, key=len)] if units else ()


def _is_units(row: list[str], places: dict[str, int], path: Path, line: int) -> bool:
    """Whether this row under the header gives units.

    Units other than those in the columns' names are refused.
    """
    cells = {
        column: row[index] for column, index in places.items() if index < len(row) and row[index]
    }
    if not cells or any(
        re.search(r"\d|nan|inf|n/a", cell, re.IGNORECASE) for cell in cells.values()
    ):
        return False
    for column, cell in cells.items():
        unit = cell.strip("[]() ").casefold()
        spellings = _unit_spellings(column)
        if spellings and unit not in (*spellings, "-", ""):
            raise InputError(
                f"{path}: line {line}, {column}: expected a number or the unit {spellings[0]}, got"
                f" {cell!r}"
            )
        if not spellings and unit not in ("-", "", "strain", "arb", "arb.", "a.u.", "none"):
            return False
    return True


def _tidy(cell: str, column: str) -> str:
    """Without typography, and without the column's own unit after the number."""
    text = unicodedata.normalize("NFKC", re.sub(r"[⁰¹²³⁴-⁹]", "^", cell))  # 10² must not become 102
    for unit in _unit_spellings(column):
        text = re.sub(rf"(?<=\d) ?{re.escape(unit)}$", "", text, flags=re.IGNORECASE)
    return text.translate(_TYPOGRAPHY)


def _ungroup(text: str) -> str:
    """With a decimal point and no thousands marks, for text that can be read in one way only."""
    if grouped := _GROUPED.fullmatch(text):
        text = text.replace(grouped[1], "")
    return text.replace(",", ".")
