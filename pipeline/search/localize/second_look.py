"""Looks under a loud event for others, which clustering has taken for its sidelobes.

The fitted event is taken out of the data, and the bank is run over what is left. Whatever is found
is fitted and taken out in turn. If something remains that cannot be explained, or cannot be told
from the loud event's own misfit, a wave there would be missed: that time is dead.
"""

import copy
import math
from collections import deque
from dataclasses import replace
from functools import lru_cache

import numpy as np

from pipeline.events.segments import Segment, without
from pipeline.kernels import kernel
from pipeline.physics.arrays import Complexes, Reals
from pipeline.physics.gpstime import NS
from pipeline.physics.quadrupole import angle_between_axes
from pipeline.search.filters.band import BandResponse
from pipeline.search.filters.bank import Bank
from pipeline.search.filters.readouts import inverse_factor
from pipeline.search.localize.event import Event
from pipeline.search.localize.finding import Finding
from pipeline.search.localize.fitter import Fitter
from pipeline.search.localize.hypotheses import SkyHypothesis
from pipeline.search.localize.misfit import MisfitMonitor
from pipeline.search.localize.snippet import Snippet
from pipeline.search.setup import Setup
from pipeline.search.trigger.cluster import Crossing
from pipeline.search.trigger.dispatch import Trigger

_REMEMBERED = 16
_MOST_NEIGHBOURS = 4
# Peaks nearer than this many baseband samples are one, and a candidate stands at that time.
_SAME_PEAK_SAMPLES = 3
# A fit's `error_scale` is the SNR of what it may have left. Resonances that whitening does not
# quite cancel leave a further 0.5% of the loud SNR, as in clustering.
_MISFIT_MARGIN = 1.5
_RINGING = 0.005
# What a template leaves of a wave comes from the wave's own direction, whose error is √2 / SNR.
_OTHER_DIRECTION_RADIANS_TIMES_SNR = 4.0


class SecondLook:
    def __init__(self, setup: Setup) -> None:
        self._setup = setup
        self._unused_fitter = Fitter(setup)
        self._findings: deque[Finding] = deque(maxlen=_REMEMBERED)

    def remember(self, finding: Finding) -> None:
        """Of each trigger's own event."""
        self._findings.append(finding)

    def forget_events(self) -> None:
        self._findings.clear()

    def look(self, trigger: Trigger, misfits: MisfitMonitor) -> tuple[list[Event], list[Segment]]:
        """The events in the trigger's shadow that have had no trigger, and the time that
        is dead."""
        newest_first = reversed(self._findings)
        loud = next((f for f in newest_first if _is_same(f.inquiry.trigger, trigger)), None)
        if loud is None:
            return [], all_but_the_peak(trigger, trigger.gps_ns)
        events: list[Event] = []
        if loud.explained and self._find_neighbours(trigger, loud, misfits, events):
            return events, []
        return events, all_but_the_peak(trigger, loud.gps_ns)

    def _find_neighbours(
        self, trigger: Trigger, loud: Finding, misfits: MisfitMonitor, events: list[Event]
    ) -> bool:
        """Adds the new ones to `events`. Returns whether nothing is left."""
        taken_out = loud.best.signal()
        for _ in range(_MOST_NEIGHBOURS + 1):
            whitened = trigger.whitened._replace(taken_out=taken_out, persists=False)
            crossing = _loudest(Snippet(whitened), whitened.start, trigger.whitened.shadow)
            if crossing.value <= self._setup.trigger_threshold:
                return True
            whitened = whitened._replace(crossing=crossing)
            fitter = copy.copy(self._unused_fitter)
            fitter.misfits = MisfitMonitor(misfits.recent)
            event = fitter.fit(replace(trigger, whitened=whitened))
            finding = fitter.latest
            if event is None or finding is None:
                return crossing.value < self._setup.settings.snr_threshold**2 + _leftover(loud) ** 2
            if not finding.explained:
                return False
            if not self._is_known(finding, loud):
                if not _stands_apart(finding, loud):
                    return event.candidate is None
                if trigger.span[0] <= finding.gps_ns < trigger.span[1]:
                    events.append(event)
                    self._findings.append(finding)
            taken_out = taken_out + finding.best.signal()
        return False

    def _is_known(self, finding: Finding, loud: Finding) -> bool:
        """Whether it is a neighbour that has been reported already."""
        others = (other for other in self._findings if other is not loud)
        return any(self._same_time(finding, other) for other in others)

    def _same_time(self, one: Finding, other: Finding) -> bool:
        tau_s = max(each.sky.joint.waveform.template.tau_s for each in (one, other))
        reach_s = _SAME_PEAK_SAMPLES / self._setup.baseband.rate_hz + tau_s
        return abs(one.gps_ns - other.gps_ns) < reach_s * NS


