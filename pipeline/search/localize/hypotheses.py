"""What a trigger could be: a wave, a radial blow, a kick to one transducer or a spike in one
readout.

Each is scored by its evidence: the likelihood, times the share of the hypothesis's own signals that
fit as well. A wave can take more forms than the others, so it must fit better than they do. The
goodness of fit then asks whether the winner explains the data at all.
"""

import math
from dataclasses import dataclass
from typing import Literal, TypeAlias

import numpy as np

from pipeline.physics.arrays import Array
from pipeline.physics.likelihood import DirectionFit, Source, fit_direction, power_bound
from pipeline.search.localize.snippet import Residual, Snippet, vertex
from pipeline.search.localize.waveform import Template, Waveform

Cause: TypeAlias = Literal["wave", "blow", "kick", "spike"]

# (share of unit signals within the noise at SNR 1, the power of the SNR with which it shrinks): the
# volume of a noise ellipsoid over that of the family, which has 2, 1 or 0 polarizations beside its
# phase and direction.
_OCCAM: dict[str, tuple[float, int]] = {
    "wave": (0.8, 5),
    "scalar_tensor": (3.2, 7),
    "blow": (0.13, 3),
    "kick": (0.4, 1),
    "spike": (0.4, 1),
}
# In log odds. Losing a wave costs more than passing a disturbance, which coincidence removes.
_WAVE_PRIOR = 2.0
_OVERSAMPLING = 2


@dataclass(frozen=True)
class Hypothesis:
    cause: Cause
    power: float
    """Twice the log likelihood ratio."""
    penalty: float
    """The part of it that the choice of template accounts for."""
    log_evidence: float
    direction: DirectionFit | None = None
    column: int = -1
    """Of `Spectra.rivals`."""
    time_s: float = 0.0


def _log_evidence(family: str, power: float, penalty: float, choices: int = 1) -> float:
    share, exponent = _OCCAM[family]
    return (
        (power - penalty) / 2 + math.log(share / choices) - exponent / 2 * math.log(max(power, 9.0))
    )


def sky_hypotheses(
    waveform: Waveform, penalty: float, source: Source, start: Array
) -> list[Hypothesis]:
    """A wave and a blow.

    Both get the fitted waveform, since a scalar wave of any form looks like a blow.
    """
    z = waveform.z
    information = waveform.information
    wave = fit_direction(z, information, source, start)
    evidence = _log_evidence(source, wave.power, penalty) + _WAVE_PRIOR
    power = power_bound(z, information, "impulse")
    blow = None
    if _log_evidence("blow", 1.1 * power, penalty) > evidence:
        blow = fit_direction(z, information, "impulse")
        power = blow.power
    time_s = waveform.template.time_s
    return [
        Hypothesis("wave", wave.power, penalty, evidence, wave, time_s=time_s),
        Hypothesis(
            "blow", power, penalty, _log_evidence("blow", power, penalty), blow, time_s=time_s
        ),
    ]


def local_hypotheses(snippet: Snippet) -> list[Hypothesis]:
    """The best kick, if the response describes kicks, and the best spike."""
    model = snippet.model
    (first, last) = snippet.window
    matched = (snippet.data.conj()[:, None] @ snippet.spectra.rivals)[:, 0].conj()
    # The wave's filter peaks late or early on these, so they are sought over the whole length of
    # its response.
    first = max(0, first - model.core)
    last = min(last + model.look, snippet.spectra.size)
    series = snippet.series(matched, _OVERSAMPLING)[first * _OVERSAMPLING : last * _OVERSAMPLING]
    power = series.real**2 + series.imag**2
    best = power.max(axis=0)
    kicks = len(model.kicked)
    found = []
    causes: tuple[tuple[Cause, int, int], ...] = (("kick", 0, kicks), ("spike", kicks, len(best)))
    for cause, low, high in causes:
        if high > low:
            column = low + int(best[low:high].argmax())
            shift, peak = vertex(power[:, column])
            evidence = _log_evidence(cause, peak, 0.0, high - low)
            time_s = (first + shift / _OVERSAMPLING) / snippet.rate_hz
            found.append(Hypothesis(cause, peak, 0.0, evidence, column=column, time_s=time_s))
    return found


def sky_residual(snippet: Snippet, template: Template, columns: Array) -> Residual:
    """What no signal with these patterns could make, whatever its waveform."""
    spectra = snippet.spectra
    left = _aligned(snippet, snippet.data)
    shapes = (spectra.root.reshape(-1, len(columns)) @ columns).reshape(len(left), *columns.shape)
    taken: list[Array] = []
    for shape in shapes.transpose(2, 0, 1):  # Gram-Schmidt, at all frequencies at once
        for unit in taken:
            shape = shape - unit * np.vecdot(unit, shape)[:, None]
        taken.append(shape / np.sqrt(np.vecdot(shape, shape).real + 1e-300)[:, None])
        left = left - taken[-1] * np.vecdot(taken[-1], left)[:, None]
    return snippet.near(left, *template.span_s, len(columns) - len(taken))[1]


def local_signal(snippet: Snippet, hypothesis: Hypothesis) -> tuple[Array, complex]:
    """The kick's or spike's unit signal at its time, shape (frequencies, channels), and its fitted
    amplitude.
    """
    delay = np.exp(-2j * np.pi * hypothesis.time_s * snippet.offsets_hz)
    signal = snippet.spectra.rivals[:, :, hypothesis.column] * delay[:, None]
    return signal, complex(np.vdot(signal, snippet.data))


def local_residual(snippet: Snippet, hypothesis: Hypothesis) -> Residual:
    signal, amplitude = local_signal(snippet, hypothesis)
    left = _aligned(snippet, snippet.data - amplitude * signal)
    return snippet.near(left, hypothesis.time_s, hypothesis.time_s, snippet.model.modes)[1]


def _aligned(snippet: Snippet, data: Array) -> Array:
    """Still white, but with the antenna's delays undone, so that an event is brief and its
    neighbours stay apart.
    """
    return np.asarray((data.conj()[:, None] @ snippet.spectra.rotation)[:, 0].conj())
