"""Where a fitted antenna says that a blow landed, with no use of its listed place."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize_scalar

from pipeline.calibration.spectra import Spectra
from pipeline.physics.arrays import Complexes, Reals
from pipeline.physics.likelihood import DirectionFit, fit_direction
from pipeline.physics.quadrupole import angle_between_axes


@dataclass(frozen=True)
class Location:
    axis: Reals
    """The end nearer to the listed place."""
    time: float
    """In samples of its excerpt."""
    error_deg: float
    """From the listed place."""
    error90_deg: float
    """What noise alone explains nine times in ten."""
    misfit: float
    """The share of the blow's energy that the best place leaves unexplained, beyond the noise."""


def locate(
    response: Complexes, spectra: Spectra, index: int, time: float, listed: Reals
) -> Location:
    """Looks within three samples of `time`. `response` has shape (frequencies, channels, 5)."""
    values = spectra.values[index]
    overlaps = np.einsum("fcm,fc->fm", response.conj(), values)
    grams = response.conj().swapaxes(1, 2) @ response

    def fit(samples: float) -> DirectionFit:
        delay = spectra.delay(np.array(time - spectra.origins[index] + samples))
        return fit_direction(
            delay.conj() @ overlaps, np.tensordot(np.abs(delay) ** 2, grams, 1), "impulse"
        )

    later = minimize_scalar(
        lambda samples: -fit(samples).power, bounds=(-3, 3), options={"xatol": 2e-3}
    ).x
    best = fit(later)
    excess = max(0.0, float(np.sum(np.abs(values) ** 2)) - best.power - spectra.noise)
    return Location(
        axis=best.axis * np.copysign(1, best.axis @ listed),
        time=float(time + later),
        error_deg=float(np.degrees(angle_between_axes(best.axis, listed))),
        error90_deg=float(np.degrees(best.error_radius())),
        misfit=excess / (excess + best.power),
    )
