"""The latest part of the journal, kept up to date with short queries.

The next candidate waits for whoever holds the journal, so no query covers more than `_ROWS` rows
and no update makes more than `_QUERIES` passes. A window too crowded for that says that it is
incomplete, and goes on at the next update.
"""

import time
from collections.abc import Iterator
from copy import copy
from typing import Any, NamedTuple

from pipeline.journal.journal import Journal
from pipeline.page.bins import BINS, Bins, Peak
from pipeline.physics.gpstime import NS

_ROWS = 400
_QUERIES = 40
_PEAKS = """SELECT max(snr), seq, gps_ns, kind, count(*)
    FROM candidates INDEXED BY candidates_by_time
    WHERE gps_ns >= ? AND gps_ns < ? AND seq <= ? GROUP BY gps_ns / ?, kind"""
_EDGE = (
    "SELECT gps_ns FROM candidates WHERE gps_ns >= ? AND gps_ns < ? ORDER BY gps_ns LIMIT 1"
    " OFFSET ?"
)


class Moment(NamedTuple):
    """Three readings of the data's clock, in order."""

    final_ns: int
    """Live time before this will not change."""
    accounted_ns: int
    """Time before this that is not live is dead. The search is still at work on the rest."""
    now_ns: int


def give_way() -> None:
    """Lets the search have the journal and the interpreter, since Python's locks are not fair."""
    time.sleep(0.004)


class Window:
    """For one thread at a time."""

    def __init__(self, journal: Journal, span_s: int) -> None:
        self._journal = journal
        self._span_ns = span_s * NS
        self._bins = Bins(self._span_ns)
        self._start_ns = 0
        self._peaks_to_ns = 0
        self._live_to_ns = 0
        self._seq = 0
        self._first_ns: int | None = None
        """Where the journal's live time began at the last update."""

    def update(self, moment: Moment) -> dict[str, Any]:
        bins = self._bins
        end_ns = (moment.now_ns // bins.width_ns + 1) * bins.width_ns
        start_ns = max(0, end_ns - BINS * bins.width_ns)
        final_ns = max(start_ns, moment.final_ns)
        first = self._journal.segments_after(0, 1)
        first_ns = first[0][0] if first else None
        clock_went_back = start_ns < self._start_ns or final_ns < self._live_to_ns
        # The first real data replace the live time of a rehearsal.
        replaced = self._first_ns not in (None, first_ns)
        self._first_ns = first_ns
        if clock_went_back or replaced:
            self._bins = bins = Bins(self._span_ns)
            self._peaks_to_ns = self._live_to_ns = 0
        bins.forget_before(start_ns)
        self._start_ns = start_ns
        self._take_new_candidates()
        self._read_candidates(end_ns)
        self._live_to_ns = max(start_ns, self._live_to_ns)
        for reached_ns in self._read_live(bins, self._live_to_ns, final_ns):
            self._live_to_ns = reached_ns

        shown = copy(bins)
        known_ns = self._live_to_ns
        if known_ns == final_ns:
            shown.live_ns = bins.live_ns.copy()
            known_ns = max(self._read_live(shown, final_ns, moment.accounted_ns), default=final_ns)
        timeline = shown.timeline(
            start_ns, moment.now_ns, (max(start_ns, first[0][0]), known_ns) if first else None
        )
        if known_ns < moment.accounted_ns or self._peaks_to_ns < end_ns:
            return timeline | {"complete": False, "duty_cycle": None}
        return timeline

    def _take_new_candidates(self) -> None:
        """Those published since the last update, into the time that has been read already."""
        journal = self._journal
        if self._peaks_to_ns <= self._start_ns or journal.last_seq - self._seq > _ROWS:
            self._bins.peaks = {}
            self._peaks_to_ns = self._start_ns
            self._seq = journal.last_seq
        elif journal.last_seq > self._seq:
            for entry in journal.published_after(self._seq, _ROWS)[0]:
                if self._start_ns <= entry.gps_ns < self._peaks_to_ns:
                    self._bins.add(Peak(entry.snr, entry.seq, entry.gps_ns, entry.kind))
                self._seq = entry.seq

    def _read_candidates(self, end_ns: int) -> None:
        journal = self._journal
        bins = self._bins
        # What is in memory now may reach the disk before the query, and must not count twice.
        unstored = [entry for entry in journal.unstored if entry.seq <= self._seq]
        stored_seq = unstored[0].seq - 1 if unstored else self._seq
        for _ in range(_QUERIES):
            if (from_ns := self._peaks_to_ns) >= end_ns:
                break
            edge = journal.query(_EDGE, from_ns, end_ns, _ROWS)
            to_ns = max(edge[0][0], from_ns + 1) if edge else end_ns
            peaks = journal.query(_PEAKS, from_ns, to_ns, stored_seq, bins.width_ns)
            for peak in peaks + [
                (e.snr, e.seq, e.gps_ns, e.kind) for e in unstored if from_ns <= e.gps_ns < to_ns
            ]:
                bins.add(Peak(*peak))
            self._peaks_to_ns = to_ns
            give_way()

    def _read_live(self, bins: Bins, from_ns: int, to_ns: int) -> Iterator[int]:
        """Yields how far it has got, so that a query that fails leaves nothing counted twice."""
        for _ in range(_QUERIES):
            if from_ns >= to_ns:
                break
            segments = self._journal.segments_after(from_ns, _ROWS)
            for start, end in segments:
                bins.add_live(max(start, from_ns), min(end, to_ns))
            from_ns = min(segments[-1][1], to_ns) if segments else to_ns
            yield from_ns
            give_way()
