"""Live time: the account of when a wave would have been published."""

import copy
import threading

from pipeline.events.segments import Segment, duration_ns, union, within, without

# Beyond so many, as in an overload with no end, the holes are joined into one.
_MOST_HOLES = 1000


class LiveTime:
    """The one owner of live time, for the stream's thread and the worker's. Times are GPS ns.

    The trigger stage opens it, cuts dead time out of it, and counts it once no more can be cut.
    Each trigger holds the time about it until it has been examined. Only then can that be taken.
    """

    def __init__(self) -> None:
        self.searched_ns = 0
        """All that has been counted. It depends on the data alone, not on the worker's pace."""
        self.simulated = False
        """Whether the data that are being counted now are simulated."""
        self._lock = threading.Lock()
        self._counted_to_ns: int | None = None
        self._cuts: list[Segment] = []
        self._fresh: list[Segment] = []
        """Counted, but its triggers may not hold it yet."""
        self._fresh_simulated: list[Segment] = []

        # The rest is shared between the threads.
        self._counted: list[Segment] = []
        self._simulated: list[Segment] = []
        """The time of simulated data, among what has not been taken."""
        self._frontier_ns: int | None = None
        self._held: list[Segment] = []
        self._holes: list[Segment] = []
        self._triggered_to_ns: int | None = None

    def __deepcopy__(self, memo: dict[int, object]) -> "LiveTime":
        """A lock cannot be copied, so the copy has its own."""
        twin = LiveTime()
        state = {name: value for name, value in vars(self).items() if name != "_lock"}
        vars(twin).update(copy.deepcopy(state, memo))
        return twin

    def open(self, start_ns: int) -> None:
        self._counted_to_ns = start_ns

    def cut(self, dead: Segment) -> None:
        """Leave out time that has not been counted yet."""
        if self._counted_to_ns is not None:
            self._cuts.append(dead)

    def count(self, end_ns: int) -> None:
        """The stage will cut nothing before this time."""
        if self._counted_to_ns is None or end_ns <= self._counted_to_ns:
            return
        segments = without([(self._counted_to_ns, end_ns)], self._cuts)
        self.searched_ns += duration_ns(segments)
        self._cuts = [cut for cut in self._cuts if cut[1] > end_ns]
        self._counted_to_ns = end_ns
        self._fresh += segments
        if self.simulated:
            self._fresh_simulated += segments

    def close(self) -> None:
        """What has not been counted is dead."""
        self._counted_to_ns = None
        self._cuts = []

    def hold(self, span: Segment) -> None:
        """A trigger has been found, whose examination may yet show this time to be dead."""
        with self._lock:
            self._held.append(span)

    def release(self, span: Segment, dead: list[Segment]) -> None:
        """The trigger that held `span` is done with, and the `dead` parts were not searched."""
        with self._lock:
            self._held.remove(span)
            self._holes = union(self._holes + dead)
            if len(self._holes) > _MOST_HOLES:
                self._holes = [(self._holes[0][0], self._holes[-1][1])]

    def mark_triggered(self, gps_ns: int | None) -> None:
        """Every trigger before this time has been found, and holds its time."""
        with self._lock:
            self._triggered_to_ns = gps_ns
            self._frontier_ns = self._counted_to_ns
            for start, end in self._fresh:
                if self._counted and self._counted[-1][1] == start:
                    start = self._counted.pop()[0]
                self._counted.append((start, end))
            if self._fresh_simulated:
                self._simulated = union(self._simulated + self._fresh_simulated)
        self._fresh = []
        self._fresh_simulated = []

    @property
    def analysed_ns(self) -> int | None:
        """Every trigger before this time has been examined. None until there are data."""
        with self._lock:
            if self._triggered_to_ns is None:
                return None
            return min([self._triggered_to_ns, *(start for start, _ in self._held)])

    def take(self) -> list[Segment]:
        """The live time that has become final since the last call, in the order it was searched."""
        return [segment for segment, _ in self.take_marked()]

    def take_marked(self) -> list[tuple[Segment, bool]]:
        """As `take`, with whether each segment's data were simulated."""
        with self._lock:
            final = without(self._counted, self._holes)
            self._counted = []
            if self._held:
                first_ns = min(start for start, _ in self._held)
                last_ns = max(end for _, end in self._held)
                self._counted = within(final, (first_ns, last_ns))
                final = without(final, [(first_ns, last_ns)])
            # A hole must stay only while it reaches into time that is still to be counted.
            frontier_ns = self._frontier_ns
            self._holes = [h for h in self._holes if frontier_ns and h[1] > frontier_ns]
            marked = [part for segment in final for part in self._marked(segment)]
            self._simulated = union(
                part for segment in self._counted for part in within(self._simulated, segment)
            )
            return marked

    def _marked(self, segment: Segment) -> list[tuple[Segment, bool]]:
        simulated = within(self._simulated, segment)
        real = without([segment], simulated)
        return sorted([(part, True) for part in simulated] + [(part, False) for part in real])
