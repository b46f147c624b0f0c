"""Filters of several channels, whose results do not depend on how the stream is cut."""

from typing import Protocol

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from pipeline.kernels import is_compiled, kernel
from pipeline.physics.arrays import Complexes

# Beyond so many taps the FFT is faster, even for the few samples of a real-time pass.
_LONGEST_DIRECT = 300


class Filter(Protocol):
    """out[j] = Σ taps[k] @ x[j + k], for taps of shape (length, outputs, inputs)."""

    context: int
    """Rows that the input needs before those that belong to the first output."""

    def __call__(self, x: Complexes) -> Complexes:
        """`x` has shape (context + outputs' rows, inputs), for a whole number of blocks."""


def filter_of(taps: Complexes, block: int) -> Filter:
    """The fastest kind for these taps, in their precision or better."""
    if len(taps) > _LONGEST_DIRECT:
        return FftFilter(taps)
    if taps.dtype == np.complex64 and is_compiled(filter_in_single):
        return SingleFilter(taps)
    return BlockFilter(taps, block)


class SingleFilter:
    """A short filter in single precision, which is the usual one."""

    def __init__(self, taps: Complexes) -> None:
        self._taps = np.ascontiguousarray(taps, np.complex64)
        self.context = len(taps) - 1

    def __call__(self, x: Complexes) -> Complexes:
        return filter_in_single(x.astype(np.complex64, copy=False), self._taps)


@kernel
def filter_in_single(x: Complexes, taps: Complexes) -> Complexes:
    """A `Filter`'s sum. Compiled, it needs no copy of each window and no product with zeros."""
    length, outputs, inputs = taps.shape
    windows = sliding_window_view(x.ravel(), length * inputs)[::inputs]
    return np.asarray(np.ascontiguousarray(windows) @ taps.swapaxes(1, 2).reshape(-1, outputs))


class BlockFilter:
    """A short filter, as one matrix product for every `block` outputs, in the taps' precision."""

    def __init__(self, taps: Complexes, block: int) -> None:
        length, self._outputs, inputs = taps.shape
        matrix = np.zeros((length + block - 1, inputs, block, self._outputs), taps.dtype)
        for j in range(block):
            matrix[j : j + length, :, j] = taps.swapaxes(1, 2)
        self._matrix = matrix.reshape(-1, block * self._outputs)
        self._hop = block * inputs
        self.context = length - 1

    def __call__(self, x: Complexes) -> Complexes:
        x = np.ascontiguousarray(x, self._matrix.dtype)
        width = len(self._matrix)
        shape = ((x.size - width) // self._hop + 1, width)
        strides = (self._hop * x.itemsize, x.itemsize)
        windows = np.ascontiguousarray(np.ndarray(shape, x.dtype, x, 0, strides))
        products: Complexes = np.dot(windows, self._matrix)
        return products.reshape(-1, self._outputs)


class FftFilter:
    """A long filter, by overlap and save.

    Always in double precision: an FFT spreads a loud event's rounding over the quiet samples too.
    """

    def __init__(self, taps: Complexes) -> None:
        self.context = len(taps) - 1
        self._size = fast_length(3 * len(taps) // 2)
        self._spectrum = np.fft.fft(taps[::-1].astype(complex).transpose(1, 2, 0), self._size)

    def __call__(self, x: Complexes) -> Complexes:
        count = len(x) - self.context
        hop = self._size - self.context
        out = np.empty((count, len(self._spectrum)), complex)
        for first in range(0, count, hop):
            part = x[first : first + self._size].T.astype(complex)
            product = np.einsum("oif,if->of", self._spectrum, np.fft.fft(part, self._size))
            out[first : first + hop] = np.fft.ifft(product)[:, self.context : part.shape[1]].T
        return out


def fast_length(least: int) -> int:
    """The first length from this one on that is a power of two times 1, 1.25 or 1.5."""
    power = 1 << max(2, (least - 1).bit_length() - 1)
    return next(power * k // 4 for k in (4, 5, 6, 8) if power * k // 4 >= least)
