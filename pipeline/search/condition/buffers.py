"""Streaming building blocks whose results do not depend on how the stream is cut."""

from typing import Literal

import numpy as np
from numpy.typing import DTypeLike

from pipeline.physics.arrays import Array


class RingBuffer:
    """Rows of a stream, sliced by their position in it.

    At least `keep` rows before the latest append are readable.

    Those before `start` read as zeros.
    """

    def __init__(
        self,
        width: int,
        dtype: DTypeLike,
        keep: int,
        start: int = 0,
        order: Literal["C", "F"] = "C",
    ) -> None:
        self._keep = keep
        self._order = order
        self._rows = np.zeros((2 * keep, width), dtype, order)
        self.first = start - keep
        self.end = start

    def extend(self, count: int) -> Array:
        """Room for `count` more rows, to be filled by the caller."""
        used = self.end - self.first
        if used + count > len(self._rows):
            kept = self._rows[used - self._keep : used]
            if self._keep + count > len(self._rows):
                self._rows = np.empty(
                    (2 * self._keep + count, kept.shape[1]), kept.dtype, self._order
                )
            self._rows[: self._keep] = kept
            self.first = self.end - self._keep
            used = self._keep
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


class BlockFilter:
    """out[j] = sum over k of taps[k] @ x[j + k], as one matrix product for every `block` outputs.

    Unlike an FFT, that needs no more look-ahead than the taps do.
    """

    def __init__(self, taps: Array, block: int) -> None:
        """`taps` has shape (length, outputs, inputs)."""
        length, self._outputs, inputs = taps.shape
        matrix = np.zeros((length + block - 1, inputs, block, self._outputs), taps.dtype)
        for j in range(block):
            matrix[j : j + length, :, j] = taps.swapaxes(1, 2)
        self._matrix = matrix.reshape(-1, block * self._outputs)
        self._hop = block * inputs
        self.context = length - 1
        """Rows that the input needs before those that belong to the first output."""

    def __call__(self, x: Array) -> Array:
        """`x` has shape (context + outputs' rows, inputs), for a whole number of blocks."""
        x = np.ascontiguousarray(x, self._matrix.dtype)
        width = len(self._matrix)
        shape = ((x.size - width) // self._hop + 1, width)
        strides = (self._hop * x.itemsize, x.itemsize)
        windows = np.ascontiguousarray(np.ndarray(shape, x.dtype, x, 0, strides))
        return np.dot(windows, self._matrix).reshape(-1, self._outputs)  # type: ignore[no-any-return]


def runs(flags: Array) -> list[tuple[int, int]]:
    """Start and end of each stretch of true values."""
    edges = np.flatnonzero(np.diff(flags, prepend=False, append=False)).tolist()
    return list(zip(edges[::2], edges[1::2], strict=True))
