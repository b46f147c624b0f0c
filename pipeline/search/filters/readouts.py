"""Which part of the whitened noise comes from each readout, so that their levels can be followed.

If readout j's noise power is `levels[j]` times what the model was fitted to, the whitened noise has
the spectrum I + Σ (levels[j] - 1) p_j p_jᴴ. Here p_j(f) is column j of P(f), times that readout's
noise amplitude. The rest of the noise is the antenna's own, and stays as it was.
"""

import numpy as np

from pipeline.kernels import kernel
from pipeline.physics.arrays import Complexes, Integers, Mask, Reals

# Whitening amplifies a channel most where its readout's noise is all that there is. This quantile
# over frequency, not the maximum, allows for the ripple of a fitted filter.
_FLOOR_QUANTILE = 0.8
# Keeps a readout that is hidden under the antenna's own noise from being given wild levels.
_RIDGE = 0.05
LEAST_LEVEL = 0.02


class ReadoutShares:
    def __init__(self, whitening: Complexes, in_band: Mask) -> None:
        """`whitening` is P at the bins of an FFT, shape (bins, channels, channels)."""
        gains = (np.abs(whitening[in_band]) ** 2).sum(axis=1)
        columns = whitening / np.sqrt(np.quantile(gains, _FLOOR_QUANTILE, axis=0))
        # The readouts together cannot make more than all of the noise.
        greatest = np.linalg.eigvalsh(columns.conj().swapaxes(1, 2) @ columns)[:, -1]
        self.columns: Complexes = columns / np.sqrt(np.maximum(greatest, 1))[:, None, None]
        """p_j(f), shape (bins, whitened channels, readouts)."""
        self.in_channels: Reals = (np.abs(self.columns) ** 2).mean(axis=0)
        """Each readout's share of each whitened channel's power, shape (channels, readouts)."""
        ridge = _RIDGE * np.eye(len(self.in_channels))
        self._from_channels = np.linalg.inv(self.in_channels + ridge) * (1 + _RIDGE)

    def levels(self, channel_power: Reals) -> Reals:
        """Those that give the whitened channels this power."""
        return np.asarray(np.maximum(1 + self._from_channels @ (channel_power - 1), LEAST_LEVEL))

    def rewhitening(self, levels: Reals, bins: Integers) -> Complexes:
        """The matrices, shape (bins, channels, channels), that make such noise white again."""
        columns = self.columns[bins]
        spectrum = (columns * (levels - 1)) @ columns.conj().swapaxes(1, 2)
        spectrum += np.eye(len(levels))
        return inverse_factor(spectrum)


def inverse_factor(covariance: Complexes) -> Complexes:
    """The matrices that whiten noise of these covariances: the inverses of Cholesky's factors.

    Raises LinAlgError unless each is positive definite.
    """
    try:
        factors = inverse_factors(covariance.reshape(-1, *covariance.shape[-2:]))
    except ValueError as error:
        raise np.linalg.LinAlgError(str(error)) from error
    return factors.reshape(covariance.shape)


@kernel
def inverse_factors(covariances: Complexes) -> Complexes:
    """Of shape (matrices, n, n). For so small an n, LAPACK's calls cost more than their work."""
    return np.asarray(np.linalg.inv(np.linalg.cholesky(covariances)), complex)
