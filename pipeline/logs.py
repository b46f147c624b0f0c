"""Logging on stderr: readable on a terminal, JSON anywhere else."""

import sys
import time
from collections.abc import Callable
from contextlib import suppress

import structlog


def configure() -> None:
    processors: list[structlog.typing.Processor] = [
        structlog.processors.add_log_level,
        structlog.processors.TimeStamper(fmt="iso", utc=True),
    ]
    if sys.stderr.isatty():
        processors.append(structlog.dev.ConsoleRenderer())
    else:
        processors += [structlog.processors.format_exc_info, structlog.processors.JSONRenderer()]
    structlog.configure(processors=processors, logger_factory=lambda *_: _Stderr())


class _Stderr:
    """A log that cannot be written, as on a full disk, must not stop the search."""

    def msg(self, line: str) -> None:
        with suppress(OSError):
            sys.stderr.write(line + "\n")
            sys.stderr.flush()

    debug = info = warning = error = exception = critical = msg


class Throttled:
    """Logs each kind of event at once, then at most once in `every_s`, with how often it has
    happened since.

    `event`, `kind` and `reason` must come from fixed sets; text from outside belongs in the
    details.
    """

    def __init__(self, clock: Callable[[], float] = time.monotonic) -> None:
        self._clock = clock
        self._kinds: dict[tuple[str, str], tuple[float, int]] = {}

    def info(self, event: str, kind: str, /, every_s: float = 5.0, **details: object) -> None:
        """`kind` only tells events apart, for the throttle."""
        if times := self._due(event, kind, every_s):
            structlog.get_logger().info(event, **details, **({"times": times} if times > 1 else {}))

    def warning(self, event: str, reason: str, /, every_s: float = 30.0, **details: object) -> None:
        if times := self._due(event, reason, every_s):
            structlog.get_logger().warning(event, reason=reason, times=times, **details)

    def _due(self, event: str, reason: str, every_s: float) -> int:
        now = self._clock()
        due, times = self._kinds.get((event, reason), (now, 0))
        self._kinds[event, reason] = (due, times + 1) if now < due else (now + every_s, 0)
        return 0 if now < due else times + 1
