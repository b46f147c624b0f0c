"""The account of which stretches of time were searched."""

from collections.abc import Callable

from pipeline.events.segments import Segment, without


class LiveTime:
    """Positions are baseband samples of the current stretch.

    Time is counted only once it can no longer be cut.
    """

    def __init__(self) -> None:
        self.total_ns = 0
        self.since: int | None = None
        """Where the search has been live from; None while it is not."""
        self._segments: list[Segment] = []
        self._holes: list[Segment] = []
        self._counted_ns = 0
        self._gps_ns: Callable[[float], int] = round

    def open(self, position: int, gps_ns: Callable[[float], int]) -> None:
        self.since = position
        self._gps_ns = gps_ns
        self._counted_ns = gps_ns(position)

    def cut(self, start: int, end: int) -> None:
        if self.since is not None:
            self._holes.append((self._gps_ns(start), self._gps_ns(end)))

    def count(self, position: int) -> None:
        """Everything before `position` is settled."""
        if self.since is None or (end_ns := self._gps_ns(position)) <= self._counted_ns:
            return
        for start, end in without([(self._counted_ns, end_ns)], self._holes):
            self.total_ns += end - start
            if self._segments and self._segments[-1][1] == start:
                start = self._segments.pop()[0]
            self._segments.append((start, end))
        self._counted_ns = end_ns
        self._holes = [hole for hole in self._holes if hole[1] > end_ns]

    def close(self, position: int) -> None:
        self.count(position)
        self.since = None
        self._holes = []

    def take(self) -> list[Segment]:
        """What has been counted since the last call."""
        segments = self._segments
        self._segments = []
        return segments
