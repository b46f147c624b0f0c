"""Waves in any symmetric metric theory: Newman-Penrose amplitudes and E(2) classes (Merkowitz 1998,
section II B).

The response matrix stands for the Riemann tensor's electric part, to which it is proportional at
one frequency, so the amplitudes come out in the units of the mode channels.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

from pipeline.errors import InputError
from pipeline.physics.amplitudes import (
    checked_amplitudes,
    checked_sigma,
    finite_numbers,
    first_index,
)
from pipeline.physics.arrays import Reals
from pipeline.physics.quadrupole import (
    DIAGONAL_VARIANCE,
    mode_amplitudes,
    response_matrix,
    wave_frame,
)

CLASSES = ("O0", "O1", "N2", "N3", "III5", "II6")
"""From the fewest polarization states to the most."""

_ROOT8 = np.sqrt(8)
# Without a stated noise, amplitudes are taken to be good to this share of the largest.
_NOISELESS = 1e-9


@dataclass(frozen=True)
class NewmanPenrose:
    """The six real amplitudes of a wave, in its own frame.

    Each is a number, or all are arrays of one shape, in the unit of the mode amplitudes.

    >>> NewmanPenrose(psi4=-1.0).matrix().diagonal()[:2].tolist()
    [1.0, -1.0]
    """

    psi2: ArrayLike = 0.0
    """Real: longitudinal."""
    psi3: ArrayLike = 0.0
    """Complex: the two vector states."""
    psi4: ArrayLike = 0.0
    """Complex: the two states of general relativity. It equals -h+ + i hx."""
    phi22: ArrayLike = 0.0
    """Real: breathing."""

    def matrix(self) -> Reals:
        """The paper's E, shape (..., 3, 3), in the wave frame."""
        parts = [
            finite_numbers(getattr(self, name), name, allow_complex=True)
            for name in self.__dataclass_fields__
        ]
        psi2, psi3, psi4, phi22 = np.broadcast_arrays(*parts)
        if psi2.imag.any() or phi22.imag.any():
            raise InputError("psi2 and phi22 must be real")
        rows = [
            [-psi4.real - phi22.real, psi4.imag, -_ROOT8 * psi3.real],
            [psi4.imag, psi4.real - phi22.real, _ROOT8 * psi3.imag],
            [-_ROOT8 * psi3.real, _ROOT8 * psi3.imag, -6 * psi2.real],
        ]
        return np.moveaxis(np.array(rows), (0, 1), (-2, -1))

    def mode_amplitudes(self, rotation: Reals) -> Reals:
        """g1..g5 and g0, shape (..., 6), when `rotation` (..., 3, 3) takes the wave frame to the
        lab.
        """
        return mode_amplitudes(rotation @ self.matrix() @ rotation.swapaxes(-1, -2), 6)


@dataclass(frozen=True)
class Classification:
    name: NDArray[np.str_]
    """For each event, the class with the fewest states that the data do not reject."""
    p_values: dict[str, Reals]
    """For each class, the chance that noise alone leaves so poor a fit.

    At low SNR several are acceptable.
    """


def newman_penrose(g: ArrayLike, axis: ArrayLike) -> NewmanPenrose:
    """The amplitudes of a wave along `axis`, shape (..., 3), that gives `g`, shape (..., 6).

    They have shape (...) and the unit of `g`, and are in the paper's frame at alpha = 0.

    >>> plus_and_cross = newman_penrose([3, 4, 0, 0, 0, 0], axis=[0, 0, 1])
    >>> complex(plus_and_cross.psi4)
    (-3+4j)
    """
    e = _in_wave_frame(checked_amplitudes(g, "scalar_tensor"), axis)
    return NewmanPenrose(
        psi2=-e[..., 2, 2] / 6,
        psi3=(-e[..., 0, 2] + 1j * e[..., 1, 2]) / _ROOT8,
        psi4=(e[..., 1, 1] - e[..., 0, 0]) / 2 + 1j * e[..., 0, 1],
        phi22=-(e[..., 0, 0] + e[..., 1, 1]) / 2,
    )


def classify(
    g: ArrayLike,
    sigma: ArrayLike | None = None,
    axis: ArrayLike | None = None,
    significance: float = 0.01,
) -> Classification:
    """The E(2) class that amplitudes of shape (..., 6) support.

    `sigma` is the noise in each channel, in the unit of `g`. A class is rejected when its p-value
    is below `significance`. The result's arrays have shape (...).

    With `axis`, the direction is known from elsewhere. Without it each class takes the direction
    that suits it best, so the result is a lower bound: a III5 or II6 wave can look like a simpler
    one from another direction.

    >>> plus_wave = [20, 0, 0, 0, 0, 0]
    >>> str(classify(plus_wave, sigma=1).name)
    'N2'
    """
    from scipy.special import chdtrc

    amplitudes = checked_amplitudes(g, "scalar_tensor")
    if not 0 < significance < 1:
        raise InputError(
            f"significance: expected a probability between 0 and 1, got {significance}"
        )
    if sigma is None:
        noise = np.maximum(_NOISELESS * np.abs(amplitudes).max(axis=-1), np.finfo(float).tiny)
    else:
        noise = checked_sigma(sigma, amplitudes.shape[:-1])
    white = amplitudes / noise[..., None]
    if axis is None:
        # Each observer-independent class fits best along one of the eigenvectors.
        values = np.linalg.eigvalsh(response_matrix(white))
        diagonals = values[..., [[1, 2, 0], [2, 0, 1], [0, 1, 2]]]
        chi2 = _misfits(diagonals[..., None] * np.eye(3)).min(axis=-1)
        # Otherwise some direction has no strain along it.
        chi2[4] *= values[..., 0] * values[..., 2] > 0
        dof = (6, 3, 2, 1, 1, 1)
    else:
        chi2 = _misfits(_in_wave_frame(white, axis))
        dof = (6, 5, 4, 3, 1, 1)
    p_values = np.array([chdtrc(*pair) for pair in zip(dof, chi2, strict=True)])
    name = np.array(CLASSES)[(p_values >= significance).argmax(axis=0)]
    return Classification(name, dict(zip(CLASSES, p_values, strict=True)))


def _misfits(e: Reals) -> Reals:
    """Chi-square of each of CLASSES, shape (6, ...), for wave-frame matrices in unit noise."""
    g = mode_amplitudes(e, 6) ** 2
    tensor = g[..., 0] + g[..., 1]
    vector = g[..., 2] + g[..., 3]
    scalars = g[..., 4] + g[..., 5]
    longitudinal = e[..., 2, 2] ** 2 / DIAGONAL_VARIANCE
    transverse = longitudinal + vector
    return np.array(
        [
            g.sum(axis=-1),
            transverse + tensor,
            scalars + vector,
            transverse,
            longitudinal,
            0 * tensor,
        ]
    )


def _in_wave_frame(g: Reals, axis: ArrayLike) -> Reals:
    direction = finite_numbers(axis, "axis")
    if direction.shape[-1:] != (3,):
        raise InputError(f"axis: expected shape (..., 3), got {direction.shape}")
    length = np.linalg.norm(direction, axis=-1)
    if not length.all():
        raise InputError(f"axis{first_index(length == 0)}: has no length")
    frame = wave_frame(direction / length[..., None])
    try:
        return np.asarray(frame.swapaxes(-1, -2) @ response_matrix(g) @ frame)
    except ValueError:
        raise InputError(
            f"axis: shape {direction.shape} does not go with amplitudes of shape {g.shape}"
        ) from None
