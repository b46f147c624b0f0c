"""A waveform from a table with any time steps, such as a simulation of a merger or a supernova."""

import hashlib
import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from pipeline.errors import InputError
from pipeline.files.table import read_table
from pipeline.files.text import read_text
from pipeline.physics.arrays import Complexes, Reals

LONGEST_S = 10.0
MAX_BYTES = 64 << 20
_FEWEST_ROWS = 8
# A simulation starts and stops abruptly, and such an edge would ring the antenna by itself.
_TAPER_S = 1e-3
_TAPER_SHARE = 0.02
_SAMPLES_PER_CYCLE = 8
_MOST_SAMPLES = 1 << 22
_ALIASES = {
    "time_s": ["t", "time", "t_s", "time_sec"],
    "time_ms": ["t_ms"],
    "h_plus": ["hp", "h_p"],
    "h_cross": ["hx", "hc", "h_times"],
}


@dataclass(frozen=True, eq=False, repr=False)
class WaveformTable:
    """Make one with `of` or `read_waveform`. Between its rows it is a cubic spline."""

    name: str
    time_s: Reals
    """Rising, and zero at the greatest strain."""
    strain: Reals
    """h+ and h×, shape (rows, 2), with a greatest size of 1."""

    @classmethod
    def of(
        cls, time_s: ArrayLike, h_plus: ArrayLike, h_cross: ArrayLike = 0.0, name: str = "waveform"
    ) -> "WaveformTable":
        """From arrays of shape (rows,). The strain may be at any scale.

        >>> t = np.linspace(-0.02, 0.02, 2001)
        >>> table = WaveformTable.of(t, np.exp(-((t / 0.005) ** 2)) * np.cos(2e4 * t))
        >>> round(float(table.time_s[-1]), 3)
        0.02
        """
        try:
            columns = np.column_stack(np.broadcast_arrays(time_s, h_plus, h_cross)).astype(float)
        except (TypeError, ValueError):
            raise InputError(f"{name}: expected time, h+ and h× of one length") from None
        if columns.shape[1] != 3 or len(columns) < _FEWEST_ROWS or not np.isfinite(columns).all():
            raise InputError(f"{name}: expected at least {_FEWEST_ROWS} rows of finite numbers")
        if not columns[:, 1:].any():
            raise InputError(f"{name}: the strain is zero throughout")
        columns = np.unique(columns, axis=0)  # in order of time, without rows that are repeated
        times = columns[:, 0]
        twice = np.flatnonzero(np.diff(times) == 0)
        if len(twice):
            raise InputError(f"{name}: the time {times[twice[0]]:.10g} s has two values of strain")
        if times[-1] - times[0] > LONGEST_S:
            raise InputError(
                f"{name}: lasts {times[-1] - times[0]:.4g} s, and the limit is {LONGEST_S:g} s;"
                " if its times are not in seconds, give their unit (--time-unit-s)"
            )
        size = np.hypot(columns[:, 1], columns[:, 2])
        return cls(name, times - times[size.argmax()], columns[:, 1:] / size.max())

    def __repr__(self) -> str:
        """It tells tables apart, as numpy's shortened form would not."""
        digest = hashlib.sha256(self.time_s.tobytes() + self.strain.tobytes()).hexdigest()
        return f"<WaveformTable {self.name!r}, {len(self.time_s)} rows, {digest[:16]}>"

    def at(self, time_s: Reals) -> Reals:
        """h+ and h×, shape (times, 2), with both ends tapered and zero beyond them."""
        from scipy.interpolate import CubicSpline

        first_s = self.time_s[0]
        last_s = self.time_s[-1]
        taper_s = min(_TAPER_S, _TAPER_SHARE * (last_s - first_s))
        inside = np.minimum(time_s - first_s, last_s - time_s) / taper_s
        window = np.sin(np.pi / 2 * np.clip(inside, 0, 1)) ** 2
        spline = CubicSpline(self.time_s, self.strain)
        return np.asarray(spline(np.clip(time_s, first_s, last_s)) * window[:, None])

    def products(self) -> Reals:
        """The integrals over time of h+², h+ h× and h×², as a matrix of shape (2, 2), in s."""
        rows = np.arange(len(self.time_s))
        finer = np.linspace(0, rows[-1], _SAMPLES_PER_CYCLE * rows[-1] + 1)
        time_s = np.interp(finer, rows, self.time_s)
        strain = self.at(time_s)
        return np.asarray(np.trapezoid(strain[:, :, None] * strain[:, None], time_s, axis=0))

    def spectra(self, first_hz: complex, step_hz: float, count: int) -> Complexes:
        """Fourier transforms at evenly spaced frequencies, which may be complex: (count, 2)."""
        # Sampled as finely as the table is, so that nothing above the band is folded into it.
        top_hz = first_hz.real + count * step_hz
        rate_hz = max(_SAMPLES_PER_CYCLE * top_hz, 1 / float(np.median(np.diff(self.time_s))))
        size = 1 << math.ceil(math.log2(min(rate_hz / step_hz, max(_MOST_SAMPLES, 2 * count))))
        rate_hz = size * step_hz
        time_s = np.arange(self.time_s[0], self.time_s[-1], 1 / rate_hz)
        shifted = self.at(time_s) * np.exp(-2j * np.pi * first_hz * time_s)[:, None]
        folded = np.zeros((size, 2), complex)
        np.add.at(folded, np.arange(len(time_s)) % size, shifted)
        delay = np.exp(-2j * np.pi * step_hz * np.arange(count) * time_s[0])
        return np.asarray(np.fft.fft(folded, axis=0)[:count] * delay[:, None] / rate_hz)


