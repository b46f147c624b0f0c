"""From design values and a recording, with or without a table of blows, to the antenna as built."""

from collections.abc import Iterable, Sequence

import numpy as np

from pipeline.calibration.blows import Blow
from pipeline.calibration.from_blows import calibrate_from_blows
from pipeline.calibration.from_noise import calibrate_from_noise
from pipeline.calibration.result import Calibration, instrument_of
from pipeline.config.schema import Config
from pipeline.errors import InputError
from pipeline.formats.frames import Frame, FrameError
from pipeline.search.condition.front_end import baseband_of

__all__ = ["Calibration", "calibrate"]


def calibrate(
    design: Config, frames: Iterable[Frame | FrameError], blows: Sequence[Blow] | None = None
) -> Calibration:
    """From the blows and the noise between them; or, with no blows, from the noise alone.

    Raises InputError, with the cause, unless the data determine an antenna that explains them.
    """
    if design.sphere is None or design.input.response_table:
        raise InputError(
            "calibrate fits [sphere] and [[transducers]]; mode channels and response tables have"
            " neither"
        )
    baseband = baseband_of(design, _band_hz(design))
    if blows is None:
        return calibrate_from_noise(design, frames, baseband)
    return calibrate_from_blows(design, frames, blows, baseband)


def _band_hz(config: Config) -> tuple[float, float]:
    """The search band, widened to hold every resonance or narrowed so that windows span beats."""
    mechanics = instrument_of(config).mechanics
    resonances_hz = mechanics.resonances_hz
    if len(resonances_hz) != mechanics.size:
        raise InputError(
            "q: the design values must let every resonance ring, and one is overdamped"
        )
    low, high = resonances_hz[[0, -1]]
    least = max(0.5 * (high - low), 0.005 * low)
    most = max(2 * (high - low), 0.05 * low)
    start = np.clip(config.search.band_hz[0], low - most, low - least)
    stop = np.clip(config.search.band_hz[1], high + least, high + most)
    reference_hz = config.input.heterodyne_hz or 0
    reach_hz = 0.495 * config.input.sample_rate_hz
    farthest = resonances_hz[np.abs(resonances_hz - reference_hz).argmax()]
    if abs(farthest - reference_hz) >= 0.99 * reach_hz:
        raise InputError(
            f"input.sample_rate_hz: too low for the antenna's resonance at {farthest:.0f} Hz"
        )
    lowest_hz = max(low / 10, reference_hz - reach_hz)
    return float(max(start, lowest_hz)), float(min(stop, reference_hz + reach_hz))
