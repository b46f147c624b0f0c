"""Which steps of which channels are unfit for analysis."""

import numpy as np

from pipeline.physics.arrays import Array

FAULTS = ("", "not_finite", "stuck", "near_zero", "clipped")
"""Indexed by the codes that `find_faults` returns."""

_LARGEST = 1e35  # sums in single precision, and squares in double, must stay finite
_TIES = 5  # so many samples at one extreme are no accident
_SPOT_CHECKS = 8
_NEAR_ZERO = 0.5  # peak to peak, over the rms in the band alone: real noise exceeds 4
_QUIET_FOR_GOOD_S = 600
_SINGLE_RANGE = 3000
_SMALLEST_SINGLE = 1e-26


class Floor:
    """The least that each channel's own noise spans; zero until it is known."""

    def __init__(self, channels: int) -> None:
        self.spans = np.zeros(channels)
        self._learnt_from: Array | None = None
        self._quiet_s = 0.0

    def learn(self, channels: list[int], error_rms: Array, scale: float) -> None:
        """Keeps the lowest yet, so that a channel that is mended after a noisy spell is not taken
        for a silent one.
        """
        if error_rms is not self._learnt_from:
            old = self.spans[channels]
            new = _NEAR_ZERO * error_rms * np.sqrt(scale)
            self.spans[channels] = np.where(old > 0, np.minimum(old, new), new)
            self._learnt_from = error_rms

    def account(self, below: bool, seconds: float) -> None:
        """Data that stay below it for long enough are the new noise."""
        self._quiet_s = self._quiet_s + seconds if below else 0.0
        if self._quiet_s > _QUIET_FOR_GOOD_S:
            self.spans[:] = 0

    def allows_single(self, raw: Array, channels: list[int]) -> bool:
        """Whether filtering these samples in single precision would leave its rounding far below
        the noise.
        """
        spans = self.spans[channels]
        if raw.dtype != np.float32 or spans.min() < _SMALLEST_SINGLE:
            return False
        return bool((np.maximum(raw.max(axis=0), -raw.min(axis=0)) < _SINGLE_RANGE * spans).all())


def find_faults(raw: Array, step: int, floor: Array, clip_level: float) -> Array | None:
    """A code for each step and channel, shape (steps, channels); None if all is well.

    `raw` has shape (steps * step, channels). `floor` is the least peak-to-peak value of each
    channel's own noise, which every quarter of a step must exceed.
    """
    samples = raw.T.reshape(raw.shape[1], -1, step)
    cells = samples.reshape(*samples.shape[:2], 4 if step >= 64 else 1, -1)
    high = samples.max(axis=2, keepdims=True)
    low = samples.min(axis=2, keepdims=True)
    size = np.maximum(high, -low)[..., 0]
    at_high = samples == high
    at_low = samples == low
    if size.max() < min(clip_level, _LARGEST):  # written so that NaN fails
        spots = np.ascontiguousarray(
            cells[..., :: max(1, cells.shape[3] // _SPOT_CHECKS)].transpose(3, 1, 2, 0)
        )
        few_ties = np.count_nonzero(at_high) + np.count_nonzero(at_low) - 2 * size.size < _TIES - 1
        if few_ties and (spots.max(axis=0) - spots.min(axis=0) > floor).all():
            return None
    with np.errstate(invalid="ignore", over="ignore"):
        span = np.ptp(cells, axis=3).min(axis=2)
    clipped = size >= clip_level
    for sign, at_extreme in ((1, at_high), (-1, at_low)):
        if (suspects := at_extreme.sum(axis=2) >= _TIES).any():
            clipped[suspects] |= _piled_up(sign * samples[suspects])
    codes = np.select(
        [~(size < _LARGEST), span == 0, span <= floor[:, None], clipped], [1, 2, 3, 4]
    )
    return codes.T if codes.any() else None


def _piled_up(rows: Array) -> Array:
    """Whether each row's greatest value comes far more often than those just below, as coarse
    counts would too.
    """
    ordered = np.sort(rows, axis=1)[:, ::-1]
    repeats = ordered[:, 1:] == ordered[:, :-1]
    rank = np.cumsum(~repeats, axis=1)
    ties = (rank == 0).sum(axis=1) + 1
    # The least value may be the other rail.
    below = repeats & (rank > 0) & (rank <= 16) & (rank < rank[:, -1:])
    return np.asarray(ties >= _TIES + 3 * below.sum(axis=1))
