"""From clean noise to a model. Nothing here changes its inputs, so it may run in another thread."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from pipeline.search.condition.baseband import Baseband
from pipeline.search.filters.model import Model, psd_variation, transform
from pipeline.search.filters.resonators import MEMORY_RATIO, Peak, find_lines, fit_resonators
from pipeline.search.filters.response import Response
from pipeline.search.filters.whitened_response import WhitenedResponse
from pipeline.search.filters.whitening import Chunk, Whitening, fit_whitening
from pipeline.search.noise.following import Antenna
from pipeline.search.noise.resonances import Periodogram, Spectra, uncoupled_channels
from pipeline.search.provenance import Calibration

NO_MODEL = (ArithmeticError, np.linalg.LinAlgError)
"""What is raised when the data allow no model."""

# A plain autoregression of up to this many steps loses under 1% of the SNR. The figures here come
# from `python -m benchmarks.narrow`.
PLAIN_ENOUGH_STEPS = 3.5
# Resonances with less than this rms over the floor are narrow, however low an order is chosen.
_FAINT_RESONANCES = 10.0
# How long a plain model may be when it is only compared with resonators, or only helps to make
# them.
_RIVAL_STEPS = 8
_HELPER_STEPS = 3
# A longer filter costs latency, and dead time after each gap, so it must gain this much SNR.
_WORTHWHILE = 1.015
# Resonators that did not pay are tried again once the data have doubled, or after so many fits.
_RETRY_FITS = 10


@dataclass(frozen=True)
class NoiseFit:
    model: Model
    antenna: Antenna
    spectra: Spectra | None = None
    resolved_share: float = 1.0
    """Of the SNR that a longer filter would give, if one could be had."""
    span: int = 32
    """Where the next plain fit should start."""
    fits_without_resonators: int = 0
    """Since they were last tried."""

    @property
    def calibration(self) -> Calibration:
        return self.antenna.calibration_at(self.model.shift_hz)

    @property
    def snr_share(self) -> float:
        """An estimate of the search's SNR over the best that this noise allows."""
        model = self.model
        # A fitted filter loses half as much squared SNR as it adds noise.
        fitting_errors = (1 + model.psd_variation / model.unwhitened) / 2
        return float(self.resolved_share / np.sqrt(fitting_errors * model.unwhitened))

    def with_unwhitened(self, active: list[int], unwhitened: float) -> "NoiseFit":
        old = self.model
        model = model_of(self.antenna, active, old.whitening, old.uncoupled, unwhitened)
        return replace(self, model=model)


def model_of(
    antenna: Antenna,
    active: list[int],
    whitening: Whitening,
    uncoupled: Sequence[int],
    unwhitened: float = 1.0,
) -> Model:
    setup = antenna.setup
    response = _whitened_response(antenna, active, uncoupled)
    return Model(setup.baseband, setup.bank, response, whitening, uncoupled, unwhitened)


def fit_noise(
    chunks: Sequence[Chunk],
    antenna: Antenna,
    active: list[int],
    gps_ns: int,
    previous: NoiseFit | None = None,
    plain: Whitening | None = None,
) -> NoiseFit:
    """To the `active` channels' noise, which ends at `gps_ns`. Raises NO_MODEL if it allows none.

    `plain` is their autoregression, if that has been fitted already.
    """
    baseband = antenna.setup.baseband
    span = previous.span if previous else 32
    had_resonators = bool(previous and previous.model.whitening.resonators)
    longest = (_HELPER_STEPS if had_resonators else _RIVAL_STEPS) * baseband.step
    if plain is None:
        plain, span = fit_whitening(chunks, span, longest=max(longest, span * (not had_resonators)))

    periodogram = Periodogram(chunks, baseband)
    uncoupled = uncoupled_channels(periodogram, _whitened_response(antenna, active, ()).response)
    coupled = [column for column in range(len(active)) if column not in uncoupled]
    heard = [chunk.through(coupled) for chunk in chunks] if uncoupled else chunks
    antenna = antenna.followed([active[column] for column in coupled], heard, gps_ns)
    response = _whitened_response(antenna, active, uncoupled)

    whitening = plain
    resolved_share = 1.0
    fits_without = previous.fits_without_resonators + 1 if previous else 0
    if had_resonators or (may_need_resonators(plain, response) and _time_to_try(previous, plain)):
        whitening, resolved_share = _best_filter(chunks, plain, response)
        fits_without = 0
    if whitening is plain and plain.order > 0.9 * max(longest, span):
        whitening, span = fit_whitening(chunks, span)

    setup = antenna.setup
    model = Model(baseband, setup.bank, response, whitening, uncoupled)
    spectra = periodogram.spectra(response.response)
    return NoiseFit(model, antenna, spectra, resolved_share, span, fits_without)


