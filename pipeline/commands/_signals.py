"""SIGTERM and SIGINT as a request to stop in good order, and SIGHUP as one to reload."""

import signal
import threading
from collections.abc import Callable
from queue import SimpleQueue


def _on_signals(action: Callable[[], object]) -> None:
    for number in (signal.SIGTERM, signal.SIGINT):
        signal.signal(number, lambda *_: action())


def stop_on_signals() -> threading.Event:
    """An event for the main thread to poll.

    Waiting on it there could deadlock with the handler that sets it.
    """
    stop = threading.Event()
    _on_signals(stop.set)
    return stop


def endings() -> SimpleQueue[int]:
    """A queue that gets exit status 0, and that the main thread can safely wait on."""
    queue: SimpleQueue[int] = SimpleQueue()
    _on_signals(lambda: queue.put(0))
    return queue


def hangups() -> SimpleQueue[int]:
    """A queue that gets an item for each SIGHUP."""
    queue: SimpleQueue[int] = SimpleQueue()
    signal.signal(signal.SIGHUP, lambda number, _: queue.put(number))
    return queue
