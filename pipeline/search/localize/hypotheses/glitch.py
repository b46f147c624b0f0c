"""What the hypotheses without a direction share."""

import math
from abc import abstractmethod
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pipeline.physics.arrays import Complexes, Integers, Reals
from pipeline.search.localize.hypotheses.base import Description, Hypothesis, Inquiry
from pipeline.search.localize.snippet import Residual, Snippet, vertex

# With two samples for each of the baseband's, `vertex` finds a peak's height to 1 part in 10⁴.
OVERSAMPLING = 2


class Glitch(Hypothesis):
    """One signal of any amplitude and phase."""

    kind = "glitch"

    def __init__(self, inquiry: Inquiry, time_s: float, row: int | None = None) -> None:
        """`row` is that of its channel among the configuration's, if it has one."""
        self._inquiry = inquiry
        self._snippet = inquiry.snippet
        self._row = row
        self.time_s = time_s

    @abstractmethod
    def _form(self) -> Complexes:
        """Its signal at any scale, shape (frequencies, channels)."""

    @cached_property
    def _unit_signal(self) -> Complexes:
        form = self._form()
        return np.asarray(form * (1 / max(math.sqrt(np.vdot(form, form).real), 1e-300)))

    def signal(self) -> Complexes:
        unit = self._unit_signal
        return np.asarray(np.vdot(unit, self._snippet.data) * unit)

    def residual(self) -> Residual:
        snippet = self._snippet
        left = snippet.aligned(snippet.data - self.signal())
        return snippet.near(left, self.time_s, self.time_s, snippet.model.modes)[1]

    def describe(self, error_scale: float) -> Description:
        # The Cramér-Rao bound on the time of an envelope, from the rms width of its spectrum.
        unit = self._unit_signal
        weights = np.vecdot(unit, unit).real
        offsets_hz = self._snippet.offsets_hz
        spread_hz = math.sqrt(weights @ (offsets_hz - weights @ offsets_hz) ** 2)
        spread_hz = max(spread_hz, 1 / self._snippet.duration_s)
        time_error_s = 1 / (2 * math.pi * spread_hz * math.sqrt(self.snr2))
        channel = None if self._row is None else self._inquiry.setup.channels[self._row]
        return Description(time_error_s, channel=channel)

    def snr_series(self, lags: Integers) -> Reals:
        overlap = np.vecdot(self._unit_signal, self._snippet.data)
        return np.asarray(np.abs(self._snippet.series_at(overlap[:, None], lags)[:, 0]))


def delay(snippet: Snippet, time_s: float) -> Complexes:
    """The factor, shape (frequencies, 1), that moves a signal from time zero to `time_s`."""
    return np.asarray(np.exp(-2j * np.pi * time_s * snippet.offsets_hz)[:, None])


class Window(NamedTuple):
    """The times at which a glitch is tried: `OVERSAMPLING` to each of these samples."""

    snippet: Snippet
    first: int
    last: int

    @classmethod
    def wide(cls, inquiry: Inquiry) -> "Window":
        return cls(inquiry.snippet, *inquiry.wide_window)

    @property
    def times_s(self) -> Reals:
        positions = np.arange(self.first * OVERSAMPLING, self.last * OVERSAMPLING)
        return positions / (OVERSAMPLING * self.snippet.rate_hz)

    def series(self, overlaps: Complexes) -> Complexes:
        """The outputs of filters, from shape (frequencies, filters) to (times, filters).

        At each time they have a common phase.
        """
        return self.snippet.series(overlaps, self.first, self.last, OVERSAMPLING)

    def peak(self, snr2: Reals) -> tuple[float, float]:
        """The time and the height of the peak, between samples."""
        position, height = vertex(snr2)
        return (self.first + position / OVERSAMPLING) / self.snippet.rate_hz, height
