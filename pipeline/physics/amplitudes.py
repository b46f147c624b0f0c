"""Checks on the mode amplitudes and noise levels that callers hand to the library."""

from typing import get_args

import numpy as np
from numpy.typing import ArrayLike

from pipeline.errors import InputError
from pipeline.physics.arrays import Array, Mask, Reals
from pipeline.physics.likelihood import SourceModel

SOURCES = get_args(SourceModel)


def finite_numbers(value: ArrayLike, name: str, allow_complex: bool = False) -> Array:
    """`value` in double precision, since the square of a strain underflows single precision."""
    if hasattr(value, "mask") and np.ma.is_masked(value):
        raise InputError(f"{name}: some values are masked; leave them out")
    try:
        array = np.asarray(value)
        if array.dtype.kind == "O":
            array = array.astype(float)
    except (ValueError, TypeError):
        raise InputError(f"{name}: expected a rectangular array of numbers") from None
    if array.dtype.kind not in "iufc":
        raise InputError(f"{name}: expected numbers, got an array of {array.dtype}")
    if array.dtype.kind == "c" and not allow_complex:
        raise InputError(f"{name}: expected real numbers; complex amplitudes go to solve_burst")
    array = array.astype(complex if array.dtype.kind == "c" else float, copy=False)
    if not np.isfinite(array).all():
        bad = ~np.isfinite(array)
        raise InputError(f"{name}{first_index(bad)}: expected a finite number, got {array[bad][0]}")
    return array


def checked_amplitudes(
    g: ArrayLike, source: str = "wave", name: str = "g", allow_complex: bool = False
) -> Array:
    """Finite amplitudes of shape (..., 5) or (..., 6), with g0 if `source` needs it."""
    if source not in SOURCES:
        raise InputError(f"source: expected one of {', '.join(map(repr, SOURCES))}, got {source!r}")
    array = finite_numbers(g, name, allow_complex)
    if array.shape[-1:] not in ((5,), (6,)):
        raise InputError(
            f"{name}: expected shape (..., 5), or (..., 6) with g0 last, got {array.shape}"
        )
    if source == "scalar_tensor" and array.shape[-1] != 6:
        raise InputError(
            f"{name}: scalar waves need the monopole: expected (..., 6) with g0 last, got"
            f" {array.shape}"
        )
    return array


def checked_sigma(sigma: ArrayLike, shape: tuple[int, ...] = (), name: str = "sigma") -> Reals:
    """Positive standard deviations, broadcast to `shape`."""
    array = finite_numbers(sigma, name)
    if (array <= 0).any():
        raise InputError(f"{name}: expected a positive number, got {array.min():g}")
    try:
        return np.broadcast_to(array, shape)
    except ValueError:
        expected = f"one number or shape {shape}" if shape else "one number"
        raise InputError(f"{name}: expected {expected}, got shape {array.shape}") from None


def first_index(mask: Mask) -> str:
    """Where `mask` is first true, as it would be typed after an array's name."""
    return str(np.argwhere(mask)[0].tolist()) if mask.ndim else ""
