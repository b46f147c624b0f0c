"""From raw samples to the search band: a complex band-pass filter, read at about twice its width.

A wave Re[a exp(2πi f t)] appears in the baseband as (a / 2) exp(2πi f n / rate_hz). Nothing is
mixed down: the band is narrower than that rate, so no frequency in it can be taken for another.
Complex samples from a lock-in amplifier are mixed back up, so that they give the very same
baseband.
"""

import math
from fractions import Fraction

import numpy as np
from numpy.lib.stride_tricks import as_strided, sliding_window_view

from pipeline.kernels import is_compiled, kernel
from pipeline.physics.arrays import Array, Complexes, Reals

_STOP_BAND_DB = 110.0  # disturbances 10^4 times the noise then alias in at 3% of it
_STEPS_PER_SECOND = 64
_BLOCK = 8
_FEWEST_WINDOWS_IN_PARTS = 32  # with fewer, the extra calls cost more than a copy
_MOST_COSINES = 1 << 16  # at once, which bounds the memory at high sample rates
# The trigger's filter rolls off over this many band widths beyond each edge. A wider skirt makes
# the filter shorter, and at 0.5 it would meet its own alias.
_SKIRT = 0.3
# A lock-in amplifier's own filter leaves almost no noise in the outer fifth of its range. A noise
# model would spend its coefficients on that hole, which costs 5% of the SNR, so the baseband is
# made narrow enough to leave it out, as far as the rate can stay this many times the band's width.
_MOST_FRACTIONAL = 1.5
_LEAST_RATE = 1.45


def _decimation(widths: float, is_complex: bool) -> float:
    """For raw samples at so many times the band's width."""
    whole = max(1, int(widths / 2))
    if whole > 1 or not is_complex:
        return whole
    eighths = math.floor(_BLOCK * widths / _LEAST_RATE)
    return min(max(1, eighths / _BLOCK), _MOST_FRACTIONAL)


def _strided_product(rows: Array, matrix: Array, hop: int) -> Array:
    """Windows of each row, `hop` samples apart, times the matrix: shape (rows, windows, columns).

    BLAS cannot read windows that overlap, and copying them apart takes half as long as the product.
    Their parts of one hop each do not overlap, so a long batch is multiplied part by part.
    """
    if rows.dtype != matrix.dtype or rows.strides[1] != rows.itemsize:
        rows = np.ascontiguousarray(rows, matrix.dtype)
    count = (rows.shape[1] - len(matrix)) // hop + 1
    across, along = rows.strides
    windows = as_strided(rows, (len(rows), count, len(matrix)), (across, hop * along, along))
    if count < _FEWEST_WINDOWS_IN_PARTS:
        products = np.dot(np.ascontiguousarray(windows).reshape(-1, len(matrix)), matrix)
        return np.asarray(products.reshape(len(rows), count, matrix.shape[1]))
    products = windows[:, :, :hop] @ matrix[:hop]
    for at in range(hop, len(matrix), hop):
        products += windows[:, :, at : at + hop] @ matrix[at : at + hop]
    return np.asarray(products)


@kernel
def decimate(rows: Reals, earlier_taps: Complexes, decimation: int) -> Complexes:
    """Σ taps[k] rows[c, n × decimation + k], summed in single precision: shape (n, c).

    `earlier_taps` end with the middle one, and are at least five. The later taps are their
    conjugates. Every raw sample passes here. Compiled, it uses that symmetry to halve the
    products, and needs no copy of the windows, which overlap.
    """
    outer = earlier_taps[:-1]
    taps = np.concatenate([outer, earlier_taps[-1:].real, outer[::-1].conj()])
    windows = sliding_window_view(rows, len(taps), axis=1)[:, ::decimation]
    parts = np.ascontiguousarray(windows) @ taps.view(np.float32).reshape(-1, 2)
    return np.asarray(parts.view(np.complex64)[:, :, 0].T, complex)


