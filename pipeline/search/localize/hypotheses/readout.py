"""Faults that the raw samples show: a step in their level, or a few that are missing."""

import math
from collections.abc import Sequence
from typing import Self

import numpy as np

from pipeline.kernels import kernel
from pipeline.physics.arrays import Array, Complexes, Integers, Mask, Reals
from pipeline.search.condition.buffers import runs
from pipeline.search.localize.hypotheses.base import Hypothesis, Inquiry, OccamFactor, Support
from pipeline.search.localize.hypotheses.glitch import Glitch, Window, delay

# Such a fault has many times more energy beyond the band than in it. It is credited with only
# this share more, so that it must still explain most of what the band holds to name the event.
_BEYOND_BAND_SHARE = 0.25

# A level is a triangular mean over twice this many cycles of the band's lowest frequency, which
# lets through less than 1% of the antenna's ringing.
_LEVEL_CYCLES = 4
_STEP_SIGMAS = 6  # of the level's usual changes
# The heights in the band and in the raw samples must agree to this factor. An anti-alias filter
# moves their ratio by up to π/2, and so can a step that decays within milliseconds.
_HEIGHTS_AGREE = 2.5

# A run of zeros or repeated values is a dropout if chance makes one in fewer than e⁷ windows.
_DROPOUT_LOG_ODDS = 7.0
# What is missing is described by impulses this many to each independent sample of the band.
_IMPULSES_PER_SAMPLE = 1.25
# Longer dropouts are bad data, which never reach the fit.
_MOST_IMPULSES = 16


class LevelStep(Glitch):
    """A jump in the level of one channel or several, as when a flux-locked loop slips."""

    cause = "step"

    def __init__(self, inquiry: Inquiry, heights: Reals) -> None:
        """`heights` are in counts, for each whitened channel."""
        snippet = inquiry.snippet
        spikes = snippet.band.spikes
        baseband = inquiry.setup.baseband
        # A step is the running sum of a spike.
        summing = 1 - np.exp(-2j * np.pi * snippet.band.frequency_hz / baseband.sample_rate_hz)
        areas = heights * baseband.impulse_gain / snippet.counts_per_unit
        self._response = (spikes.responses @ (areas * spikes.norms)) / summing[:, None]
        self._expected_snr2 = float(np.vdot(self._response, self._response).real)
        overlaps = np.vecdot(self._response, snippet.data)
        window = Window.wide(inquiry)
        z = window.series(overlaps[:, None])[:, 0]
        time_s, snr2 = window.peak(np.abs(z) ** 2 / self._expected_snr2)
        super().__init__(inquiry, time_s, _only_row(inquiry, np.flatnonzero(heights)))
        self.support = Support(snr2, OccamFactor.of_phase(), 0.0, _BEYOND_BAND_SHARE * snr2)

    @classmethod
    def fit(cls, inquiry: Inquiry, earlier: Sequence[Hypothesis]) -> Self | None:
        # Behind a lock-in amplifier a step is a tone that starts: a glitch of its channel.
        if inquiry.setup.baseband.heterodyne_hz or not inquiry.is_an_event(earlier):
            return None
        heights = _step_heights(inquiry)
        if not heights.any():
            return None
        step = cls(inquiry, heights)
        ratio = math.sqrt(step.snr2 / step._expected_snr2)
        return step if 1 / _HEIGHTS_AGREE < ratio < _HEIGHTS_AGREE else None

    def _form(self) -> Complexes:
        return np.asarray(self._response * delay(self._snippet, self.time_s))


def _step_heights(inquiry: Inquiry) -> Reals:
    """At the greatest change of level in the window; zero for channels that did not take part."""
    baseband = inquiry.setup.baseband
    length = math.ceil(_LEVEL_CYCLES * baseband.sample_rate_hz / baseband.band_hz[0])
    first, last = inquiry.raw_window
    samples = inquiry.raw.between(first - 2 * length, last + 2 * length)
    if len(samples) < 8 * length:
        return np.zeros(samples.shape[1])
    heights, sigmas = greatest_step(samples.T, length)
    return np.asarray(heights * (sigmas > _STEP_SIGMAS))


