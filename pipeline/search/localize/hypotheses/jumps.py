"""Faults that make the antenna's own ringing jump: lost samples, or a change of gain.

The resonances ring far above the noise, and whitening cancels them only while they go on
smoothly. What is left of a jump is the whitened response to that ringing starting anew.
"""

import math
from collections.abc import Sequence
from typing import Self

import numpy as np

from pipeline.kernels import kernel
from pipeline.physics.arrays import Complexes, Reals
from pipeline.search.localize.hypotheses.base import (
    Hypothesis,
    Inquiry,
    OccamFactor,
    Support,
    leader,
)
from pipeline.search.localize.hypotheses.glitch import Glitch, Window
from pipeline.search.localize.ringing import Ringing

# Slips of up to this many samples, lost or repeated, are tried: a few frames of a usual length.
_LONGEST_SLIP = 1024
# A length δ has odds that fall as 1 / δ: each decade of lengths is as likely as the next.
_SLIP_CHOICES = 2 * math.log(_LONGEST_SLIP) * np.arange(1, _LONGEST_SLIP + 1)
_SLIP_PENALTIES = 2 * np.log(_SLIP_CHOICES)
# Below this SNR no template can be told from another well enough to be worth its cost.
_LEAST_SNR = 8.0
# A burst, or a kick, fits less than 80% of a jump. One that leaves less than this share
# unexplained is therefore no jump.
_UNEXPLAINED_SHARE = 0.2
# A slip is a change of gain that has one degree of freedom less, so it keeps its name if it has
# this share of the squared SNR.
_SLIP_SHARE = 0.95


def _ringing_if_it_matters(inquiry: Inquiry, earlier: Sequence[Hypothesis]) -> Ringing | None:
    """Measuring the ringing costs as much as the rest of the fit, so clear cases are spared it."""
    if not inquiry.is_an_event(earlier):
        return None
    best = leader(earlier)
    if best.snr2 < _LEAST_SNR**2:
        return None
    # When a line jumps, the result is a ring-down, which a wave can match in full.
    if not best.is_long:
        energy = inquiry.energy
        most_snr2 = energy.chi2 - energy.dof + math.sqrt(2 * energy.dof)
        if most_snr2 - best.snr2 < _UNEXPLAINED_SHARE * best.snr2:
            return None
    return inquiry.ringing


class _Jump(Glitch):
    def __init__(
        self, inquiry: Inquiry, time_s: float, signal: Complexes, row: int | None = None
    ) -> None:
        super().__init__(inquiry, time_s, row)
        self._signal = signal

    def _form(self) -> Complexes:
        return self._signal

    def _fitted_snr2(self) -> float:
        return float(abs(np.vdot(self._unit_signal, self._snippet.data)) ** 2)


class _Scan:
    """The fit of jumps in all channels at once, at each time in the window.

    A jump multiplies the amplitude of sinusoid k by 1 + c[k].
    """

    def __init__(self, inquiry: Inquiry, ringing: Ringing) -> None:
        self._ringing = ringing
        self._onsets = ringing.onsets
        flat = self._onsets.reshape(-1, len(ringing.frequency_hz))
        self._gram = flat.conj().T @ flat
        self.window = Window.wide(inquiry)
        times_s = self.window.times_s
        series = self.window.series(inquiry.snippet.overlaps(self._onsets))
        self._phases = ringing.phases(times_s)
        lowest_hz = inquiry.snippet.band.frequency_hz[0]
        carrier = np.exp(2j * np.pi * lowest_hz * times_s)[:, None]
        self._z = series * carrier * self._phases.conj()

    def over_time(self, changes: Complexes) -> tuple[Complexes, Reals]:
        """For one c: its signal's overlap with the data, and its squared SNR, at each time."""
        return self._z @ changes.conj(), _sizes(self._phases * changes, self._gram)

    def over_slips(self, one_sample: Complexes, at: int) -> tuple[Complexes, Reals]:
        """Likewise at one time, for the c of `slip_fits`."""
        phases = self._phases[at]
        gram = phases.conj()[:, None] * self._gram * phases
        return slip_fits(one_sample, self._z[at], gram, _LONGEST_SLIP)

    def best_time(self) -> int:
        """For a jump in which every c is free."""
        z = self._z * self._phases
        ridge = 1e-6 * self._gram.trace() * np.eye(len(self._gram))
        return int(np.vecdot(z, z @ np.linalg.inv(self._gram + ridge).T).real.argmax())

    def signal(self, changes: Complexes, time_s: float) -> Complexes:
        ringing = self._ringing
        [phases] = ringing.phases(np.array([time_s]))
        return np.asarray((self._onsets @ (changes * phases)) * ringing.delay(time_s))


def _sizes(amplitudes: Complexes, gram: Complexes) -> Reals:
    return np.asarray(np.vecdot(amplitudes, amplitudes @ gram.T).real + 1e-300)


