"""What errors in an antenna's response cost the search, in SNR and in direction."""

from dataclasses import dataclass

import numpy as np

from pipeline.physics.arrays import Complexes, Integers, Reals
from pipeline.physics.quadrupole import mode_rotation, wave_frame
from pipeline.search.tracking.parameters import STEP, Parameters
from pipeline.search.tracking.ringing import Ringing

_DIRECTIONS = 24
_MOST_FREQUENCIES = 160


@dataclass(frozen=True)
class Accuracy:
    response_error: float
    """As a share of the whitened response, for the worst pattern of modes.

    The SNR falls by about half its square.
    """
    direction_error_deg: float
    """In each of two components, as an rms over the sky, for circularly polarized short bursts."""


def accuracy(response: Complexes, errors: Complexes, frequency_hz: Reals | Complexes) -> Accuracy:
    """The effect of independent `errors` (count, frequencies, channels, 5) in a whitened response.

    A factor common to all modes, or one that is linear in frequency, only changes a signal's
    amplitude, phase and time, and is left out.
    """
    offsets = (frequency_hz - frequency_hz.mean())[:, None, None]
    common = np.linalg.qr(np.column_stack([response.ravel(), (response * offsets).ravel()]))[0]
    flat = errors.reshape(len(errors), -1)
    rest = (flat - flat @ common.conj() @ common.T).reshape(len(errors), -1, 5)
    columns = response.reshape(-1, 5)
    gram = columns.conj().T @ columns
    try:
        root = np.linalg.inv(np.linalg.cholesky(gram))
    except np.linalg.LinAlgError:  # some pattern of modes is not sensed at all
        return Accuracy(np.inf, 90.0)
    stacked = rest.reshape(-1, 5) @ root.conj().T
    worst = np.linalg.eigvalsh(stacked.conj().T @ stacked)[-1]
    return Accuracy(float(np.sqrt(worst)), _direction_error_deg(gram, columns.conj().T @ rest))


def accuracy_in_noise(
    parameters: Parameters, ringing: Ringing, active: Integers, vector: Reals, errors: Reals
) -> Accuracy:
    """Likewise for independent `errors` (count, parameters) in a vector, whitened by `ringing`.

    The response is taken off the real axis by the filter's resolution. There the remains of a pole
    that the filter does not quite cancel, which the search ignores, carry no weight.
    """
    modes = parameters.modes(np.vstack([vector, vector + STEP * errors]))
    centre_hz = (modes.frequency_hz[0].real.min() + modes.frequency_hz[0].real.max()) / 2
    count = min(_MOST_FREQUENCIES, 4 * ringing.order)
    spacing_hz = ringing.rate_hz / count
    offsets_hz = (np.arange(count) - count / 2 + 0.5) * spacing_hz
    frequency_hz = centre_hz + offsets_hz - 1j * max(ringing.resolution_hz, spacing_hz / 2)
    responses = ringing.at(frequency_hz) @ modes.compliance(frequency_hz)[:, :, active]
    return accuracy(responses[0], (responses[1:] - responses[0]) / STEP, frequency_hz)


def independent_errors(covariance: Reals, columns: Integers, size: int) -> Reals:
    """Rows of length `size` whose outer products sum to `covariance` in these columns."""
    values, vectors = np.linalg.eigh(covariance)
    errors = np.zeros((len(columns), size))
    errors[:, columns] = (vectors * np.sqrt(np.abs(values))).T
    return errors


def _direction_error_deg(gram: Complexes, overlaps: Complexes) -> float:
    """From Tᴴ T, and Tᴴ δT of shape (errors, 5, 5), by a linear fit of amplitudes and direction."""
    turns = np.arange(_DIRECTIONS) * np.pi * (3 - np.sqrt(5))  # Fibonacci's even spiral
    heights = (np.arange(_DIRECTIONS) + 0.5) / _DIRECTIONS
    widths = np.sqrt(1 - heights**2)
    axes = np.column_stack([widths * np.cos(turns), widths * np.sin(turns), heights])
    plus, cross, g3, g4, _ = np.moveaxis(mode_rotation(wave_frame(axes)), -1, 0)
    signal = plus + 1j * cross
    # Tilting a wave by a small angle turns that share of it into its own frame's g3 and g4.
    tilted = g4 + 1j * g3
    slopes = np.stack([tilted, 1j * tilted, plus, 1j * plus, cross, 1j * cross], axis=1)
    fisher = (slopes.conj() @ gram @ slopes.swapaxes(1, 2)).real
    pulls = np.einsum("dpm,emn,dn->dpe", slopes.conj(), overlaps, signal, optimize=True).real
    shifts = np.linalg.solve(fisher, pulls)[:, :2]
    return float(np.degrees(np.sqrt((shifts**2).sum(axis=2).mean())))
