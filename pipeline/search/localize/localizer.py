"""The worker's stage: from a trigger to a candidate that is classified, localized and ranked."""

import math
from collections import deque
from dataclasses import replace
from statistics import median
from typing import Any

import numpy as np

from pipeline.physics.burst import burst_axis
from pipeline.physics.gpstime import NS
from pipeline.physics.likelihood import Source, prepare
from pipeline.search.encode import Finding, candidate_message
from pipeline.search.filters.model import Model
from pipeline.search.localize.hypotheses import (
    Hypothesis,
    local_hypotheses,
    local_residual,
    local_signal,
    sky_hypotheses,
    sky_residual,
)
from pipeline.search.localize.joint import refine_jointly
from pipeline.search.localize.snippet import Residual, Snippet
from pipeline.search.localize.waveform import Template, fit_waveform
from pipeline.search.rank.background import Background, Counts
from pipeline.search.setup import Setup
from pipeline.search.trigger.dispatch import Trigger

UNFIT_TRIGGER = (ArithmeticError, ValueError)
"""What a trigger raises if its numbers defeat the arithmetic.

The caller declares its time dead, and goes on.
"""

_ALLOWED_MISFIT = 0.1  # of the signal's energy, before it counts as none of the hypotheses
_STALE_MISFIT = 0.01
# The filters and templates themselves are no better; it limits a direction to 0.03 degrees.
_LEAST_MISFIT = 2e-7
_PERSISTENT_SNR = 14.0
_TELLING_SNR = 30.0  # from here on, one event measures its misfit to about 1%
# Of the height that the band implies; a burst of half a millisecond reaches 0.15.
_SPIKE_SHARE = 0.4
_LAST_STEP_SHARE = 0.95  # the joint step adds less than the rest


