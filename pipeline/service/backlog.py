"""The bounded queue between the stream and the worker."""

import threading
from collections import deque
from typing import NamedTuple

from pipeline.search.trigger.dispatch import Trigger
from pipeline.search.trigger.livetime import LiveTime

CAPACITY = 128


class Job(NamedTuple):
    trigger: Trigger
    arrivals: list[tuple[int, float]]
    """The GPS start and the monotonic time of arrival of each frame about it, the latest first."""


class Backlog:
    """When it is full the faintest trigger is shed, and the time about it is dead."""

    def __init__(self, live: LiveTime) -> None:
        self.live = live
        self.closed = False
        self._changed = threading.Condition()
        self._jobs: deque[Job] = deque()

    def __len__(self) -> int:
        return len(self._jobs)

    def put(self, jobs: list[Job]) -> int:
        """Never waits. Returns how many triggers were shed."""
        with self._changed:
            self._jobs.extend(jobs)
            shed = max(0, len(self._jobs) - CAPACITY)
            for _ in range(shed):
                loudness = [job.trigger.whitened.crossing.value for job in self._jobs]
                faintest = loudness.index(min(loudness))
                span = self._jobs[faintest].trigger.span
                self.live.release(span, dead=[span])
                del self._jobs[faintest]
            self._changed.notify_all()
            return shed

    def wait_for_room(self, timeout_s: float) -> None:
        with self._changed:
            self._changed.wait_for(lambda: len(self._jobs) <= CAPACITY // 4, timeout_s)

    def get(self, timeout_s: float) -> Job | None:
        with self._changed:
            self._changed.wait_for(lambda: self._jobs or self.closed, timeout_s)
            if not self._jobs:
                return None
            self._changed.notify_all()
            return self._jobs.popleft()

    def close(self) -> None:
        with self._changed:
            self.closed = True
            self._changed.notify_all()
