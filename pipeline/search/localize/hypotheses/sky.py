"""What comes from a direction: a wave, or a radial blow to the sphere."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Self

import numpy as np

from pipeline.physics.arrays import Complexes, Integers, Reals
from pipeline.physics.burst import unchecked_burst_axis
from pipeline.physics.likelihood import DirectionFit, SourceModel, fit_direction, power_bound
from pipeline.physics.matrices import quadratic_forms, ridged_inverse
from pipeline.physics.quadrupole import above_horizon
from pipeline.search.localize.beats import Rival, widening_for
from pipeline.search.localize.hypotheses.base import (
    Description,
    Hypothesis,
    Inquiry,
    OccamFactor,
    Support,
)
from pipeline.search.localize.joint import Joint, refine_jointly
from pipeline.search.localize.projection import Waveform
from pipeline.search.localize.snippet import Residual
from pipeline.search.localize.spectra import outside_span
from pipeline.search.localize.uncertainty import Errors, errors_of
from pipeline.search.localize.waveform import Choice, is_resolved
from pipeline.search.setup import Setup

# A direction is two dimensions, and p complex polarizations of unit size are 2p - 1 more.
OCCAM: dict[SourceModel, OccamFactor] = {
    # A half sky of 2π times the unit sphere in four dimensions, 2π²: (2π)^(5/2) / 4π³.
    "wave": OccamFactor(share=0.8, dimensions=5),
    # Likewise with the unit sphere in six dimensions, π³: (2π)^(7/2) / 2π⁴.
    "scalar_tensor": OccamFactor(share=3.2, dimensions=7),
    # A blow's pattern turns √3 times as fast as its place: (2π)^(3/2) / (3 × 2π × 2π).
    "impulse": OccamFactor(share=0.13, dimensions=3),
}
# In log odds. Losing a wave costs more than passing a disturbance, which coincidence removes.
_WAVE_PRIOR = 2.0
# The grid's best point lies within a few per cent of the maximum.
_GRID_MARGIN = 1.1
# A peak this far below the best holds e⁻⁶ of its probability.
_NEGLIGIBLE_SNR2 = 12.0
# Noise alone curves a flat ridge of the likelihood less than this.
_RIDGE_RADIANS = 0.25
# However loud a signal, its time is defined only as well as a template resembles it.
_TIME_FLOOR_PER_TAU = 0.02


def wave_source(setup: Setup) -> SourceModel:
    """The polarizations that the configured theory allows."""
    return "scalar_tensor" if setup.settings.theory == "scalar_tensor" else "wave"


class SkyHypothesis(Hypothesis):
    """The freely fitted waveform, from the best direction for one kind of source."""

    def __init__(self, inquiry: Inquiry, source: SourceModel) -> None:
        self._inquiry = inquiry
        self._snippet = inquiry.snippet
        self._penalty = inquiry.free_fit.penalty
        self._waveform = inquiry.peaks[0]
        self._other_peaks: list[Waveform] = []
        if len(inquiry.peaks) > 1:
            self._choose_peak(inquiry.peaks, source)
        self._refined = False
        self.source: SourceModel = source
        self.time_s = self._waveform.template.time_s
        self.is_long = is_resolved(inquiry.modes, self._waveform.template)

    def _choose_peak(self, peaks: list[Waveform], source: SourceModel) -> None:
        bounds = np.array([power_bound(each.z, each.information, source) for each in peaks])
        best, *others = np.argsort(-bounds).tolist()
        self._waveform = peaks[best]
        least_snr2 = bounds[best] / _GRID_MARGIN - _NEGLIGIBLE_SNR2
        self._other_peaks = [peaks[index] for index in others if bounds[index] > least_snr2]

    @cached_property
    def _rivals(self) -> list[Rival]:
        return [
            Rival(each.template.time_s, fit_direction(each.z, each.information, self.source))
            for each in self._other_peaks
        ]

    @property
    def snr2(self) -> float:
        return self.joint.snr2 if self._refined else self.support.snr2

    @classmethod
    def _can_matter(cls, inquiry: Inquiry, earlier: Sequence[Hypothesis]) -> bool:
        """No direction fits better than free mode amplitudes do."""
        most_snr2 = max([inquiry.free_fit.ranking_snr2, *(each.ranking_snr2 for each in earlier)])
        return most_snr2 >= inquiry.least_snr2

    def _support_at(self, snr2: float) -> Support:
        return Support(snr2, OCCAM[self.source], self._penalty)

    def _start(self) -> Reals | None:
        """A direction to climb from, besides the grid's best."""
        return None

    @cached_property
    def direction(self) -> DirectionFit:
        waveform = self._waveform
        return fit_direction(waveform.z, waveform.information, self.source, self._start())

    @cached_property
    def joint(self) -> Joint:
        """The template and the direction, fitted together."""
        choice = Choice(self._waveform, self._penalty)
        return refine_jointly(self._inquiry.modes, choice, self.direction, self.source)

    @cached_property
    def widening(self) -> float:
        """Of the direction's error, for not knowing the template or the beat."""
        if not self._rivals:
            return self.joint.widening
        return self.joint.widening * widening_for(self._rivals, self.direction, self.joint.widening)

    @cached_property
    def errors(self) -> Errors:
        scale = self.joint.widening
        beats = [(rival.time_s, rival.odds(self.direction, scale)) for rival in self._rivals]
        return errors_of(self._inquiry.modes, self.joint, beats)

    def refine(self) -> None:
        """Take the SNR and the time from the joint fit."""
        self._refined = True
        self.time_s = self.joint.waveform.template.time_s

    def signal(self) -> Complexes:
        joint = self.joint
        waves = self._snippet.band.waves
        outputs = np.dot(waves.reshape(-1, waves.shape[2]), joint.mode_amplitudes)
        return np.asarray(outputs.reshape(waves.shape[:2]) * joint.waveform.spectrum[:, None])

    def residual(self) -> Residual:
        """What no signal from this direction could make, whatever its waveform."""
        snippet = self._snippet
        patterns = self.joint.patterns
        modes, polarizations = patterns.shape
        root = snippet.band.factors.root
        shapes = np.dot(root.reshape(-1, modes), patterns).reshape(-1, modes, polarizations)
        left = outside_span(snippet.aligned_data, shapes)
        start_s, end_s = self.joint.waveform.template.span_s
        return snippet.near(left, start_s, end_s, modes - polarizations)[1]

    def describe(self, error_scale: float) -> Description:
        joint = self.joint
        time_error_s = self.errors.time_s * error_scale / self.widening
        if not joint.fits_template:
            floor_s = _TIME_FLOOR_PER_TAU * joint.waveform.template.tau_s
            time_error_s = math.hypot(time_error_s, floor_s)
        if normal := self._plane_normal():
            return Description(time_error_s, plane_normal=normal)
        radius = self.direction.error_radius(0.9, error_scale)
        return Description(time_error_s, error90_deg=math.degrees(radius))

    def _plane_normal(self) -> list[float] | None:
        """A scalar-tensor wave that moves the sphere along a line fits any source across it."""
        if self.source != "scalar_tensor":
            return None
        (_, narrow, wide), directions = np.linalg.eigh(self.direction.covariance)
        if wide <= max(_RIDGE_RADIANS**2, 16 * narrow):
            return None
        return list(above_horizon(directions[:, 1]).tolist())

    def snr_series(self, lags: Integers) -> Reals:
        waveform = self.joint.waveform
        patterns = self.joint.patterns
        overlaps = waveform.spectrum.conj()[:, None] * np.dot(self._snippet.matched, patterns)
        z = self._snippet.series_at(overlaps, lags)
        covariance = ridged_inverse(patterns.T @ waveform.information @ patterns, 0)
        return np.asarray(np.sqrt(np.abs(quadratic_forms(z, covariance))))


