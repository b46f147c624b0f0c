"""Keeps the candidates, the live time and the warm state on disk.

While the disk fails, all of it waits in memory, is served from there, and is written when the disk
is back.
"""

import sqlite3
import threading
from collections import deque
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

import msgpack
import msgspec
import structlog

from pipeline.errors import InputError
from pipeline.events.candidate import Candidate
from pipeline.events.segments import Segment, around
from pipeline.journal import database, lineage
from pipeline.journal.live_time import LATEST_IS_SIMULATED, Ledger
from pipeline.journal.state_folder import StateFolder
from pipeline.search.rank.repeats import Reported

MAX_UNSTORED = 5000
_decode = msgspec.msgpack.Decoder(Candidate).decode


class Entry(NamedTuple):
    seq: int
    id: str
    gps_ns: int
    kind: str
    snr: float
    message: bytes


class Journal:
    """One thread adds; any may read."""

    def __init__(self, folder: Path, antenna: str) -> None:
        self.folder = folder
        self._folder = StateFolder(folder)
        self._antenna = antenna
        self._lock = threading.RLock()
        self._entries: deque[Entry] = deque()
        self._facts: dict[str, object] = {}
        self._connection: sqlite3.Connection | None = None
        self._file: tuple[int, int] | None = None
        self.name = lineage.new_name()
        self._former_name: str | None = None
        """Of a restored journal, which has it on the disk until the first commit."""
        self._is_noted = False
        self.last_seq = 0
        self.problem = ""
        """Why the latest write failed; empty if it did not."""
        self.dropped = 0
        """Candidates never stored, because the disk failed for longer than memory held them."""
        try:
            self._start()
        except BaseException as error:
            self.close()
            if isinstance(error, sqlite3.Error):
                raise database.damaged(folder, error) from None
            raise

    def _start(self) -> None:
        path = self._folder.path
        try:
            self._folder.claim()
            database.vet(path, self._antenna)
            self._connection, _ = database.open_for_writing(path, self._antenna, self.name)
        except (OSError, sqlite3.Error) as error:
            self.problem = str(error)
            self._connection = database.open_for_reading(path, self._antenna)
        self._file = database.file_identity(path) if self._connection else None
        self._ledgers = {each: Ledger(self.query, each, MAX_UNSTORED) for each in (False, True)}
        self._simulated = bool(self.fact(LATEST_IS_SIMULATED))
        self._resume_numbering()
        # So that the first commit shows whether the disk works.
        self._facts["last_seq"] = self.last_seq

    def _resume_numbering(self) -> None:
        """No number may name two candidates under one name, or consumers would skip the second."""
        stored_name = self.fact("journal")
        stored = self.query("SELECT max(seq) FROM candidates")
        self.last_seq = (stored[0][0] or 0) if stored else 0
        is_new = stored_name in (None, self.name)
        if not is_new:
            self.name = str(stored_name)
        given_out = self._folder.highest_seq(self.name)
        if given_out is not None:
            self.last_seq = max(self.last_seq, given_out)
        elif not is_new:
            self._former_name = self.name
            self.name = lineage.name_after_restore(self.name, self.last_seq)
            self._facts["journal"] = self.name
            structlog.get_logger().warning(
                "the journal was restored or moved here: it takes a new name, and consumers go on"
                " from its last candidate",
                journal=self.name,
                last_seq=self.last_seq,
            )
            if not self.problem:
                self.commit()
        self._note_highest_seq()

    def _note_highest_seq(self) -> None:
        self._is_noted = self._folder.note_highest_seq(self.name, self.last_seq)

    def _reopen(self) -> sqlite3.Connection:
        path = self._folder.path
        self._folder.claim()
        # The old connection goes first. SQLite would share its read-only index of the log with the
        # new one, and closing it later could drop the new one's locks. If neither opens, reads fail
        # rather than find nothing.
        if self._connection:
            self._connection.close()
        try:
            connection, name = database.open_for_writing(path, self._antenna, self.name)
        except sqlite3.Error:
            if self._connection:
                self._connection = (
                    database.open_for_reading(path, self._antenna) or self._connection
                )
            raise
        # As when a disk is mounted after the start: our numbers would overwrite its own.
        if name not in (self.name, self._former_name):
            connection.close()
            raise OSError(
                "another journal has appeared in state_dir; restart the service to use it"
            )
        self._connection = connection
        self._file = database.file_identity(path)
        return connection

    def close(self) -> None:
        with self._lock:
            if self._connection:
                self._connection.close()
            self._connection = None
            self._folder.release()

    @property
    def unstored(self) -> list[Entry]:
        """The candidates that are only in memory."""
        with self._lock:
            return list(self._entries)

    def reported_between(self, start_ns: int, end_ns: int) -> list[Reported]:
        """For the rule for repeats. A disk that cannot be read must not stop a candidate."""
        try:
            entries = self.between(start_ns, end_ns)
        except sqlite3.Error:
            return []
        return [Reported.of(_decode(entry.message)) for entry in entries]

    def add(self, candidate: Candidate) -> Entry:
        """Encodes and commits a candidate whose `seq` is the next."""
        message = msgpack.packb(candidate.as_record())
        entry = Entry(
            candidate.seq, candidate.id, candidate.gps_ns, candidate.kind, candidate.snr, message
        )
        with self._lock:
            self._entries.append(entry)
            self.last_seq = entry.seq
            # A failed disk is tried again by the next `commit`, not by every candidate.
            if not self.problem:
                self.commit()
            self._note_highest_seq()
            if len(self._entries) > MAX_UNSTORED:
                self._drop_oldest()
        return entry

    def _drop_oldest(self) -> None:
        """Its live time goes too, so that no time counts as searched whose event is missing."""
        hole = around(self._entries.popleft().gps_ns)
        for ledger in self._ledgers.values():
            ledger.cut(hole)
        self.dropped += 1

    def add_live_time(self, marked: Iterable[tuple[Segment, bool]]) -> int:
        """Each segment with whether its data were simulated. Returns the nanoseconds gained."""
        gained_ns = 0
        with self._lock:
            for segment, simulated in marked:
                gained_ns += self._ledgers[simulated].add(segment)
                if simulated != self._simulated:
                    self._simulated = simulated
                    self._facts[LATEST_IS_SIMULATED] = simulated
        return gained_ns

    def add_segments(self, segments: Iterable[Segment]) -> None:
        """Of the same kind of data as the latest."""
        self.add_live_time((segment, self._simulated) for segment in segments)

    @property
    def live_ns(self) -> int:
        """Of real data, or of simulated data if the latest were."""
        return self._ledgers[self._simulated].total_ns

    @property
    def latest_segment(self) -> Segment | None:
        return self._ledgers[self._simulated].latest

    def set_fact(self, name: str, value: bytes) -> None:
        with self._lock:
            self._facts[name] = value

    def commit(self) -> None:
        """Write all that has been added, or set `problem`."""
        with self._lock:
            try:
                if self._file and self._file != database.file_identity(self._folder.path):
                    raise OSError(
                        f"{database.FILE_NAME} has been removed or replaced; restart the service"
                    )
                has_live_time = any(ledger.waiting for ledger in self._ledgers.values())
                if self._entries or has_live_time or self._facts or self.problem:
                    self._write(
                        self._connection
                        if self._connection and not self.problem
                        else self._reopen()
                    )
                self.problem = ""
                # Once the note has its place on the disk, even a full one lets it be overwritten.
                if not self._is_noted:
                    self._note_highest_seq()
            except (OSError, sqlite3.Error, InputError) as error:
                self.problem = str(error)

    def _write(self, connection: sqlite3.Connection) -> None:
        with connection:
            connection.execute("BEGIN IMMEDIATE")
            # A commit that was reported as failed may have reached the disk all the same.
            connection.executemany(
                "INSERT OR REPLACE INTO candidates VALUES (?, ?, ?, ?, ?, ?)", self._entries
            )
            for ledger in self._ledgers.values():
                ledger.write(connection)
            # Something is always written, so that success shows that the disk works.
            facts = self._facts | {"last_seq": self.last_seq}
            connection.executemany("INSERT OR REPLACE INTO facts VALUES (?, ?)", facts.items())
        self._entries.clear()
        for ledger in self._ledgers.values():
            ledger.waiting = []
        self._facts = {}

    def query(self, statement: str, *values: object) -> list[Any]:
        """Rows from the disk alone. Keep it short: the next candidate waits for it."""
        with self._lock:
            return (
                self._connection.execute(statement, values).fetchall() if self._connection else []
            )

    def fact(self, name: str) -> object:
        rows = self.query("SELECT value FROM facts WHERE name = ?", name)
        return rows[0][0] if rows else None

    def published_after(self, seq: int, limit: int) -> tuple[list[Entry], int]:
        """In order of `seq`; and `last_seq` at the same moment."""
        with self._lock:
            rows = self.query(
                "SELECT * FROM candidates WHERE seq > ? ORDER BY seq LIMIT ?", seq, limit
            )
            waiting = [
                entry for entry in self._entries if entry.seq > (rows[-1][0] if rows else seq)
            ]
            return [*map(Entry._make, rows), *waiting][:limit], self.last_seq

    def between(self, start_ns: int, end_ns: int) -> list[Entry]:
        """Meant for short spans: there is no limit."""
        with self._lock:
            rows = self.query(
                "SELECT * FROM candidates WHERE gps_ns >= ? AND gps_ns < ?", start_ns, end_ns
            )
            return [
                *map(Entry._make, rows),
                *(e for e in self._entries if start_ns <= e.gps_ns < end_ns),
            ]

    def segments_after(
        self, gps_ns: int, limit: int, simulated: bool | None = None
    ) -> list[Segment]:
        """Those that end after this time, in order.

        By default they are of real data, unless there have only ever been simulated data.
        """
        with self._lock:
            if simulated is None:
                simulated = not self._ledgers[False].total_ns
            return self._ledgers[simulated].after(gps_ns, limit)
