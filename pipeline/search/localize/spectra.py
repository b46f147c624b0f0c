"""Sums over the band's frequencies. Each is so short that numpy's calls cost more than its work."""

import numpy as np

from pipeline.kernels import kernel
from pipeline.physics.arrays import Complexes, Integers


@kernel
def spectrum_in(samples: Complexes, size: int, bins: Integers) -> Complexes:
    """These bins of each column's FFT, whose size is a power of 2: shape (bins, columns)."""
    return np.fft.fft(_padded(samples, size), axis=0)[bins]


@kernel
def series_between(spectra: Complexes, size: int, first: int, last: int) -> Complexes:
    """The sum over each column's frequencies, at those of these `size` delays that exist.

    Compiled, it spends nothing on the frequencies that only fill the size up.
    """
    return np.fft.ifft(_padded(spectra, size), axis=0, norm="forward")[first:last]


@kernel
def project(data: Complexes, responses: Complexes) -> Complexes:
    """responsesᴴ data at each frequency. `responses` has shape (frequencies, channels, n)."""
    return np.asarray((data.conj()[:, None] @ responses)[:, 0].conj())


@kernel
def outside_span(data: Complexes, responses: Complexes) -> Complexes:
    """What no sum of the responses, shape (frequencies, channels, n), makes at each frequency."""
    units: list[Complexes] = []
    for response in responses.transpose(2, 0, 1):  # Gram-Schmidt, at all frequencies at once
        for unit in units:
            response = response - unit * np.vecdot(unit, response)[:, None]
        unit = response / np.sqrt(np.vecdot(response, response).real + 1e-300)[:, None]
        data = data - unit * np.vecdot(unit, data)[:, None]
        units.append(unit)
    return data


def _padded(rows: Complexes, size: int) -> Complexes:
    """With zeros, for an FFT: numpy does several columns at once only if it need not pad them."""
    padded = np.zeros((size, rows.shape[1]), complex)
    padded[: len(rows)] = rows
    return padded
