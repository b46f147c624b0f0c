"""Whether a slip in the cabling accounts for noise that is not the antenna's."""

from collections.abc import Sequence

import numpy as np

from pipeline.search.tracking.in_use import InUse
from pipeline.search.tracking.ringing import Ringing

_REWIRED = 0.2  # of a wrong guess's faintness, which is near 1; the right one's is far below


def miswiring(used: InUse, ringing: Ringing, names: Sequence[str]) -> str:
    """One reversed cable or two exchanged ones, in words; or nothing.

    `names` are those of the active channels.
    """
    rewired = {}
    for first, name in enumerate(names):
        signs = np.where(np.arange(len(names)) == first, -1, 1)
        rewired[f"the cable of {name} seems reversed"] = used.shapes * signs[:, None]
        for second in range(first):
            exchanged = used.shapes.copy()
            exchanged[[first, second]] = used.shapes[[second, first]]
            rewired[f"the cables of {names[second]} and {name} seem exchanged"] = exchanged
    faintness = {
        fault: np.median(ringing.faintness(used.frequency_hz, shapes))
        for fault, shapes in rewired.items()
    }
    best = min(faintness, key=faintness.__getitem__)
    return "" if faintness[best] > _REWIRED * np.median(list(faintness.values())) else best