def all_but_the_peak(trigger: Trigger, gps_ns: int) -> list[Segment]:
    """The time that is dead if a second look fails. The loud event has a trigger of its own."""
    reach_ns = round(_SAME_PEAK_SAMPLES * NS / trigger.whitened.model.baseband.rate_hz)
    return without([trigger.span], [(gps_ns - reach_ns, gps_ns + reach_ns)])


def _is_same(first: Trigger, second: Trigger) -> bool:
    return first.whitened.crossing is second.whitened.crossing


def _leftover(loud: Finding) -> float:
    """The SNR that taking it out may have left."""
    return _MISFIT_MARGIN * loud.error_scale + _RINGING * math.sqrt(loud.best.snr2)


def _stands_apart(finding: Finding, loud: Finding) -> bool:
    """Whether it is more than what the loud event's fit has left."""
    snr = math.sqrt(finding.best.snr2)
    if snr < math.sqrt(finding.inquiry.least_snr2) + _leftover(loud):
        return False
    if not isinstance(loud.best, SkyHypothesis):
        return True
    angle = angle_between_axes(finding.sky.joint.axis, loud.sky.joint.axis)
    return bool(angle * snr > _OTHER_DIRECTION_RADIANS_TIMES_SNR)


def _loudest(snippet: Snippet, start: int, shadow: tuple[int, int] | None) -> Crossing:
    """The bank's best template and time within the shadow, as the trigger would find them."""
    first, last = shadow or (start, start + snippet.band.size)
    bank = snippet.model.bank
    spectra, normalization = _templates(bank, snippet.band)
    matched = snippet.matched.astype(np.complex64)
    lags = first - start, last - start + 1
    statistic = bank_over_time(spectra, normalization, matched, snippet.band.size, *lags)
    template, lag = divmod(int(statistic.argmax()), statistic.shape[1])
    value = float(statistic[template, lag])
    level = 0
    while template >= len(bank.levels[level].frequency_hz):
        template -= len(bank.levels[level].frequency_hz)
        level += 1
    return Crossing(first + lag, value, level, template, level)


@kernel
def bank_over_time(
    spectra: Reals, normalization: Complexes, matched: Complexes, size: int, first: int, last: int
) -> Reals:
    """Each template's statistic between these samples, in single precision: (templates, samples).

    It takes an FFT of `size` for each template and mode. Compiled, several are done at once.
    """
    # Given padded input and its default scaling, numpy stays in single precision and transforms
    # several rows at once, which is seven times as fast.
    overlaps = np.zeros((len(spectra), matched.shape[1], size), np.complex64)
    scaled = np.ascontiguousarray(size * matched.T)
    np.multiply(spectra.astype(np.complex64)[:, None], scaled, out=overlaps[:, :, : len(matched)])
    z = normalization @ np.fft.ifft(overlaps)[:, :, first:last]
    return np.asarray((z.real**2 + z.imag**2).sum(axis=1))


@lru_cache(maxsize=1)
def _templates(bank: Bank, band: BandResponse) -> tuple[Reals, Complexes]:
    """Each template's spectrum, and the lower triangular matrix that makes it a chi-square."""
    detunings = [(band.frequency_hz - level.frequency_hz[:, None]) for level in bank.levels]
    spectra = np.concatenate(
        [
            np.exp(-((np.pi * level.tau_s * detuning) ** 2))
            for level, detuning in zip(bank.levels, detunings, strict=True)
        ]
    )
    spectra[spectra < 1e-12] = 0  # or single precision would slow down on numbers that underflow
    information = np.tensordot(spectra**2, band.information, 1)
    modes = information.shape[-1]
    information += 1e-5 * np.einsum("tii->t", information)[:, None, None] / modes * np.eye(modes)
    normalization = inverse_factor(information)
    return spectra.astype(np.float32), normalization.astype(np.complex64)
