"""Which changes count as drift, and so may be followed."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pipeline.physics.arrays import Reals
from pipeline.search.tracking.in_use import InUse


@dataclass(frozen=True)
class Limit:
    """How far one kind of quantity may move."""

    at_once: float
    per_minute: float
    reach: float
    """From the antenna in use, however long ago that was confirmed."""
    in_all: float
    """From the configured antenna."""

    def allowed(self, since_s: float | None) -> float:
        if since_s is None:
            return self.reach
        return min(self.reach, self.at_once + self.per_minute * since_s / 60)


# These are policy. They pass warming and ageing electronics, and stop well short of a reversed
# cable (180 degrees) and of the spacing of groups of modes (tens of hertz).
FREQUENCY_LIMIT = Limit(1.0, 1.0, 10.0, 50.0)
_GAIN_LIMIT = Limit(math.log(1.1), math.log(1.05), math.log(1.6), math.log(3))
_PHASE_LIMIT = Limit(*np.radians([10, 5, 50, 80]).tolist())


def excess(used: InUse, vector: Reals, names: Sequence[str], since_s: float | None) -> str:
    """Which change to this vector is too sudden or too large, in words; or nothing.

    `names` are those of the active channels.
    """
    moved_hz = np.abs(used.resonances(vector) - used.resonances_hz).max()
    if moved_hz > FREQUENCY_LIMIT.allowed(since_s):
        return f"a resonance has jumped by {moved_hz:.1f} Hz"
    if (shift_hz := used.shift_hz(vector)) > FREQUENCY_LIMIT.in_all:
        return f"a resonance is {shift_hz:.0f} Hz from its calibration"
    for kind, limit in (("phase", _PHASE_LIMIT), ("gain", _GAIN_LIMIT)):
        recent = used.of_channels(vector - used.vector, kind)
        for change, allowed, how in (
            (recent - np.median(recent), limit.allowed(since_s), "has jumped"),
            (used.of_channels(vector, kind), limit.in_all, "has left its calibration"),
        ):
            worst = int(np.abs(change).argmax())
            if abs(change[worst]) > allowed:
                return f"the {kind} of {names[worst]} {how} by {_in_words(kind, change[worst])}"
    return ""


def _in_words(kind: str, change: float) -> str:
    if kind == "gain":
        return f"a factor of {math.exp(change):.2g}"
    degrees = abs((math.degrees(change) + 180) % 360 - 180)
    return f"{degrees:.0f} degrees" + (", as if its cable were reversed" if degrees > 135 else "")
