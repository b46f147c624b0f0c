"""The bounded queue between the stream and the worker."""

import threading
from collections import deque
from typing import NamedTuple

from pipeline.events.segments import Segment, around, union, without
from pipeline.search.trigger.dispatch import Trigger

CAPACITY = 128
_MOST_HOLES = 1000


class Job(NamedTuple):
    trigger: Trigger
    arrivals: list[tuple[int, float]]
    """The GPS start and the monotonic time of arrival of each frame about it, the latest first."""


class Backlog:
    """When it is full the faintest trigger is shed, and the time about it comes off the
    live time."""

    def __init__(self) -> None:
        self._changed = threading.Condition()
        self._jobs: deque[Job] = deque()
        self._segments: list[Segment] = []
        self._holes: list[Segment] = []
        self._analysed_ns: int | None = None
        self._live_to_ns = 0
        self.closed = False

    def __len__(self) -> int:
        return len(self._jobs)

    def put(self, jobs: list[Job], segments: list[Segment], analysed_ns: int | None) -> int:
        """Never waits. Returns how many triggers were shed."""
        with self._changed:
            self._jobs.extend(jobs)
            shed = max(0, len(self._jobs) - CAPACITY)
            for _ in range(shed):
                faintest = min(
                    range(len(self._jobs)),
                    key=lambda k: self._jobs[k].trigger.detection.crossing.value,
                )
                self.write_off(self._jobs[faintest].trigger)
                del self._jobs[faintest]
            if segments:
                self._segments = union(self._segments + segments)
                self._live_to_ns = segments[-1][1]
            self._analysed_ns = analysed_ns
            if jobs:
                self._changed.notify_all()
            return shed

    def write_off(self, trigger: Trigger) -> None:
        """This trigger will never be examined, so its time was not searched."""
        with self._changed:
            self._holes = union([*self._holes, around(trigger.gps_ns)])
            if len(self._holes) > _MOST_HOLES:
                self._holes = [(self._holes[0][0], self._holes[-1][1])]

    def wait_for_room(self, timeout_s: float) -> None:
        with self._changed:
            self._changed.wait_for(lambda: len(self._jobs) <= CAPACITY // 4, timeout_s)

    def get(self, timeout_s: float) -> Job | None:
        with self._changed:
            if (
                not self._changed.wait_for(lambda: self._jobs or self.closed, timeout_s)
                or not self._jobs
            ):
                return None
            self._changed.notify_all()
            return self._jobs.popleft()

    def settled(self) -> tuple[list[Segment], int | None]:
        """For the worker: live time that no waiting trigger can take back, and the time that it has
        caught up to.
        """
        with self._changed:
            waiting = [around(job.trigger.gps_ns) for job in self._jobs]
            segments = without(self._segments, self._holes)
            unsettled = [(min(waiting)[0], max(waiting)[1])] if waiting else []
            # The stream may still hold a trigger there, while it waits for the auxiliary channels.
            early = (
                self._analysed_ns is not None
                and self._analysed_ns < self._live_to_ns
                and not self.closed
            )
            done = without(
                segments,
                unsettled + ([(self._analysed_ns or 0, self._live_to_ns)] if early else []),
            )
            self._segments = without(segments, done)
            if done:  # a hole has served once the live time has passed it
                self._holes = [hole for hole in self._holes if hole[1] > done[-1][1]]
            return done, min(
                unsettled[0][0], self._analysed_ns or 0
            ) if waiting else self._analysed_ns

    def close(self) -> None:
        with self._changed:
            self.closed = True
            self._changed.notify_all()
