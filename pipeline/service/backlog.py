"""The bounded queue between the stream and the worker."""

import threading
from collections import deque
from typing import NamedTuple

from pipeline.search.localize.second_look import all_but_the_peak
from pipeline.search.trigger.dispatch import Trigger
from pipeline.search.trigger.livetime import LiveTime

CAPACITY = 128


class Job(NamedTuple):
    trigger: Trigger
    arrivals: list[tuple[int, float]]
    """The GPS start and the monotonic time of arrival of each frame about it, the latest first."""


def _worth(trigger: Trigger) -> tuple[bool, float]:
    return not trigger.whitened.shadow, trigger.whitened.crossing.value


class Backlog:
    """When it is full, second looks are shed and then the faintest triggers. Their time is dead."""

    def __init__(self, live: LiveTime) -> None:
        self.live = live
        self.closed = False
        self._changed = threading.Condition()
        self._jobs: deque[Job] = deque()

    def __len__(self) -> int:
        return len(self._jobs)

    def put(self, jobs: list[Job]) -> int:
        """Never waits. Returns how many triggers were shed, not counting second looks."""
        with self._changed:
            self._jobs.extend(jobs)
            shed = [self._shed() for _ in range(len(self._jobs) - CAPACITY)]
            self._changed.notify_all()
            return sum(not trigger.whitened.shadow for trigger in shed)

    def _shed(self) -> Trigger:
        worth = [_worth(job.trigger) for job in self._jobs]
        least = worth.index(min(worth))
        trigger = self._jobs[least].trigger
        del self._jobs[least]
        is_look = trigger.whitened.shadow
        dead = all_but_the_peak(trigger, trigger.gps_ns) if is_look else [trigger.span]
        self.live.release(trigger.span, dead)
        return trigger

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
