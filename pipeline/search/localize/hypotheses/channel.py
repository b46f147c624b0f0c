"""Disturbances of one channel: a kick to its transducer, a spike, or a glitch of any form."""

import math
from collections.abc import Sequence
from typing import Self

import numpy as np

from pipeline.physics.arrays import Complexes
from pipeline.search.filters.band import GlitchTemplates
from pipeline.search.localize.hypotheses.base import (
    Hypothesis,
    Inquiry,
    OccamFactor,
    Support,
    leader,
)
from pipeline.search.localize.hypotheses.glitch import Glitch, Window, delay
from pipeline.search.localize.projection import Projection
from pipeline.search.localize.snippet import Residual
from pipeline.search.localize.waveform import fit_waveform, is_resolved

# A spike's raw height, as a share of what its strength in the band implies. A true spike reaches
# at least 0.6, when it falls between two samples; a burst of half a millisecond reaches 0.15.
_SPIKE_SHARE = 0.4
# A spike below an SNR of 5 cannot be the best hypothesis of a candidate.
_FAINT_SPIKE_SNR2 = 25.0
# A hypothesis with one free phase gains 2 ln(ρ⁴ / 74) on a wave by its Occam factor, which is at
# most 13% of ρ². With a quarter less than the leader's squared SNR it is well out of the running.
_CONTENDER_SHARE = 0.75
# A named fault of the readout that has this share of the channel's energy keeps its name.
_NAMED_SHARE = 0.9
# Cross-talk of a tenth in amplitude, to two neighbours, puts this share in other channels.
_LEAKED_SHARE = 0.02
_SIGMAS = 3


class _Impulse(Glitch):
    """The best of a few instantaneous templates, at its best time."""

    def __init__(self, inquiry: Inquiry, templates: GlitchTemplates, overlaps: Complexes) -> None:
        window = Window.wide(inquiry)
        snr2 = np.square(np.abs(window.series(overlaps)))
        self._templates = templates
        self._index = int(snr2.argmax()) % snr2.shape[1]
        time_s, peak_snr2 = window.peak(snr2[:, self._index])
        super().__init__(inquiry, time_s, templates.rows[self._index])
        self.support = Support(peak_snr2, OccamFactor.of_phase(len(templates.rows)))

    def _form(self) -> Complexes:
        return self._templates.responses[:, :, self._index] * delay(self._snippet, self.time_s)


class Kick(_Impulse):
    """An impulse on one transducer's mass. Only the antenna's mechanics can describe it."""

    cause = "kick"

    @classmethod
    def fit(cls, inquiry: Inquiry, earlier: Sequence[Hypothesis]) -> Self | None:
        kicks = inquiry.snippet.band.kicks
        if not kicks.rows:
            return None
        return cls(inquiry, kicks, inquiry.snippet.overlaps(kicks.responses))


class Spike(_Impulse):
    """An impulse in one channel's samples."""

    cause = "spike"

    @classmethod
    def fit(cls, inquiry: Inquiry, earlier: Sequence[Hypothesis]) -> Self | None:
        spike = cls(inquiry, inquiry.snippet.band.spikes, inquiry.channel_overlaps)
        if spike.snr2 < _FAINT_SPIKE_SNR2 or spike._shows_in_raw_samples():
            return spike
        return None

    def _shows_in_raw_samples(self) -> bool:
        """In the band alone, anything brief in one channel looks the same."""
        baseband = self._inquiry.setup.baseband
        at = self._inquiry.raw.index(self.time_s)
        reach = baseband.raw_count(2)
        raw = self._inquiry.raw.between(at - reach, at + reach + 1)[:, self._index]
        if len(raw) <= reach:
            return True
        amplitude = math.sqrt(self.snr2) / self._templates.norms[self._index]
        height = amplitude * self._snippet.counts_per_unit / baseband.impulse_gain
        return bool(np.abs(raw - raw.mean()).max() > _SPIKE_SHARE * height)


class ChannelGlitch(Glitch):
    """Anything in one channel's samples alone, whatever its waveform."""

    cause = "channel_glitch"

    def __init__(self, inquiry: Inquiry, column: int) -> None:
        spikes = inquiry.snippet.band.spikes
        self._response = spikes.responses[:, :, column]
        self._gain = spikes.gains[:, column]
        projection = Projection.on_response(inquiry.snippet, self._response)
        waveform, penalty = fit_waveform(projection, inquiry.least_snr2)
        super().__init__(inquiry, waveform.template.time_s, spikes.rows[column])
        self.is_long = is_resolved(projection, waveform.template)
        self.support = Support(waveform.snr2, OccamFactor.of_phase(len(spikes.rows)), penalty)
        self._spectrum = waveform.spectrum
        own_s = waveform.template.span_s
        waves_s = inquiry.free_fit.waveform.template.span_s
        self._span_s = min(own_s[0], waves_s[0]), max(own_s[1], waves_s[1])
        self._free_the_waveform()

    @classmethod
    def fit(cls, inquiry: Inquiry, earlier: Sequence[Hypothesis]) -> Self | None:
        if not inquiry.is_an_event(earlier):
            return None
        column, energy = _loudest_channel(inquiry)
        best = leader(earlier)
        most_snr2 = energy.chi2 - energy.dof + _SIGMAS * math.sqrt(2 * energy.dof)
        if most_snr2 < _CONTENDER_SHARE * best.snr2:
            return None
        glitch = cls(inquiry, column)
        named = best.cause in ("spike", "step", "dropout", "gain_change")
        return None if named and best.snr2 > _NAMED_SHARE * glitch.snr2 else glitch

    def _free_the_waveform(self) -> None:
        """Takes it from the data, if the template misses much and the other channels are quiet."""
        snippet = self._snippet
        gain = self._gain
        own = np.vecdot(self._response, snippet.data) / gain
        series, energy = snippet.near(own[:, None], *self._span_s, 1)
        if energy.excess(_SIGMAS) < self.snr2:
            return
        snr2 = energy.excess(0)
        if self.residual().excess(_SIGMAS) < _LEAKED_SHARE * snr2:
            self._spectrum = snippet.spectrum_near(series[:, 0], *self._span_s) / gain
            self.support = self.support._replace(snr2=snr2)

    def _form(self) -> Complexes:
        return self._response * self._spectrum[:, None]

    def residual(self) -> Residual:
        """What nothing in this channel could make."""
        snippet = self._snippet
        unit = self._response / self._gain[:, None]
        left = snippet.data - unit * np.vecdot(unit, snippet.data)[:, None]
        return snippet.near(left, *self._span_s, left.shape[1] - 1)[1]


def _loudest_channel(inquiry: Inquiry) -> tuple[int, Residual]:
    """Its column, and all that a signal in it alone could explain about the event's time."""
    snippet = inquiry.snippet
    gains = snippet.band.spikes.gains
    span_s = inquiry.free_fit.waveform.template.span_s
    series, each = snippet.near(inquiry.channel_overlaps / gains, *span_s, 1)
    energies = np.vecdot(series.T, series.T).real / snippet.band.size
    column = int(energies.argmax())
    return column, Residual(float(energies[column]), each.dof)
