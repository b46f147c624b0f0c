"""Rough corrections to the design values, of the kinds that a fit cannot walk to: a common shift,
gains, polarities.
"""

from collections.abc import Sequence

import numpy as np

from pipeline.calibration.fit import whitened_response
from pipeline.calibration.parameters import Antenna
from pipeline.calibration.spectra import Spectra, Transient
from pipeline.physics.arrays import Array
from pipeline.physics.quadrupole import harmonics

_DELAYS = np.arange(-6, 4.1, 0.5)  # in samples, from where a blow is thought to be


def match_levels(antenna: Antenna, transients: Sequence[Transient]) -> Antenna:
    """With gains that make the channels ring as strongly, one against another, as they were seen
    to.
    """
    _, shapes, drives = antenna.mechanics.modal
    seen = []
    expected = []
    for transient in transients:
        samples = transient.excerpt.samples
        onset = int(transient.onset)
        # Against the same stretch of earlier ringing this is crude, but it only has to find the
        # factor of two.
        change = np.mean(np.abs(samples[onset : onset + 64]) ** 2, axis=0)
        ringing = np.abs(shapes * (drives[:, :5] @ harmonics(transient.excerpt.blow.axis))) ** 2
        seen.append(change / change.sum())
        expected.append(ringing.sum(axis=1) / ringing.sum())
    gains = np.sqrt(np.mean(seen, axis=0) / np.mean(expected, axis=0))
    gains /= np.median(gains)
    return antenna.amplified(np.where(np.abs(np.log(gains)) > np.log(1.5), gains, 1))


def match(antenna: Antenna, spectra: Spectra, axes: Array) -> tuple[float, Array]:
    """The mean share of the blows' energy that the antenna explains, and each blow's best time."""
    response = whitened_response(
        antenna, spectra, float(np.mean(antenna.sphere.mode_frequencies_hz))
    )
    shapes = np.tensordot(harmonics(axes), response, (1, 2))
    delays = spectra.delay(_DELAYS).T
    overlap = np.abs((shapes.conj() * spectra.values).sum(axis=2) @ delays.conj()) ** 2
    overlap /= (np.abs(shapes) ** 2).sum(axis=2) @ np.abs(delays) ** 2
    share = overlap.max(axis=1) / (np.abs(spectra.values) ** 2).sum(axis=(1, 2))
    return float(share.mean()), spectra.origins + _DELAYS[overlap.argmax(axis=1)]


def match_roughly(antenna: Antenna, spectra: Spectra, axes: Array) -> Antenna:
    """With the common shift of frequency, and the channels' signs, that explain the most."""
    frequency_hz = spectra.frequency_hz.real
    count = len(antenna.transducers)
    shifts = np.linspace(-0.3, 0.3, 25) * np.ptp(frequency_hz) / frequency_hz.mean()
    for _ in range(count):
        antenna = max(
            map(antenna.shifted, 1 + shifts), key=lambda each: match(each, spectra, axes)[0]
        )
        flipped = [antenna, *map(antenna.amplified, 1 - 2 * np.eye(count))]
        antenna = max(flipped, key=lambda each: match(each, spectra, axes)[0])
        if antenna is flipped[0]:
            break
    return antenna
