"""What a trigger could be. Each hypothesis fits the data, gives its residual and describes itself.

They are compared by their evidence: the likelihood, times the share of a hypothesis's own signals
that would fit as well. A wave can take more forms than the others, so it must fit better.
"""

from pipeline.search.localize.hypotheses.base import Hypothesis, Inquiry
from pipeline.search.localize.hypotheses.channel import ChannelGlitch, Kick, Spike
from pipeline.search.localize.hypotheses.creak import Creak
from pipeline.search.localize.hypotheses.jumps import GainChange, Slip
from pipeline.search.localize.hypotheses.readout import Dropout, LevelStep
from pipeline.search.localize.hypotheses.sky import Blow, SkyHypothesis, Wave

HYPOTHESES: tuple[type[Hypothesis], ...] = (
    Kick,
    Spike,
    Wave,
    Blow,
    Creak,
    LevelStep,
    Dropout,
    Slip,
    GainChange,
    ChannelGlitch,
)
"""In the order in which they are fitted. Each may be spared by what came before it."""

__all__ = ["HYPOTHESES", "Hypothesis", "Inquiry", "SkyHypothesis", "Wave"]
