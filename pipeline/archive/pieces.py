"""One piece of an archive: where it is cut, and the search of it that a worker does."""

import math
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import Literal

import msgspec

from pipeline.archive.streams import Seam, Stream
from pipeline.events.records import Record
from pipeline.events.segments import Segment
from pipeline.formats.frames import Frame, FrameError
from pipeline.physics.gpstime import NS
from pipeline.search.localize.event import Event
from pipeline.search.replay import Replay
from pipeline.search.setup import search_setup

SHARED_NS = 500_000_000
"""On either side of a seam, events are reported by both pieces: their times for one event differ a
little.
"""
SETTLING_S = 60.0
"""Read after the warm-up and before the seam, so that the noise model is as good as an unbroken
search's.
"""
LONGEST_PIECE_S = 3600.0
_ENOUGH_PIECES = 16


@dataclass(frozen=True)
class Piece:
    opening: Seam | None
    closing: Seam | None
    lead: int
    """How many positions before its opening the search starts."""

    def span(self, stream: Stream) -> tuple[int, int]:
        start = max(0, self.opening.start - self.lead) if self.opening else 0
        return start, self.closing.stop if self.closing else stream.size


class Result(msgspec.Struct):
    """Each event's `live_s` counts from the piece's opening."""

    at_opening: list[Event]
    events: list[Event]
    at_closing: list[Event]
    """The neighbouring piece finds those at a seam too."""
    segments: list[Segment]
    summary: Record
    """As `Replay.summary`, with the troubles between its seams."""
    idle_reason: str
    started_cold: bool
    """Its lead held too little good data to warm up on, so it has missed live time unless there is
    none earlier.
    """


def plan_pieces(stream: Stream, piece_s: float | None) -> list[Piece]:
    """The plan does not depend on the number of workers, so that a run can be resumed with any."""
    lead_s = stream.config.search.warmup_s + SETTLING_S
    total_s = stream.size / stream.per_second
    count = math.ceil(total_s / (piece_s or LONGEST_PIECE_S))
    # A short archive is cut finer, as long as the leads stay a small part of the work.
    if piece_s is None:
        count = max(
            count, min(_ENOUGH_PIECES, 2 * int(total_s / (30 * lead_s))), 2 * (total_s > 3 * lead_s)
        )
    seams: list[Seam] = []
    for k in range(1, count):
        if seam := stream.seam_after(max(stream.size * k // count, seams[-1].stop if seams else 0)):
            seams.append(seam)
    return [
        Piece(*ends, round(lead_s * stream.per_second)) for ends in pairwise([None, *seams, None])
    ]


class _PieceSearch:
    """Times decide what belongs to the piece only while a seam is read.

    Elsewhere clocks may jump.
    """

    def __init__(self, stream: Stream, piece: Piece) -> None:
        self._stream = stream
        self._piece = piece
        self._replay = Replay(search_setup(stream.config))
        self._phase: Literal["lead", "opening", "body", "closing"] = "lead"
        self._opens_ns = piece.opening.gps_ns if piece.opening else 0
        self._closes_ns = piece.closing.gps_ns if piece.closing else 0
        self._result = Result([], [], [], [], {}, "", False)
        self._lead_ns = 0
        """The live time before the opening."""
        self._troubles: Counter[str] = Counter()
        self._cold = False

    def run(self) -> Result:
        result = self._result
        replay = self._replay
        for found in replay.events(self._frames()):
            if isinstance(found, Event):
                self._add_event(found)
            else:
                self._add_segment(*found)
        for event in (*result.at_opening, *result.events, *result.at_closing):
            event.live_s -= self._lead_ns / NS
        troubles = self._troubles if self._piece.closing else replay.troubles
        result.summary = replay.summary() | {"troubles": dict(troubles)}
        result.idle_reason = replay.idle_reason
        could_observe = bool(result.segments) or replay.stage.state.name == "warming"
        result.started_cold = self._cold and could_observe
        return result

    def _add_segment(self, start_ns: int, end_ns: int) -> None:
        if self._phase in ("lead", "opening"):
            own_from_ns = end_ns if self._phase == "lead" else max(start_ns, self._opens_ns)
            self._lead_ns += min(own_from_ns, end_ns) - start_ns
            start_ns = own_from_ns
        elif self._phase == "closing":
            end_ns = min(end_ns, self._closes_ns)
        segments = self._result.segments
        if start_ns < end_ns:
            if segments and segments[-1][1] == start_ns:
                start_ns = segments.pop()[0]
            segments.append((start_ns, end_ns))

    def _add_event(self, event: Event) -> None:
        if self._phase == "opening" and event.gps_ns < self._opens_ns + SHARED_NS:
            if event.gps_ns >= self._opens_ns - SHARED_NS:
                self._result.at_opening.append(event)
        elif self._phase == "closing" and event.gps_ns >= self._closes_ns - SHARED_NS:
            if event.gps_ns < self._closes_ns + SHARED_NS:
                self._result.at_closing.append(event)
        elif self._phase != "lead":
            self._result.events.append(event)

    def _frames(self) -> Iterator[Frame | FrameError]:
        read = self._stream.read
        opening = self._piece.opening
        closing = self._piece.closing
        start, stop = self._piece.span(self._stream)
        if opening:  # troubles before the opening are the earlier piece's to count
            yield from (frame for frame in read(start, opening.start) if isinstance(frame, Frame))
            self._phase = "opening"
            self._cold = start > 0 and not self._replay.stage.live.searched_ns
            self._replay.troubles.clear()
            yield from read(opening.start, start := opening.stop)
        self._phase = "body"
        yield from read(start, closing.start if closing else stop)
        if closing:
            self._phase = "closing"
            self._troubles = self._replay.troubles.copy()
            yield from (frame for frame in read(closing.start, stop) if isinstance(frame, Frame))


def search_piece(stream: Stream, piece: Piece) -> Result:
    return _PieceSearch(stream, piece).run()
