"""Streaming building blocks whose results do not depend on how the stream is cut."""

from typing import Literal, Protocol

import numpy as np
from numpy.typing import DTypeLike

from pipeline.physics.arrays import Array, Complexes, Mask

# Beyond so many taps the FFT is faster, even for the few samples of a real-time pass.
_LONGEST_DIRECT = 300


class RingBuffer:
    """Rows of a stream, sliced by their position in it.

    At least `keep` rows before the latest append are readable. Those before `start` read as zeros.
    """

    def __init__(
        self,
        width: int,
        dtype: DTypeLike,
        keep: int,
        start: int = 0,
        order: Literal["C", "F"] = "C",
    ) -> None:
        self.keep = keep
        """May be raised at any time."""
        self._order = order
        self._rows = np.zeros((2 * keep, width), dtype, order)
        self.first = start - keep
        self.end = start

    def extend(self, count: int) -> Array:
        """Room for `count` more rows, to be filled by the caller."""
        used = self.end - self.first
        if used + count > len(self._rows):
            kept = self._rows[max(0, used - self.keep) : used]
            if self.keep + max(count, self.keep // 2) > len(self._rows):
                shape = (2 * self.keep + count, kept.shape[1])
                self._rows = np.empty(shape, kept.dtype, self._order)
            used = len(kept)
            self._rows[:used] = kept
            self.first = self.end - used
        self.end += count
        return self._rows[used : used + count]

    def widen(self, dtype: DTypeLike) -> None:
        """Make room for values of this type too."""
        self._rows = self._rows.astype(np.promote_types(self._rows.dtype, dtype), copy=False)

    def append(self, rows: Array) -> None:
        self.extend(len(rows))[:] = rows

    def __getitem__(self, span: slice) -> Array:
        if span.start < self.first or span.stop > self.end:
            raise IndexError(
                f"rows {span.start} to {span.stop} are not among {self.first} to {self.end}"
            )
        return self._rows[span.start - self.first : max(span.start, span.stop) - self.first]


class Filter(Protocol):
    """out[j] = Σ taps[k] @ x[j + k], for taps of shape (length, outputs, inputs)."""

    context: int
    """Rows that the input needs before those that belong to the first output."""

    def __call__(self, x: Complexes) -> Complexes:
        """`x` has shape (context + outputs' rows, inputs), for a whole number of blocks."""


def filter_of(taps: Complexes, block: int) -> Filter:
    """The faster kind for these taps."""
    return BlockFilter(taps, block) if len(taps) <= _LONGEST_DIRECT else FftFilter(taps)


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


def runs(flags: Mask) -> list[tuple[int, int]]:
    """Start and end of each run of true values."""
    enclosed = np.concatenate([[False], flags, [False]])
    edges = np.flatnonzero(enclosed[1:] != enclosed[:-1]).tolist()
    return list(zip(edges[::2], edges[1::2], strict=True))
