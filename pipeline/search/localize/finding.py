"""What the fit concludes about one trigger."""

import math
from dataclasses import dataclass

from pipeline.events.kinds import Kind
from pipeline.search.localize.hypotheses import Hypothesis, Inquiry, SkyHypothesis, Wave
from pipeline.search.localize.snippet import Residual


@dataclass(frozen=True)
class Finding:
    inquiry: Inquiry
    hypotheses: list[Hypothesis]
    """The best first."""
    wave: Wave
    gps_ns: int
    residual: Residual
    explained: bool
    """Whether the best hypothesis accounts for the data. If not, the cause is unmodelled."""
    error_scale: float

    @property
    def best(self) -> Hypothesis:
        return self.hypotheses[0]

    @property
    def sky(self) -> SkyHypothesis:
        """The best, if that has a direction. A glitch is described by the wave nearest to it."""
        return self.best if isinstance(self.best, SkyHypothesis) else self.wave

    @property
    def kind(self) -> Kind:
        return self.best.kind if self.explained else "glitch"

    @property
    def ranking_snr(self) -> float:
        return math.sqrt(self.best.ranking_snr2)
