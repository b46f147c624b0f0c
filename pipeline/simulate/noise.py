"""The simulated antenna's steady noise. The search is never told these levels."""

from typing import Annotated

import msgspec
import numpy as np

from pipeline.config.schema import Config
from pipeline.errors import InputError
from pipeline.physics.antenna import Positive
from pipeline.physics.arrays import Array


class Noise(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    """One-sided densities: one for all channels, or one for each."""

    temperature_k: Annotated[float, msgspec.Meta(ge=0, le=1e9)] = 4.2
    readout_m_per_rthz: Positive | tuple[Positive, ...] = 3e-19
    strain_per_rthz: Positive | tuple[Positive, ...] = 2e-21
    """For mode channels, which have no other noise."""
    correlation: float | tuple[tuple[float, ...], ...] = 0.0
    """Of the white noise: between every two channels, or the whole matrix."""


def white_factor(noise: Noise, config: Config) -> Array:
    """L, shape (channels, channels), such that the white noise's density matrix is L L^T in counts²
    per hertz.
    """
    count = len(config.input.channels)
    key = "strain_per_rthz" if config.input.kind == "modes" else "readout_m_per_rthz"
    levels = np.asarray(getattr(noise, key), dtype=float)
    if levels.shape not in ((), (count,)) or not np.all(levels > 0):
        raise InputError(
            f"noise.{key}: expected one positive number, or one for each of the {count} channels"
        )
    if config.transducers:
        levels = levels / np.abs([transducer.metres_per_count for transducer in config.transducers])
    try:
        correlation = np.asarray(noise.correlation, dtype=float)
        if correlation.ndim == 0:
            correlation = np.where(np.eye(count), 1.0, correlation)
        symmetric = correlation.shape == (count, count) and np.allclose(correlation, correlation.T)
        if symmetric and np.allclose(np.diag(correlation), 1):
            return np.asarray(np.reshape(levels, (-1, 1)) * np.linalg.cholesky(correlation))
    except ValueError:  # ragged, or not positive definite
        pass
    raise InputError(
        f"noise.correlation: expected a number between {-1 / (count - 1):.3g} and 1, "
        f"or a symmetric positive definite {count} x {count} matrix with ones on its diagonal"
    )
