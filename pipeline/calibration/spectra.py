"""Each blow's whitened response, as a spectrum seen through a decaying window.

The noise model is fitted to the stretches between blows, ringing and all, so it cancels what
earlier blows left and each blow becomes a short transient in white noise. A window exp(-t / tau)
turns its spectrum into the antenna's response at a complex frequency, where every resonance is
1 / (pi tau) wide. A short window therefore forgives large errors in the design values, and a long
one resolves them.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pipeline.calibration.blows import TIME_TOLERANCE_S
from pipeline.calibration.excerpts import WINDOW, Excerpt
from pipeline.errors import InputError
from pipeline.physics.arrays import Complexes, Integers, Reals
from pipeline.search.condition.baseband import Baseband
from pipeline.search.filters.whitening import Chunk, SingularNoiseError, Whitening, fit_whitening

MIN_SNR = 20.0

_DECAYS = 3.0  # time constants in a window
_CHUNK = 1024
_STEADY = 32  # samples over which power is summed, to find blows and disturbances


@dataclass(frozen=True, eq=False)
class Transient:
    excerpt: Excerpt
    white: Complexes
    """The excerpt's samples, with unit variance in the noise."""
    onset: float
    """Where it first stands out, which is a little after the blow."""
    snr: float


@dataclass(frozen=True)
class Spectra:
    """Scaled so that a sum of squared magnitudes is a chi-square. Later samples count for less."""

    frequency_hz: Complexes
    filter: Complexes
    """From the antenna's response to `values`, shape (frequencies, channels, channels)."""
    values: Complexes
    """Shape (blows, frequencies, channels), with time counted from each blow's `origins`."""
    origins: Integers
    """In samples of each excerpt."""
    noise: float
    """The chi-square that noise alone leaves in one blow."""
    rate_hz: float

    def of(self, chosen: Integers) -> "Spectra":
        return Spectra(
            self.frequency_hz,
            self.filter,
            self.values[chosen],
            self.origins[chosen],
            self.noise,
            self.rate_hz,
        )

    def delay(self, samples: Reals) -> Complexes:
        """Shape (..., frequencies)."""
        return np.asarray(
            np.exp(np.multiply.outer(samples / self.rate_hz, -2j * np.pi * self.frequency_hz))
        )


def axes_of(transients: Sequence[Transient]) -> Reals:
    """Their listed places, shape (blows, 3)."""
    return np.array([transient.excerpt.blow.axis for transient in transients])


def learn_noise(excerpts: Sequence[Excerpt], channels: Sequence[str]) -> Whitening:
    """Stretches with a disturbance in them, such as a blow that is not listed, are dropped."""
    quiet = [excerpt.samples[part] for excerpt in excerpts for part in excerpt.quiet]
    chunks = [
        Chunk(part) for run in quiet for part in np.array_split(run, max(1, len(run) // _CHUNK))
    ]
    span = 32
    for _ in range(6):
        try:
            whitening, span = fit_whitening(chunks, span)
        except SingularNoiseError as error:
            names = ", ".join(channels[column] for column in error.columns)
            raise InputError(f"channels {names} are copies or combinations of each other") from None
        powers = [
            _running_power(whitening.apply(chunk.samples)[whitening.order :]) for chunk in chunks
        ]
        typical = np.median(np.concatenate(powers))
        calm = [
            chunk
            for chunk, power in zip(chunks, powers, strict=True)
            if power.max(initial=0) < 2.5 * typical
        ]
        if not len(chunks) / 2 <= len(calm) < len(chunks):
            break
        chunks = calm
    return whitening


def find_transients(
    excerpts: Sequence[Excerpt], whitening: Whitening, baseband: Baseband
) -> list[Transient]:
    """Those blows that show near their listed times. The others are marked as rejected."""
    found = []
    tolerance = TIME_TOLERANCE_S * baseband.rate_hz + 1
    for excerpt in excerpts:
        white = whitening.apply(excerpt.samples)
        start = int(excerpt.listed - tolerance) - _STEADY
        excess = (
            np.abs(white[start : int(excerpt.listed + tolerance) + 2 * _STEADY]) ** 2 - 1
        ).sum(axis=1)
        total = excess.sum()
        scatter = np.sqrt(white[: len(excess)].size)
        # The running sum of the excess, less a small allowance, makes its greatest rise from where
        # the blow begins.
        running = np.cumsum(excess - max(excess.max() / 100, 2 * np.sqrt(white.shape[1])))
        onset = start + int(
            running[: (running - np.minimum.accumulate(running)).argmax() + 1].argmin()
        )
        if (
            total < max(MIN_SNR**2 / 2, 6 * scatter)
            or not -tolerance <= onset - excerpt.listed <= tolerance + 8
        ):
            excerpt.blow.rejected = (
                f"nothing above SNR {MIN_SNR:g} begins within {TIME_TOLERANCE_S * 1e3:g} ms of that"
                " GPS time"
            )
        else:
            found.append(Transient(excerpt, white, onset, float(np.sqrt(2 * total))))
    return found


def take_spectra(
    transients: Sequence[Transient],
    times: Reals,
    window: int,
    whitening: Whitening,
    baseband: Baseband,
) -> Spectra:
    """`times` are the blows' likely ones and `window` is three time constants, both in samples."""
    spacing_hz = baseband.rate_hz / window
    real_hz = np.arange(baseband.band_hz[0] + spacing_hz / 2, baseband.band_hz[1], spacing_hz)
    frequency_hz = real_hz - 1j * _DECAYS * spacing_hz / (2 * np.pi)
    reach = math.ceil(baseband.context / (2 * baseband.decimation))
    lags = np.arange(-reach - 1, WINDOW)
    transform = np.sqrt(2 / window) * np.exp(
        -2j * np.pi * np.outer(frequency_hz, lags) / baseband.rate_hz
    )
    origins = np.round(times).astype(int)
    windows = [
        t.white.take(origin + lags, axis=0, mode="clip")
        for t, origin in zip(transients, origins, strict=True)
    ]
    gain = baseband.gain(frequency_hz) * baseband.rate_hz * np.sqrt(2 / window)
    noise = float(np.sum(np.abs(transform) ** 2)) * whitening.taps.shape[1]
    through = whitening.at(frequency_hz / baseband.rate_hz) * gain[:, None, None]
    return Spectra(
        frequency_hz, through, transform @ np.array(windows), origins, noise, baseband.rate_hz
    )


def _running_power(white: Complexes) -> Reals:
    total = np.cumsum((np.abs(white) ** 2).sum(axis=1))
    return np.asarray(total[_STEADY:] - total[:-_STEADY])
