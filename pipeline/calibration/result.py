"""What a calibration finds, with its uncertainties."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from msgspec.structs import replace

from pipeline.calibration.blows import Blow
from pipeline.calibration.locate import Location
from pipeline.calibration.noise_fit import NoiseFit
from pipeline.config.schema import Config
from pipeline.physics.antenna import Instrument
from pipeline.physics.arrays import Reals
from pipeline.search.tracking.parameters import Parameters

_SLOPE_STEP = 1e-3  # of a standard deviation


@dataclass(frozen=True)
class Calibration:
    design: Config
    built: Config
    """Its `calibration.direction_error_deg` is this calibration's."""
    errors: dict[str, Reals]
    """One standard deviation of each of `quantities`."""
    response_error: float
    """One standard deviation of the response, as a share of it, for the worst pattern of modes."""
    gain_scale: str
    """Where the gains' common factor comes from, in words."""
    start_gps_ns: int
    """Of the data that were used."""
    noise: NoiseFit | None
    """None if blows alone were used."""
    noise_refusal: str = ""
    """Why, in that case."""
    wiring_checked: bool = False
    """Whether blows exclude every other order of the cables."""
    blows: Sequence[Blow] = ()
    """All of the table's, each with the reason if it was rejected."""
    snr: dict[Blow, float] = field(default_factory=dict)
    held_out: dict[Blow, Location] = field(default_factory=dict)
    """Each blow that was used, located by a fit that did not use its place."""
    by_design: dict[Blow, Location] = field(default_factory=dict)
    """The same blows, located with the design values."""


def instrument_of(config: Config) -> Instrument:
    """Of a configuration that has a sphere."""
    assert config.sphere is not None
    return Instrument(config.sphere, config.transducers, config.readout)


def as_built(design: Config, antenna: Instrument, direction_error_deg: float) -> Config:
    """The design's configuration with this antenna in it."""
    return replace(
        design,
        sphere=antenna.sphere,
        transducers=antenna.transducers,
        readout=antenna.readout,
        calibration=replace(design.calibration, direction_error_deg=round(direction_error_deg, 3)),
    )


def quantities(antenna: Instrument, design: Instrument) -> dict[str, Reals]:
    """What the report lists: the sphere's five modes, then one value for each channel.

    Phases are those at the mean of the design's modes.
    """
    transducers = antenna.transducers
    readout = antenna.readout
    none = np.zeros(len(transducers))
    delay_s = np.array(readout.delay_s or none)
    centre_hz = np.mean(design.sphere.mode_frequencies_hz)
    phase_deg = np.array(readout.phase_deg or none) - 360 * centre_hz * delay_s
    leaks = np.array(readout.crosstalk or np.eye(len(none))) - np.eye(len(none))
    metres = np.array([t.metres_per_count for t in transducers])
    values = {
        "modes_hz": np.sort(antenna.sphere.mode_frequencies_hz),
        **{
            key: np.array([getattr(t, key) or np.nan for t in transducers])
            for key in ("frequency_hz", "mass_kg", "tip_frequency_hz", "tip_mass_kg")
        },
        "theta_deg": np.array([t.theta_deg for t in transducers]),
        "phi_deg": np.array([t.phi_deg for t in transducers]),
        "gain/design": np.array([t.metres_per_count for t in design.transducers]) / metres,
        "phase_deg": (phase_deg + 180) % 360 - 180,
        "delay_us": 1e6 * delay_s,
        "crosstalk_%": 100 * np.linalg.norm(leaks, axis=1),
    }
    return {key: each for key, each in values.items() if not np.isnan(each).all()}


def standard_errors(
    parameters: Parameters, vector: Reals, errors: Reals, design: Instrument
) -> dict[str, Reals]:
    """Of `quantities`, from independent `errors` (count, parameters) in `vector`.

    A gain, phase or delay common to all channels is not measured, and is left out. The error of a
    gain is a share of it.
    """
    centre = quantities(parameters.antenna(vector), design)
    variances = {key: np.zeros_like(each) for key, each in centre.items()}
    for error in errors.copy():
        for kind in ("gain", "phase", "delay"):
            error[parameters.of(kind)] -= error[parameters.of(kind)].mean()
        moved = quantities(parameters.antenna(vector + _SLOPE_STEP * error), design)
        for key in variances:
            variances[key] += ((moved[key] - centre[key]) / _SLOPE_STEP) ** 2
    variances["gain/design"] /= centre["gain/design"] ** 2
    return {key: np.sqrt(each) for key, each in variances.items()}
