"""A creak: something gives way inside the sphere, and pushes its five modes at one instant."""

import math
from collections.abc import Sequence
from typing import Self

import numpy as np

from pipeline.physics.arrays import Complexes, Reals
from pipeline.search.localize.hypotheses.base import Hypothesis, Inquiry, OccamFactor, Support
from pipeline.search.localize.hypotheses.glitch import Glitch, Window, delay
from pipeline.search.localize.projection import guarded_inverse

# A real pattern is a point on the unit sphere in five dimensions, 8π²/3, and half a turn of phase
# gives the rest: (2π)^(5/2) / (8π³/3).
REAL_PATTERNS = OccamFactor(share=1.2, dimensions=5)

# A short, linearly polarized wave is one of these patterns. So an event is named a creak only if
# it fits better than a wave can by chance, which is one degree of freedom at 3.5σ, and by more than
# a share of its squared SNR that errors of calibration could account for. Those that leave 1% in
# all make the calibration stale, and a gain that is wrong by a factor of 2 leaves 10%.
_NAMING_SNR2 = 12.0
_NAMING_SHARE = 0.015
_STALE_NAMING_SHARE = 0.1


class Creak(Glitch):
    """An impulse in any real pattern. The band does not resolve its carrier's phase."""

    cause = "creak"

    def __init__(self, inquiry: Inquiry) -> None:
        band = inquiry.snippet.band
        # A strain h pushes with a force that goes as d²h/dt².
        exponent = -2 if inquiry.setup.config.input.kind == "transducers" else 0
        self._spectrum = (band.frequency_hz / band.mean_hz) ** exponent
        self._information = inquiry.modes.information(self._spectrum.astype(complex))[:5, :5]
        self._overlaps = inquiry.modes.matched[:, :5] * self._spectrum[:, None]
        window = Window(inquiry.snippet, *inquiry.snippet.window)
        z = window.series(self._overlaps)
        time_s, snr2 = window.peak(real_pattern_snr2(z, self._information))
        super().__init__(inquiry, time_s)
        self.support = Support(snr2, REAL_PATTERNS)

    @classmethod
    def fit(cls, inquiry: Inquiry, earlier: Sequence[Hypothesis]) -> Self | None:
        return cls(inquiry) if inquiry.is_an_event(earlier) else None

    @property
    def log_prior(self) -> float:
        share = _STALE_NAMING_SHARE if self._inquiry.calibration_stale else _NAMING_SHARE
        return -(_NAMING_SNR2 + share * self.snr2) / 2

    def _form(self) -> Complexes:
        delays = delay(self._snippet, self.time_s)
        z = delays[:, 0].conj() @ self._overlaps
        amplitudes = guarded_inverse(self._information.real) @ z
        phase = np.angle(z @ amplitudes) / 2
        pattern = (amplitudes * complex(math.cos(phase), -math.sin(phase))).real
        outputs = self._snippet.band.waves[:, :, :5] @ pattern
        return np.asarray(outputs * self._spectrum[:, None] * delays)


def real_pattern_snr2(z: Complexes, information: Complexes) -> Reals:
    """The squared SNR of the best real amplitudes with one phase. `z` has shape (..., modes).

    With C the inverse of the information's real part, the quadrature at phase φ gives
    (zᴴCz + Re[zᵀCz exp(-2iφ)]) / 2.
    """
    amplitudes = np.dot(z, guarded_inverse(information.real))
    in_both = np.vecdot(z, amplitudes).real
    return np.asarray((in_both + np.abs(np.vecdot(z.conj(), amplitudes))) / 2)
