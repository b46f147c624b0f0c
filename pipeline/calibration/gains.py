"""The factor common to all the gains.

It sets the scale of strain, and has no effect on SNR or direction.
"""

from collections.abc import Sequence

import numpy as np

from pipeline.calibration.blows import Blow
from pipeline.calibration.fit import ROLLOFF_SPREAD, Evaluation, Problem
from pipeline.calibration.priors import fitted_antenna, with_design_scale
from pipeline.physics.antenna import Instrument
from pipeline.physics.arrays import Reals

_MAX_ERROR = 0.15
_MAX_ROLLOFF = 1.5  # beyond it, the shape of the pulse matters as much as its width
_MAD_TO_SIGMA = 1.4826


def set_gain_scale(
    design: Instrument, blows: Sequence[Blow], problem: Problem, fit: Evaluation, covariance: Reals
) -> tuple[Instrument, str]:
    """The fitted antenna with that factor from the impulses, or else from the design; and which.

    A blow that lasts a fair part of a period drives the modes less than its impulse says. The slope
    of its spectrum across the band measures by how much.
    """
    fitted = fitted_antenna(problem.parameters, fit.state.vector[:-1])
    as_designed = with_design_scale(fitted, design)
    known = [index for index, blow in enumerate(blows) if blow.impulse_newton_s]
    if not known:
        return as_designed, "kept from the design, since the table gives no impulses"
    impulses = np.abs([blows[k].impulse_newton_s or 0 for k in known])
    rolloffs = problem.rolloffs(fit.state)[known]
    logs = np.log(np.abs(fit.amplitudes[known]) / impulses) + rolloffs
    scatter = _MAD_TO_SIGMA * np.median(np.abs(logs - np.median(logs)))
    error = np.hypot(scatter / np.sqrt(len(logs)), np.sqrt(covariance[-1, -1]) * ROLLOFF_SPREAD)
    rolloff = np.median(rolloffs)
    if error > _MAX_ERROR:
        return as_designed, f"kept from the design, since the impulses fix it only to {error:.0%}"
    if not -3 * error - 0.1 < rolloff < _MAX_ROLLOFF:
        return as_designed, "kept from the design, since the blows are not short pulses"
    scaled = fitted.amplified(np.full(len(fitted.transducers), np.exp(np.median(logs))))
    ratio = as_designed.transducers[0].metres_per_count / scaled.transducers[0].metres_per_count
    return scaled, (
        f"from the impulses: {ratio:.3g} times the design's, to {error:.0%}; the blows' length"
        f" leaves {min(1, np.exp(-rolloff)):.0%} of their impulse in the band"
    )
