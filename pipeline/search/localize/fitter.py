"""The fit: from a trigger to an event that is classified and localized, but not yet ranked."""

import copy
import math
from collections.abc import Iterable
from dataclasses import replace

from pipeline.events.candidate import Candidate
from pipeline.physics.gpstime import NS
from pipeline.physics.likelihood import prepare
from pipeline.search.localize.describe import describe
from pipeline.search.localize.event import Event
from pipeline.search.localize.finding import Finding
from pipeline.search.localize.hypotheses import (
    HYPOTHESES,
    Hypothesis,
    Inquiry,
    SkyHypothesis,
    Wave,
)
from pipeline.search.localize.hypotheses.sky import wave_source
from pipeline.search.localize.misfit import MisfitMonitor
from pipeline.search.localize.profile import profile_of
from pipeline.search.localize.snippet import Snippet
from pipeline.search.localize.template import Template
from pipeline.search.provenance import software
from pipeline.search.setup import Setup
from pipeline.search.trigger.dispatch import Trigger

# The baseband has two samples for each that is independent, so nearer peaks are not resolved.
_SAME_PEAK_SAMPLES = 3
# The trigger's coarse templates find at least this share of a wave's squared SNR.
_TRIGGER_SHARE = 0.8


class Fitter:
    """Triggers must come in order, since each is compared with the one before."""

    def __init__(self, setup: Setup, saved_misfits: Iterable[float] = ()) -> None:
        self._setup = setup
        self.misfits = MisfitMonitor(saved_misfits)
        self.latest: Finding | None = None
        """Of the last trigger, if it had an event."""
        self._last_ns = 0
        self._last_template: Template | None = None
        software()  # so that the first candidate is as quick as the rest
        prepare(wave_source(setup), setup.response.modes)
        prepare("impulse", setup.response.modes)

    def fit(self, trigger: Trigger) -> Event | None:
        """None if it is too faint to count, or is the event that was fitted last."""
        stale = self.misfits.too_high or bool(trigger.calibration.stale_reason)
        snippet = Snippet(trigger.whitened)
        finding = self._find(
            Inquiry(self._setup, trigger, snippet, self._setup.least_snr**2, stale)
        )
        self.latest = finding
        if finding is None:
            return None
        candidate: Candidate | None = None
        if finding.ranking_snr >= self._setup.settings.snr_threshold:
            candidate = describe(finding, self.misfits.too_high or stale)
        return Event(
            gps_ns=finding.gps_ns,
            live_s=trigger.live_s,
            kind=finding.kind,
            ranking_snr=finding.ranking_snr,
            spread_hz=snippet.band.spread_hz,
            candidate=candidate,
            profile=profile_of(finding),
            simulated=trigger.simulated,
            injection=any(start <= finding.gps_ns < end for start, end in trigger.injections),
        )

    def forget_events(self) -> None:
        """The next trigger is compared with none."""
        self.latest = None
        self._last_ns = 0
        self._last_template = None

    def _find(self, inquiry: Inquiry) -> Finding | None:
        hypotheses = _by_evidence(inquiry)
        if not inquiry.is_an_event(hypotheses[:1]):
            return None
        if beyond := _wave_beyond_the_window(inquiry, hypotheses[0]):
            inquiry, neighbour = beyond
            if _TRIGGER_SHARE * neighbour.snr2 > inquiry.trigger.whitened.crossing.value:
                return None  # it has a trigger of its own, which has all of its data
            hypotheses = _by_evidence(inquiry)
        wave = next((each for each in hypotheses if isinstance(each, Wave)), None)
        if wave is None:
            return None
        best = hypotheses[0]
        sky: SkyHypothesis = wave
        template = None
        if isinstance(best, SkyHypothesis):
            best.refine()
            sky = best
            template = best.joint.waveform.template
        gps_ns = inquiry.trigger.start_ns + round(best.time_s * NS)
        if best.ranking_snr2 < inquiry.least_snr2 or self._is_the_last_event(gps_ns, template):
            return None
        self._last_ns = gps_ns
        self._last_template = template

        residual = best.residual()
        whitened = inquiry.trigger.whitened
        # The misfit of what may be a creak says nothing of the calibration.
        learn = all(each.snr2 <= best.support.snr2 for each in hypotheses if each.cause == "creak")
        verdict = self.misfits.judge(whitened.model, best, residual, whitened.persists, learn)
        error_scale = verdict.error_scale * sky.widening
        return Finding(inquiry, hypotheses, wave, gps_ns, residual, verdict.explained, error_scale)

    def _is_the_last_event(self, gps_ns: int, template: Template | None) -> bool:
        """Two triggers can lead to one peak, or to one long signal."""
        apart_s = abs(gps_ns - self._last_ns) / NS
        if apart_s < _SAME_PEAK_SAMPLES / self._setup.baseband.rate_hz:
            return True
        last = self._last_template
        if template is None or last is None:
            return False
        tau_s = min(template.tau_s, last.tau_s)
        width_hz = 1 / (math.pi * tau_s)
        return apart_s < tau_s and abs(template.offset_hz - last.offset_hz) < 2 * width_hz


def _wave_beyond_the_window(inquiry: Inquiry, best: Hypothesis) -> tuple[Inquiry, Wave] | None:
    """Glitches are looked for further from the trigger than waves, so one may fit a nearby wave.

    If a wave there fits better, this is it, with an inquiry that is centred on it.
    """
    snippet = inquiry.snippet
    first, last = snippet.window
    at = round(best.time_s * snippet.rate_hz)
    if isinstance(best, SkyHypothesis) or first <= at < last:
        return None
    moved = copy.copy(snippet)
    reach = snippet.model.cluster_window
    moved.window = max(0, at - reach), min(at + reach + 1, snippet.band.size)
    moved.hint = None
    centred = replace(inquiry, snippet=moved)
    wave = Wave.fit(centred, [best])
    return (centred, wave) if wave and wave.log_odds > best.log_odds else None


def _by_evidence(inquiry: Inquiry) -> list[Hypothesis]:
    """Every hypothesis that applies, fitted, with the best first."""
    fitted: list[Hypothesis] = []
    for hypothesis in HYPOTHESES:
        if found := hypothesis.fit(inquiry, fitted):
            fitted.append(found)
    return sorted(fitted, key=lambda each: -each.log_odds)
