"""Which steps of which channels are unfit for analysis."""

import math
from typing import NamedTuple

import numpy as np

from pipeline.kernels import kernel
from pipeline.physics.arrays import Array, Integers, Mask, Reals

FAULTS = ("", "not_finite", "stuck", "near_zero", "clipped")
"""Indexed by the codes that `find_faults` returns."""

_LARGEST = 1e35  # sums in single precision, and squares in double, must stay finite
_SPOT_CHECKS = 8
_TIES = 5  # so many samples at one extreme are no accident
_NEAR_ZERO = 0.5  # peak to peak, over the rms in the band alone: real noise exceeds 4
_QUIET_FOR_GOOD_S = 600
# Single precision rounds to 6e-8 of the largest sample, which is then 1e-4 of the noise.
_SINGLE_RANGE = 3000
_SMALLEST_SINGLE = 1e-26  # times the filter's smallest taps, this is still a normal number


class Floor:
    """The least that each channel's own noise spans; zero until it is known."""

    def __init__(self, channels: int) -> None:
        self.spans = np.zeros(channels)
        self._learnt_from: Reals | None = None
        self._quiet_s = 0.0

    def learn(self, channels: list[int], error_rms: Reals, scale: float) -> None:
        """Keeps the lowest yet, or a channel that is mended after a noisy spell would seem dead."""
        if error_rms is self._learnt_from:
            return
        self._learnt_from = error_rms
        old = self.spans[channels]
        new = _NEAR_ZERO * error_rms * np.sqrt(scale)
        self.spans[channels] = np.where(old > 0, np.minimum(old, new), new)

    def account(self, below: bool, seconds: float) -> None:
        """Data that stay below it for long enough are the new noise."""
        self._quiet_s = self._quiet_s + seconds if below else 0.0
        if self._quiet_s > _QUIET_FOR_GOOD_S:
            self.spans[:] = 0

    def allows_single(self, sizes: list[float], channels: list[int]) -> bool:
        """Whether single precision rounds far below the noise, with samples up to these sizes."""
        spans = self.spans.tolist()
        return all(_SMALLEST_SINGLE <= spans[c] > sizes[c] / _SINGLE_RANGE for c in channels)


class Quality(NamedTuple):
    """Of some whole steps."""

    codes: Integers | None
    """As `find_faults` gives them."""
    sizes: list[float]
    """Each channel's greatest, if the samples are real and of single precision; else infinite."""


def quality_of(raw: Array, step: int, floor: Reals, clip_level: float) -> Quality:
    """With the arguments of `find_faults`, which most data are spared."""
    if raw.dtype != np.float32:
        return Quality(find_faults(raw, step, floor, clip_level), [math.inf] * raw.shape[1])
    greatest, spans, ties = survey(raw.T, step, _cells_in(step))
    sizes = greatest.tolist()
    in_range = max(sizes) < min(clip_level, _LARGEST)
    if in_range and max(ties.tolist()) < _TIES and all((spans > floor).tolist()):
        return Quality(None, sizes)
    return Quality(find_faults(raw, step, floor, clip_level), sizes)


@kernel
def survey(rows: Reals, step: int, cells: int) -> tuple[Reals, Reals, Integers]:
    """Each row's greatest size, least span in a cell, and most ties at an extreme of a step.

    A row that is not all finite gives infinity, 0 and 0. Compiled, this reads the samples once.
    """
    samples = rows.reshape(len(rows), -1, step)
    parts = samples.reshape(*samples.shape[:2], cells, -1)
    highs = parts.max(axis=3)
    lows = parts.min(axis=3)
    high = highs.max(axis=2, keepdims=True)
    low = lows.min(axis=2, keepdims=True)
    sizes = np.maximum(high, -low).max(axis=(1, 2))
    with np.errstate(invalid="ignore", over="ignore"):
        spans = (highs - lows).min(axis=(1, 2))
    ties = np.maximum((samples == high).sum(axis=2), (samples == low).sum(axis=2)).max(axis=1)
    finite = np.isfinite(sizes)
    return np.where(finite, sizes, np.inf), np.where(finite, spans, 0), np.where(finite, ties, 0)


def _cells_in(step: int) -> int:
    return 4 if step >= 64 else 1


def find_faults(raw: Array, step: int, floor: Reals, clip_level: float) -> Integers | None:
    """A code for each step and channel, shape (steps, channels); None if all is well.

    `raw` has shape (steps × step, channels). `floor` is the least peak-to-peak value of each
    channel's own noise, which every quarter of a step must exceed.
    """
    if raw.dtype.kind == "c":
        return _find_in_quadratures(raw, step, floor, clip_level)
    samples = raw.T.reshape(raw.shape[1], -1, step)
    cells = samples.reshape(*samples.shape[:2], _cells_in(step), -1)
    high = samples.max(axis=2, keepdims=True)
    low = samples.min(axis=2, keepdims=True)
    size = np.maximum(high, -low)[..., 0]
    at_high = samples == high
    at_low = samples == low
    in_range = size.max() < min(clip_level, _LARGEST)  # written so that NaN fails
    if in_range and _plainly_sound(cells, at_high, at_low, floor):
        return None
    with np.errstate(invalid="ignore", over="ignore"):
        span = np.ptp(cells, axis=3).min(axis=2)
    clipped = size >= clip_level
    for sign, at_extreme in ((1, at_high), (-1, at_low)):
        suspects = at_extreme.sum(axis=2) >= _TIES
        if suspects.any():
            clipped[suspects] |= _piled_up(sign * samples[suspects])
    faults = [~(size < _LARGEST), span == 0, span <= floor[:, None], clipped]
    codes = np.select(faults, list(range(1, len(FAULTS))))
    return codes.T if codes.any() else None


def _find_in_quadratures(raw: Array, step: int, floor: Reals, clip_level: float) -> Integers | None:
    """A lock-in amplifier has a converter for each quadrature, and either can fail alone."""
    codes = find_faults(np.hstack([raw.real, raw.imag]), step, np.tile(floor, 2), clip_level)
    if codes is None:
        return None
    real, imaginary = np.hsplit(codes, 2)
    return np.where(real > 0, real, imaginary)


def _plainly_sound(cells: Array, at_high: Mask, at_low: Mask, floor: Reals) -> bool:
    """A quick test that most data pass: hardly a tie at any extreme, and spot checks that vary."""
    extremes = 2 * cells.shape[0] * cells.shape[1]
    ties = np.count_nonzero(at_high) + np.count_nonzero(at_low) - extremes
    stride = max(1, cells.shape[3] // _SPOT_CHECKS)
    spots = np.ascontiguousarray(cells[..., ::stride].transpose(3, 1, 2, 0))
    return bool(ties < _TIES - 1 and (spots.max(axis=0) - spots.min(axis=0) > floor).all())


def _piled_up(rows: Array) -> Mask:
    """Whether each row's greatest value comes far more often than those just below it.

    Coarse counts repeat all their values, not just the greatest.
    """
    ordered = np.sort(rows, axis=1)[:, ::-1]
    repeats = ordered[:, 1:] == ordered[:, :-1]
    rank = np.cumsum(~repeats, axis=1)
    ties = (rank == 0).sum(axis=1) + 1
    # The least value may be the other rail.
    below = repeats & (rank > 0) & (rank <= 16) & (rank < rank[:, -1:])
    return np.asarray(ties >= _TIES + 3 * below.sum(axis=1))
