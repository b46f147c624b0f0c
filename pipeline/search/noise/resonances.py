"""Whether the channels look like the antenna: a cold sphere's noise shows its resonances.

They are judged against what the configuration describes, not against each other, since all of them
may fail together. Only what survives a poor calibration is asked: that there are peaks among the
expected frequencies, and that each channel has a part in them of its own.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pipeline.physics.arrays import Complexes, Integers, Mask, Reals
from pipeline.search.condition.baseband import Baseband
from pipeline.search.filters.response import Response
from pipeline.search.filters.whitening import Chunk, Whitening

_WINDOW_STEPS = 32  # half a second, which resolves 2 Hz
_MOST_WINDOWS = 48
# Design values miss the resonances by up to about this share of their frequency.
_DETUNING = 0.015
_PEAK_SIGMAS = 6
_MAINS_HZ = (50, 60)
_MAINS_WANDER = 3e-4  # 0.015 Hz of 50
# The power that a channel alone has at the peaks, over its floor. A dead one has 1.
_DEAD_BELOW = 3.0
# Each mode's energy is one random draw, so a live channel can fall far short of what is expected.
_EXPECTED_ABOVE = 100.0
# Of 1 if all channels share equally in a peak. A sphere's modes give about 0.5.
_ALIKE_ABOVE = 0.93


class NoAntennaError(ArithmeticError):
    """The samples do not come from the antenna that is described. The text says how they differ."""


class UncoupledError(ArithmeticError):
    """The channels that still hear the sphere do not sense all of its modes."""

    def __init__(self, columns: list[int]) -> None:
        super().__init__(f"columns {columns} show no resonance")
        self.columns = columns


@dataclass(frozen=True)
class Spectra:
    """Each channel's noise over the band."""

    frequency_hz: Reals
    density: Reals
    """One-sided, in the channel's units per √Hz, shape (frequencies, channels)."""
    resonances_hz: Reals
    """Where peaks are expected."""


