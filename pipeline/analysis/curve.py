"""The share of waves found against their amplitude, with no form assumed but that it rises."""

from collections.abc import Sequence

import msgspec
import numpy as np

from pipeline.physics.arrays import Integers, Reals

_DRAWS = 1000
_ONE_SIGMA = (0.1587, 0.8413)
# Beta(1/3, 1/3), with which the median of the posterior is the counted share (Kerman, 2011).
_PRIOR_COUNTS = 1 / 3
_FEWEST_AT_A_LEVEL = 8


class Estimate(msgspec.Struct, frozen=True):
    """A value and its 68% interval. An end is None if it lies beyond the amplitudes tried."""

    value: float
    low: float | None
    high: float | None


def allot(levels: Reals, weights: Reals, count: int, rng: np.random.Generator) -> Reals:
    """`count` amplitudes in random order, each level taking its share by weight.

    With few to allot, every other level is left out, until each has enough to be counted.
    """
    while len(levels) > 3 and count < _FEWEST_AT_A_LEVEL * len(levels):
        kept = np.unique([*range(0, len(levels), 2), len(levels) - 1])
        levels = levels[kept]
        weights = weights[kept]
    edges = np.cumsum(weights) / weights.sum()
    chosen = np.searchsorted(edges, (np.arange(count) + 0.5) / count)
    return rng.permutation(levels[chosen])


def tally(hrss: Sequence[float], found: Sequence[bool]) -> tuple[Reals, Integers, Integers]:
    """The distinct amplitudes, rising, and how many waves were injected and found at each."""
    levels, which = np.unique(hrss, return_inverse=True)
    return levels, np.bincount(which), np.bincount(which, np.array(found, float)).astype(int)


def share_interval(injected: Integers, found: Integers) -> tuple[Reals, Reals]:
    """Wilson's 68% interval for each share."""
    centre = (found + 0.5) / (injected + 1)
    half = np.sqrt(found * (injected - found) / injected + 0.25) / (injected + 1)
    return np.maximum(centre - half, 0), np.minimum(centre + half, 1)


def amplitude_at(
    share: float, levels: Reals, injected: Integers, found: Integers
) -> Estimate | None:
    """Where the curve reaches `share`; None if it does so outside the amplitudes tried.

    The interval comes from curves that are drawn from each level's binomial uncertainty.
    """
    value = _crossing(share, levels, found / injected, injected)
    if not 0 < value < np.inf:
        return None
    shares = np.random.default_rng(0).beta(
        found + _PRIOR_COUNTS, injected - found + _PRIOR_COUNTS, (_DRAWS, len(levels))
    )
    draws = [_crossing(share, levels, each, injected) for each in shares]
    low, high = np.quantile(draws, _ONE_SIGMA, method="nearest").tolist()
    return Estimate(
        value, min(low, value) if low > 0 else None, max(high, value) if high < np.inf else None
    )


def _crossing(share: float, levels: Reals, shares: Reals, weights: Integers) -> float:
    """Of the best rising curve, taken as straight in the logarithm between the levels."""
    from scipy.optimize import isotonic_regression

    rising = isotonic_regression(shares, weights=weights).x
    above = int(np.searchsorted(rising, share))
    if above == 0:
        return 0.0
    if above == len(levels):
        return np.inf
    pair = slice(above - 1, above + 1)
    return float(np.exp(np.interp(share, rising[pair], np.log(levels[pair]))))
