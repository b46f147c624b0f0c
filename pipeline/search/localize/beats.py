"""The times, a beat of the resonances apart, at which a template fits nearly as well.

An antenna that hears only near its resonances cannot tell a signal from one that comes a beat later
in another pattern. Which is right shows only when the pattern must be that of a source.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pipeline.physics.likelihood import DirectionFit
from pipeline.physics.quadrupole import angle_between_axes
from pipeline.search.localize.projection import Projection, Waveform
from pipeline.search.localize.waveform import Choice, refine, snr2_over_time

# With free amplitudes, noise raises one peak over another by about this much once in 1,000 times.
_NOISE_SNR2 = 25.0
# Samples of the statistic miss a peak's top by up to this share.
_BETWEEN_SAMPLES = 0.05
_MOST_RIVALS = 4
_SAME_PEAK_SAMPLES = 2


class Rival(NamedTuple):
    """Another peak of a source's likelihood."""

    time_s: float
    direction: DirectionFit

    def odds(self, best: DirectionFit, error_scale: float) -> float:
        return math.exp(min(self.direction.power - best.power, 0) / (2 * error_scale**2))


def peaks_like(modes: Projection, choice: Choice) -> list[Waveform]:
    """The chosen waveform, and the same shape at each other time that could be the true one."""
    snippet = modes.snippet
    best = choice.waveform
    first, last = snippet.window
    snr2 = snr2_over_time(modes, best.template.at(0.0), first, last).tolist()
    least_snr2 = (1 - _BETWEEN_SAMPLES) * best.snr2 - _NOISE_SNR2
    high = (at for at in range(1, len(snr2) - 1) if snr2[at] > least_snr2)
    summits = [at for at in high if snr2[at - 1] <= snr2[at] > snr2[at + 1]]
    summits.sort(key=lambda at: -snr2[at])
    times_s = ((first + at) / snippet.rate_hz for at in summits)
    same_s = _SAME_PEAK_SAMPLES / snippet.rate_hz + best.template.tau_s
    others_s = [at for at in times_s if abs(at - best.template.time_s) > same_s]
    return [best, *(refine(modes, best.template.at(at))[0] for at in others_s[:_MOST_RIVALS])]


def widening_for(rivals: Sequence[Rival], best: DirectionFit, error_scale: float) -> float:
    """The factor on the 90% radius with which it holds 90% of all the peaks together."""
    odds = np.array([1, *(rival.odds(best, error_scale) for rival in rivals)])
    shares = odds / odds.sum()
    if shares[0] > 0.999:
        return 1.0
    own = best.error_radius(0.9, error_scale)
    axes = np.array([best.axis, *(rival.direction.axis for rival in rivals)])
    # Each peak is taken as round and as wide as the best, and one at a distance d as if it were
    # one of the same mean square distance about the best's axis: 90% lie within √(2.3 × that).
    variances = own**2 / math.log(10) + angle_between_axes(axes, best.axis) ** 2
    radii = own * np.geomspace(1, max(math.pi / 2 / own, 1), 64)
    held = shares @ -np.expm1(-(radii**2) / variances[:, None])
    return float(np.interp(0.9, held, radii) / own)