class Periodogram:
    """The transforms of the newest data, in overlapping Hann windows."""

    def __init__(self, chunks: Sequence[Chunk], baseband: Baseband) -> None:
        longest = max(len(chunk.samples) for chunk in chunks)
        size = min(_WINDOW_STEPS * baseband.step, 1 << (longest.bit_length() - 1))
        parts: list[Complexes] = []
        for chunk in reversed(chunks):
            starts = range(len(chunk.samples) - size, -1, -(size // 2))
            parts += [chunk.samples[at : at + size] for at in starts[: _MOST_WINDOWS - len(parts)]]
        window = np.hanning(size + 2)[1:-1]
        window *= np.sqrt(2 / (baseband.rate_hz * (window**2).sum()))
        frequency_hz = baseband.frequencies_hz(size)
        bins = np.flatnonzero(np.abs(frequency_hz - baseband.centre_hz) <= baseband.width_hz / 2)
        bins = bins[np.argsort(frequency_hz[bins])]
        self.resolution_hz = baseband.rate_hz / size
        self.frequency_hz: Reals = frequency_hz[bins]
        windowed = np.array([part.T for part in parts], complex)
        windowed *= window
        transforms = np.fft.fft(windowed, out=windowed).take(bins, axis=2)
        self.values: Complexes = transforms.swapaxes(1, 2)
        """Shape (windows, frequencies, channels)."""
        components = transforms.view(float)
        squares = np.einsum("wcf,wcf->fc", components, components)
        self.power: Reals = (squares[::2] + squares[1::2]) / len(parts)

    def spectra(self, response: Response) -> Spectra:
        return Spectra(self.frequency_hz, np.sqrt(self.power), np.sort(response.resonances_hz.real))


def uncoupled_channels(periodogram: Periodogram, response: Response) -> list[int]:
    """The columns that carry nothing of the antenna, though they should.

    Raises NoAntennaError or UncoupledError if the rest are not enough.
    """
    if not len(response.resonances_hz):
        return []
    floor = np.maximum(np.quantile(periodogram.power, 0.25, axis=0), 1e-300)
    peaks = _find_peaks(periodogram, floor, response.resonances_hz.real)
    if len(peaks) < _peaks_needed(response, periodogram.resolution_hz):
        low, high = np.sort(response.resonances_hz.real)[[0, -1]]
        raise NoAntennaError(
            f"the channels do not show the antenna's resonances, at {low:.0f} to {high:.0f} Hz; "
            "check the amplifiers, the cables, and the samples' type and rate"
        )
    expected = response.resonance_shapes
    if _evenness(periodogram.power[peaks]) > _ALIKE_ABOVE > _evenness(np.abs(expected) ** 2) + 0.1:
        raise NoAntennaError(
            "all channels have the same spectrum, as when their samples are mixed up; "
            "check input.layout"
        )
    at_peaks = periodogram.values[:, peaks].reshape(-1, len(floor)) / np.sqrt(floor)
    seen = at_peaks.T @ at_peaks.conj() / len(at_peaks)
    columns = np.flatnonzero(
        _lacks_own_part(seen, np.asarray(expected / np.sqrt(floor), complex))
    ).tolist()
    if columns and not response.uncoupled_in(columns).senses_every_mode:
        raise UncoupledError(columns)
    return list(columns)


def _find_peaks(periodogram: Periodogram, floor: Reals, expected_hz: Reals) -> Integers:
    """The bins of the peaks among the expected frequencies, but for those of the mains."""
    frequency_hz = periodogram.frequency_hz
    windows = len(periodogram.values)
    height = (periodogram.power / floor).max(axis=1)
    scatter = 1 / np.sqrt(windows)
    # The floor is a lower quartile, which lies 0.7 standard deviations below the mean.
    threshold = (1 + _PEAK_SIGMAS * scatter + 12 / windows) / max(1 - 0.7 * scatter, 0.25)
    is_peak = (height > threshold) & (height > np.roll(height, 1)) & (height >= np.roll(height, -1))
    margin_hz = _DETUNING * expected_hz.mean() + periodogram.resolution_hz
    is_peak &= frequency_hz > expected_hz.min() - margin_hz
    is_peak &= frequency_hz < expected_hz.max() + margin_hz
    reach_hz = periodogram.resolution_hz / 2 + _MAINS_WANDER * frequency_hz
    unexpected = np.abs(frequency_hz[:, None] - expected_hz).min(axis=1) > reach_hz
    for mains_hz in _MAINS_HZ:
        from_harmonic_hz = np.abs((frequency_hz + mains_hz / 2) % mains_hz - mains_hz / 2)
        is_peak &= ~(unexpected & (from_harmonic_hz < reach_hz))
    return np.flatnonzero(is_peak)


def _peaks_needed(response: Response, resolution_hz: float) -> int:
    """A quarter of those that could be told apart: the rest may be faint, or beside the mains."""
    resonances_hz = np.sort_complex(response.resonances_hz)
    blur_hz = 3 * resolution_hz + 4 * np.abs(resonances_hz.imag[1:])
    distinct = 1 + int((np.diff(resonances_hz.real) > blur_hz).sum())
    return max(1, distinct // 4)


def _evenness(power: Reals) -> float:
    """The mean share of the channels that take part in a peak, from shape (peaks, channels)."""
    power = power / np.maximum(power.mean(axis=0), 1e-300)
    shares = power.mean(axis=1) ** 2 / np.maximum((power**2).mean(axis=1), 1e-300)
    # The strongest peaks are the ones that noise does not even out.
    weights = power.sum(axis=1)
    return float(shares @ weights / weights.sum()) if len(power) > 2 else 0.0


def _lacks_own_part(seen: Complexes, shapes: Complexes) -> Mask:
    """Whether the other channels explain all that each has at the peaks, when they should not.

    `seen` is the covariance at the peaks, and `shapes` the modes', in units of each channel's
    floor. A dead input that picks up its neighbour shows resonances, but none of its own.
    """
    modes = shapes.T @ shapes.conj()
    # The second best channel sets the scale, which holds even if four of six have failed.
    scale = np.sort(seen.diagonal().real / np.maximum(modes.diagonal().real, 1e-300))[-2]
    expected = scale * modes + np.eye(len(modes))
    own = 1 / np.linalg.pinv(seen, rcond=1e-14, hermitian=True).diagonal().real
    expected_own = 1 / np.linalg.inv(expected).diagonal().real
    return np.asarray((own < _DEAD_BELOW) & (expected_own > _EXPECTED_ABOVE))


def has_gone_quiet(samples: Complexes, whitening: Whitening, scale: float) -> bool:
    """Whether all strong resonances have vanished from a moment's (samples, channels).

    Modes of high Q take seconds to decay, and several beat in every channel. It runs at every tick,
    and nearly always ends at the first channel.
    """
    levels = zip(whitening.total_rms.tolist(), whitening.error_rms.tolist(), strict=True)
    any_strong = False
    for column, (total_rms, error_rms) in enumerate(levels):
        if total_rms > 10 * error_rms:
            any_strong = True
            own = samples[:, column]
            power = float(np.vdot(own, own).real) / len(own)
            if not power < 3 * scale * error_rms**2:
                return False
    return any_strong
