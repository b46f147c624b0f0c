"""One piece of an archive: where it is cut, and the search of it that a worker does."""

import math
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, Literal

import msgspec

from pipeline.archive.replay import Replay
from pipeline.archive.streams import Seam, Stream
from pipeline.events.segments import Segment
from pipeline.formats.frames import Frame, FrameError
from pipeline.search.configure import search_setup
from pipeline.search.localize.localizer import Localizer
from pipeline.search.rank.background import Background, Significance
from pipeline.search.setup import Setup
from pipeline.search.trigger.dispatch import Trigger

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


class Event(msgspec.Struct, array_like=True):
    """What the background counted, most of it below the threshold for a candidate."""

    gps_ns: int
    live_s: float
    """Since the piece's opening."""
    rank: float
    is_wave: bool
    spread_hz: float
    candidate: dict[str, Any] | None
    shared: Literal["opening", "closing"] | None = None


class Result(msgspec.Struct):
    events: list[Event]
    segments: list[Segment]
    summary: dict[str, Any]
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


class _Tally(Background):
    """Notes what it is told, so that the merge can rank all candidates against the whole archive's
    background.
    """

    spread_hz = 0.0
    counted: tuple[float, bool] | None = None

    def significance(self, rank: float, spread_hz: float) -> Significance:
        self.spread_hz = spread_hz
        return super().significance(rank, spread_hz)

    def add(self, rank: float, is_wave: bool) -> None:
        self.counted = rank, is_wave
        super().add(rank, is_wave)


class _Collector(Localizer):
    """Keeps the candidates, and hands none back to the replay."""

    def __init__(self, setup: Setup, search: "_PieceSearch") -> None:
        super().__init__(setup)
        self.background = self._tally = _Tally(setup)
        self._search = search

    def __call__(self, trigger: Trigger) -> None:
        candidate = super().__call__(trigger)
        counted = self._tally.counted
        self._tally.counted = None
        if counted:
            gps_ns = candidate["gps_ns"] if candidate else trigger.gps_ns
            self._search.add_event(
                Event(gps_ns, trigger.detection.live_s, *counted, self._tally.spread_hz, candidate)
            )


class _PieceSearch:
    """Times decide what belongs to the piece only while a seam is being read.

    Elsewhere clocks may jump.
    """

    def __init__(self, stream: Stream, piece: Piece) -> None:
        self._stream = stream
        self._piece = piece
        setup = search_setup(stream.config)
        self._replay = Replay(setup)
        self._replay.localizer = _Collector(setup, self)
        self._phase = "lead"
        self._opens_ns, self._closes_ns = (
            seam.gps_ns if seam else 0 for seam in (piece.opening, piece.closing)
        )
        self._events: list[Event] = []
        self._troubles: Counter[str] = Counter()
        self._cold = False

    def run(self) -> Result:
        segments = list[Segment]()
        lead_ns = 0
        for found in self._replay.search(self._frames()):
            if isinstance(found, dict):
                continue
            start, end = found
            if self._phase in ("lead", "opening"):
                start = end if self._phase == "lead" else min(end, max(start, self._opens_ns))
                lead_ns += start - found[0]
            elif self._phase == "closing":
                end = min(end, self._closes_ns)
            if start < end:
                segments.append(
                    (segments.pop()[0] if segments and segments[-1][1] == start else start, end)
                )
        for event in self._events:
            event.live_s -= lead_ns / 1e9
        could_observe = bool(segments) or self._replay.stage.state.name == "warming"
        troubles = dict(self._replay.troubles if self._piece.closing is None else self._troubles)
        summary = self._replay.summary() | {"troubles": troubles}
        return Result(
            self._events, segments, summary, self._replay.idle_reason, self._cold and could_observe
        )

    def add_event(self, event: Event) -> None:
        if self._phase == "opening" and event.gps_ns < self._opens_ns + SHARED_NS:
            event.shared = "opening"
            kept = event.gps_ns >= self._opens_ns - SHARED_NS
        elif self._phase == "closing" and event.gps_ns >= self._closes_ns - SHARED_NS:
            event.shared = "closing"
            kept = event.gps_ns < self._closes_ns + SHARED_NS
        else:
            kept = self._phase != "lead"
        if kept:
            self._events.append(event)

    def _frames(self) -> Iterator[Frame | FrameError]:
        read = self._stream.read
        opening = self._piece.opening
        closing = self._piece.closing
        start, stop = self._piece.span(self._stream)
        if opening:  # troubles before the opening are the earlier piece's to count
            yield from (frame for frame in read(start, opening.start) if isinstance(frame, Frame))
            self._phase = "opening"
            self._cold = start > 0 and not self._replay.stage.live.total_ns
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
