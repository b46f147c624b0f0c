"""The places from which `export` takes events and their live time: lists, services and journals."""

import sqlite3
from collections.abc import Callable, Iterable, Iterator
from contextlib import closing
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import msgspec
import structlog

from pipeline.errors import InputError
from pipeline.events.records import Record
from pipeline.events.segments import Segment, union
from pipeline.formats.lists import read_records
from pipeline.formats.segments import read_segments, segments_path
from pipeline.journal import database
from pipeline.journal.live_time import science_table
from pipeline.journal.pruning import archived_between
from pipeline.journal.state_folder import StateFolder
from pipeline.network.recovery import CandidatePage, RecoveryClient
from pipeline.network.source import Source

_TRIES = 3
_ROWS_AT_ONCE = 1000
_T = TypeVar("_T")

log = structlog.get_logger()


class NoAnswerError(InputError):
    """The service is stopped, stuck, or has other keys."""


class Stored(NamedTuple):
    live: list[Segment] | None
    """It is read first: every candidate in it has then been stored."""
    events: Iterator[tuple[str, Record]]
    """Each with its place, for refusals."""


def from_list(path: Path) -> Stored:
    """With the live time from beside it, if it is there."""
    live = read_segments(segments_path(path)) if segments_path(path).exists() else None
    if live is None and path.exists():
        log.warning("no .segments file beside the list: exporting no live time", file=str(path))
    return Stored(live, ((f"{path}: line {n}", record) for n, record in read_records(path)))


def from_service(source: Source) -> Stored:
    """Through recovery, which also serves what a failing disk has not taken."""
    segments: list[Segment] = []
    with closing(RecoveryClient(source)) as recovery:
        more = True
        while more:
            page = _patiently(source, recovery.segments_after, segments[-1][1] if segments else 0)
            segments += page.segments
            more = page.more and bool(page.segments)
    place = source.recovery_endpoint
    return Stored(union(segments), _numbered(str(place), _service_pages(source)))


def from_journal(path: Path, antenna: str | None = None) -> Stored:
    """From a journal's file or a backup of it, which is only read."""
    with closing(_JournalReader(path, antenna)) as reader:
        live = union(reader.query(f"SELECT start_ns, end_ns FROM {science_table(reader.query)}"))
    return Stored(live, _numbered(str(path), _journal_pages(path, antenna)))


def _numbered(place: str, pages: Iterable[CandidatePage]) -> Iterator[tuple[str, Record]]:
    """The candidates. At the end it says which numbers are missing, and why."""
    count = 0
    last_seq = 0
    archived = 0
    archived_to = 0
    archives = set()
    for page in pages:
        for first, last, archive in page.archived:
            archived += max(0, last - max(first - 1, archived_to))
            archived_to = max(archived_to, last)
            archives.add(archive)
        for candidate in page.candidates:
            count += 1
            last_seq = max(last_seq, candidate["seq"])
            yield f"{place}: seq {candidate['seq']}", candidate
        last_seq = max(last_seq, page.last_seq or 0)
    if archived:
        log.warning(
            "old faint candidates are in archives, and not in this export",
            candidates=archived,
            archives=sorted(archives),
        )
    if last_seq > count + archived:
        log.warning(
            "the service has not stored some candidates", candidates=last_seq - count - archived
        )


def _service_pages(source: Source) -> Iterator[CandidatePage]:
    with closing(RecoveryClient(source)) as recovery:
        page = _patiently(source, recovery.candidates_after, 0)
        journal = page.journal
        yield page
        while page.more and page.candidates:
            page = _patiently(source, recovery.candidates_after, page.candidates[-1]["seq"])
            if page.journal != journal:
                raise InputError(
                    f"{source.recovery_endpoint}: the service started a new journal during the"
                    " export"
                )
            yield page


def _patiently(source: Source, ask: Callable[[int], _T | None], after: int) -> _T:
    if source.recovery_endpoint is None:
        raise InputError(
            f"{source.endpoint}: add ,RECOVERY_ENDPOINT; that is where the stored candidates are"
        )
    for _ in range(_TRIES):
        page = ask(after)
        if page is not None:
            return page
    raise NoAnswerError(
        f"{source.recovery_endpoint}: no answer; is the service running, and are the keys right?"
    )


class _JournalReader:
    def __init__(self, path: Path, antenna: str | None) -> None:
        connection = database.read_only(path, antenna)
        if connection is None:
            raise InputError(f"{path}: there is no journal yet")
        self._connection = connection
        self._path = path

    def query(self, statement: str, *values: object) -> list[Any]:
        try:
            return self._connection.execute(statement, values).fetchall()
        except sqlite3.Error as error:
            raise InputError(f"{self._path}: cannot be read: {error}") from None

    def close(self) -> None:
        self._connection.close()


def _journal_pages(path: Path, antenna: str | None) -> Iterator[CandidatePage]:
    statement = "SELECT seq, message FROM candidates WHERE seq > ? ORDER BY seq LIMIT ?"
    with closing(_JournalReader(path, antenna)) as reader:
        [(name,)] = reader.query("SELECT value FROM facts WHERE name = 'journal'")
        is_in_its_folder = path.name == database.FILE_NAME
        given_out = StateFolder(path.parent).highest_seq(name) if is_in_its_folder else None
        seq = 0
        while rows := reader.query(statement, seq, _ROWS_AT_ONCE):
            try:
                candidates = [
                    msgspec.msgpack.decode(message, type=Record) | {"seq": number}
                    for number, message in rows
                ]
            except (ValueError, TypeError) as error:
                raise database.damaged_file(path, f"after seq {seq}: {error}") from None
            runs = archived_between(reader.query, seq, rows[-1][0], 10 * _ROWS_AT_ONCE)
            yield CandidatePage(candidates, True, given_out, name, [*runs])
            seq = rows[-1][0]
