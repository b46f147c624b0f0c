"""A stream's latest rows, and the runs in a row of flags."""

from typing import Literal

import numpy as np
from numpy.typing import DTypeLike

from pipeline.physics.arrays import Array, Mask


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


def runs(flags: Mask) -> list[tuple[int, int]]:
    """Start and end of each run of true values."""
    enclosed = np.concatenate([[False], flags, [False]])
    edges = np.flatnonzero(enclosed[1:] != enclosed[:-1]).tolist()
    return list(zip(edges[::2], edges[1::2], strict=True))
