"""The simulated antenna's steady noise. The search is never told these levels."""

from typing import Annotated

import msgspec
import numpy as np

from pipeline.config.schema import Config
from pipeline.errors import InputError
from pipeline.physics.antenna import Positive
from pipeline.physics.arrays import Reals

Force = Annotated[float, msgspec.Meta(ge=0, le=1)]
Coefficient = Annotated[float, msgspec.Meta(ge=-1, le=1)]


class Noise(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    """One-sided densities: one for all channels, or one for each."""

    temperature_k: Annotated[float, msgspec.Meta(ge=0, le=1e9)] = 4.2
    readout_m_per_rthz: Positive | tuple[Positive, ...] = 3e-19
    strain_per_rthz: Positive | tuple[Positive, ...] = 2e-21
    """For mode channels, which have no other noise."""
    correlation: float | tuple[tuple[float, ...], ...] = 0.0
    """Of the white noise: between every two channels, or the whole matrix."""
    back_action_n_per_rthz: Force | tuple[Force, ...] = 0.0
    """The white force with which each readout pushes on the displacement that it reads."""
    back_action_correlation: Coefficient | tuple[Coefficient, ...] = 0.0
    """Of that force with the same readout's noise, taken as a displacement."""


def white_factor(noise: Noise, config: Config) -> Reals:
    """L, shape (channels, channels). The white noise's density is L Lᵀ, in counts² per hertz."""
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


def back_action_factor(noise: Noise, config: Config) -> Reals | None:
    """F, shape (channels, 2 x channels), or None. The forces' density is F Fᵀ, in N² per hertz.

    Its first half takes the same unit normal numbers as `white_factor`, and the rest take new ones.
    """
    count = len(config.input.channels)
    levels = _for_each_channel(noise, "back_action_n_per_rthz", count)
    correlation = _for_each_channel(noise, "back_action_correlation", count)
    if np.abs(correlation).max() > 1:
        raise InputError("noise.back_action_correlation: expected numbers from -1 to 1")
    if not levels.any():
        return None
    if not config.transducers:
        raise InputError("noise.back_action_n_per_rthz: mode channels have no mass to push")
    metres_per_count = np.array([transducer.metres_per_count for transducer in config.transducers])
    displacement = metres_per_count[:, None] * white_factor(noise, config)
    shared = correlation[:, None] * displacement / np.linalg.norm(displacement, axis=1)[:, None]
    return np.asarray(levels[:, None] * np.hstack([shared, np.diag(np.sqrt(1 - correlation**2))]))


def _for_each_channel(noise: Noise, key: str, count: int) -> Reals:
    values = np.asarray(getattr(noise, key), dtype=float)
    if values.shape not in ((), (count,)):
        raise InputError(f"noise.{key}: expected one number, or one for each of {count} channels")
    return np.broadcast_to(values, count)