@kernel
def greatest_step(rows: Reals, length: int) -> tuple[Reals, Reals]:
    """Each row's change of level where one stands out most, and its size over the usual ones.

    A level is a triangular mean over twice `length`. Every event's raw samples are searched so, and
    compiled both means take one pass.
    """
    levels = _running_mean(_running_mean(rows, length), length)
    changes = levels[:, 2 * length :] - levels[:, : -2 * length]
    # The step itself raises up to half of these, so the lower quartile stands for the rest. For a
    # normal distribution it is 0.32 standard deviations.
    independent = np.sort(np.abs(changes[:, :: max(1, length // 2)]), axis=1)
    usual = independent[:, independent.shape[1] // 4] / 0.32
    rounding = 1e-15 * np.abs(rows).max(axis=1) + 1e-200
    sigmas = np.abs(changes) / np.maximum(usual, rounding)[:, None]
    at = int(sigmas.max(axis=0).argmax())
    return changes[:, at], sigmas[:, at]


def _running_mean(rows: Array, length: int) -> Reals:
    sums = np.cumsum(rows, axis=1, dtype=float)
    return np.asarray((sums[:, length:] - sums[:, :-length]) / length)


class Dropout(Glitch):
    """A few samples, of one channel or several, that are zero or repeat the last good one."""

    cause = "dropout"

    def __init__(self, inquiry: Inquiry, start: int, stop: int, columns: Integers) -> None:
        """What they should have been is free."""
        snippet = inquiry.snippet
        start_s = inquiry.raw.time_s(start)
        end_s = inquiry.raw.time_s(stop - 1)
        independent = (end_s - start_s) * inquiry.setup.baseband.width_hz
        count = min(1 + math.ceil(_IMPULSES_PER_SAMPLE * independent), _MOST_IMPULSES)
        delays = np.hstack([delay(snippet, at) for at in np.linspace(start_s, end_s, count)])
        impulses = snippet.band.spikes.responses[:, :, columns, None] * delays[:, None, None, :]
        basis = impulses.reshape(snippet.data.size, -1)
        # Impulses that the band cannot tell apart count as one.
        amplitudes, _, rank, _ = np.linalg.lstsq(basis, snippet.data.ravel(), rcond=1e-2)
        self._signal = (basis @ amplitudes).reshape(snippet.data.shape)
        snr2 = float(np.vdot(self._signal, self._signal).real)
        super().__init__(inquiry, start_s, _only_row(inquiry, columns))
        # Each complex amplitude after the first takes up two units of the noise's squared SNR.
        penalty = 2.0 * (int(rank) - 1)
        self.support = Support(snr2, OccamFactor.of_phase(), penalty, _BEYOND_BAND_SHARE * snr2)

    @classmethod
    def fit(cls, inquiry: Inquiry, earlier: Sequence[Hypothesis]) -> Self | None:
        if not inquiry.is_an_event(earlier):
            return None
        first, last = inquiry.raw_window
        still = _is_still(inquiry.raw.between(first, last))
        if not still.any():
            return None
        # Coarse counts repeat by chance, as often as the rest of the samples show.
        everywhere = _is_still(inquiry.raw.samples)
        chance = (everywhere.sum(axis=0) - still.sum(axis=0) + 1) / len(everywhere)
        start, stop, columns, surprise = _least_likely_run(still, -np.log(chance))
        if surprise < math.log(still.size) + _DROPOUT_LOG_ODDS:
            return None
        return cls(inquiry, first + start, first + stop, columns)

    def _form(self) -> Complexes:
        return np.asarray(self._signal)


def _is_still(samples: Array) -> Mask:
    still = samples == 0
    still[1:] |= samples[1:] == samples[:-1]
    return np.asarray(still)


def _least_likely_run(still: Mask, surprises: Reals) -> tuple[int, int, Integers, float]:
    """Its start, its end, the columns that share it, and minus the log of its chance.

    `surprises` is that for one sample of each column.
    """
    found = [
        ((stop - start) * surprise, start, stop)
        for column, surprise in zip(still.T, surprises.tolist(), strict=True)
        for start, stop in runs(column)
    ]
    _, start, stop = max(found)
    columns = np.flatnonzero(still[start:stop].all(axis=0))
    return start, stop, columns, (stop - start) * float(surprises[columns].sum())


def _only_row(inquiry: Inquiry, columns: Integers) -> int | None:
    return inquiry.trigger.rows[columns[0]] if len(columns) == 1 else None
