"""The antenna that the search is using, as a point among the configured antenna's parameters."""

from functools import lru_cache

import numpy as np

from pipeline.physics.antenna import Instrument
from pipeline.physics.arrays import Reals
from pipeline.search.tracking.parameters import Parameters
from pipeline.search.tracking.tracked import Tracked


class InUse:
    def __init__(self, configured: Instrument, antenna: Tracked, active: tuple[int, ...]) -> None:
        self.antenna = antenna
        self.active = np.array(active)
        """The channels that are listened to."""
        self.parameters = parameters = Parameters(configured)
        self.vector = parameters.vector(antenna)
        modes = parameters.modes(self.vector[None])
        self.frequency_hz = modes.frequency_hz[0]
        """Of each normal mode."""
        self.shapes = modes.shapes[0, self.active]
        """Shape (active channels, modes)."""
        self.resonances_hz = np.sort(self.frequency_hz.real)
        self._configured_hz = self.resonances(0 * self.vector)
        self._heard = np.isin(parameters.owners, active)
        self.drifting = parameters.of("shift", "mode", "frequency", "tip_frequency")
        """The entries of a vector that tracking fits."""
        self.drifting |= parameters.of("gain", "phase") & self._heard

    def resonances(self, vector: Reals) -> Reals:
        """Ascending, in hertz."""
        if np.array_equal(vector, self.vector):
            return self.resonances_hz
        return np.sort(self.parameters.modes(vector[None]).frequency_hz[0].real)

    def shift_hz(self, vector: Reals) -> float:
        """The largest move of a resonance from the configured antenna."""
        return float(np.abs(self.resonances(vector) - self._configured_hz).max())

    def anchored(self, vector: Reals) -> Reals:
        """With the median channel's gain and phase as configured: noise shows neither."""
        vector = vector.copy()
        for kind in ("gain", "phase"):
            entries = self.parameters.of(kind)
            vector[entries] -= np.median(vector[entries & self._heard])
        return vector

    def of_channels(self, vector: Reals, kind: str) -> Reals:
        """Each active channel's log gain, or its phase in radians."""
        values = vector * self.parameters.spreads
        return np.asarray(values[self.parameters.of(kind)][self.active])


in_use = lru_cache(maxsize=2)(InUse)
"""Most steps of tracking start from the same antenna as the one before."""
