"""Puts frames on one line of time, whatever has happened to them or to their stamps."""

from collections.abc import Callable

from pipeline.physics.arrays import Array
from pipeline.search.condition.clock import Clock, Line, Piece
from pipeline.search.condition.exact_stamps import ExactStamps
from pipeline.search.condition.host_stamps import HostStamps
from pipeline.search.condition.stamp_checks import StampWatch

__all__ = ["BREAKS", "OUTCOMES", "Clock", "Piece", "Timeline"]

OUTCOMES = ("accepted", "reordered", "overlapping", "repeated", "stray", "not_valid")
BREAKS = ("gap", "clock_jump")


class Timeline:
    """`on_event(what, detail)` hears of each break, and of each frame's outcome but "accepted".

    With `stamp_error_s`, the rms scatter of the stamps, the line is fitted to them. Without it they
    must be good to half a sample.
    """

    def __init__(
        self,
        rate_hz: float,
        on_event: Callable[[str, str], None],
        stamp_error_s: float | None = None,
    ) -> None:
        self._line = Line(rate_hz, on_event)
        self._stamps = (
            HostStamps(self._line, stamp_error_s) if stamp_error_s else ExactStamps(self._line)
        )
        self._watch = StampWatch(rate_hz, self._stamps.tolerance_ns, stamp_error_s)

    @property
    def end_ns(self) -> int | None:
        """Where the next frame should start. None until one has been placed."""
        return self._line.end_ns

    @property
    def accepted(self) -> int:
        """How many frames have had that outcome."""
        return self._line.accepted

    @property
    def interrupted(self) -> bool:
        """Whether the latest frame to be placed was marked not valid."""
        return self._line.clock is None

    @property
    def trouble(self) -> str:
        """Empty, or why the stamps keep breaking the stream and what to do about it."""
        return self._watch.trouble

    def push(
        self, gps_ns: int, samples: Array, valid: bool = True, seq: int | None = None
    ) -> list[Piece]:
        """Takes a frame of shape (rows, samples), and gives what can now be placed, in order.

        `seq` is the sender's count of frames. It shows losses that scattered stamps hide.
        """
        self._watch.see(gps_ns, samples.shape[1])
        return self._stamps.push(gps_ns, samples, valid, seq)

    def push_joined(self, gps_ns: int, samples: Array, parts: int) -> list[Piece]:
        """As `push` for each of several valid frames of one length that follow each other."""
        pieces: list[Piece] = []
        length = samples.shape[1] // parts
        for part in range(parts):
            start_ns = gps_ns + round(part * length * self._line.sample_ns)
            if self._stamps.takes_at_once(start_ns):
                self._line.accepted += parts - part - 1
                return pieces + self.push(start_ns, samples[:, part * length :])
            pieces += self.push(start_ns, samples[:, part * length : (part + 1) * length])
        return pieces

    def finish(self) -> list[Piece]:
        """No more frames will come to confirm the held ones."""
        return self._stamps.finish()
