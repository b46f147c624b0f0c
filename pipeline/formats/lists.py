"""Lists of candidates or coincidences: a JSON map to a line, with the live time beside them."""

import codecs
import io
from collections.abc import Iterator, Mapping
from contextlib import ExitStack
from pathlib import Path
from types import TracebackType
from typing import Any, Self, TypeVar

import msgspec

from pipeline.errors import InputError
from pipeline.events.records import Record
from pipeline.events.segments import Segment
from pipeline.files.replacing import replacing
from pipeline.files.text import marked_encoding
from pipeline.formats.segments import seconds_text, segments_path

MAX_LINE_BYTES = 1 << 20
_T = TypeVar("_T")


def json_line(record: Mapping[str, Any]) -> bytes:
    return msgspec.json.encode(record) + b"\n"


class CandidateList:
    """Writes a list and its live time in flat memory.

    Existing files are replaced only if the block succeeds.
    """

    def __init__(self, path: Path | str) -> None:
        self.path = Path(path)
        self.segments_path = segments_path(self.path)
        self.count = 0
        self.live_ns = 0
        self._open_segment: Segment | None = None

    def __enter__(self) -> Self:
        with ExitStack() as stack:
            self._lines = stack.enter_context(replacing(self.path))
            self._segments = stack.enter_context(replacing(self.segments_path))
            # A full disk must show before either file is replaced.
            stack.push(self._finish)
            self._stack = stack.pop_all()
        return self

    def __exit__(
        self,
        kind: type[BaseException] | None,
        error: BaseException | None,
        trace: TracebackType | None,
    ) -> None:
        self._stack.__exit__(kind, error, trace)

    def add(self, record: Mapping[str, Any]) -> None:
        self._lines.write(json_line(record))
        self.count += 1

    def add_segment(self, start_ns: int, end_ns: int) -> None:
        """Joins the previous segment if it starts within it or where it ends."""
        if end_ns <= start_ns:
            return
        if self._open_segment and self._open_segment[0] <= start_ns <= self._open_segment[1]:
            self.live_ns += max(0, end_ns - self._open_segment[1])
            self._open_segment = (self._open_segment[0], max(end_ns, self._open_segment[1]))
        else:
            self._write_segment()
            self.live_ns += end_ns - start_ns
            self._open_segment = (start_ns, end_ns)

    def _write_segment(self) -> None:
        if self._open_segment:
            self._segments.write(" ".join(map(seconds_text, self._open_segment)).encode() + b"\n")

    def _finish(self, kind: type[BaseException] | None, *_: object) -> None:
        if kind is None:
            self._write_segment()
            self._lines.flush()
            self._segments.flush()


def read_lines(path: Path) -> Iterator[tuple[int, bytes]]:
    """Each line that is not blank, in UTF-8, with its number."""
    with io.BufferedReader(io.FileIO(path), 1 << 20) as file:
        encoding = marked_encoding(file.peek(4096)[:4096])
        if encoding.startswith("utf-8"):
            lines = iter(lambda: file.readline(MAX_LINE_BYTES + 1), b"")
        else:  # what a Windows shell makes of redirected output
            text = io.TextIOWrapper(file, encoding, errors="replace")
            lines = iter(lambda: text.readline(MAX_LINE_BYTES + 1).encode(), b"")
        for number, line in enumerate(lines, start=1):
            if len(line) > MAX_LINE_BYTES:
                raise InputError(
                    f"{path}: line {number} is longer than the limit of {MAX_LINE_BYTES >> 20} MiB"
                )
            if not line.startswith(b"{"):
                line = line.removeprefix(codecs.BOM_UTF8).lstrip(b" \t\r\n\x1a")
            if line:
                yield number, line


def explain(error: msgspec.ValidationError) -> str:
    """What is wrong with a record, as "key: cause"."""
    cause, _, key = str(error).partition(" - at `$.")
    cause = cause[0].lower() + cause[1:].replace("`", "")
    return f"{key.rstrip('`')}: {cause}" if key else cause


def decode_line(decoder: "msgspec.json.Decoder[_T]", line: bytes, place: Path, number: int) -> _T:
    """Raises InputError that names the file and the line."""
    try:
        return decoder.decode(line)
    except msgspec.ValidationError as error:
        problem = explain(error)
    except (ValueError, RecursionError) as error:
        problem = f"expected one JSON map to a line ({error})"
    raise InputError(f"{place}: line {number}: {problem}")


def read_records(path: Path | str) -> Iterator[tuple[int, Record]]:
    """Each map with the number of its line, in flat memory."""
    path = Path(path)
    decoder = msgspec.json.Decoder(Record)
    for number, line in read_lines(path):
        yield number, decode_line(decoder, line, path, number)
