"""Moves old, faint candidates from the journal to a list, and remembers which they were.

Their numbers stay in the table `archived`, as ranges, so that consumers can be told why they are
missing. The table exists only in a journal that has been pruned.
"""

import os
import sqlite3
import time
from array import array
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import msgpack

from pipeline.errors import InputError
from pipeline.formats.lists import CandidateList
from pipeline.formats.segments import segments_path
from pipeline.journal import database
from pipeline.journal.live_time import science_table
from pipeline.journal.state_folder import sync_folder
from pipeline.physics.gpstime import NS

LEAST_AGE_DAYS = 2.0
"""The page looks back one day, and must not show that time as searched and empty."""
MOST_AGE_DAYS = 36_500.0
_DAY_NS = 86400 * NS
# The service waits 0.2 s for a writer. This many rows take a few milliseconds.
_ROWS_AT_ONCE = 100
_READ_AT_ONCE = 2000
_BUSY_WAIT_S = 10.0

_TABLE = """CREATE TABLE IF NOT EXISTS archived (
    last_seq INTEGER PRIMARY KEY, first_seq INTEGER NOT NULL, file TEXT NOT NULL)"""

Query: TypeAlias = Callable[..., list[Any]]
"""From a statement and its values to the rows, as `Journal.query`."""


class Archived(NamedTuple):
    """A run of numbers whose candidates were moved to the list `file`."""

    first_seq: int
    last_seq: int
    file: str


def archived_between(query: Query, after_seq: int, last_seq: int, limit: int) -> list[Archived]:
    """The first runs that hold a number above `after_seq` and up to `last_seq`, in order."""
    if not query("SELECT 1 FROM sqlite_master WHERE name = 'archived'"):
        return []
    statement = (
        "SELECT first_seq, last_seq, file FROM archived WHERE last_seq > ? ORDER BY 2 LIMIT ?"
    )
    runs = map(Archived._make, query(statement, after_seq, limit))
    return [run for run in runs if run.first_seq <= last_seq]


def prune(folder: Path, antenna: str, older_than_days: float, below_snr: float, out: Path) -> int:
    """Returns how many were moved. The service may be running.

    Age is counted from the newest candidate, or from the end of the live time that holds it. No row
    is deleted until the list, with its live time, is whole and on the disk.
    """
    for path in (out, segments_path(out)):
        if os.path.lexists(path):
            raise InputError(f"{path}: exists, and an archive is never replaced; choose another")
    journal = folder / database.FILE_NAME
    reader = database.read_only(journal, antenna)
    if reader is None:
        raise InputError(f"{journal}: there is no journal yet")
    try:
        with closing(reader):
            before_ns = _present_ns(reader) - round(older_than_days * _DAY_NS)
            seqs = _write_archive(reader, before_ns, below_snr, out)
    except sqlite3.Error as error:
        raise InputError(f"{journal}: cannot be read: {error}") from None
    try:
        _delete(journal, seqs, out.name)
    except sqlite3.Error as error:
        raise InputError(
            f"{journal}: {error}; keep {out}, which holds all that has been removed"
        ) from None
    return len(seqs)


def _live_table(reader: sqlite3.Connection) -> str:
    return science_table(lambda statement, *values: reader.execute(statement, values).fetchall())


def _present_ns(reader: sqlite3.Connection) -> int:
    """By the data's own clock. A wrong clock may have stored later times than this."""
    newest = reader.execute("SELECT gps_ns FROM candidates ORDER BY seq DESC LIMIT 1").fetchall()
    if not newest:
        return 0
    statement = f"SELECT end_ns FROM {_live_table(reader)} WHERE end_ns > ?1 AND start_ns <= ?1"
    return int(max([*newest, *reader.execute(statement, newest[0])])[0])


def _write_archive(
    reader: sqlite3.Connection, before_ns: int, below_snr: float, out: Path
) -> Sequence[int]:
    """Returns the numbers of the candidates in it. With none, nothing is written."""
    seqs = array("q")
    rows = _chosen(reader, before_ns, below_snr)
    row = next(rows, None)
    if row is None:
        return seqs
    first_ns = before_ns
    with CandidateList(out) as written:
        while row is not None:
            seq, gps_ns, message = row
            written.add(msgpack.unpackb(message))
            seqs.append(seq)
            first_ns = min(first_ns, gps_ns)
            row = next(rows, None)
        table = _live_table(reader)
        statement = f"SELECT start_ns, end_ns FROM {table} WHERE end_ns > ? ORDER BY end_ns"
        for start_ns, end_ns in reader.execute(statement, [first_ns]):
            written.add_segment(start_ns, min(end_ns, before_ns))
    sync_folder(out.resolve().parent)
    return seqs


def _chosen(
    reader: sqlite3.Connection, before_ns: int, below_snr: float
) -> Iterator[tuple[int, int, bytes]]:
    """In short reads, since the service's log grows for as long as one lasts."""
    # The newest always stays, because the numbering goes on from it.
    [(newest,)] = reader.execute("SELECT coalesce(max(seq), 0) FROM candidates")
    statement = """SELECT seq, gps_ns, message FROM candidates NOT INDEXED
        WHERE seq >= ? AND seq < ? AND gps_ns < ? AND snr < ? ORDER BY seq LIMIT ?"""
    first = 0
    while True:
        values = (first, newest, before_ns, below_snr, _READ_AT_ONCE)
        rows = reader.execute(statement, values).fetchall()
        if not rows:
            return
        yield from rows
        first = rows[-1][0] + 1


def _delete(journal: Path, seqs: Sequence[int], file: str) -> None:
    if not seqs:
        return
    with closing(sqlite3.connect(journal, timeout=_BUSY_WAIT_S, isolation_level=None)) as writer:
        writer.execute(_TABLE)
        for start in range(0, len(seqs), _ROWS_AT_ONCE):
            began = time.monotonic()
            with writer:
                writer.execute("BEGIN IMMEDIATE")
                for first, last in _runs(seqs[start : start + _ROWS_AT_ONCE]):
                    _archive_run(writer, first, last, file)
            # Or the log would fill, and the service would have to empty it on its way to publish.
            writer.execute("PRAGMA wal_checkpoint(PASSIVE)").fetchall()
            # SQLite's lock is not fair: leave it to the service for most of the time.
            time.sleep(2 * (time.monotonic() - began))


def _archive_run(writer: sqlite3.Connection, first: int, last: int, file: str) -> None:
    writer.execute("DELETE FROM candidates WHERE seq BETWEEN ? AND ?", (first, last))
    extend = "UPDATE OR REPLACE archived SET last_seq = ? WHERE last_seq = ? AND file = ?"
    if not writer.execute(extend, (last, first - 1, file)).rowcount:
        writer.execute("INSERT OR REPLACE INTO archived VALUES (?, ?, ?)", (last, first, file))


def _runs(seqs: Sequence[int]) -> list[tuple[int, int]]:
    """Ascending numbers as the first and last of each unbroken run."""
    runs: list[tuple[int, int]] = []
    for seq in seqs:
        if runs and runs[-1][1] == seq - 1:
            runs[-1] = (runs[-1][0], seq)
        else:
            runs.append((seq, seq))
    return runs
