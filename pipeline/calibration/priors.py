"""What the design is trusted for, once a first fit has shown how well it was kept to."""

import math

import numpy as np

from pipeline.physics.antenna import Instrument
from pipeline.physics.arrays import Integers, Reals
from pipeline.search.tracking.parameters import Parameters

_LEAST_PLACE_ERROR_DEG = 0.2  # a millimetre on a sphere of 65 cm
_LEAST_CROSSTALK_WIDTH = 0.1
_LOSS_SIGMAS = 4


def centred_on(design: Instrument, start: Instrument) -> tuple[Parameters, Reals]:
    """Parameters about the design, with the gains and polarities of `start`; and its vector.

    A phase common to all channels cannot be seen, so most are taken to be wired as designed. A
    channel that is over a quarter of a turn from those counts as reversed.
    """
    parameters = Parameters(design)
    changes = parameters.vector(start) * parameters.spreads
    turns = np.exp(1j * changes[parameters.of("phase")])
    turns /= np.exp(0.5j * np.angle(np.sum(turns**2)))
    signs = np.copysign(1, turns.real)
    if (signs.sum() or signs[0]) < 0:
        signs = -signs
        turns = -turns
    parameters = Parameters(design.amplified(signs * np.exp(changes[parameters.of("gain")])))
    vector = parameters.vector(start)
    phases = parameters.of("phase")
    vector[phases] = np.angle(turns * signs) / parameters.spreads[phases]
    return parameters, vector


def coverage_factor(freedom: float) -> float:
    """Widens a standard deviation that was estimated from so few degrees of freedom.

    The 90% radius of a two-dimensional error then follows Fisher's F and not the chi-square.
    """
    return math.sqrt(freedom / 2 * (10 ** (2 / freedom) - 1) / math.log(10))


def place_error_deg(parameters: Parameters, vector: Reals, inherited_deg: float) -> float:
    """How far transducers are from their design places, each way, judged by the fitted ones.

    Three of their degrees of freedom turn the whole frame, and show nothing. If the design is an
    earlier calibration its places agree closely, but share its direction error, `inherited_deg`.
    """
    tilts_deg = np.degrees((vector * parameters.spreads)[parameters.of("tilt")])
    freedom = len(tilts_deg) - 3
    scatter_deg = math.sqrt(tilts_deg @ tilts_deg / freedom) * coverage_factor(freedom)
    # n places that are each good to σ fix a rotation to σ / √(2n / 3) about each axis.
    shared_deg = inherited_deg * math.sqrt(2 * parameters.channels / 3)
    return max(scatter_deg, shared_deg, _LEAST_PLACE_ERROR_DEG)


def prior_widths(parameters: Parameters, vector: Reals, inherited_deg: float) -> Reals:
    """Factors on the priors' spreads, for places and cross-talk as large as `vector` shows."""
    widths = np.ones(len(parameters))
    tilts = parameters.of("tilt")
    error = math.radians(place_error_deg(parameters, vector, inherited_deg))
    widths[tilts] = error / parameters.spreads[tilts]
    leaks = parameters.of("crosstalk")
    widths[leaks] = max(_LEAST_CROSSTALK_WIDTH, 1.5 * math.sqrt(np.mean(vector[leaks] ** 2)))
    return widths


def with_evident_losses(
    parameters: Parameters, vector: Reals, covariance: Reals, columns: Integers
) -> Reals:
    """Each Q keeps its design value unless the data clearly show another.

    Minutes say little of a Q of a million. `covariance` is that of these `columns` of `vector`.
    """
    losses = np.flatnonzero(parameters.of("loss"))
    errors = np.sqrt(covariance.diagonal()[np.searchsorted(columns, losses)])
    design = parameters.reference
    qualities = [design.sphere.q, *(max(t.q, t.tip_q or 0) for t in design.transducers)]
    lossless = -1 / (np.array(qualities) * parameters.spreads[losses])
    bounded = np.maximum(vector[losses], lossless + errors)
    vector = vector.copy()
    evident = np.minimum(np.abs(bounded), np.abs(vector[losses])) > _LOSS_SIGMAS * errors
    vector[losses] = np.where(evident, bounded, 0)
    return vector


def fitted_antenna(parameters: Parameters, vector: Reals) -> Instrument:
    """With the channels' mean phase and delay as designed: no measurement here shows them."""
    vector = vector.copy()
    for kind in ("phase", "delay"):
        vector[parameters.of(kind)] -= vector[parameters.of(kind)].mean()
    return parameters.antenna(vector)


def with_design_scale(fitted: Instrument, design: Instrument) -> Instrument:
    """With the factor common to all the gains, which sets the scale of strain, as designed."""
    pairs = zip(fitted.transducers, design.transducers, strict=True)
    ratios = np.abs([ours.metres_per_count / its.metres_per_count for ours, its in pairs])
    return fitted.amplified(np.full(len(ratios), np.exp(np.log(ratios).mean())))
