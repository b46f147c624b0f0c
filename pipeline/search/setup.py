"""What the search is told about its antenna."""

from dataclasses import dataclass

from pipeline.config.search import Auxiliary, SearchSettings
from pipeline.physics.sky import Site
from pipeline.search.condition.baseband import Baseband
from pipeline.search.filters.bank import Bank
from pipeline.search.filters.response import Response

_TRIGGER_SHARE = 0.8  # the bank's coarse templates keep about this much of a signal's squared SNR
_HIGHEST_TRIGGER = 39.0  # noise crosses this every few seconds, which keeps the background measured


@dataclass(frozen=True)
class Setup:
    name: str
    site: Site
    channels: tuple[str, ...]
    auxiliary: tuple[Auxiliary, ...]
    """Their rows follow those of `channels`."""
    settings: SearchSettings
    baseband: Baseband
    bank: Bank
    response: Response
    """Of the first `searched` channels."""
    clip_level: float | None = None
    simulated: bool = False

    @property
    def searched(self) -> int:
        """All the channels, but for g0 in a general-relativity search."""
        return int(self.response.values.shape[1])

    @property
    def trigger_threshold(self) -> float:
        """On the coarse statistic, which has two degrees of freedom for each mode."""
        wanted = _TRIGGER_SHARE * self.settings.snr_threshold**2 + 2
        return min(wanted, _HIGHEST_TRIGGER) + 3 * (self.response.modes - 5)
