"""Following an antenna's slow changes from its own noise.

`follow` is the one step: pure, deterministic and free of clocks. The modules beneath it fit normal
modes to noise, and calibration uses them too.
"""

from pipeline.search.tracking.following import follow
from pipeline.search.tracking.tracked import Tracked, Tracking

__all__ = ["Tracked", "Tracking", "follow"]
