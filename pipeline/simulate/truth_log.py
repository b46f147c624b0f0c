"""The truth about a simulated stream, written as the stream passes each event."""

import heapq
import itertools
import math
from typing import BinaryIO

import msgspec

from pipeline.physics.gpstime import NS
from pipeline.simulate.injection import Truth


class TruthLog:
    """To `lines` as JSON, an event to a line, and to `blows` as a table for `calibrate`."""

    def __init__(self, lines: BinaryIO | None, blows: BinaryIO | None) -> None:
        self._lines = lines
        self._blows = blows
        self._ahead: list[tuple[int, int, Truth]] = []
        self._order = itertools.count()
        if blows:
            blows.write(b"gps_s,theta_deg,phi_deg,impulse_newton_s\n")

    def expect(self, truth: Truth) -> None:
        heapq.heappush(self._ahead, (truth.gps_ns, next(self._order), truth))

    def reach(self, gps_ns: int) -> list[Truth]:
        """Writes and returns the events before this time."""
        passed = []
        while self._ahead and self._ahead[0][0] < gps_ns:
            truth = heapq.heappop(self._ahead)[2]
            passed.append(truth)
            if self._lines:
                self._lines.write(msgspec.json.encode(truth) + b"\n")
                self._lines.flush()
            if self._blows and truth.cause == "blow" and truth.axis:
                x, y, z = truth.axis
                seconds, rest = divmod(truth.gps_ns, NS)
                theta = math.degrees(math.atan2(math.hypot(x, y), z))
                phi = math.degrees(math.atan2(y, x)) % 360
                impulse = f"{truth.impulse_newton_s:.6e}" if truth.impulse_newton_s else ""
                self._blows.write(
                    f"{seconds}.{rest:09d},{theta:.5f},{phi:.5f},{impulse}\n".encode()
                )
        return passed
