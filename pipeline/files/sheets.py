"""CSV that is safe to open in a spreadsheet."""

import csv
import io
import re
import unicodedata
from collections.abc import Iterable, Mapping

_FORMULA = re.compile(r"\s*(?:[=@]|[+-](?!\d+\.?\d*(?:[eE][+-]?\d+)?\Z))")


def as_text(cell: str) -> str:
    """A spreadsheet runs a cell that starts like a formula. After an apostrophe it stays text."""
    cell = re.sub(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]", "\ufffd", unicodedata.normalize("NFC", cell))
    return f"'{cell}" if _FORMULA.match(cell) else cell


def csv_bytes(rows: Iterable[Mapping[str, object]]) -> bytes:
    """UTF-8, with the first row's keys as the header.

    None is an empty cell, and floats have twelve figures.
    """
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    columns = list[str]()
    for row in rows:
        if not columns:
            columns = list(row)
            writer.writerow(map(as_text, columns))
        cells = (row[column] for column in columns)
        writer.writerow(
            f"{c + 0:.12g}" if isinstance(c, float) else as_text(c) if isinstance(c, str) else c
            for c in cells
        )
    return text.getvalue().encode("utf-8", errors="replace")
