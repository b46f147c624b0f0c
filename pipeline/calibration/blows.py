"""The table of blows, and what becomes of each."""

import contextlib
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from pipeline.errors import InputError
from pipeline.files.table import read_table
from pipeline.files.text import marked_encoding
from pipeline.formats.file_options import FileOptions
from pipeline.formats.sources import container_format
from pipeline.physics.arrays import Integers, Reals
from pipeline.physics.gpstime import MAX_GPS_NS
from pipeline.physics.quadrupole import unit_vector

MAX_BLOWS = 500
TIME_TOLERANCE_S = 0.025
"""How far from its listed time a blow is looked for. The table is asked to be good to 10 ms."""

_WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")  # which the table reader names and refuses
_TABLE_SUFFIXES = (".csv", ".tsv", ".txt")
_ALIASES = {
    "gps_s": ("gps", "gps_time", "gps_time_s", "gps_seconds"),
    "theta_deg": ("theta_degrees", "θ_deg"),
    "phi_deg": ("phi_degrees", "φ_deg"),
    "impulse_newton_s": ("impulse_n_s",),
}


@dataclass(eq=False)
class Blow:
    number: int
    """From 1, in the table's order."""
    gps_ns: int
    theta_deg: float
    phi_deg: float
    impulse_newton_s: float | None = None
    rejected: str = ""
    """Why it is not used, once that is known."""

    @property
    def axis(self) -> Reals:
        return unit_vector(*np.radians([self.theta_deg, self.phi_deg]))


def place_numbers(blows: Sequence[Blow]) -> Integers:
    """For each blow, a number from 0 that it shares with those of the same fixed calibrator."""
    places = np.array([(blow.theta_deg, blow.phi_deg % 360) for blow in blows])
    return np.unique(places.round(3), axis=0, return_inverse=True)[1].ravel()


def is_table(path: Path) -> bool:
    """Whether a file is meant as a table of blows: it is text, or a workbook, and not samples."""
    if not path.is_file():  # looking into a pipe would consume it
        return path.suffix.lower() in _TABLE_SUFFIXES
    with path.open("rb") as file:
        head = file.read(1 << 16)
    with contextlib.suppress(InputError):
        if container_format(path, FileOptions()) is not None or head.strip(b"\0"):
            return False
    text = head.decode(marked_encoding(head), errors="replace")
    controls = sum(letter < " " and letter not in "\t\r\n" for letter in text)
    is_text = controls < len(text) / 20  # an eighth of random bytes are control characters
    return is_text or head.startswith(_WORKBOOKS) or path.suffix.lower() in _TABLE_SUFFIXES


def read_blows(path: Path) -> list[Blow]:
    table = read_table(
        path, ("gps_s", "theta_deg", "phi_deg"), ("impulse_newton_s",), _ALIASES, max_bytes=1 << 20
    )
    if len(table) > MAX_BLOWS:
        raise InputError(f"{path}: {len(table)} blows are over the limit of {MAX_BLOWS}")
    times = table.nanoseconds("gps_s")
    theta = table.floats("theta_deg")
    phi = table.floats("phi_deg")
    impulses = (
        table.floats("impulse_newton_s", np.nan)
        if "impulse_newton_s" in table
        else np.full(len(table), np.nan)
    )
    for row, gps_ns in enumerate(times):
        if not 0 <= gps_ns <= MAX_GPS_NS:
            raise table.error(
                row, "gps_s", f"expected GPS seconds, got {table.cells['gps_s'][row]:.40}"
            )
        if gps_ns in times[:row]:
            raise table.error(
                row, "gps_s", f"the same time as line {table.lines[times.index(gps_ns)]}"
            )
        if not 0 <= theta[row] <= 180:
            raise table.error(row, "theta_deg", f"expected 0 to 180, got {theta[row]:g}")
        if not -360 <= phi[row] <= 720:
            raise table.error(row, "phi_deg", f"expected -360 to 720, got {phi[row]:g}")
        if impulses[row] == 0:
            raise table.error(
                row, "impulse_newton_s", "must not be zero; leave it empty if it is unknown"
            )
    return [
        Blow(
            row + 1,
            times[row],
            theta[row],
            phi[row],
            None if np.isnan(impulses[row]) else impulses[row],
        )
        for row in range(len(table))
    ]