def may_need_resonators(plain: Whitening, response: WhitenedResponse) -> bool:
    resonant = len(response.response.resonances_hz) > 0
    faint = resonant and np.median(plain.total_rms / plain.error_rms) < _FAINT_RESONANCES
    return bool(faint or plain.order > PLAIN_ENOUGH_STEPS * response.baseband.step)


def _time_to_try(previous: NoiseFit | None, plain: Whitening) -> bool:
    if previous is None or previous.fits_without_resonators >= _RETRY_FITS:
        return True
    return plain.samples > 1.2 * previous.model.whitening.samples


def _whitened_response(
    antenna: Antenna, active: list[int], uncoupled: Sequence[int]
) -> WhitenedResponse:
    return _as_heard(antenna.setup.baseband, antenna.response, tuple(active), tuple(uncoupled))


@lru_cache(maxsize=2)  # most fits are for the same antenna as the one before
def _as_heard(
    baseband: Baseband, response: Response, active: tuple[int, ...], uncoupled: tuple[int, ...]
) -> WhitenedResponse:
    return WhitenedResponse(baseband, response.through(list(active)).uncoupled_in(list(uncoupled)))


def _best_filter(
    chunks: Sequence[Chunk], plain: Whitening, response: WhitenedResponse
) -> tuple[Whitening, float]:
    """The shortest that is nearly as sensitive as any, and its `NoiseFit.resolved_share`."""
    resonances_hz = response.response.resonances_hz.real
    shapes = response.response.resonance_shapes
    peaks = [Peak(*each) for each in zip(resonances_hz.tolist(), shapes, strict=True)]
    peaks += find_lines(plain, response.baseband, resonances_hz)
    filters = [plain, *fit_resonators(chunks, plain, peaks, response.baseband)]
    snrs = [_burst_snr(whitening, response) for whitening in filters]
    chosen = next(k for k, snr in enumerate(snrs) if _WORTHWHILE * snr >= max(snrs))
    resolved_share = snrs[chosen] / max(snrs)
    if chosen == len(filters) - 1 > 0:
        resolved_share /= _gain_to_come(snrs[-1] / snrs[-2])
    return filters[chosen], resolved_share


def _gain_to_come(last_gain: float) -> float:
    """In SNR from still longer memories, given that from the longest over the one before.

    A memory that is w times what a resonance needs gives 2w / (1 + w²) of its squared SNR. The last
    gain tells w. Resonances that are narrower than the typical one add the fourth root of that
    gain.
    """
    ratio = MEMORY_RATIO
    gain2 = min(last_gain**2, 0.99 * ratio)
    w = np.sqrt(min(1.0, (ratio - gain2) / (gain2 - 1 / ratio)))
    return float(np.sqrt((1 + w**2) / (2 * w)) * last_gain**0.25)


def _burst_snr(whitening: Whitening, response: WhitenedResponse) -> float:
    """Of a short burst of unit strain, up to a factor that is the same for every filter."""
    baseband = response.baseband
    taps = response.taps(whitening)[:, :, : response.response.modes]
    size = 1 << (2 * len(taps)).bit_length()
    spectrum = transform(taps, response.lead, size)
    in_band = np.abs(baseband.frequencies_hz(size) - baseband.centre_hz) <= baseband.width_hz / 2
    snr2 = (np.abs(spectrum[in_band]) ** 2).sum() / size
    return float(np.sqrt(snr2 / psd_variation(whitening, spectrum)))
