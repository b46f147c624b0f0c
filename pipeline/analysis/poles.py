"""A measured response as a sum of damped resonances, which can be rung in the time domain.

A table's rows lie hertz apart and a resonance is millihertz wide, so interpolating would lose the
ringing. The poles are found by vector fitting (Gustavsen and Semlyen, 1999).
"""

from dataclasses import dataclass

import numpy as np

from pipeline.physics.arrays import Complexes, Reals

_MOST_ROWS = 1200
_ITERATIONS = 8
_MORE_POLES = 4
_MOST_POLES = 64
_GOOD_ENOUGH = 1e-4
# More poles are kept only if they take this much off the error; otherwise they fit its noise.
_WORTH_KEEPING = 0.8


@dataclass(frozen=True)
class PoleModel:
    poles_hz: Complexes
    """A positive imaginary part is half the width of a line."""
    residues: Complexes
    """Shape (poles + 1, channels, modes). The last is a constant."""
    error: float
    """The rms of the misfit to each row, over the size of that row."""

    def __call__(self, frequency_hz: Complexes) -> Complexes:
        """Shape (frequencies, channels, modes)."""
        return np.tensordot(_fractions(frequency_hz, self.poles_hz), self.residues, 1)


def fit_poles(frequency_hz: Reals, response: Complexes) -> PoleModel:
    """`response` has shape (frequencies, channels, modes), at rising frequencies."""
    rows = np.unique(np.linspace(0, len(frequency_hz) - 1, _MOST_ROWS).round().astype(int))
    most = min(_MOST_POLES, max(_MORE_POLES, len(rows) // 3))
    # Five modes and a transducer to each channel make at least so many resonances.
    count = min(most, response.shape[1] + response.shape[2] + _MORE_POLES)
    best = _fit(frequency_hz[rows], response[rows], count)
    failures = 0
    while best.error > _GOOD_ENOUGH and count + _MORE_POLES <= most and failures < 2:
        count += _MORE_POLES
        model = _fit(frequency_hz[rows], response[rows], count)
        if model.error < _WORTH_KEEPING * best.error:
            best = model
        else:
            failures += 1
    return best


def _fractions(frequency_hz: Reals | Complexes, poles_hz: Complexes) -> Complexes:
    fractions = 1 / (frequency_hz[:, None] - poles_hz)
    return np.column_stack([fractions, np.ones(len(frequency_hz))])


def _fit(frequency_hz: Reals, response: Complexes, count: int) -> PoleModel:
    gains = np.maximum(np.median(np.linalg.norm(response, axis=2), axis=0), 1e-300)
    values = (response / gains[:, None]).reshape(len(response), -1)
    weights = 1 / np.maximum(np.linalg.norm(values, axis=1, keepdims=True), 1e-3)
    width_hz = frequency_hz[-1] - frequency_hz[0]
    poles_hz = np.linspace(frequency_hz[0], frequency_hz[-1], count) + 0.5j * width_hz / count
    for _ in range(_ITERATIONS):
        poles_hz = _relocated(frequency_hz, values, weights, poles_hz)
    basis = _fractions(frequency_hz, poles_hz) * weights
    norms = np.linalg.norm(basis, axis=0)
    residues = np.linalg.lstsq(basis / norms, values * weights, rcond=1e-10)[0] / norms[:, None]
    error = np.linalg.norm(basis @ residues - values * weights) / np.sqrt(len(values))
    return PoleModel(
        poles_hz, residues.reshape(-1, *response.shape[1:]) * gains[:, None], float(error)
    )


def _relocated(
    frequency_hz: Reals, values: Complexes, weights: Reals, poles_hz: Complexes
) -> Complexes:
    """The zeros of the σ = 1 + Σ c / (f - pole) for which σ × values best has these poles."""
    basis = _fractions(frequency_hz, poles_hz) * weights
    span = np.linalg.qr(basis)[0]
    terms = values.T[:, :, None] * basis
    terms -= span @ (span.conj().T @ terms)
    terms = terms.reshape(-1, basis.shape[1])
    norms = np.maximum(np.linalg.norm(terms[:, :-1], axis=0), 1e-300)
    c = np.linalg.lstsq(terms[:, :-1] / norms, -terms[:, -1], rcond=1e-10)[0] / norms
    zeros_hz = np.linalg.eigvals(np.diag(poles_hz) - c[None, :])
    return np.asarray(zeros_hz.real + 1j * np.abs(zeros_hz.imag))  # nothing may ring up