def read_waveform(
    path: Path | str, columns: Sequence[str] | None = None, time_unit_s: float | None = None
) -> WaveformTable:
    """A text table with the columns `time_s` (or `time_ms`), `h_plus` and optionally `h_cross`.

    `columns` gives other headings for those two or three, and `time_unit_s` another unit of time.
    A table with no header holds them in that order.

    >>> t = np.linspace(0, 20, 1001)
    >>> rows = np.column_stack([t, np.exp(-t / 5) * np.sin(20 * t)])
    >>> np.savetxt("wave.csv", rows, delimiter=",", header="time_ms,h_plus", comments="")
    >>> round(float(np.ptp(read_waveform("wave.csv").time_s)), 3)
    0.02
    """
    path = Path(path)
    if columns is not None and len(columns) not in (2, 3):
        raise InputError("columns: expected the headings of time, h+ and optionally h×")
    if time_unit_s is not None and not 0 < time_unit_s < math.inf:
        raise InputError(f"time_unit_s: expected a positive number, got {time_unit_s}")
    unit_s = 1.0
    if columns is not None:
        table = read_table(path, columns, max_bytes=MAX_BYTES)
        values = [table.floats(name) for name in columns]
    elif (bare := _without_header(path)) is not None:
        values = list(bare.T)
    else:
        optional = ["time_s", "time_ms", "h_cross"]
        try:
            table = read_table(path, ["h_plus"], optional, _ALIASES, max_bytes=MAX_BYTES)
        except InputError as error:
            hint = "; --waveform-columns takes other headings" if "no header" in str(error) else ""
            raise InputError(f"{error}{hint}") from None
        if "time_s" not in table and "time_ms" not in table:
            raise InputError(f"{path}: no column time_s among {', '.join(table.header):.200}")
        time = "time_s" if "time_s" in table else "time_ms"
        unit_s = 1.0 if time == "time_s" else 1e-3
        values = [table.floats(name) for name in (time, "h_plus", "h_cross") if name in table]
    h_cross = values[2] if len(values) == 3 else 0.0
    return WaveformTable.of(values[0] * (time_unit_s or unit_s), values[1], h_cross, path.name)


def _without_header(path: Path) -> Reals | None:
    """Shape (rows, 2 or 3), if the file begins with a row of numbers."""
    rows: list[list[float]] = []
    for number, line in enumerate(read_text(path, MAX_BYTES, "cp1252").split("\n"), start=1):
        if ";" in line or "\t" in line:  # a comma is then a decimal mark
            line = line.replace(",", ".")
        cells = re.findall(r"[^\s,;\"']+", line)
        if not cells or (rows and cells[0].startswith("#")):
            continue
        try:
            row = [float(cell) for cell in cells]
        except ValueError:
            if not rows:
                return None
            row = [math.nan]
        if not rows and len(row) not in (2, 3):
            raise InputError(
                f"{path}: has {len(row)} columns and no header; head three of them time_s, h_plus"
                " and h_cross"
            )
        rows.append(row)
        if len(row) != len(rows[0]) or not math.isfinite(sum(row)):
            raise InputError(
                f"{path}: line {number}: expected finite numbers, as many as on the first line; got"
                f" {line.strip()!r:.60}"
            )
    return np.array(rows) if rows else None