class Localizer:
    """Triggers must come in order: the background and the check of the calibration learn
    from each."""

    def __init__(self, setup: Setup, saved: Counts | None = None) -> None:
        self._setup = setup
        self.background = Background(setup, saved)
        self._source: Source = (
            "scalar_tensor" if setup.settings.theory == "scalar_tensor" else "wave"
        )
        prepare(self._source, setup.response.modes)
        prepare("impulse", setup.response.modes)
        self._misfits: deque[float] = deque(maxlen=15)
        self._last_ns = 0
        self._last_template: Template | None = None
        self.misfit = 0.0
        """The median share of their energy that recent loud waves and blows have
        left unexplained."""

    def stale(self, model: Model | None) -> bool:
        """Whether the configuration no longer describes the antenna."""
        moved = model is not None and model.shift_hz > self._setup.settings.stale_shift_hz
        return moved or self.misfit > _STALE_MISFIT

    def __call__(self, trigger: Trigger) -> dict[str, Any] | None:
        """The candidate, without its `seq`; None if it is below the threshold."""
        self.background.advance(trigger.detection.live_s)
        finding = self._examine(trigger)
        if finding is None:
            return None
        rank = finding.rank
        spread_hz = finding.snippet.spectra.spread_hz
        message = None
        if rank >= self._setup.settings.snr_threshold:
            significance = self.background.significance(rank, spread_hz)
            message = candidate_message(
                self._setup, trigger, finding, significance, self.stale(trigger.detection.model)
            )
        self.background.add(rank, finding.kind == "wave")
        return message

    def _examine(self, trigger: Trigger) -> Finding | None:
        snippet = Snippet(trigger.detection)
        least = self.background.lowest_rank**2
        waveform, penalty = fit_waveform(snippet, least)
        rivals = [
            rival for rival in local_hypotheses(snippet) if self._possible(rival, trigger, snippet)
        ]
        if max([waveform.power - penalty, *(rival.power for rival in rivals)]) < least:
            return None
        eigenvector = burst_axis(waveform.amplitudes, self._source)
        hypotheses = sky_hypotheses(waveform, penalty, self._source, eigenvector) + rivals
        hypotheses.sort(key=lambda hypothesis: -hypothesis.log_evidence)
        # A glitch is described by the nearest thing to it that a wave is.
        sky = (
            hypotheses[0]
            if hypotheses[0].direction
            else next(h for h in hypotheses if h.cause == "wave")
        )
        source: Source = "impulse" if sky.cause == "blow" else self._source
        if (
            sky.direction is None
            or hypotheses[0].power - hypotheses[0].penalty < _LAST_STEP_SHARE * least
        ):
            return None
        joint = refine_jointly(snippet, waveform, sky.direction, source)
        if sky is hypotheses[0]:
            hypotheses[0] = replace(sky, power=joint.power, time_s=joint.waveform.template.time_s)
        best = hypotheses[0]
        gps_ns = trigger.start_ns + round(best.time_s * NS)
        # Two triggers that lead to one peak are one event.
        if (
            best.power - best.penalty < least
            or abs(gps_ns - self._last_ns) < 3 * NS / snippet.rate_hz
        ):
            return None
        template = joint.waveform.template if best.direction else None
        last = self._last_template
        if template and last:  # so are two long signals that overlap in time and in frequency
            tau_s = min(template.tau_s, last.tau_s)
            apart_hz = abs(template.offset_hz - last.offset_hz)
            if abs(gps_ns - self._last_ns) < tau_s * NS and np.pi * tau_s * apart_hz < 2:
                return None
        self._last_ns = gps_ns
        self._last_template = template
        if best.direction is None:
            residual = local_residual(snippet, best)
        else:
            residual = sky_residual(snippet, joint.waveform.template, joint.patterns)
        explained, error_scale = self._judge_fit(snippet.model, best, residual)
        # More likely a new line than a signal beyond the bank, so it must fit well.
        if trigger.detection.persists:
            explained = (
                explained
                and best.power > _PERSISTENT_SNR**2
                and residual.excess(1) < _ALLOWED_MISFIT * best.power
            )
        return Finding(
            snippet,
            joint,
            source,
            hypotheses,
            gps_ns,
            residual,
            explained,
            error_scale * joint.widening,
        )

    def _judge_fit(self, model: Model, best: Hypothesis, residual: Residual) -> tuple[bool, float]:
        """Whether the best hypothesis explains the data, and by how much a misfit widens its
        errors.
        """
        # A resonance that has moved turns the phase over the length of the response.
        moved = min(1.0, (np.pi * model.shift_hz * model.look / model.baseband.rate_hz / 2) ** 2)
        known = (
            max(moved / 4, self.misfit if self.misfit > _STALE_MISFIT else _LEAST_MISFIT)
            * best.power
        )
        misfit = residual.excess(1) / best.power
        if best.direction is not None and best.power > _TELLING_SNR**2 and misfit < 0.25:
            self._misfits.append(misfit)
            self.misfit = median(self._misfits) if len(self._misfits) >= 5 else 0.0
        explained = residual.excess(5) <= min(_ALLOWED_MISFIT + moved, 0.6) * best.power
        # A wrong gain leaves its misfit in one dimension, and moves the direction as much in each
        # of two.
        return explained, math.sqrt(1 + max(residual.excess(3), known))

    def _possible(self, rival: Hypothesis, trigger: Trigger, snippet: Snippet) -> bool:
        """A spike must show in the raw samples.

        In the band alone, one in a mode channel is a wave from overhead.
        """
        model = snippet.model
        baseband = self._setup.baseband
        if rival.cause != "spike" or rival.power < 25:
            return True
        at = round(
            ((trigger.start_ns - trigger.raw_start_ns) / NS + rival.time_s)
            * baseband.sample_rate_hz
        )
        reach = 2 * baseband.decimation
        raw = trigger.raw[
            max(0, at - reach) : max(0, at + reach + 1),
            trigger.rows[rival.column - len(model.kicked)],
        ]
        if len(raw) <= reach:
            return True
        size = abs(local_signal(snippet, rival)[1]) / snippet.spectra.rival_sizes[rival.column]
        counts = (
            size
            * trigger.detection.noise_rms
            * baseband.decimation
            / math.sqrt(2 / snippet.spectra.size)
        )
        return bool(np.abs(raw - raw.mean()).max() > _SPIKE_SHARE * counts)
