"""Everything that follows from one fit of the noise: the trigger's filters and the
fit's responses."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pipeline.kernels import kernel
from pipeline.physics.arrays import Complexes, Integers, Reals
from pipeline.search.condition.baseband import Baseband
from pipeline.search.condition.filtering import filter_of
from pipeline.search.filters.band import BandResponse, GlitchTemplates
from pipeline.search.filters.bank import Bank
from pipeline.search.filters.readouts import ReadoutShares, inverse_factor
from pipeline.search.filters.whitened_response import WhitenedResponse
from pipeline.search.filters.whitening import Whitening

# Of the whitened response. The fit uses the rest too, which arrives while a trigger is held.
_TRIGGER_ENERGY = 0.97
# A sidelobe with this share of the peak's squared SNR crosses the threshold from an SNR of 20.
_SIDELOBE = 0.08
# Of data over their noise floor: rounding then moves an SNR by less than 1 part in 10^4.
_SINGLE_RANGE = 300
# Of the noise floor, in decades either way: its square must fit single precision.
_SINGLE_DECADES = 25
# The trigger's filter begins to roll off this many band widths inside the band, which shortens it.
_TAPER_INSIDE = 0.2
# A mode's amplitude is a random walk, which is on average twice as strong just after the data that
# were fitted as within them. So is the error in cancelling it.
_RANDOM_WALK = 2
# A template's mean power has heavier tails than its variance implies: it is evaluated only every
# few samples, and its modes are unequally narrow.
_TAIL_ALLOWANCE = 0.6
# Seven durations hold all but 1e-6 of a ring-down's energy.
_DURATIONS_IN_FFT = 7
_NEGLIGIBLE = 1e-4  # of a template's mean power, at one frequency; model.c has it too


class Normalization(NamedTuple):
    """What makes each template's summed squares a chi-square in 2 × modes, in some noise."""

    matrices: Complexes
    """Lower triangular, shape (templates, modes, modes)."""
    expected_power: Reals
    """Of each whitened channel and then each template, over that in the model's own noise."""


