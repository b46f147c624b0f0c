"""The types that samples may have, and how others are brought to them."""

from collections.abc import Sequence

import numpy as np

from pipeline.physics.arrays import Array

SAMPLE_TYPES = {
    order + kind: np.dtype(order + kind)
    for order in "<>"
    for kind in ("f4", "f8", "i2", "i4", "u2", "u4", "c8", "c16")
}
"""Those of frames. Unsigned words are offset binary: their zero is at half scale."""


def type_mismatch(is_complex: bool, expect_complex: bool) -> str:
    """Why such samples do not suit the configuration, or nothing if they do."""
    if is_complex and not expect_complex:
        return "the samples are complex; set input.heterodyne_hz to the lock-in's reference"
    if expect_complex and not is_complex:
        return "the samples are real, but input.heterodyne_hz says that they are complex"
    return ""


def as_floats(samples: Array) -> Array:
    """Real or complex, as they were, and with unsigned words' offset taken off."""
    if samples.dtype.kind not in "iu":
        return samples
    floats = samples.astype(np.result_type(samples.dtype, np.float32))
    if samples.dtype.kind == "u":
        floats -= 2.0 ** (8 * samples.itemsize - 1)
    return floats


def in_one_type(parts: Sequence[Array]) -> Sequence[Array]:
    """Arrays that numpy can join without changing what any sample means."""
    if all(part.dtype == parts[0].dtype for part in parts):
        return parts
    return [as_floats(part) for part in parts]


def in_frame_type(samples: Array) -> Array:
    """Numbers of any type, in one of `SAMPLE_TYPES`."""
    if samples.dtype.str in SAMPLE_TYPES:
        return samples
    return as_floats(samples).astype(complex if samples.dtype.kind == "c" else float)
