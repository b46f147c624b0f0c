"""Tables of mode amplitudes and of their covariance."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from pipeline.errors import InputError
from pipeline.files.table import MAX_TABLE_BYTES, Table, column_key, read_table
from pipeline.files.text import read_text
from pipeline.physics.arrays import Array
from pipeline.physics.likelihood import SourceModel

MODES = ("g1", "g2", "g3", "g4", "g5", "g0")
_IMAGINARY = tuple(f"{mode}_im" for mode in MODES)
_ALIASES = {mode: (f"{mode}_re", f"{mode}_real", f"re_{mode}") for mode in MODES}
_ALIASES |= {f"{mode}_im": (f"{mode}_imag", f"im_{mode}", f"{mode}_imaginary") for mode in MODES}


@dataclass(frozen=True)
class AmplitudeTable:
    table: Table
    g: Array
    """Shape (rows, 5), or (rows, 6) with g0 last. Complex if the table has imaginary parts."""
    labels: dict[str, list[str]]
    """The columns that are copied to the output."""


def read_amplitudes(path: Path, source: SourceModel, keep: tuple[str, ...] = ()) -> AmplitudeTable:
    for name in keep:
        if column_key(name) in map(column_key, (*MODES, *_IMAGINARY)):
            raise InputError(f"--keep {name}: name a column other than the amplitudes")
    modes = MODES if source == "scalar_tensor" else MODES[:5]
    table = read_table(path, (*modes, *keep), (*MODES[len(modes) :], *_IMAGINARY), _ALIASES)
    labels = {name: table.cells[name] for name in keep}
    if not all(cell.isascii() for cells in labels.values() for cell in cells):
        # Refuses a legacy code page, whose letters could only be guessed.
        read_text(path, MAX_TABLE_BYTES)
    return AmplitudeTable(table, _numbers(table), labels)


def read_covariance(path: Path, modes: int) -> Array:
    """Shape (modes, modes): the columns are named as amplitudes are, and the rows are in the order
    g1..g5, g0.
    """
    table = read_table(path, MODES[:modes], _IMAGINARY[:modes], _ALIASES)
    if len(table) != modes:
        raise InputError(
            f"{path}: expected a row for each of {', '.join(MODES[:modes])}, got {len(table)} rows"
        )
    return _numbers(table)


def _numbers(table: Table) -> Array:
    modes = [mode for mode in MODES if mode in table]
    real = np.column_stack([table.floats(mode) for mode in modes])
    if not any(column in table for column in _IMAGINARY):
        return real
    if missing := [f"{mode}_im" for mode in modes if f"{mode}_im" not in table]:
        raise InputError(
            f"{table.path}: has some imaginary parts, but no column {', '.join(missing)}"
        )
    return np.asarray(real + 1j * np.column_stack([table.floats(f"{mode}_im") for mode in modes]))
