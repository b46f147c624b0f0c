"""The pieces' results as one list, with each event once and false-alarm rates from the whole
archive's background.
"""

from collections import Counter
from collections.abc import Iterable
from itertools import pairwise

from pipeline.archive.pieces import SHARED_NS, Event, Piece, Result
from pipeline.archive.replay import RecentIds
from pipeline.events.records import Record
from pipeline.formats.lists import CandidateList
from pipeline.search.rank.background import Background
from pipeline.search.setup import Setup


def merge(
    setup: Setup, results: Iterable[tuple[Piece, Result]], out: CandidateList
) -> tuple[Record, str]:
    """Returns the summary of the whole replay, and why the search was not observing at the end."""
    background = Background(setup)
    troubles = Counter[str]()
    idle_reason = ""
    written = RecentIds()
    held: list[Event] = []
    summary: Record = {}
    for piece, result in results:
        for event in result.events:
            event.live_s += out.live_ns / 1e9
        shared = [event for event in result.events if event.shared == "opening"]
        events = _across_seam(held, shared, piece.opening.gps_ns) if piece.opening else []
        held = [event for event in result.events if event.shared == "closing"]
        for event in events + [event for event in result.events if not event.shared]:
            background.advance(event.live_s)
            if event.candidate and written.admit(event.candidate["id"]):
                rates = background.significance(event.rank, event.spread_hz)
                ranked = dict(
                    zip(("far_hz", "far_gaussian_hz", "far_extrapolated"), rates, strict=True)
                )
                out.add(event.candidate | ranked | {"seq": out.count + 1, "replayed": True})
            background.add(event.rank, event.is_wave)
        for segment in result.segments:
            out.add_segment(*segment)
        troubles.update(result.summary["troubles"])
        start_ns = summary.get("start_gps_ns") or result.summary["start_gps_ns"]
        summary = result.summary | {"start_gps_ns": start_ns, "troubles": dict(troubles)}
        idle_reason = result.idle_reason
    return summary, idle_reason


def _across_seam(earlier: list[Event], later: list[Event], seam_ns: int) -> list[Event]:
    """Changes from one piece to the other in the widest gap, where no event can fall on different
    sides in the two.
    """
    times = sorted(
        [seam_ns - SHARED_NS, seam_ns + SHARED_NS, *(event.gps_ns for event in earlier + later)]
    )
    cut_ns = sum(max(pairwise(times), key=lambda gap: gap[1] - gap[0])) // 2
    return [event for event in earlier if event.gps_ns < cut_ns] + [
        event for event in later if event.gps_ns >= cut_ns
    ]
