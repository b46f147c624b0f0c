"""The journal's live time. That of real data and that of simulated data have a table each."""

import sqlite3
from contextlib import suppress
from typing import Any, Protocol

import msgpack

from pipeline.events.segments import Segment, duration_ns, union, without

_TABLES = {False: "segments", True: "simulated_segments"}
LATEST_IS_SIMULATED = "simulated"
"""The name of the fact that says so."""


class Query(Protocol):
    def __call__(self, statement: str, /, *values: object) -> list[Any]: ...


def science_table(query: Query) -> str:
    """That of real data, unless the journal has only ever had simulated data."""
    return _TABLES[not query("SELECT 1 FROM segments LIMIT 1") and _has_both_tables(query)]


def _has_both_tables(query: Query) -> bool:
    return bool(query("SELECT 1 FROM sqlite_master WHERE name = ?", _TABLES[True]))


def add_simulated_table(connection: sqlite3.Connection) -> None:
    """Version 0.1.0 kept all live time together. Each segment goes with its nearest candidate."""

    def query(statement: str, /, *values: object) -> list[Any]:
        return connection.execute(statement, values).fetchall()

    if _has_both_tables(query):
        return
    with connection:
        connection.execute("BEGIN IMMEDIATE")
        query(
            f"CREATE TABLE {_TABLES[True]} (end_ns INTEGER PRIMARY KEY, start_ns INTEGER NOT NULL)"
        )
        for end_ns, start_ns in query("SELECT end_ns, start_ns FROM segments"):
            if _is_simulated(_nearest_candidate(query, start_ns, end_ns)):
                query(f"INSERT INTO {_TABLES[True]} VALUES (?, ?)", end_ns, start_ns)
                query("DELETE FROM segments WHERE end_ns = ?", end_ns)
        latest = query("SELECT message FROM candidates ORDER BY seq DESC LIMIT 1")
        is_simulated = _is_simulated(latest[0][0] if latest else None)
        query("INSERT OR REPLACE INTO facts VALUES (?, ?)", LATEST_IS_SIMULATED, is_simulated)


def _nearest_candidate(query: Query, start_ns: int, end_ns: int) -> bytes | None:
    select = "SELECT max(?1 - gps_ns, gps_ns - ?2), message FROM candidates WHERE gps_ns"
    before = query(f"{select} < ?2 ORDER BY gps_ns DESC LIMIT 1", start_ns, end_ns)
    after = query(f"{select} >= ?2 ORDER BY gps_ns LIMIT 1", start_ns, end_ns)
    nearest: bytes | None = min(before + after, default=(0, None))[1]
    return nearest


def _is_simulated(message: bytes | None) -> bool:
    """A message that cannot be read must not keep the journal shut."""
    with suppress(ValueError, TypeError, AttributeError):
        return bool(msgpack.unpackb(message).get("simulated"))
    return False


class Ledger:
    """The live time of one kind of data, on the disk and off it. The journal's lock guards it."""

    def __init__(self, query: Query, simulated: bool, most_waiting: int) -> None:
        self._query = query
        self._table = _TABLES[simulated]
        self._most_waiting = most_waiting
        self.waiting: list[Segment] = []
        """Not on the disk yet."""
        self.total_ns: int = round(sum(row[0] for row in self._select("total(end_ns - start_ns)")))
        newest = self._select("start_ns, end_ns", "ORDER BY end_ns DESC LIMIT 1")
        self.latest: Segment | None = newest[0] if newest else None

    def add(self, segment: Segment) -> int:
        """Returns the nanoseconds that were not live already."""
        known = self._known(segment)
        gained_ns = duration_ns(without([segment], known))
        self.total_ns += gained_ns
        self.latest = next(s for s in union([*known, segment]) if s[0] <= segment[0] < s[1])
        self.waiting = union([*self.waiting, self.latest])[-self._most_waiting :]
        return gained_ns

    def cut(self, hole: Segment) -> None:
        """Out of what is still waiting."""
        self.total_ns += duration_ns(without([hole], self._known(hole)))
        self.waiting = without(self.waiting, [hole])
        self.total_ns -= duration_ns(without([hole], self._known(hole)))

    def write(self, connection: sqlite3.Connection) -> None:
        """Within a transaction. Once that is committed, the caller clears `waiting`."""
        for segment in self.waiting:
            [joined] = union([*self._stored(segment), segment])
            connection.execute(f"DELETE FROM {self._table} WHERE end_ns BETWEEN ? AND ?", joined)
            connection.execute(
                f"INSERT INTO {self._table} (start_ns, end_ns) VALUES (?, ?)", joined
            )

    def after(self, gps_ns: int, limit: int) -> list[Segment]:
        """The segments that end after this time, in order."""
        page = "WHERE end_ns > ? ORDER BY end_ns LIMIT ?"
        rows = self._select("start_ns, end_ns", page, gps_ns, limit)
        waiting = [segment for segment in self.waiting if segment[1] > gps_ns]
        more = rows
        # A waiting segment may join many rows into one, which leaves room for those beyond them.
        while (
            len(more) == limit
            and sum(end <= rows[-1][1] for _, end in union(rows + waiting)) < limit
        ):
            more = self._select("start_ns, end_ns", page, rows[-1][1], limit)
            rows = rows + more
        return union(rows + waiting)[:limit]

    def _known(self, span: Segment) -> list[Segment]:
        """The live time that touches this span."""
        known = [(start, end) for start, end in self.waiting if end >= span[0] and start <= span[1]]
        with suppress(sqlite3.Error):
            known += self._stored(span)
        return known

    def _stored(self, span: Segment) -> list[Segment]:
        return self._select("start_ns, end_ns", "WHERE end_ns >= ? AND start_ns <= ?", *span)

    def _select(self, columns: str, clause: str = "", *values: object) -> list[Any]:
        # An old journal on a disk that cannot be written has not been given the second table.
        if self._table == _TABLES[True] and not _has_both_tables(self._query):
            return []
        return self._query(f"SELECT {columns} FROM {self._table} {clause}", *values)
