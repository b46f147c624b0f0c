"""The whitened responses over the search band, at the frequencies of an FFT. The fit uses them."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pipeline.physics.arrays import Complexes, Integers, Reals


@dataclass(frozen=True)
class GlitchTemplates:
    """One kind of instantaneous disturbance, in each place where it can happen."""

    responses: Complexes
    """Shape (frequencies, channels, templates), each at an SNR of 1."""
    norms: Reals
    """What the responses to a unit impulse were divided by."""
    rows: tuple[int, ...]
    """The channel of each template, among all the configuration's."""

    @classmethod
    def of(cls, responses: Complexes, rows: tuple[int, ...]) -> "GlitchTemplates":
        norms = np.maximum(np.sqrt(_squared_gains(responses).sum(axis=0)), 1e-300)
        return cls(np.ascontiguousarray(responses * (1 / norms)), norms, rows)

    @cached_property
    def gains(self) -> Reals:
        """The size of each response over the channels, shape (frequencies, templates)."""
        return np.sqrt(_squared_gains(self.responses))

    def through(self, matrices: Complexes) -> "GlitchTemplates":
        return self.of(matrices @ self.responses * self.norms, self.rows)


def _squared_gains(responses: Complexes) -> Reals:
    by_template = responses.swapaxes(1, 2)
    return np.asarray(np.vecdot(by_template, by_template).real)


class PolarFactors(NamedTuple):
    """G = rotation @ root, where `root` is Hermitian and so moves no signal in time."""

    rotation: Complexes
    root: Complexes


class BandResponse:
    def __init__(
        self,
        size: int,
        bins: Integers,
        frequency_hz: Reals,
        waves: Complexes,
        kicks: GlitchTemplates,
        spikes: GlitchTemplates,
    ) -> None:
        self.size = size
        """Of the FFT."""
        self.bins = bins
        """Those in the band, by rising frequency."""
        self.frequency_hz = frequency_hz
        self.waves = np.ascontiguousarray(waves)
        """G, shape (frequencies, channels, modes), for a strain of `Model.strain_unit`."""
        self.kicks = kicks
        self.spikes = spikes
        self.information: Complexes = self.waves.conj().swapaxes(1, 2) @ self.waves
        """GᴴG, shape (frequencies, modes, modes)."""

        weights = self.information.trace(axis1=1, axis2=2).real
        weights = weights / weights.sum()
        self.mean_hz = float(weights @ frequency_hz)
        self.spread_hz = float(np.sqrt(weights @ (frequency_hz - self.mean_hz) ** 2))
        """With `mean_hz`, the centre and rms width of the sensitive band."""

    @cached_property
    def factors(self) -> PolarFactors:
        """Most triggers are too faint to need them."""
        values, vectors = np.linalg.eigh(self.information)
        strengths = np.sqrt(np.maximum(values, 1e-12 * values.max()))[:, None, :]
        back = vectors.conj().swapaxes(1, 2)
        return PolarFactors(self.waves @ (vectors / strengths) @ back, (vectors * strengths) @ back)

    def through(self, matrices: Complexes) -> "BandResponse":
        """After a further filter, of shape (frequencies, channels, channels)."""
        kicks = self.kicks.through(matrices)
        spikes = self.spikes.through(matrices)
        waves = matrices @ self.waves
        return BandResponse(self.size, self.bins, self.frequency_hz, waves, kicks, spikes)
