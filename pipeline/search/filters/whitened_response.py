"""What whitening makes of the antenna's response: G(f) = P(f) T(f), as a filter.

The zeros of P all but cancel the poles of T. What is left of a pole rings for minutes, and says
nothing of the signal, so it is left out.
"""

from functools import cached_property

import numpy as np

from pipeline.physics.arrays import Complexes
from pipeline.search.condition.baseband import Baseband
from pipeline.search.condition.filtering import fast_length
from pipeline.search.filters.response import Response
from pipeline.search.filters.whitening import Whitening

# A resonance that decays faster than this may be too weak in the noise for whitening to cancel it.
_LONGEST_RINGING_S = 0.15
# Over the length of the FFT, the leftover ringing is damped by e^-6 before it wraps round.
_DAMPING = 6.0
_SMOOTH_DEGREE = 5


class WhitenedResponse:
    def __init__(self, baseband: Baseband, response: Response) -> None:
        self.response = response
        self.baseband = baseband
        self.lead = int(np.ceil(3 * baseband.rate_hz / baseband.width_hz))
        """Taps before time zero, for the band's edges."""
        self._values = response.values * baseband.gain(response.frequency_hz)[:, None, None]

        waves = (np.abs(response.values[:, :, : response.modes]) ** 2).sum(axis=2)
        size = (waves / np.maximum(np.median(waves, axis=0), 1e-300)).sum(axis=1)
        spacing_hz = np.gradient(response.frequency_hz)
        self._weights = spacing_hz / np.maximum(size, np.median(size))
        self._most_taps = int(0.8 * baseband.rate_hz / np.quantile(spacing_hz, 0.9))
        """That the table's spacing can determine."""
        decay_s = 1 / (2 * np.pi * np.maximum(np.abs(response.resonances_hz.imag), 1e-9))
        longest_s = decay_s[decay_s < _LONGEST_RINGING_S].max(initial=0)
        self._ringing = int(3 * baseband.rate_hz * longest_s)

    def taps(self, whitening: Whitening) -> Complexes:
        """Shape (taps, channels, modes + kicks); the first is `lead` samples before time zero."""
        count = whitening.order + self._ringing + 2 * self.lead
        if whitening.resonators:
            return self._by_transform(whitening, count)
        return self._by_least_squares(whitening, max(2 * self.lead, min(count, self._most_taps)))

    def _by_least_squares(self, whitening: Whitening, count: int) -> Complexes:
        """For a short filter. Each frequency is weighed by 1 / |T|², which ignores the poles."""
        lags = max(count, self.lead + whitening.order + 1)
        one_sample = np.exp(-2j * np.pi * self.response.frequency_hz / self.baseband.rate_hz)
        # Powers cost a tenth as much as an exponential for each lag.
        delays = np.vander(one_sample, lags, increasing=True) / one_sample[:, None] ** self.lead
        causal = delays[:, self.lead : self.lead + whitening.order + 1]
        product = np.tensordot(causal, whitening.taps, 1) @ self._values
        basis = delays[:, :count]
        weighted = basis.conj().T * self._weights
        normal = weighted @ basis + 1e-7 * self._weights.sum() * np.eye(count)
        taps = np.linalg.solve(normal, weighted @ product.reshape(len(basis), -1))
        return taps.reshape(count, *product.shape[1:])

    def _by_transform(self, whitening: Whitening, count: int) -> Complexes:
        """For a long one: the inverse transform of P T, taken off the real axis to miss
        the poles."""
        baseband = self.baseband
        size = fast_length(2 * count)
        decay = _DAMPING / size
        frequency_hz = baseband.frequencies_hz(size) - 1j * decay * baseband.rate_hz / (2 * np.pi)
        damped = whitening.taps * np.exp(-decay * np.arange(whitening.order + 1))[:, None, None]
        product = np.fft.fft(damped, size, axis=0) @ self._at(frequency_hz)
        taps = np.roll(np.fft.ifft(product, axis=0), self.lead, axis=0)[:count]
        return np.asarray(taps * np.exp(decay * (np.arange(count) - self.lead))[:, None, None])

    def _at(self, frequency_hz: Complexes) -> Complexes:
        """T at any frequencies, rolled off outside the band: its poles exactly, the
        rest smoothly."""
        baseband = self.baseband
        table_hz = self.response.frequency_hz
        residues, rest = self._partial_fractions
        place = np.interp(frequency_hz.real, table_hz, np.arange(len(table_hz)))
        below = np.minimum(place.astype(int), len(table_hz) - 2)
        beyond = (place - below)[:, None]
        values = rest[below] * (1 - beyond) + rest[below + 1] * beyond
        values += 1 / (frequency_hz[:, None] - self.response.resonances_hz) @ residues
        # A smooth step, which is analytic, half way between the band's edge and the baseband's.
        edge_hz = (baseband.width_hz + baseband.rate_hz) / 4
        softness_hz = (baseband.rate_hz - baseband.width_hz) / 24
        offset_hz = frequency_hz - baseband.centre_hz
        steps = [np.tanh((edge_hz + sign * offset_hz) / softness_hz) for sign in (1, -1)]
        values *= (steps[0] + steps[1])[:, None] / 2
        return np.asarray(values.reshape(len(values), *self._values.shape[1:]))

    @cached_property
    def _partial_fractions(self) -> tuple[Complexes, Complexes]:
        """Each resonance's residue, and what they leave of the table. Both have flattened rows."""
        table_hz = self.response.frequency_hz
        values = self.response.values.reshape(len(table_hz), -1)
        poles = 1 / (table_hz[:, None] - self.response.resonances_hz)
        across = (table_hz - table_hz.mean()) / np.ptp(table_hz)
        basis = np.hstack([poles, np.vander(across, _SMOOTH_DEGREE + 1)])
        residues = np.linalg.lstsq(basis, values, rcond=1e-10)[0][: poles.shape[1]]
        return residues, values - poles @ residues

    def shift_hz(self, whitening: Whitening) -> float:
        """How far the resonances in the noise lie from those described.

        P annuls each true resonance's shape v at its frequency, so |P v| / |P' v| is the distance.
        A wrong shape or gain counts as a distance too. The single worst is passed over: one
        resonance may hide in the noise.
        """
        resonances_hz = self.response.resonances_hz
        if not len(resonances_hz):
            return 0.0
        rate_hz = self.baseband.rate_hz
        shapes = self.response.resonance_shapes[:, :, None]
        step_hz = 1e-5 * rate_hz
        here = whitening.at(resonances_hz / rate_hz) @ shapes
        beside = whitening.at((resonances_hz + step_hz) / rate_hz) @ shapes
        slope = np.linalg.norm(beside - here, axis=(1, 2)) / step_hz
        distance = np.linalg.norm(here, axis=(1, 2)) / np.maximum(slope, 1e-300)
        # A fit to T seconds places a line of width w to about √(w / T), and a broad one hardly at
        # all.
        width_hz = 2 * np.abs(resonances_hz.imag)
        distance -= 3 * np.sqrt(width_hz * rate_hz / whitening.samples) + 3 * width_hz
        return float(np.clip(np.sort(distance)[-min(2, len(distance))], 0, rate_hz))
