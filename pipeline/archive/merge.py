"""The pieces' results as one list: each event once, ranked against the archive's background."""

from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import pairwise

from pipeline.archive.pieces import SHARED_NS, Piece, Result
from pipeline.events.records import Record
from pipeline.events.segments import duration_ns
from pipeline.formats.lists import CandidateList
from pipeline.physics.gpstime import NS
from pipeline.search.localize.event import Event
from pipeline.search.replay import ReplayReporter
from pipeline.search.setup import Setup


def merge(
    setup: Setup, results: Iterable[tuple[Piece, Result]], out: CandidateList
) -> tuple[Record, str]:
    """Returns the summary of the whole replay, and why the search was not observing at the end."""
    reporter = ReplayReporter(setup)
    troubles: Counter[str] = Counter()
    idle_reason = ""
    summary: Record = {}
    for result, events in joined(results):
        for event in events:
            if candidate := reporter.report(event):
                out.add(candidate.as_record())
        for segment in result.segments:
            out.add_segment(*segment)
        troubles.update(result.summary["troubles"])
        start_ns = summary.get("start_gps_ns") or result.summary["start_gps_ns"]
        summary = result.summary | {"start_gps_ns": start_ns, "troubles": dict(troubles)}
        idle_reason = result.idle_reason
    return summary, idle_reason


def joined(results: Iterable[tuple[Piece, Result]]) -> Iterator[tuple[Result, list[Event]]]:
    """Each piece's result with the events that are its own.

    Their `live_s` then count from the start of the archive.
    """
    at_last_seam: list[Event] = []
    live_ns = 0
    for piece, result in results:
        for event in (*result.at_opening, *result.events, *result.at_closing):
            event.live_s += live_ns / NS
        events = result.events
        if piece.opening:
            events = _across_seam(at_last_seam, result.at_opening, piece.opening.gps_ns) + events
        at_last_seam = result.at_closing
        live_ns += duration_ns(result.segments)
        yield result, events


def _across_seam(earlier: list[Event], later: list[Event], seam_ns: int) -> list[Event]:
    """Changes from one piece to the other in the widest gap between events.

    No event can then fall on different sides of the change in the two pieces.
    """
    times = [event.gps_ns for event in earlier + later]
    gaps = pairwise(sorted([seam_ns - SHARED_NS, *times, seam_ns + SHARED_NS]))
    start_ns, end_ns = max(gaps, key=lambda gap: gap[1] - gap[0])
    cut_ns = (start_ns + end_ns) // 2
    before = [event for event in earlier if event.gps_ns < cut_ns]
    return before + [event for event in later if event.gps_ns >= cut_ns]
