"""What a trigger could be. Each hypothesis fits the data, gives its residual and describes itself.

They are compared by their evidence: the likelihood, times the share of a hypothesis's own signals
that would fit as well. A wave can take more forms than the others, so it must fit better.
"""

from pipeline.search.localize.hypotheses.base import Hypothesis, Inquiry
from pipeline.search.localize.hypotheses.channel import Kick, Spike
from pipeline.search.localize.hypotheses.sky import Blow, SkyHypothesis, Wave

HYPOTHESES: tuple[type[Hypothesis], ...] = (Kick, Spike, Wave, Blow)
"""In the order in which they are fitted: the cheap ones first, so that the others may be spared."""

__all__ = ["HYPOTHESES", "Hypothesis", "Inquiry", "SkyHypothesis", "Wave"]
