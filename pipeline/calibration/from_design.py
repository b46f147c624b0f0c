"""A first antenna for the fit to noise, where it is close to its design or its last calibration."""

import numpy as np

from pipeline.physics.antenna import Instrument
from pipeline.search.tracking.parameters import Parameters
from pipeline.search.tracking.ringing import Ringing


def near_design(design: Instrument, ringing: Ringing) -> Instrument:
    """The design with the common shift, gains and phases that best put its modes on resonances.

    This needs no list, so it serves where modes coincide and have no shapes of their own. It
    works only if the antenna is close to the design.
    """
    parameters = Parameters(design)
    modes = parameters.modes(np.zeros((1, len(parameters))))
    frequency_hz = modes.frequency_hz[0]
    # In units of each channel's noise, so that all gains count alike.
    floors = np.linalg.norm(np.linalg.inv(ringing.taps[0]), axis=1)
    shapes = modes.shapes[0] / np.linalg.norm(modes.shapes[0], axis=1, keepdims=True)
    reach_hz = np.ptp(frequency_hz.real) / 2
    shifts_hz = np.arange(-reach_hz, reach_hz, ringing.resolution_hz / 4)
    filtered = ringing.at(frequency_hz + shifts_hz[:, None]) * (shapes.T * floors)[:, None, :]
    stacked = filtered.reshape(len(shifts_hz), -1, len(floors))
    costs, factors = np.linalg.eigh(stacked.conj().swapaxes(1, 2) @ stacked)
    best = (costs[:, 0] / costs[:, 1]).argmin()
    gains = factors[best, :, 0] * floors / np.linalg.norm(modes.shapes[0], axis=1)
    changes = np.zeros(len(parameters))
    changes[parameters.of("shift")] = shifts_hz[best]
    changes[parameters.of("gain")] = np.log(np.abs(gains)) - np.log(np.abs(gains)).mean()
    changes[parameters.of("phase")] = np.angle(gains)
    return parameters.antenna(changes / parameters.spreads)