class Model:
    """Never changed once made, so the worker can go on using one that the stream has replaced."""

    def __init__(
        self,
        baseband: Baseband,
        bank: Bank,
        response: WhitenedResponse,
        whitening: Whitening,
        uncoupled: Sequence[int] = (),
        unwhitened: float = 1.0,
    ) -> None:
        """`unwhitened` divides every squared SNR, for noise that the fit could not whiten."""
        self.baseband = baseband
        self.bank = bank
        self.whitening = whitening
        self.uncoupled = list(uncoupled)
        """Columns that carry nothing of the antenna. `response` has zeros there."""
        self.unwhitened = unwhitened
        self.channels = len(whitening.error_rms)
        self.modes = response.response.modes
        self.shift_hz = response.shift_hz(whitening)
        self._response = response.response

        self.lead = response.lead
        """Taps of the whitened response before time zero."""
        self._taps = response.taps(whitening)
        self.strain_unit = 1 / float(np.linalg.norm(self._taps[:, :, : self.modes]))
        self._taps[:, :, : self.modes] *= self.strain_unit
        self.impulse_length = len(self._taps) - self.lead
        """Samples for which anything instantaneous lasts once it is whitened."""
        # A long response needs room for a neighbour's beside it.
        responses = len(self._taps) * (2 if whitening.resonators else 1)
        signal = _DURATIONS_IN_FFT * bank.longest_s * baseband.rate_hz
        self.size = 1 << math.ceil(math.log2(responses + signal + baseband.step))
        """Of the FFT that holds a whole event."""
        self._bins = self._band_bins()
        self.psd_variation = unwhitened * psd_variation(whitening, self.wave_response(self.size))
        """How much more noise the templates pass than unit white noise would give."""

        single = (whitening.total_rms / whitening.error_rms).max() < _SINGLE_RANGE
        single = single and np.abs(np.log10(whitening.error_rms)).max() < _SINGLE_DECADES
        dtype = np.complex64 if single else np.complex128
        self.whiten = filter_of(whitening.taps[::-1].astype(dtype), baseband.block)
        self._prepare_matched_filter()
        self._prepare_templates()

    def _band_bins(self) -> Integers:
        frequency_hz = self.baseband.frequencies_hz(self.size)
        low, high = self.baseband.band_hz
        bins = np.flatnonzero((frequency_hz >= low) & (frequency_hz <= high))
        return bins[np.argsort(frequency_hz[bins])]

    def wave_response(self, size: int) -> Complexes:
        """G at the bins of an FFT of `self.size` or more, shape (size, channels, modes)."""
        return transform(self._taps[:, :, : self.modes], self.lead, size)

    def _prepare_matched_filter(self) -> None:
        baseband = self.baseband
        offsets_hz = baseband.frequencies_hz(self.size) - baseband.centre_hz
        beyond = np.abs(offsets_hz) / baseband.width_hz - 0.5
        inside = np.clip((baseband.skirt - beyond) / (baseband.skirt + _TAPER_INSIDE), 0, 1)
        tapered = self.wave_response(self.size) * (np.sin(np.pi / 2 * inside) ** 2)[:, None, None]
        taps = np.roll(np.fft.ifft(tapered, axis=0), self.lead, axis=0)[: len(self._taps)]
        tails = _tails(taps)
        needed = int((tails.mean(axis=1) > 1 - _TRIGGER_ENERGY).sum())
        self.filter_delay = max(1, needed - self.lead - 1)
        """Samples by which the matched filter's output lags the data."""
        self._matched_taps = taps[: self.lead + self.filter_delay + 1]
        matched = self._matched_taps.conj().swapaxes(1, 2).astype(np.complex64)
        self.match = filter_of(matched, baseband.block)

        self.tail: Reals = tails[self.lead // 2 :].max(axis=1)
        """The greatest share of a whitened disturbance's energy that is to come after each lag."""
        self.tail[: self.lead] = 1
        spikes = _tails(self.whitening.taps).max(axis=1)
        late = self.tail[self.lead : self.lead + len(spikes)]
        np.maximum(late, spikes[: len(late)], out=late)

    def _prepare_templates(self) -> None:
        spectrum = transform(self._matched_taps, self.lead, self.size)
        information = (spectrum.conj().swapaxes(1, 2) @ spectrum).reshape(self.size, -1)
        covariance = self._through_templates(information)
        # A narrow template may sit where some combination of modes makes no signal at all.
        mean_variance = np.einsum("tii->t", covariance) / self.modes
        self._covariance = covariance + 1e-5 * mean_variance[:, None, None] * np.eye(self.modes)
        inverse = inverse_factor(self._covariance)
        self._precision = inverse.conj().swapaxes(1, 2) @ inverse
        self.normalization = self._normalization(inverse, np.ones(self.channels + self.bank.size))

        matrices = information.reshape(self.size, self.modes, self.modes)
        templates = independent_values(self.bank.gains(self.size), self._precision, matrices)
        rates = np.concatenate([np.ones(self.channels), _TAIL_ALLOWANCE * templates])
        self.samples_per_step: Reals = rates * self.baseband.step
        """Independent complex samples in a step of each whitened channel, then of each template."""

        echo = np.fft.ifft(information, axis=0)[: self.size // 2]
        echo = inverse[0] @ echo.reshape(-1, self.modes, self.modes) @ inverse[0].conj().T
        echo_power = (np.abs(echo) ** 2).sum(axis=(1, 2))
        last_sidelobe = np.flatnonzero(echo_power > _SIDELOBE * echo_power[0]).max()
        self.cluster_window = int(last_sidelobe) + self.lead
        """Samples within which a short burst has sidelobes worth a trigger of their own."""

    def _through_templates(self, spectrum: Complexes) -> Complexes:
        """From the modes' spectral matrix, with flattened rows, to each template's covariance."""
        covariance = self.bank.gains(self.size) @ np.ascontiguousarray(spectrum).view(float)
        return np.asarray(covariance.view(complex).reshape(-1, self.modes, self.modes) / self.size)

    def _normalization(self, inverse_factors: Complexes, expected: Reals) -> Normalization:
        matrices = (inverse_factors * math.sqrt(2 / self.psd_variation)).astype(np.complex64)
        return Normalization(matrices, expected)

    @cached_property
    def readouts(self) -> ReadoutShares:
        in_band = np.isin(np.arange(self.size), self._bins)
        return ReadoutShares(self.whitening.spectrum(self.size), in_band)

    @cached_property
    def _readouts_in_templates(self) -> tuple[Complexes, Reals]:
        """Each readout's part of each template's covariance; and its share of each row of power."""
        spectrum = transform(self._matched_taps, self.lead, self.size)
        parts = []
        for heard in (spectrum.conj().swapaxes(1, 2) @ self.readouts.columns).transpose(2, 0, 1):
            outer = heard[:, :, None] * heard[:, None, :].conj()
            parts.append(self._through_templates(outer.reshape(self.size, -1)))
        shares = np.einsum("tij,rtji->tr", self._precision, parts).real / self.modes
        return np.array(parts), np.concatenate([self.readouts.in_channels, shares])

    def expected_power(self, levels: Reals) -> Reals:
        """`Normalization.expected_power`, when the readouts' noise power has these levels."""
        return np.asarray(1 + self._readouts_in_templates[1] @ (levels - 1))

    def normalization_at(self, levels: Reals) -> Normalization:
        covariance = self._covariance + np.tensordot(levels - 1, self._readouts_in_templates[0], 1)
        inverse = inverse_factor(covariance)
        return self._normalization(inverse, self.expected_power(levels))

    def noise_floor(self, scale: float) -> Reals:
        """The part of each channel's noise that cannot be predicted, in its units per √Hz."""
        return np.asarray(self.whitening.error_rms * np.sqrt(2 * scale / self.baseband.rate_hz))

    def sensitivity(self, scale: float) -> Reals:
        """The one-sided strain noise per √Hz at `band.frequency_hz`, over sky and polarization.

        `scale` is the variance of the whitened noise.
        """
        information = np.einsum("fii->f", self.band.information[:, :5, :5]).real / 5
        density = 2 * scale / (self.baseband.rate_hz * information + 1e-200)
        return np.asarray(self.strain_unit * np.sqrt(density))

    @cached_property
    def band(self) -> BandResponse:
        bins = self._bins
        responses = transform(self._taps, self.lead, self.size)[bins]
        waves = responses[:, :, : self.modes]
        kicks = GlitchTemplates.of(responses[:, :, self.modes :], self._response.kicked)
        spikes = GlitchTemplates.of(self.whitening.spectrum(self.size)[bins], self._response.rows)
        frequency_hz = self.baseband.frequencies_hz(self.size)[bins]
        return BandResponse(self.size, bins, frequency_hz, waves, kicks, spikes)


def transform(taps: Complexes, lead: int, size: int) -> Complexes:
    """The FFT of taps that begin `lead` samples before time zero."""
    padded = np.zeros((size, *taps.shape[1:]), complex)
    padded[: len(taps)] = taps
    return np.fft.fft(np.roll(padded, -lead, axis=0), axis=0)


def psd_variation(whitening: Whitening, response: Complexes) -> float:
    """By how much the errors of a fitted filter raise the noise that its templates pass.

    It is twice the share by which they raise the whitened variance (Capon and Goodman 1970). The
    resonators' errors all fall within the sensitive band, which G at an FFT's bins gives.
    """
    density = (np.abs(response) ** 2).sum(axis=(1, 2))
    sensitive_share = density.sum() ** 2 / (density**2).sum() / len(density)
    narrow = whitening.resonators / (whitening.samples * float(sensitive_share))
    return 1 + 2 * (whitening.overfit + _RANDOM_WALK * narrow)


@kernel
def independent_values(gains: Reals, precisions: Complexes, information: Complexes) -> Reals:
    """The independent complex values in one sample of each template's normalized output.

    The variance of its mean power goes as the mean over frequency of tr(S²), where S is its
    spectral matrix. A narrow mode thus counts for little, however wide the others are. Compiled,
    it is spared a dozen small arrays for each template of each model.
    """
    size, modes, _ = information.shape
    density = np.einsum("fii->f", information).real
    values = []
    for gain, precision in zip(gains, precisions, strict=True):
        passed = gain * density
        [heard] = (passed > _NEGLIGIBLE * passed.mean()).nonzero()
        spectra = (information[heard] * gain[heard, None, None]).reshape(-1, modes) @ precision
        spectra = spectra.reshape(-1, modes, modes)
        total = spectra.diagonal(axis1=1, axis2=2).sum().real
        squares = np.dot(spectra.ravel(), spectra.swapaxes(1, 2).ravel()).real
        values.append(total**2 / (size * squares))
    return np.array(values)


def _tails(taps: Complexes) -> Reals:
    """The share of each input's energy that comes at each tap or later: shape (taps, inputs)."""
    energy = (np.abs(taps) ** 2).sum(axis=1)
    return np.asarray(np.cumsum(energy[::-1], axis=0)[::-1] / energy.sum(axis=0))
