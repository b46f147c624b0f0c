"""The sinusoids that the channels carried just before an event: resonances, and lines.

They are measured from the raw samples, so they need no description of the antenna.
"""

import math
from functools import cached_property

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from pipeline.physics.arrays import Complexes, Reals
from pipeline.search.localize.raw import RawSamples
from pipeline.search.localize.snippet import Snippet

# A snapshot is this many independent samples of all channels, and the baseband has two samples for
# each. Fewer than eight miss the weaker resonances of an antenna at 10 mK.
_SNAPSHOT = 8
_STRIDE = 2
_FEWEST_SAMPLES = 32
# Of the loudest sinusoid's power. What is fainter is the others' wandering, and adds nothing.
_FAINTEST = 1e-3
# A fitted time can lie after the true start by about the cluster window, but the ringing is
# carried forward no further than this share of the time over which it was measured.
_LONGEST_GUARD = 0.25
# Times the greatest eigenvalue that white noise gives (the Marchenko-Pastur edge).
_ABOVE_NOISE = 3.0


class Ringing:
    """In the baseband, channel j holds the sum over k of amplitudes[k, j] exp(2πi f[k] t)."""

    def __init__(self, snippet: Snippet, frequency_hz: Reals, amplitudes: Complexes) -> None:
        self.frequency_hz = frequency_hz
        self.amplitudes = amplitudes
        self._snippet = snippet
        spikes = snippet.band.spikes
        self._whitening = spikes.responses * spikes.norms
        self._whitening_at_own = snippet.model.whitening.at(frequency_hz / snippet.rate_hz)
        detuning_hz = snippet.band.frequency_hz[:, None] - frequency_hz
        detuning_hz[np.abs(detuning_hz) < 1e-6] = 1e-6
        # The spectrum of a sinusoid of one count that starts at time zero, in the data's units.
        self._started = snippet.rate_hz / (2j * np.pi * detuning_hz * snippet.counts_per_unit)

    def phases(self, times_s: Reals) -> Complexes:
        """Shape (times, sinusoids)."""
        return np.asarray(np.exp(2j * np.pi * np.outer(times_s, self.frequency_hz)))

    def delay(self, time_s: float) -> Complexes:
        """The factor, shape (frequencies, 1), that moves a signal from time zero to `time_s`."""
        return np.asarray(np.exp(-2j * np.pi * time_s * self._snippet.band.frequency_hz)[:, None])

    @cached_property
    def onsets(self) -> Complexes:
        """The whitened response to each starting at time zero: (frequencies, channels, sinusoids).

        It is (P(f) - P(fₖ)) aₖ / 2πi(f - fₖ). The lasting part, P(fₖ) aₖ, is what whitening has
        learnt to cancel.
        """
        lasting = (self._whitening_at_own @ self.amplitudes[:, :, None])[:, :, 0]
        return np.asarray(
            (self._whitening @ self.amplitudes.T - lasting.T) * self._started[:, None, :]
        )

    def in_one_channel(self, column: int, start_s: float) -> Complexes:
        """The whitened response to its ringing alone, from then until the snippet ends."""
        end_s = self._snippet.duration_s
        at_start, at_end = self.phases(np.array([start_s, end_s])) * self.amplitudes[:, column]
        started = self._whitening[:, :, column] * (self._started @ at_start)[:, None]
        cut_off = (self._started * at_end) @ self._whitening_at_own[:, :, column]
        return np.asarray(started * self.delay(start_s) - cut_off * self.delay(end_s))


def ringing_before(snippet: Snippet, raw: RawSamples, start_s: float) -> Ringing | None:
    """None if nothing rang, or too few samples come before an event that starts then."""
    model = snippet.model
    at_hand_s = start_s - raw.time_s(0)
    guard_s = min(model.cluster_window / snippet.rate_hz, _LONGEST_GUARD * at_hand_s)
    times_s, samples = _baseband_before(snippet, raw, start_s - guard_s)
    if len(samples) < _FEWEST_SAMPLES:
        return None
    # `counts_per_unit` is the noise's level, relative to the model's, times this.
    level = snippet.counts_per_unit / math.sqrt(snippet.band.size / 2)
    cycles = _frequencies(samples / (model.whitening.error_rms * level))
    low_hz, high_hz = model.baseband.band_hz
    frequency_hz = (cycles * snippet.rate_hz - low_hz) % snippet.rate_hz + low_hz
    frequency_hz = frequency_hz[frequency_hz < high_hz]
    if not len(frequency_hz):
        return None
    # Thermal motion wanders, so the amplitudes come from the newer half.
    newer = slice(len(samples) // 2, None)
    sinusoids = np.exp(2j * np.pi * np.outer(times_s[newer], frequency_hz))
    gram = sinusoids.conj().T @ sinusoids
    gram += 1e-6 * len(sinusoids) * np.eye(len(gram))
    amplitudes = np.linalg.solve(gram, sinusoids.conj().T @ samples[newer])
    return Ringing(snippet, frequency_hz, amplitudes)


def _baseband_before(snippet: Snippet, raw: RawSamples, end_s: float) -> tuple[Reals, Complexes]:
    """The times and the baseband, shape (samples, channels), of the samples up to then."""
    baseband = snippet.model.baseband
    samples = raw.between(0, raw.index(end_s))
    blocks = (len(samples) - baseband.context) // baseband.hop
    if blocks < 1:
        return np.empty(0), np.empty((0, 0), complex)
    start = len(samples) - baseband.context - blocks * baseband.hop
    filtered = baseband(samples[start:])
    first_s = raw.time_s(start + baseband.context + baseband.raw_position(0))
    return first_s + np.arange(len(filtered)) / baseband.rate_hz, filtered


def _frequencies(samples: Complexes) -> Reals:
    """In cycles a sample, of the sinusoids that stand out of unit noise.

    The snapshots of n sinusoids span n dimensions. Within those, one sample's advance is a matrix
    whose eigenvalues are exp(2πi f).
    """
    lags = min(_SNAPSHOT, len(samples) // (4 * _STRIDE))
    windows = sliding_window_view(samples, _STRIDE * (lags - 1) + 1, axis=0)
    snapshots = windows[:, :, ::_STRIDE].reshape(len(windows), -1)
    count, size = snapshots.shape
    variances, directions = np.linalg.eigh(snapshots.conj().T @ snapshots / count)
    noise_edge = (1 + math.sqrt(size / count)) ** 2
    loud = variances > max(_ABOVE_NOISE * noise_edge, _FAINTEST * variances[-1])
    states = snapshots @ (directions[:, loud] / np.sqrt(variances[loud]))
    before = states[:-1].conj().T
    # Each state has unit variance, so this ridge matters only if it is all in the last sample.
    gram = before @ states[:-1] + 1e-6 * np.eye(len(before))
    advance = np.linalg.solve(gram, before @ states[1:])
    return np.asarray(np.angle(np.linalg.eigvals(advance)) / (2 * np.pi))
