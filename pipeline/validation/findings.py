"""What the experiments show, each beside what theory expects of it."""

from typing import NamedTuple

import numpy as np

from pipeline.physics.arrays import Reals
from pipeline.validation.experiments import (
    BETAS_DEG,
    ROUNDING,
    DirectionError,
    Minimum,
    PolarizationVariance,
)

WAVE_LIMIT = np.sqrt(2)
BLOW_LIMIT = np.sqrt(2 / 3)
"""The Cramer-Rao bounds on the rms error in radians, times the SNR."""

_ALLOWED_DEVIATIONS = 4.5
_NONLINEARITY = 0.01  # the predictions are first order in 1 / SNR


class Finding(NamedTuple):
    what: str
    measured: str
    expected: str
    holds: bool


def judge(
    minimum: Minimum, variance: PolarizationVariance, direction: DirectionError, trials: int
) -> list[Finding]:
    above = int((minimum.excess > ROUNDING).sum())
    median = float(np.median(minimum.separation))
    findings = [
        Finding(
            f"Trials of {len(minimum.snr)} with Q above the numerical minimum",
            str(above),
            "0",
            above == 0,
        ),
        Finding(
            "Median angle between the two axes, rad", f"{median:.1e}", "< 1e-06", median < 1e-6
        ),
    ]
    loud = variance.snr >= 200
    for row, beta in enumerate(BETAS_DEG):
        ratios = (variance.paper / variance.predicted)[row, loud]
        findings.append(
            _ratio(
                f"Figure 2 at beta = {beta} deg, over (1 + 4 cot^2 beta) / SNR^2",
                ratios,
                2 / trials,
            )
        )
    for row, beta in enumerate(BETAS_DEG):
        ratios = (variance.direction_free * variance.snr**2)[row, loud]
        findings.append(
            _ratio(
                f"Direction-free variance at beta = {beta} deg, over 1 / SNR^2", ratios, 2 / trials
            )
        )
    for what, errors, limit in (
        ("Wave's direction error, over sqrt(2) / SNR", direction.wave, WAVE_LIMIT),
        (
            "Circular burst's direction error, over sqrt(2) / SNR",
            direction.circular_burst,
            WAVE_LIMIT,
        ),
        ("Blow's position error, over sqrt(2/3) / SNR", direction.blow, BLOW_LIMIT),
    ):
        findings.append(
            _ratio(what, (errors * direction.snr / limit)[direction.snr >= 20], 1 / (4 * trials))
        )
    return findings


def _ratio(what: str, ratios: Reals, variance_of_each: float) -> Finding:
    allowed = _ALLOWED_DEVIATIONS * np.sqrt(variance_of_each / len(ratios)) + _NONLINEARITY
    return Finding(
        what, f"{ratios.mean():.3f}", f"1 +- {allowed:.3f}", bool(abs(ratios.mean() - 1) < allowed)
    )
