"""The factor common to all the gains.

It sets the scale of strain, and has no effect on SNR or direction.
"""

from collections.abc import Sequence

import numpy as np

from pipeline.calibration.blows import Blow
from pipeline.calibration.fit import Evaluation, Problem
from pipeline.calibration.parameters import Antenna, Parameters
from pipeline.physics.arrays import Array

_MAX_ERROR = 0.15
_MAX_ROLLOFF = 1.5  # beyond it, the shape of the pulse matters as much as its width
_MAD_TO_SIGMA = 1.4826


def set_gain_scale(
    fitted: Antenna,
    designed: Antenna,
    blows: Sequence[Blow],
    problem: Problem,
    fit: Evaluation,
    covariance: Array,
) -> tuple[Antenna, str]:
    """The antenna with that factor taken from the impulses if they fix it, or else from the design;
    and which.

    A blow that lasts a fair part of a period drives the modes less than its impulse says. The slope
    of its spectrum across the band measures by how much.
    """
    gains = np.array(
        [
            a.metres_per_count / b.metres_per_count
            for a, b in zip(designed.transducers, fitted.transducers, strict=True)
        ]
    )
    # Blows leave the common sign free too: most channels are taken to be wired as designed.
    sign = np.copysign(1, np.sign(gains).sum() or gains[0])
    mean = np.exp(np.log(np.abs(gains)).mean())
    known = [index for index, blow in enumerate(blows) if blow.impulse_newton_s]
    why = "the table gives no impulses"
    if known:
        impulses = np.abs([blows[k].impulse_newton_s or 0 for k in known])
        rolloffs = problem.rolloffs(fit.state)[known]
        logs = np.log(np.abs(fit.amplitudes[known]) / impulses) + rolloffs
        column = int(np.searchsorted(problem.free, Parameters.ROLLOFF))
        error = np.hypot(
            _MAD_TO_SIGMA * np.median(np.abs(logs - np.median(logs))) / np.sqrt(len(logs)),
            np.sqrt(covariance[column, column]) * problem.parameters.spreads[Parameters.ROLLOFF],
        )
        rolloff = np.median(rolloffs)
        factor = np.exp(np.median(logs))
        if error > _MAX_ERROR:
            why = f"the impulses fix it only to {error:.0%}"
        elif not -3 * error - 0.1 < rolloff < _MAX_ROLLOFF:
            why = "the blows' spectrum is not that of a short pulse"
        else:
            return (
                fitted.amplified(np.full(len(gains), sign * factor)),
                (
                    f"from the impulses: {factor * mean:.3g} times the design's, to {error:.0%};"
                    f" the blows' length leaves {min(1, np.exp(-rolloff)):.0%} of their impulse in"
                    " the band"
                ),
            )
    return fitted.amplified(np.full(len(gains), sign / mean)), f"kept from the design, since {why}"
