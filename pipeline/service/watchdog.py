"""Tells systemd that the service is up and making progress, as sd_notify(3) describes, so that a
hang is restarted.
"""

import os
import socket
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

_EVERY_S = 1.0


@contextmanager
def notifying(healthy: Callable[[], bool]) -> Iterator[None]:
    """Does nothing unless the service manager has named a socket."""
    if not (address := os.environ.get("NOTIFY_SOCKET")):
        yield
        return
    stop = threading.Event()
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as manager:

        def tell(message: bytes) -> None:
            with suppress(OSError):  # a manager that is busy or gone must not stop the search
                manager.sendto(
                    message,
                    socket.MSG_DONTWAIT,
                    "\0" + address[1:] if address[0] == "@" else address,
                )

        def watch() -> None:
            while not stop.wait(_EVERY_S):
                if healthy():
                    tell(b"WATCHDOG=1")

        tell(b"READY=1")
        thread = threading.Thread(target=watch, name="watchdog", daemon=True)
        thread.start()
        try:
            yield
        finally:
            stop.set()
            thread.join()
