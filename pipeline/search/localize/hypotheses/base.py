"""What every hypothesis is given, and what it must offer."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar, NamedTuple, Self

from pipeline.events.kinds import Cause, Kind
from pipeline.physics.arrays import Complexes, Integers, Reals
from pipeline.search.localize.beats import peaks_like
from pipeline.search.localize.projection import Projection, Waveform
from pipeline.search.localize.raw import RawSamples
from pipeline.search.localize.ringing import Ringing, ringing_before
from pipeline.search.localize.snippet import Residual, Snippet
from pipeline.search.localize.waveform import Choice, fit_waveform
from pipeline.search.setup import Setup
from pipeline.search.trigger.dispatch import Trigger

# Below an SNR of 3 the noise covers a whole family of signals, so its share cannot grow further.
_LEAST_RESOLVED_SNR2 = 9.0
# The joint fit of template and direction raises a squared SNR by less than 5%.
_BEFORE_JOINT_FIT = 0.95


@dataclass
class Inquiry:
    """One trigger, and the work on it that hypotheses share."""

    setup: Setup
    trigger: Trigger
    snippet: Snippet
    least_snr2: float
    """A fit that cannot reach this, after its penalty, is of no interest."""
    calibration_stale: bool = False

    @cached_property
    def modes(self) -> Projection:
        return Projection.on_modes(self.snippet)

    @cached_property
    def free_fit(self) -> Choice:
        """The best template with every mode's amplitude free."""
        return fit_waveform(self.modes, self.least_snr2)

    @cached_property
    def peaks(self) -> list[Waveform]:
        """The free fit, and any others like it that a source's pattern may prefer."""
        return peaks_like(self.modes, self.free_fit)

    @cached_property
    def channel_overlaps(self) -> Complexes:
        """Of the data with a spike in each channel, shape (frequencies, channels)."""
        return self.snippet.overlaps(self.snippet.band.spikes.responses)

    @cached_property
    def energy(self) -> Residual:
        """All that the modes hold about the event's time."""
        snippet = self.snippet
        span_s = self.free_fit.waveform.template.span_s
        return snippet.near(snippet.aligned_data, *span_s, snippet.model.modes)[1]

    @cached_property
    def raw(self) -> RawSamples:
        return RawSamples(self.trigger, self.setup.baseband)

    @cached_property
    def ringing(self) -> Ringing | None:
        """The sinusoids that the channels carried up to the event, if there were any."""
        start_s, _ = self.free_fit.waveform.template.span_s
        return ringing_before(self.snippet, self.raw, start_s)

    @cached_property
    def wide_window(self) -> tuple[int, int]:
        """The samples in which a glitch is looked for. A wave's filter peaks late or early."""
        snippet = self.snippet
        first = max(0, snippet.window[0] - snippet.model.cluster_window)
        return first, min(snippet.window[1] + snippet.model.filter_delay, snippet.band.size)

    @cached_property
    def raw_window(self) -> tuple[int, int]:
        """The same among the raw samples."""
        first, last = (self.raw.index(at / self.snippet.rate_hz) for at in self.wide_window)
        return max(0, first), last

    def is_an_event(self, fitted: Sequence["Hypothesis"]) -> bool:
        """Whether any of these may be loud enough to count. Most triggers are not."""
        least_snr2 = _BEFORE_JOINT_FIT * self.least_snr2
        return any(each.ranking_snr2 >= least_snr2 for each in fitted)


class OccamFactor(NamedTuple):
    """The share of a family's unit signals that lie within the noise of one of them.

    At SNR ρ the noise blurs each of the family's d `dimensions` by a Gaussian of width 1/ρ. The
    share is the volume of that blur, (2π)^(d/2) / ρ^d, over the volume V of the family.
    """

    share: float
    """At an SNR of 1: (2π)^(d/2) / V."""
    dimensions: int

    @classmethod
    def of_phase(cls, choices: int = 1) -> Self:
        """For a choice among fixed signals of any phase. Each makes a circle."""
        return cls(math.sqrt(2 * math.pi) / (2 * math.pi * choices), 1)

    @classmethod
    def of_complex_patterns(cls, size: int) -> Self:
        """For any n complex amplitudes: the unit sphere in 2n dimensions, V = 2πⁿ / (n - 1)!."""
        dimensions = 2 * size - 1
        volume = 2 * math.pi**size / math.factorial(size - 1)
        return cls((2 * math.pi) ** (dimensions / 2) / volume, dimensions)

    def log(self, snr2: float) -> float:
        resolved = max(snr2, _LEAST_RESOLVED_SNR2)
        return math.log(self.share) - self.dimensions / 2 * math.log(resolved)


class Support(NamedTuple):
    """What the data say for a family of signals."""

    snr2: float
    """Of its best member: twice the log likelihood ratio against noise."""
    occam: OccamFactor
    penalty: float = 0.0
    """The part of `snr2` that the choice among templates accounts for."""
    beyond_band_snr2: float = 0.0
    """What the raw samples add."""

    def log_evidence(self, noise_variance: float = 1.0) -> float:
        """The log likelihood ratio, averaged over the family, in noise so many times the usual."""
        fitted = (self.snr2 + self.beyond_band_snr2) / noise_variance
        return (fitted - self.penalty) / 2 + self.occam.log(self.snr2 / noise_variance)


class Description(NamedTuple):
    """The fields of a candidate that depend on its hypothesis."""

    time_error_s: float
    channel: str | None = None
    error90_deg: float = 90.0
    plane_normal: list[float] | None = None


class Hypothesis(ABC):
    """One explanation of a trigger, as fitted to it."""

    cause: ClassVar[Cause]
    """Its name in candidates."""
    kind: ClassVar[Kind]

    support: Support
    """As first fitted, which is how hypotheses are compared."""
    time_s: float
    """From the start of the snippet."""
    is_long: bool = False
    """Whether the band can tell its fitted waveform from an instant."""

    @property
    def snr2(self) -> float:
        """The squared SNR: twice the log likelihood ratio against noise."""
        return self.support.snr2

    @property
    def ranking_snr2(self) -> float:
        return self.snr2 - self.support.penalty

    @property
    def log_prior(self) -> float:
        """Its head start in naming an event. It is fixed, so that a name depends on no history."""
        return 0.0

    @cached_property
    def log_odds(self) -> float:
        """But for a constant. The hypothesis with the greatest names the event."""
        return self.support.log_evidence() + self.log_prior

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


def leader(fitted: Sequence[Hypothesis]) -> Hypothesis:
    return max(fitted, key=lambda each: each.log_odds)
