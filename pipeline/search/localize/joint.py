"""The last step of a fit: the template and the direction together.

The template is first fitted with every mode's amplitude free. A source allows fewer, which pins the
template better; and since the modes ring at different frequencies, what doubt remains about it is
also doubt about the direction.
"""

import math
from functools import cache
from typing import NamedTuple

import numpy as np

from pipeline.physics.arrays import Array
from pipeline.physics.likelihood import DirectionFit, Source, patterns
from pipeline.physics.quadrupole import BASIS, above_horizon, mode_amplitudes
from pipeline.search.localize.snippet import Residual, Snippet
from pipeline.search.localize.waveform import Waveform, derivatives, evaluate, next_template

_LONGEST_MOVE = 0.3  # radians, beyond which the linearization says nothing
_RIDGE = 1e-3
_MOST_WIDENING = 2.0
_LOUD = 25.0  # below this SNR, a free waveform would add more noise than it removes bias
_TELLING_SIGMAS = 4
_FAINTEST = 1e-9


class Joint(NamedTuple):
    waveform: Waveform
    axis: Array
    patterns: Array
    amplitudes: Array
    """Of each of the source's polarizations."""
    snr2: float
    widening: float
    """Of the direction's error, for not knowing the template."""
    time_error_s: float


@cache
def _generators(modes: int) -> Array:
    """How mode amplitudes change in a small turn about x, y and z: shape (3, modes, modes)."""
    turns = np.cross(np.eye(3)[:, None], np.eye(3))[:, None]
    return mode_amplitudes(BASIS[:modes] @ turns - turns @ BASIS[:modes], modes).swapaxes(1, 2)


def _tangents(axis: Array, columns: Array, signal: Array) -> tuple[Array, Array]:
    """How the signal can change, shape (modes, parameters), with two turns last; and how those
    turns move the axis.
    """
    x, y, z = axis.tolist()
    pivots = np.array(
        [[1 - x * x / (1 + z), -x * y / (1 + z), -x], [-x * y / (1 + z), 1 - y * y / (1 + z), -y]]
    )
    scaled = columns.T * math.sqrt(np.vdot(signal, signal).real)
    tangents = np.concatenate([scaled, 1j * scaled, pivots @ (_generators(len(signal)) @ signal)]).T
    return tangents, pivots[::-1] * [[-1], [1]]


def _covariance(tangents: Array, information: Array) -> Array:
    fisher = (tangents.conj().T @ information @ tangents).real
    return np.linalg.inv(fisher + 1e-9 * fisher.trace() * np.eye(len(fisher)))


def _moved(joint: Joint, waveform: Waveform, move: Array, source: Source) -> Joint:
    """The fit at the new axis, if that is better."""
    if move @ move > _LONGEST_MOVE**2:
        return joint
    axis = above_horizon((joint.axis + move) / math.sqrt(1 + move @ move))
    columns = patterns(axis, source, len(waveform.z))
    along = waveform.z @ columns
    amplitudes = np.linalg.solve(columns.T @ waveform.information @ columns, along)
    power = float(np.vdot(along, amplitudes).real)
    return (
        Joint(waveform, axis, columns, amplitudes, power, *joint[-2:])
        if power > joint.snr2
        else joint
    )


def refine_jointly(
    snippet: Snippet, waveform: Waveform, fit: DirectionFit, source: Source
) -> Joint:
    """One Gauss-Newton step from `fit`."""
    columns = patterns(fit.axis, source, len(waveform.z))
    signal = columns @ fit.amplitudes
    tangents, moves = _tangents(fit.axis, columns, signal)
    covariance = _covariance(tangents, waveform.information)
    slope, curvature, pulls = derivatives(snippet, waveform, signal)
    coupling = (pulls.conj() @ tangents).real
    lever = covariance @ coupling.T
    curvature = curvature - coupling @ lever
    step = next_template(snippet, waveform.template, slope, curvature)

    scales = np.sqrt(np.maximum(curvature.diagonal(), 1e-200))
    spread = (
        np.linalg.inv(curvature / scales / scales[:, None] + _RIDGE * np.eye(3))
        / scales
        / scales[:, None]
    )
    variance = float(covariance[-2:, -2:].trace())
    added = abs(float(((lever[-2:] @ spread) * lever[-2:]).sum())) / variance
    time_error_s = math.sqrt(abs(spread[0, 0]))
    # Its shape was not fitted, and noise alone promises about 2.
    if waveform.template.shape == "burst":
        added = added * max(1.0, step.promise / 2)
        time_error_s = 1 / float(scales[0])
    # Each fitted parameter also takes up noise, which sharpens the peak but says nothing of the
    # direction.
    fitted = len(covariance) - 2 + (1 if waveform.template.shape == "burst" else 3)
    sharpened = fit.power / max(fit.power - fitted, fit.power / 2)
    errors = (
        min(math.sqrt((1 + added) * sharpened), _MOST_WIDENING),
        min(time_error_s, snippet.duration_s),
    )
    joint = Joint(waveform, fit.axis, columns, fit.amplitudes, fit.power, *errors)
    if step.gain > 0.01:
        joint = _moved(
            joint, evaluate(snippet, step.template), -(lever[-2:] @ step.change) @ moves, source
        )
    return _free_waveform(snippet, joint, source, variance) if joint.snr2 > _LOUD**2 else joint


def _free_waveform(snippet: Snippet, joint: Joint, source: Source, variance: float) -> Joint:
    """For a signal so loud that no template fits it, which would bias the direction: take its form
    from the data.
    """
    signal = joint.patterns @ joint.amplitudes
    template = joint.waveform.template
    spectrum, pulled, density, residual = _measured_spectrum(snippet, joint.waveform, signal)
    if not residual.excess(_TELLING_SIGMAS):
        return joint
    # Whatever a change of waveform could mimic says nothing of the direction.
    weighted = pulled * (spectrum / density)[:, None]
    information = snippet.information(spectrum) - weighted.T @ (pulled * spectrum[:, None]).conj()
    z = spectrum.conj() @ (
        snippet.matched - pulled * (snippet.matched @ signal.conj() / density)[:, None]
    )
    tangents, moves = _tangents(joint.axis, joint.patterns, signal)
    covariance = _covariance(tangents, information)
    change = covariance @ (z @ tangents.conj()).real
    spectrum = _measured_spectrum(snippet, joint.waveform, signal + tangents @ change)[0]
    widening = max(joint.widening, math.sqrt(abs(covariance[-2:, -2:].trace()) / variance))
    return _moved(
        joint._replace(widening=widening),
        evaluate(snippet, template, spectrum),
        change[-2:] @ moves,
        source,
    )


def _measured_spectrum(
    snippet: Snippet, waveform: Waveform, signal: Array
) -> tuple[Array, Array, Array, Residual]:
    """The template's spectrum plus what it leaves near its time; G^H G signal, its size, and that
    residual.
    """
    pulled = snippet.band.information @ signal
    density = (pulled @ signal.conj()).real
    density += _FAINTEST * density.max()
    size = np.sqrt(density)
    left = (snippet.matched @ signal.conj()) / size - size * waveform.spectrum
    near, residual = snippet.near(left[:, None], *waveform.template.span_s, 1)
    return (
        waveform.spectrum + np.fft.fft(near[:, 0], norm="forward")[: len(left)] / size,
        pulled,
        density,
        residual,
    )