class Wave(SkyHypothesis):
    cause = "wave"
    kind = "wave"

    @classmethod
    def fit(cls, inquiry: Inquiry, earlier: Sequence[Hypothesis]) -> Self | None:
        if not cls._can_matter(inquiry, earlier):
            return None
        wave = cls(inquiry, wave_source(inquiry.setup))
        wave.support = wave._support_at(wave.direction.power)
        return wave

    @property
    def log_prior(self) -> float:
        return _WAVE_PRIOR

    def _start(self) -> Reals:
        """The paper's eigenvector."""
        return unchecked_burst_axis(self._waveform.amplitudes[None], self.source)


class Blow(SkyHypothesis):
    """It gets the fitted waveform too, since a scalar wave of any form looks like a blow."""

    cause = "blow"
    kind = "impulse"

    @classmethod
    def fit(cls, inquiry: Inquiry, earlier: Sequence[Hypothesis]) -> Self | None:
        if not cls._can_matter(inquiry, earlier):
            return None
        blow = cls(inquiry, "impulse")
        snr2 = power_bound(blow._waveform.z, blow._waveform.information, "impulse")
        to_beat = max(other.log_odds for other in earlier)
        if blow._support_at(_GRID_MARGIN * snr2).log_evidence() > to_beat:
            snr2 = blow.direction.power
        blow.support = blow._support_at(snr2)
        return blow
