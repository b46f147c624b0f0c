"""A trigger's data as a few responses see them, and the likelihood of a template through those."""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from pipeline.kernels import kernel
from pipeline.physics.arrays import Array, Complexes, Reals
from pipeline.physics.matrices import ridged_inverse
from pipeline.search.localize.snippet import Snippet
from pipeline.search.localize.template import Template

# Of the information's trace, and far above its rounding.
_RIDGE = 1e-9


class Waveform(NamedTuple):
    """A template with the best complex amplitude for each of n responses."""

    template: Template
    spectrum: Complexes
    z: Complexes
    """The matched filter's output, shape (n,)."""
    information: Complexes
    """Fisher's matrix of the amplitudes, shape (n, n)."""
    inverse: Complexes
    amplitudes: Complexes
    snr2: float


class Derivatives(NamedTuple):
    """Of the log likelihood, in the parameters of `Template.log_derivatives`."""

    slope: Reals
    curvature: Reals
    """Fisher's matrix with the amplitudes held fixed, shape (3, 3)."""
    coupling: Complexes
    """Fisher's matrix between the parameters and the amplitudes, shape (3, n)."""
    free_curvature: Reals
    """What is left of `curvature` if the amplitudes are free."""


@dataclass(frozen=True)
class Projection:
    """With n whitened responses G, such as those of the five modes."""

    snippet: Snippet
    matched: Complexes
    """Gᴴ data, shape (frequencies, n)."""
    table: Complexes
    """GᴴG, shape (frequencies, n, n), contiguous."""

    @classmethod
    def on_modes(cls, snippet: Snippet) -> Self:
        return cls(snippet, snippet.matched, snippet.band.information)

    @classmethod
    def on_response(cls, snippet: Snippet, response: Complexes) -> Self:
        """`response` has shape (frequencies, channels)."""
        matched = np.vecdot(response, snippet.data)
        return cls(snippet, matched[:, None], np.vecdot(response, response)[:, None, None])

    def with_amplitudes(self, amplitudes: Complexes) -> "Projection":
        """With one response: the sum of the n with these amplitudes."""
        products = np.outer(amplitudes.conj(), amplitudes).ravel()
        table = self.table.reshape(-1, len(products)) @ products
        matched = self.matched @ amplitudes.conj()
        return Projection(self.snippet, matched[:, None], table[:, None, None])

    def information(self, spectrum: Complexes) -> Complexes:
        """Fisher's matrix of the amplitudes of a signal with this spectrum, shape (n, n)."""
        return weighed_sum(spectrum, self.table)

    def evaluate(self, template: Template, spectrum: Complexes | None = None) -> Waveform:
        """With the template's own spectrum, unless another is given."""
        if spectrum is None:
            spectrum = template.spectrum(self.snippet.offsets_hz)
        return Waveform(template, spectrum, *best_amplitudes(spectrum, self.matched, self.table))

    def derivatives(self, waveform: Waveform, amplitudes: Complexes) -> Derivatives:
        """About the signal that has this waveform and these amplitudes."""
        changes = waveform.template.log_derivatives(self.snippet.offsets_hz)
        fields = likelihood_derivatives(
            waveform.spectrum, changes, amplitudes, waveform.inverse, self.matched, self.table
        )
        return Derivatives(*fields)


def guarded_inverse(information: Array) -> Array:
    """A narrow template may sit where some combination of responses makes no signal at all."""
    return ridged_inverse(information, _RIDGE)


@kernel
def weighed_sum(spectrum: Complexes, table: Complexes) -> Complexes:
    """Of each frequency's matrix, by the spectrum's power there. Compiled, it is one pass."""
    weights = np.square(np.abs(spectrum))
    flat = np.dot(weights, table.reshape(len(weights), -1).view(float))
    return np.asarray(flat.view(complex).reshape(table.shape[1:]))


@kernel
def best_amplitudes(
    spectrum: Complexes, matched: Complexes, table: Complexes
) -> tuple[Complexes, Complexes, Complexes, Complexes, float]:
    """The fields of a `Waveform` from `z` on. With the next kernel it is the fit's inner loop."""
    z = np.dot(spectrum.conj(), matched)
    information = weighed_sum(spectrum, table)
    inverse = guarded_inverse(information)
    amplitudes = np.dot(inverse, z)
    return z, information, inverse, amplitudes, float(np.vdot(z, amplitudes).real)


@kernel
def likelihood_derivatives(
    spectrum: Complexes,
    changes: Complexes,
    amplitudes: Complexes,
    inverse: Complexes,
    matched: Complexes,
    table: Complexes,
) -> tuple[Reals, Reals, Complexes, Reals]:
    """The fields of `Derivatives`. `changes` are those of the spectrum's logarithm."""
    weights = np.square(np.abs(spectrum))
    conjugates = amplitudes.conj()
    matched_amplitudes = np.dot(table.reshape(-1, len(amplitudes)), amplitudes)
    matched_amplitudes = matched_amplitudes.reshape(len(weights), -1)
    signal_snr2 = np.dot(matched_amplitudes, conjugates).real * weights
    data_overlap = spectrum.conj() * np.dot(matched, conjugates)
    # Re(conj(a) b) is the product of a and b as pairs of reals.
    pairs = changes.view(float)
    slope = np.dot(pairs, (data_overlap - signal_snr2).view(float))
    curvature = np.dot(pairs, (changes * signal_snr2).view(float).T)
    coupling = np.dot(changes * weights, matched_amplitudes)
    taken_up = coupling.conj() @ inverse @ coupling.T
    return slope, curvature, coupling, curvature - taken_up.real
