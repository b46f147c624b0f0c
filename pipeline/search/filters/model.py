"""Everything that follows from one noise fit: the filters that the trigger runs and the worker's
spectra.
"""

from functools import cached_property

import numpy as np

from pipeline.physics.arrays import Array
from pipeline.search.condition.baseband import Baseband
from pipeline.search.condition.buffers import BlockFilter
from pipeline.search.filters.band import BandResponse, GlitchTemplates
from pipeline.search.filters.bank import Bank
from pipeline.search.filters.response import WhitenedResponse
from pipeline.search.filters.whitening import Whitening

# Of the whitened response; the worker uses the rest, which arrives while a trigger is held.
_TRIGGER_ENERGY = 0.97
_SIDELOBE = 0.08
# Of data over their noise floor: rounding then moves an SNR by less than 1 part in 10^4.
_SINGLE_RANGE = 300
# a channel's rms over its prediction error
_DEAF_BELOW = 1.7
_RESONANT_ABOVE = 10.0


class UncoupledError(ArithmeticError):
    """The channels that still hear the sphere do not sense all of its modes."""

    def __init__(self, columns: list[int]) -> None:
        super().__init__(f"columns {columns} show no resonance")
        self.columns = columns


class Model:
    """Never changed once made, so the worker can go on using one that the stream has replaced."""

    def __init__(
        self,
        baseband: Baseband,
        bank: Bank,
        response: WhitenedResponse,
        whitening: Whitening,
        unwhitened: float = 1.0,
    ) -> None:
        """`unwhitened` divides every squared SNR, for noise that the fit could not whiten."""
        self.baseband = baseband
        self.bank = bank
        self.whitening = whitening
        self.unwhitened = unwhitened
        resonant = whitening.total_rms / whitening.error_rms
        self.uncoupled: list[int] = []
        """Columns that carry only their readout's noise. Signals are not looked for in them."""
        if len(response.response.resonances_hz) and np.median(resonant) > _RESONANT_ABOVE:
            self.uncoupled = np.flatnonzero(resonant < _DEAF_BELOW).tolist()
        if self.uncoupled:
            response = WhitenedResponse(baseband, response.response.uncoupled_in(self.uncoupled))
            if not response.response.senses_every_mode:
                raise UncoupledError(self.uncoupled)
        self.channels = len(resonant)
        self.modes = response.response.modes
        self._response = response.response
        self.shift_hz = response.shift_hz(whitening)
        # A filter built from estimated noise lets more through than its whitening alone shows
        # (Capon and Goodman).
        self.psd_variation = unwhitened * (1 + 2 * whitening.overfit)
        single = resonant.max() < _SINGLE_RANGE and np.abs(np.log10(whitening.error_rms)).max() < 25
        self.whiten = BlockFilter(
            whitening.taps[::-1].astype(np.complex64 if single else complex), baseband.block
        )

        self.lead = response.lead
        self._taps = response.taps(whitening)
        self.strain_unit = 1 / float(np.linalg.norm(self._taps[:, :, : self.modes]))
        self._taps[:, :, : self.modes] *= self.strain_unit
        self.impulse_length = len(self._taps) - self.lead
        """Samples for which anything instantaneous lasts once it is whitened."""
        self.size = 1 << int(
            np.ceil(
                np.log2(len(self._taps) + 7 * bank.longest_s * baseband.rate_hz + baseband.step)
            )
        )
        self._prepare_trigger()

    def wave_response(self, size: int) -> Array:
        """G at the bins of an FFT of `self.size` or more, shape (size, channels, modes)."""
        padded = np.zeros((size, self.channels, self.modes), complex)
        padded[: len(self._taps)] = self._taps[:, :, : self.modes]
        return np.fft.fft(np.roll(padded, -self.lead, axis=0), axis=0)

    def _spectrum(self, taps: Array, lead: int) -> Array:
        padded = np.zeros((self.size, *taps.shape[1:]), complex)
        padded[: len(taps)] = taps
        return np.fft.fft(np.roll(padded, -lead, axis=0), axis=0)

    def _prepare_trigger(self) -> None:
        baseband = self.baseband
        beyond = (
            np.abs(baseband.frequencies_hz(self.size) - baseband.centre_hz) / baseband.width_hz
            - 0.5
        )
        taper = (
            np.sin(np.pi / 2 * np.clip((baseband.skirt - beyond) / (baseband.skirt + 0.2), 0, 1))
            ** 2
        )
        tapered = self._spectrum(self._taps[:, :, : self.modes], self.lead) * taper[:, None, None]
        taps = np.roll(np.fft.ifft(tapered, axis=0), self.lead, axis=0)[: len(self._taps)]
        energy = (np.abs(taps) ** 2).sum(axis=1)
        tails = np.cumsum(energy[::-1], axis=0)[::-1] / energy.sum(axis=0)
        self.filter_delay = max(
            1, int((tails.mean(axis=1) > 1 - _TRIGGER_ENERGY).sum()) - self.lead - 1
        )
        """Samples by which the matched filter's output lags the data."""
        taps = taps[: self.lead + self.filter_delay + 1]
        self.match = BlockFilter(taps.conj().swapaxes(1, 2).astype(np.complex64), baseband.block)

        spike = np.cumsum((np.abs(self.whitening.taps) ** 2).sum(axis=1)[::-1], axis=0)[::-1]
        self.tail = tails[self.lead // 2 :].max(axis=1)
        """The greatest share of a whitened disturbance's energy that is still to come after each
        lag.
        """
        late = self.tail[self.lead : self.lead + len(spike)]
        np.maximum(late, (spike / spike[0]).max(axis=1)[: len(late)], out=late)
        self.tail[: self.lead] = np.maximum(self.tail[: self.lead], 1)

        spectrum = self._spectrum(taps, self.lead)
        information = (spectrum.conj().swapaxes(1, 2) @ spectrum).reshape(self.size, -1)
        gains = self.bank.gains(self.size)
        covariance = (gains @ information.view(float)).view(complex).reshape(
            -1, self.modes, self.modes
        ) / self.size
        covariance += (
            1e-5 * np.einsum("tii->t", covariance)[:, None, None] / self.modes * np.eye(self.modes)
        )
        inverse = np.linalg.inv(np.linalg.cholesky(covariance))
        edges = np.cumsum([len(level.frequency_hz) for level in self.bank.levels])[:-1]
        self.normalize = np.split(
            (inverse * np.sqrt(2 / self.psd_variation)).astype(np.complex64), edges
        )
        """For each level, the matrices after which a template's summed squares are chi-square in 2
        x modes.
        """

        precision = (inverse.conj().swapaxes(1, 2) @ inverse).reshape(len(gains), -1)
        density = gains * (precision.conj() @ information.T).real
        # Each mode rings in a narrower band than all of them together, hence the 0.6.
        rate = 0.6 * density.sum(axis=1) ** 2 / (density**2).sum(axis=1) / self.size
        self.samples_per_step = (
            np.concatenate([np.ones(self.channels), self.modes * rate]) * baseband.step
        )
        """Independent complex samples in a step of each whitened channel, then of each template's
        output.
        """

        echo = np.fft.ifft(information, axis=0)[: self.size // 2].reshape(
            -1, self.modes, self.modes
        )
        echo = (np.abs(inverse[0] @ echo @ inverse[0].conj().T) ** 2).sum(axis=(1, 2))
        self.cluster_window = int(np.flatnonzero(echo > _SIDELOBE * echo[0]).max()) + self.lead
        """Samples within which a short burst has sidelobes worth a trigger of their own."""

    def noise_floor(self, scale: float) -> Array:
        """The part of each channel's noise that cannot be predicted, in its own units per root
        hertz.
        """
        return np.asarray(self.whitening.error_rms * np.sqrt(2 * scale / self.baseband.rate_hz))

    def sensitivity(self, scale: float) -> Array:
        """The one-sided strain noise per root hertz at `band.frequency_hz`, averaged over sky
        and polarization.

        `scale` is the variance of the whitened noise.
        """
        information = np.einsum("fii->f", self.band.information[:, :5, :5]).real / 5
        return np.asarray(
            self.strain_unit * np.sqrt(2 * scale / (self.baseband.rate_hz * information + 1e-200))
        )

    @cached_property
    def band(self) -> BandResponse:
        """Made on first use, which is in the worker."""
        frequency_hz = self.baseband.frequencies_hz(self.size)
        low, high = self.baseband.band_hz
        bins = np.flatnonzero((frequency_hz >= low) & (frequency_hz <= high))
        bins = bins[np.argsort(frequency_hz[bins])]
        responses = self._spectrum(self._taps, self.lead)[bins]
        waves = responses[:, :, : self.modes]
        kicks = GlitchTemplates.of(responses[:, :, self.modes :], self._response.kicked)
        spikes = GlitchTemplates.of(
            self._spectrum(self.whitening.taps, 0)[bins], self._response.rows
        )
        return BandResponse(self.size, bins, frequency_hz[bins], waves, kicks, spikes)
