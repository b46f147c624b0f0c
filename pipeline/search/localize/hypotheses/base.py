"""What every hypothesis is given, and what it must offer."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar, NamedTuple, Self

from pipeline.events.kinds import Kind
from pipeline.physics.arrays import Complexes, Integers, Reals
from pipeline.search.localize.snippet import Residual, Snippet
from pipeline.search.localize.waveform import Waveform, fit_waveform
from pipeline.search.setup import Setup
from pipeline.search.trigger.dispatch import Trigger

# Below an SNR of 3 the noise covers a whole family of signals, so its share cannot grow further.
_LEAST_RESOLVED_SNR2 = 9.0


@dataclass
class Inquiry:
    """One trigger, and the work on it that hypotheses share."""

    setup: Setup
    trigger: Trigger
    snippet: Snippet
    least_snr2: float
    """A fit that cannot reach this, after its penalty, is of no interest."""

    @cached_property
    def free_fit(self) -> tuple[Waveform, float]:
        """The best template with every mode's amplitude free, and the penalty for choosing it."""
        return fit_waveform(self.snippet, self.least_snr2)


class OccamFactor(NamedTuple):
    """The share of a family's unit signals that lie within the noise of one of them.

    At SNR ρ the noise blurs each of the family's d `dimensions` by a Gaussian of width 1/ρ. The
    share is the volume of that blur, (2π)^(d/2) / ρ^d, over the volume V of the family.
    """

    share: float
    """At an SNR of 1: (2π)^(d/2) / V."""
    dimensions: int

    def log(self, snr2: float) -> float:
        resolved = max(snr2, _LEAST_RESOLVED_SNR2)
        return math.log(self.share) - self.dimensions / 2 * math.log(resolved)


class Description(NamedTuple):
    """The fields of a candidate that depend on its hypothesis."""

    time_error_s: float
    channel: str | None = None
    error90_deg: float = 90.0
    plane_normal: list[float] | None = None


class Hypothesis(ABC):
    """One explanation of a trigger, as fitted to it."""

    cause: ClassVar[str]
    """Its name in candidates."""
    kind: ClassVar[Kind]

    snr2: float
    """The squared SNR: twice the log likelihood ratio against noise."""
    penalty: float = 0.0
    """The part of `snr2` that the choice among templates accounts for."""
    log_evidence: float
    time_s: float
    """From the start of the snippet."""

    @property
    def ranking_snr2(self) -> float:
        return self.snr2 - self.penalty

    @classmethod
    @abstractmethod
    def fit(cls, inquiry: Inquiry, earlier: Sequence["Hypothesis"]) -> Self | None:
        """None if it does not apply, or cannot matter beside the `earlier` ones."""

    @abstractmethod
    def signal(self) -> Complexes:
        """Its fitted signal, in the form of `Snippet.data`."""

    @abstractmethod
    def residual(self) -> Residual:
        """What it leaves of the data near its time."""

    @abstractmethod
    def describe(self, error_scale: float) -> Description:
        """With its errors widened by `error_scale`."""

    @abstractmethod
    def snr_series(self, lags: Integers) -> Reals:
        """The SNR of its signal, were that later by so many baseband samples."""
