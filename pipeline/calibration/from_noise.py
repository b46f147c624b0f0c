"""Calibration of a closed antenna from a few minutes of its own thermal noise."""

from collections import Counter
from collections.abc import Iterable, Sequence

import numpy as np

from pipeline.calibration.noise_fit import fit_noise
from pipeline.calibration.noise_search import NoiseRefusalError
from pipeline.calibration.priors import with_design_scale
from pipeline.calibration.recording import read_blocks
from pipeline.calibration.result import Calibration, as_built, instrument_of, standard_errors
from pipeline.calibration.wiring import exchange_in_words, order_by_modes
from pipeline.config.schema import Config
from pipeline.formats.frames import Frame, FrameError
from pipeline.physics.antenna import Instrument
from pipeline.physics.arrays import Complexes
from pipeline.search.condition.baseband import Baseband
from pipeline.search.tracking.accuracy import accuracy_in_noise, independent_errors
from pipeline.search.tracking.ringing import Segments

LEAST_S = 10.0
MOST_S = 600.0
"""Only the first so many seconds of sound data are read. More would add drift, not precision."""
MAX_RESPONSE_ERROR = 0.2
"""The SNR of the worst pattern of modes is then uncertain by 2%."""
MAX_DIRECTION_ERROR_DEG = 5.0
MAX_FAINTNESS = 0.015
"""The most that is allowed of the median resonance.

Past it the antenna hears only within a few tenths of a hertz of each resonance, and the filter is
too short to place them that well.
"""

_MOST_VALUES = 4_000_000  # of 16 bytes: ten minutes of six channels in a band of 500 Hz


def calibrate_from_noise(
    design: Config, frames: Iterable[Frame | FrameError], baseband: Baseband
) -> Calibration:
    """Raises InputError, with the cause, unless the noise determines an antenna."""
    start_gps_ns, segments = _read_noise(frames, design, baseband)
    return calibrate_segments(design, segments, baseband.band_hz, start_gps_ns)


def calibrate_segments(
    design: Config, segments: Segments, band_hz: tuple[float, float], start_gps_ns: int
) -> Calibration:
    """Likewise from baseband samples of this band."""
    designed = instrument_of(design)
    names = design.input.channels
    inherited_deg = design.calibration.direction_error_deg
    try:
        noise = fit_noise(designed, segments, band_hz, names, inherited_deg)
    except NoiseRefusalError as refusal:
        _check_order(designed, refusal.nearest, names)
        raise
    antenna = with_design_scale(noise.antenna, designed)
    _check_order(designed, antenna, names)

    if np.median(noise.fit.faintness) > MAX_FAINTNESS:
        raise NoiseRefusalError(
            "the resonances are too faint over the readout's noise; calibrate with blows"
        )
    problem = noise.problem
    parameters = problem.parameters
    vector = noise.fit.vector
    errors = independent_errors(noise.fit.covariance(noise.widths), noise.fit.free, len(vector))
    accuracy = accuracy_in_noise(parameters, problem.ringing, problem.active, vector, errors)
    if not (
        accuracy.response_error < MAX_RESPONSE_ERROR
        and accuracy.direction_error_deg < MAX_DIRECTION_ERROR_DEG
    ):
        raise NoiseRefusalError(
            f"its response is uncertain by {accuracy.response_error:.0%} and its directions by"
            f" {accuracy.direction_error_deg:.1f} deg, and the limits are {MAX_RESPONSE_ERROR:.0%}"
            f" and {MAX_DIRECTION_ERROR_DEG:g} deg; record for longer, or calibrate with blows"
        )
    return Calibration(
        design=design,
        built=as_built(design, antenna, accuracy.direction_error_deg),
        errors=standard_errors(parameters, vector, errors, designed),
        response_error=accuracy.response_error,
        gain_scale="kept from the design, since noise cannot show it",
        start_gps_ns=start_gps_ns,
        noise=noise,
    )


def _check_order(design: Instrument, found: Instrument | None, names: Sequence[str]) -> None:
    """Mode shapes in the design, as from an earlier calibration, can show exchanged cables."""
    if found is None or design.sphere.mode_shapes is None:
        return
    if exchange := exchange_in_words(order_by_modes(design, found), names):
        raise NoiseRefusalError(f"to judge by the configured mode shapes, {exchange}")


def _read_noise(
    frames: Iterable[Frame | FrameError], config: Config, baseband: Baseband
) -> tuple[int, Segments]:
    """The GPS time at which the sound data begin, and the first of them."""
    wanted = min(MOST_S * baseband.rate_hz, _MOST_VALUES / len(config.input.channels))
    faults: Counter[str] = Counter()
    runs: list[list[Complexes]] = []
    start_gps_ns = 0
    for block in read_blocks(frames, config, baseband, lambda _, words: faults.update([words])):
        if not runs:
            start_gps_ns = block.gps_ns
        if not block.follows:
            runs.append([])
        runs[-1].append(block.samples)
        wanted -= len(block.samples)
        if wanted <= 0:
            break
    segments = Segments([np.concatenate(run) for run in runs], baseband.rate_hz)
    if segments.seconds < LEAST_S:
        fault = f"; {faults.most_common(1)[0][0]}" if faults else ""
        raise NoiseRefusalError(
            f"the recording holds {segments.seconds:.1f} s of sound data, and {LEAST_S:g} s are"
            f" needed{fault}"
        )
    return start_gps_ns, segments
