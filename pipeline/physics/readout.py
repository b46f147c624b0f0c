"""The electronics between the antenna and its samples: phases, delays and cross-talk."""

from typing import Annotated

import msgspec
import numpy as np

from pipeline.physics.arrays import Complexes, Reals

MAX_DELAY_S = 1e-3
"""Of one channel against the others. A multiplexed converter's whole scan is far shorter."""


class Readout(msgspec.Struct, frozen=True, forbid_unknown_fields=True, omit_defaults=True):
    """Channel j is multiplied by exp(i phase_j - 2πi f delay_j), and `crosstalk` then mixes them.

    Each list has one entry for each channel, or is empty if there is nothing to correct.
    """

    phase_deg: tuple[Annotated[float, msgspec.Meta(ge=-720, le=720)], ...] = ()
    delay_s: tuple[Annotated[float, msgspec.Meta(ge=-MAX_DELAY_S, le=MAX_DELAY_S)], ...] = ()
    crosstalk: tuple[tuple[float, ...], ...] = ()
    """Row i says how much of each channel appears in channel i. The diagonal is 1."""
    common_delay_s: Annotated[float, msgspec.Meta(ge=-10, le=10)] = 0.0
    """From the sphere's motion to the time stamps. It moves times, and is no part of `matrix`."""

    def matrix(self, frequency_hz: Reals | Complexes, channels: int) -> Complexes:
        """From ideal outputs to those recorded, shape (frequencies, channels, channels).

        Frequencies are positive, and may be complex.
        """
        phase = np.radians(self.phase_deg or np.zeros(channels))
        delay_s = np.array(self.delay_s or np.zeros(channels))
        own = np.exp(1j * phase - 2j * np.pi * np.outer(frequency_hz, delay_s))
        mixing = np.array(self.crosstalk or np.eye(channels))
        return np.asarray(mixing * own[:, None, :])