@kernel
def slip_fits(
    one_sample: Complexes, z: Complexes, gram: Complexes, longest: int
) -> tuple[Complexes, Reals]:
    """cᴴz and cᴴ gram c, shape (ways, lengths), for c = one_sampleⁿ - 1 with n from 1 to `longest`.

    `one_sample` has shape (ways, sinusoids). Compiled, it makes no table of the thousands of c.
    """
    factors = np.broadcast_to(one_sample[:, None], (len(one_sample), longest, len(z)))
    changes = np.cumprod(factors, axis=1) - 1
    return changes.conj() @ z, _sizes(changes, gram)


class Slip(_Jump):
    """Samples lost or repeated without a trace in the time stamps. Each phase jumps by ωδ."""

    cause = "slip"
    scan: _Scan
    """Which serves a change of gain too."""

    @classmethod
    def fit(cls, inquiry: Inquiry, earlier: Sequence[Hypothesis]) -> Self | None:
        ringing = _ringing_if_it_matters(inquiry, earlier)
        if ringing is None:
            return None
        baseband = inquiry.setup.baseband
        # The reference of a lock-in amplifier does not slip with its samples.
        recorded_hz = ringing.frequency_hz - (baseband.heterodyne_hz or 0)
        lost = np.exp(2j * np.pi * recorded_hz / baseband.sample_rate_hz)
        one_sample = np.array([lost, lost.conj()])

        def snr2(overlap: Complexes, size: Reals) -> Reals:
            """A slip's amplitude is known, and so is its phase unless the samples are complex."""
            return 2 * (np.abs(overlap) if baseband.heterodyne_hz else overlap.real) - size

        scan = _Scan(inquiry, ringing)
        at = scan.best_time()
        for _ in range(2):
            scores = snr2(*scan.over_slips(one_sample, at)) - _SLIP_PENALTIES
            way, index = divmod(int(scores.argmax()), _LONGEST_SLIP)
            changes = one_sample[way] ** (index + 1) - 1
            series = snr2(*scan.over_time(changes))
            if series.argmax() == at:  # another round would only repeat this one
                break
            at = int(series.argmax())
        if series[at] <= 0:
            return None
        time_s, _ = scan.window.peak(np.maximum(series, 0))
        slip = cls(inquiry, time_s, scan.signal(changes, time_s))
        slip.scan = scan
        slip.support = Support(
            slip._fitted_snr2(), OccamFactor.of_phase(round(_SLIP_CHOICES[index]))
        )
        return slip


class GainChange(_Jump):
    """A sudden change in the gain or the phase of one channel's amplifier, or of them all."""

    cause = "gain_change"

    @classmethod
    def fit(cls, inquiry: Inquiry, earlier: Sequence[Hypothesis]) -> Self | None:
        slips = [each for each in earlier if isinstance(each, Slip)]
        ringing = inquiry.ringing if slips else _ringing_if_it_matters(inquiry, earlier)
        if ringing is None:
            return None
        scan = slips[0].scan if slips else _Scan(inquiry, ringing)
        fits = [cls._of_all(inquiry, ringing, scan), *cls._of_each(inquiry, ringing)]
        snr2s = [each._fitted_snr2() for each in fits]
        snr2 = max(snr2s)
        if slips and slips[0].snr2 > _SLIP_SHARE * snr2:
            return None
        best = fits[snr2s.index(snr2)]
        best.support = Support(snr2, OccamFactor.of_phase(len(fits)))
        return best

    @classmethod
    def _of_all(cls, inquiry: Inquiry, ringing: Ringing, scan: _Scan) -> Self:
        alike = np.ones(len(ringing.frequency_hz), complex)
        overlap, size = scan.over_time(alike)
        time_s, _ = scan.window.peak(np.abs(overlap) ** 2 / size)
        return cls(inquiry, time_s, scan.signal(alike, time_s))

    @classmethod
    def _of_each(cls, inquiry: Inquiry, ringing: Ringing) -> list[Self]:
        """Whitening does not cancel ringing in one channel alone, so this signal lasts."""
        snippet = inquiry.snippet
        first, last = inquiry.wide_window
        end = round(snippet.duration_s * snippet.rate_hz)
        last = min(last, end - 1)
        times_s = np.arange(first, end) / snippet.rate_hz
        carrier = np.exp(2j * np.pi * snippet.band.frequency_hz[0] * times_s)[:, None]
        filtered = snippet.series(inquiry.channel_overlaps, first, end) * carrier
        products = (ringing.phases(times_s) @ ringing.amplitudes).conj() * filtered
        from_then_on = np.cumsum(products[::-1], axis=0)[::-1][: last - first]
        left_s = snippet.duration_s - times_s[: last - first, None]
        starts_s = times_s[(np.abs(from_then_on) ** 2 / left_s).argmax(axis=0)].tolist()
        return [
            cls(inquiry, start_s, ringing.in_one_channel(column, start_s), row)
            for column, (row, start_s) in enumerate(
                zip(inquiry.trigger.rows, starts_s, strict=True)
            )
        ]