class Baseband:
    """Also fixes the *step*: the unit, about 16 ms, in which everything downstream advances."""

    def __init__(
        self,
        sample_rate_hz: float,
        band_hz: tuple[float, float],
        heterodyne_hz: float | None = None,
    ) -> None:
        """With `heterodyne_hz` = f0, the raw samples z stand for Re[z exp(2πi f0 t)]."""
        self.sample_rate_hz = sample_rate_hz
        self.band_hz = band_hz
        self.heterodyne_hz = heterodyne_hz
        self.width_hz = band_hz[1] - band_hz[0]
        self.centre_hz = (band_hz[0] + band_hz[1]) / 2
        self.decimation = _decimation(sample_rate_hz / self.width_hz, heterodyne_hz is not None)
        """Raw samples for each baseband sample: a whole number, or for complex ones eighths."""
        self.rate_hz = sample_rate_hz / self.decimation
        self.skirt = min(_SKIRT, 0.45 * (self.rate_hz / self.width_hz - 1))
        """In band widths. Only complex samples can leave less room than the usual."""
        least_step = 4 if self.decimation % 1 == 0 else _BLOCK  # whole raw samples in a block
        self.step = max(least_step, 1 << max(0, round(math.log2(self.rate_hz / _STEPS_PER_SECOND))))
        """Baseband samples in a step."""
        self.block = min(self.step, _BLOCK)
        self.hop = self.raw_count(self.block)
        """Raw samples for each block."""
        self.raw_step = self.raw_count(self.step)
        self.step_s = self.step / self.rate_hz

        self._half = self._half_length()
        self._lags = np.arange(-self._half, self._half + 1.0)
        self._low_pass = self._taps(self._lags)
        self.context = 2 * self._half + 1 - int(self.decimation)
        """Raw samples needed before a step's own."""
        self.context_steps = math.ceil(self.context / self.raw_step)
        share = 0.5 if heterodyne_hz else 1.0
        self.impulse_gain = share / self.decimation
        """The area in the baseband of one raw sample of unit height."""
        offset_hz = self.centre_hz - (heterodyne_hz or 0)
        matrix = np.zeros((self.context + self.hop, self.block), complex)
        for j in range(self.block):
            lags = np.arange(len(matrix)) - self._half - j * self.decimation
            turns = np.exp(-2j * np.pi * offset_hz * lags / sample_rate_hz)
            matrix[:, j] = share * self._taps(lags) * turns
        ratio = Fraction(self.decimation) / Fraction(sample_rate_hz)  # exact, over years of samples
        self._cycles_per_sample = Fraction(heterodyne_hz or 0) * ratio % 1
        # Real samples times pairs of reals is half the work.
        self._matrix: Array = matrix if heterodyne_hz else matrix.view(float)
        self._earlier_taps = matrix[: self._half + 1, 0].astype(np.complex64)
        self._by_kernel = self.decimation > 1 and is_compiled(decimate)

    def _half_length(self) -> int:
        """Of a Kaiser window whose stop band starts where aliases would fall into the search band.

        Its length and its β follow Kaiser's formulae (Oppenheim and Schafer, section 7.5.3).
        """
        if self.decimation == 1:
            return 0
        transition = 2 * np.pi * (self.rate_hz - self.width_hz) / self.sample_rate_hz
        return math.ceil((_STOP_BAND_DB - 7.95) / (2.285 * transition) / 2)

    def _taps(self, lags: Reals) -> Reals:
        """The low-pass filter at these distances from its middle, in raw samples."""
        inside = np.abs(lags) <= self._half
        across = np.where(inside, lags, 0) / max(1, self._half)
        window = np.i0(0.1102 * (_STOP_BAND_DB - 8.7) * np.sqrt(1 - across**2))
        taps = inside * window * np.sinc(lags / self.decimation)
        return np.asarray(taps / taps.sum())

    def __call__(self, raw: Array, start: int = 0) -> Complexes:
        """From (context + steps × raw_step, channels) to (steps × step, channels).

        `start` is the position of the first result in its stream, which complex samples need.
        """
        products = _strided_product(raw.T, self._matrix, self.hop)
        samples = products.view(complex).reshape(raw.shape[1], -1)
        if self.heterodyne_hz:
            cycles_per_sample = self._cycles_per_sample
            cycles = np.arange(samples.shape[1]) * float(cycles_per_sample)
            samples *= np.exp(2j * np.pi * (cycles + float(start * cycles_per_sample % 1)))
        return np.asarray(samples.T)

    def in_single(self, raw: Reals) -> Complexes:
        """The same of real samples in single precision, which is several times as fast."""
        if self._by_kernel:
            return decimate(raw.T, self._earlier_taps, int(self.decimation))
        products = _strided_product(raw.T, self._matrix.astype(np.float32), self.hop)
        return np.asarray(products.view(np.complex64).reshape(raw.shape[1], -1).T, complex)

    def raw_count(self, count: float) -> int:
        """How many raw samples last as long as so many baseband samples, rounded up."""
        return math.ceil(count * self.decimation)

    def raw_position(self, position: float) -> float:
        """The raw sample on which a baseband sample is centred. Step 0 starts at raw sample 0."""
        return position * self.decimation - self.context + self._half

    def gain(self, frequency_hz: Reals | Complexes) -> Array:
        """The filter's response: 1 throughout the band, and real at real frequencies."""
        angles = 2 * np.pi * (frequency_hz - self.centre_hz) / self.sample_rate_hz
        lags = self._lags[self._half :]
        folded = np.where(lags > 0, 2, 1) * self._low_pass[self._half :]  # it is symmetric
        batches = np.array_split(angles, 1 + len(angles) * len(lags) // _MOST_COSINES)
        return np.concatenate([np.cos(np.outer(batch, lags)) @ folded for batch in batches])

    def frequencies_hz(self, size: int) -> Reals:
        """The true frequency of each bin of an FFT of so many baseband samples."""
        lowest_hz = self.centre_hz - self.rate_hz / 2
        return (np.arange(size) * self.rate_hz / size - lowest_hz) % self.rate_hz + lowest_hz
