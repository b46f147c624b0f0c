"""Instantaneous disturbances of one channel: a kick to its transducer, or a spike in
its readout."""

import math
from collections.abc import Sequence
from typing import Self

import numpy as np

from pipeline.physics.arrays import Complexes, Integers, Reals
from pipeline.physics.gpstime import NS
from pipeline.search.filters.band import GlitchTemplates
from pipeline.search.localize.hypotheses.base import (
    Description,
    Hypothesis,
    Inquiry,
    OccamFactor,
)
from pipeline.search.localize.snippet import Residual, vertex

# Only the phase is free, so the family is a circle: (2π)^(1/2) / 2π.
_OCCAM = OccamFactor(share=0.4, dimensions=1)
_OVERSAMPLING = 2
# A spike's raw height, as a share of what its strength in the band implies. A true spike reaches
# at least 0.6, when it falls between two samples; a burst of half a millisecond reaches 0.15.
_SPIKE_SHARE = 0.4
# A spike below an SNR of 5 cannot be the best hypothesis of a candidate.
_FAINT_SPIKE_SNR2 = 25.0


class _ChannelGlitch(Hypothesis):
    """The best of a few glitch templates, at its best time."""

    kind = "glitch"

    def __init__(self, inquiry: Inquiry, templates: GlitchTemplates) -> None:
        self._inquiry = inquiry
        self._snippet = snippet = inquiry.snippet
        self._templates = templates
        # The wave's filter peaks late or early on a glitch, so the window is made wider.
        first = max(0, snippet.window[0] - snippet.model.cluster_window)
        last = min(snippet.window[1] + snippet.model.filter_delay, snippet.band.size)
        series = snippet.series(snippet.overlaps(templates.responses), _OVERSAMPLING)
        series = series[first * _OVERSAMPLING : last * _OVERSAMPLING]
        snr2 = series.real**2 + series.imag**2
        self._index = int(snr2.max(axis=0).argmax())
        shift, self.snr2 = vertex(snr2[:, self._index])
        self.time_s = (first + shift / _OVERSAMPLING) / snippet.rate_hz
        choices = len(templates.rows)
        self.log_evidence = self.snr2 / 2 + _OCCAM.log(self.snr2) - math.log(choices)

    @property
    def _row(self) -> int:
        """Of its channel, among the configuration's."""
        return self._templates.rows[self._index]

    def _unit_signal(self) -> Complexes:
        """Shape (frequencies, channels), at an SNR of 1."""
        delay = np.exp(-2j * np.pi * self.time_s * self._snippet.offsets_hz)
        return np.asarray(self._templates.responses[:, :, self._index] * delay[:, None])

    def signal(self) -> Complexes:
        unit = self._unit_signal()
        return np.asarray(np.vdot(unit, self._snippet.data) * unit)

    def residual(self) -> Residual:
        snippet = self._snippet
        left = snippet.aligned(snippet.data - self.signal())
        return snippet.near(left, self.time_s, self.time_s, snippet.model.modes)[1]

    def describe(self, error_scale: float) -> Description:
        # The Cramér-Rao bound on the time of an envelope, from the rms width of its band.
        time_error_s = 1 / (2 * math.pi * self._snippet.band.spread_hz * math.sqrt(self.snr2))
        return Description(time_error_s, channel=self._inquiry.setup.channels[self._row])

    def snr_series(self, lags: Integers) -> Reals:
        overlap = np.vecdot(self._unit_signal(), self._snippet.data)
        return np.asarray(np.abs(self._snippet.series(overlap)[lags]))


class Kick(_ChannelGlitch):
    """An impulse on one transducer's mass. Only the antenna's mechanics can describe it."""

    cause = "kick"

    @classmethod
    def fit(cls, inquiry: Inquiry, earlier: Sequence[Hypothesis]) -> Self | None:
        kicks = inquiry.snippet.band.kicks
        return cls(inquiry, kicks) if kicks.rows else None


class Spike(_ChannelGlitch):
    """An impulse in one channel's samples."""

    cause = "spike"

    @classmethod
    def fit(cls, inquiry: Inquiry, earlier: Sequence[Hypothesis]) -> Self | None:
        spike = cls(inquiry, inquiry.snippet.band.spikes)
        if spike.snr2 < _FAINT_SPIKE_SNR2 or spike._shows_in_raw_samples():
            return spike
        return None

    def _shows_in_raw_samples(self) -> bool:
        """In the band alone, a spike in one mode channel is the same as a wave from overhead."""
        trigger = self._inquiry.trigger
        baseband = self._inquiry.setup.baseband
        from_raw_start_s = (trigger.start_ns - trigger.raw_start_ns) / NS + self.time_s
        at = round(from_raw_start_s * baseband.sample_rate_hz)
        reach = 2 * baseband.decimation
        raw = trigger.raw[max(0, at - reach) : max(0, at + reach + 1), self._row]
        if len(raw) <= reach:
            return True
        snr = abs(np.vdot(self._unit_signal(), self._snippet.data))
        in_baseband = snr / self._templates.norms[self._index] * self._snippet.counts_per_unit
        height = in_baseband / baseband.impulse_gain
        return bool(np.abs(raw - raw.mean()).max() > _SPIKE_SHARE * height)
