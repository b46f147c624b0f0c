"""The last step of a fit: the template and the direction together.

The template is first fitted with every mode's amplitude free. A source allows fewer, which pins the
template better; and since the modes ring at different frequencies, what doubt remains about it is
also doubt about the direction.
"""

import math
from functools import cache
from typing import NamedTuple

import numpy as np

from pipeline.physics.arrays import Complexes, Reals
from pipeline.physics.likelihood import DirectionFit, SourceModel, patterns
from pipeline.physics.matrices import ridged_inverse
from pipeline.physics.quadrupole import BASIS, above_horizon, mode_amplitudes
from pipeline.search.localize.projection import Projection, Waveform, guarded_inverse
from pipeline.search.localize.snippet import Residual
from pipeline.search.localize.template import newton_step
from pipeline.search.localize.waveform import Choice

# In radians. A pattern goes as twice the angle, so here its linear part is wrong by a fifth.
_LONGEST_MOVE = 0.3
# Added to the parameters' correlations, so that one that the data leave open has a finite error.
_RIDGE = 1e-3 * np.eye(3)
# Beyond this the linear estimate overshoots: the template's parameters are bounded.
_MOST_WIDENING = 2.0
# A step that gains less squared SNR moves the fit by under a tenth of a standard deviation.
_LEAST_GAIN = 0.01
# A free waveform takes up about 30 degrees of freedom of noise, and a template misses about 5% of
# a real signal. Above this SNR the second is the greater.
_FREE_WAVEFORM_SNR = 25.0
_FREE_WAVEFORM_SIGMAS = 4  # so that one signal in 10⁴ that the template does fit is freed
_FAINTEST = 1e-9  # of the greatest sensitivity: keeps a notch from dividing by zero
_QUARTER_TURN = np.array([[0.0, -1.0], [1.0, 0.0]])


class Joint(NamedTuple):
    waveform: Waveform
    axis: Reals
    patterns: Reals
    """Shape (modes, polarizations)."""
    amplitudes: Complexes
    """Of each of the source's polarizations."""
    snr2: float
    widening: float
    """Of the direction's error, for not knowing the template."""
    amplitude_error_share: float
    """One standard deviation of the amplitudes' size, over that size, for this template."""
    time_error_s: float
    """One standard deviation, if the template's shape is right."""
    promise: float = 0.0
    """The squared SNR that a template of any frequency and longer duration might add."""
    fits_template: bool = True
    """If not, the waveform's spectrum has been taken from the data."""

    @property
    def mode_amplitudes(self) -> Complexes:
        return self.patterns @ self.amplitudes


class _Freedom(NamedTuple):
    """The real parameters of a source: its complex polarizations, and last two turns."""

    tangents: Complexes
    """How each changes the mode amplitudes, shape (modes, parameters)."""
    moves: Reals
    """How each turn moves the axis, shape (2, 3)."""
    size: float
    """Of the mode amplitudes, which is the unit of the polarizations."""

    @classmethod
    def about(cls, joint: Joint) -> "_Freedom":
        signal = joint.mode_amplitudes
        pivots = _across(joint.axis)
        size = math.sqrt(np.vdot(signal, signal).real)
        polarizations = joint.patterns.T * size
        turns = np.dot(pivots, np.dot(_generators(len(signal)), signal))
        tangents = np.concatenate([polarizations, 1j * polarizations, turns]).T
        return cls(tangents, np.dot(_QUARTER_TURN, pivots), size)

    def covariance(self, information: Complexes) -> Reals:
        """Of the parameters, from Fisher's matrix of the mode amplitudes."""
        fisher = (self.tangents.conj().T @ information @ self.tangents).real
        return guarded_inverse(fisher)


class _Measured(NamedTuple):
    """A signal's spectrum as the data give it, for fixed mode amplitudes a."""

    spectrum: Complexes
    matched_signal: Complexes
    """GᴴG a, shape (frequencies, modes)."""
    sensitivity: Reals
    """aᴴGᴴG a at each frequency."""
    residual: Residual
    """What it adds to the template."""


def refine_jointly(
    modes: Projection, choice: Choice, fit: DirectionFit, source: SourceModel
) -> Joint:
    """One Gauss-Newton step from `fit`, the best direction for the chosen waveform."""
    waveform = choice.waveform
    columns = patterns(fit.axis, source, len(waveform.z))
    joint = Joint(waveform, fit.axis, columns, fit.amplitudes, fit.power, 1.0, 0.0, 0.0)
    freedom = _Freedom.about(joint)
    covariance = freedom.covariance(waveform.information)
    direction_variance = float(covariance[-2, -2] + covariance[-1, -1])

    # How the source's parameters follow a change in the template's, and what curvature is left.
    derivatives = modes.derivatives(waveform, joint.mode_amplitudes)
    coupling = (derivatives.coupling.conj() @ freedom.tangents).real
    following = -covariance @ coupling.T
    curvature = derivatives.curvature + coupling @ following
    step = newton_step(modes.snippet, waveform.template, derivatives.slope, curvature)

    turning = following[-2:]
    template_covariance = regularized_inverse(curvature)
    added_share = abs(float(np.vdot(turning @ template_covariance, turning))) / direction_variance
    time_variance = abs(template_covariance[0, 0])
    template_parameters = 3
    if waveform.template.shape == "burst":
        # Its frequency and duration were not fitted. They are off by as much as a fit would gain,
        # of which noise alone accounts for 2.
        added_share *= max(1.0, step.promise / 2)
        time_variance = 1 / max(curvature[0, 0], 1e-200)
        template_parameters = 1

    # Each other parameter takes up one unit of the noise's squared SNR, and the choice of template
    # takes its penalty. That sharpens the peak, but says nothing of the direction.
    taken_up = len(covariance) - 2 + template_parameters + choice.penalty
    sharpening = fit.power / max(fit.power - taken_up, fit.power / 2)
    growth = np.concatenate([fit.amplitudes.real, fit.amplitudes.imag, [0, 0]])
    growth *= freedom.size / (growth @ growth)
    joint = joint._replace(
        promise=step.promise,
        amplitude_error_share=math.sqrt(abs(growth @ covariance @ growth)),
        widening=min(math.sqrt((1 + added_share) * sharpening), _MOST_WIDENING),
        time_error_s=min(math.sqrt(time_variance), modes.snippet.duration_s),
    )
    if step.gain > _LEAST_GAIN:
        move = turning @ step.change @ freedom.moves
        joint = _moved(joint, modes.evaluate(step.template), move, source)
    if joint.snr2 > _FREE_WAVEFORM_SNR**2:
        return _with_free_waveform(modes, joint, source, direction_variance)
    return joint


def regularized_inverse(curvature: Reals) -> Reals:
    """The covariance of a template's three parameters, whose units differ by many decades."""
    scales = np.sqrt(np.maximum(curvature.diagonal(), 1e-200))
    units = scales[:, None] * scales
    return np.asarray(ridged_inverse(curvature / units + _RIDGE, 0) / units)


def _with_free_waveform(
    modes: Projection, joint: Joint, source: SourceModel, direction_variance: float
) -> Joint:
    """A loud signal that no template fits would bias the direction, so its form is measured."""
    signal = joint.mode_amplitudes
    spectrum, matched_signal, sensitivity, residual = _measure(modes, joint.waveform, signal)
    if not residual.excess(_FREE_WAVEFORM_SIGMAS):
        return joint

    # Whatever a change of waveform could mimic says nothing of the direction, and is taken out.
    along_signal = matched_signal * spectrum[:, None]
    mimicked = (along_signal / sensitivity[:, None]).T @ along_signal.conj()
    information = modes.information(spectrum) - mimicked
    best_spectrum = modes.matched @ signal.conj() / sensitivity
    z = spectrum.conj() @ (modes.matched - matched_signal * best_spectrum[:, None])

    freedom = _Freedom.about(joint)
    covariance = freedom.covariance(information)
    change = covariance @ (z @ freedom.tangents.conj()).real
    widening = math.sqrt(abs(covariance[-2:, -2:].trace()) / direction_variance)
    joint = joint._replace(widening=max(joint.widening, widening), fits_template=False)
    spectrum = _measure(modes, joint.waveform, signal + freedom.tangents @ change).spectrum
    waveform = modes.evaluate(joint.waveform.template, spectrum)
    return _moved(joint, waveform, change[-2:] @ freedom.moves, source)


def _measure(modes: Projection, waveform: Waveform, signal: Complexes) -> _Measured:
    """The template's spectrum, plus what it leaves of the data near its time."""
    matched_signal = modes.table @ signal
    sensitivity = (matched_signal @ signal.conj()).real
    sensitivity += _FAINTEST * sensitivity.max()
    gain = np.sqrt(sensitivity)
    left = modes.matched @ signal.conj() / gain - gain * waveform.spectrum
    span_s = waveform.template.span_s
    near, residual = modes.snippet.near(left[:, None], *span_s, 1)
    addition = modes.snippet.spectrum_near(near[:, 0], *span_s) / gain
    return _Measured(waveform.spectrum + addition, matched_signal, sensitivity, residual)


def _moved(joint: Joint, waveform: Waveform, move: Reals, source: SourceModel) -> Joint:
    """The fit with this waveform and its axis moved by this vector, if that is better."""
    if move @ move > _LONGEST_MOVE**2:
        return joint
    axis = above_horizon((joint.axis + move) / math.sqrt(1 + move @ move))
    columns = patterns(axis, source, len(waveform.z))
    z = waveform.z @ columns
    amplitudes = ridged_inverse(columns.T @ waveform.information @ columns, 0) @ z
    snr2 = float(np.vdot(z, amplitudes).real)
    if not snr2 > joint.snr2:
        return joint
    return joint._replace(
        waveform=waveform, axis=axis, patterns=columns, amplitudes=amplitudes, snr2=snr2
    )


def _across(axis: Reals) -> Reals:
    """x and y, turned as z is turned onto an axis above the horizon: shape (2, 3)."""
    x, y, z = axis.tolist()
    xy = x * y / (1 + z)
    return np.array([[1 - x * x / (1 + z), -xy, -x], [-xy, 1 - y * y / (1 + z), -y]])


@cache
def _generators(modes: int) -> Reals:
    """How mode amplitudes change in a small turn about x, y and z: shape (3, modes, modes)."""
    turns = np.cross(np.eye(3)[:, None], np.eye(3))[:, None]
    return mode_amplitudes(BASIS[:modes] @ turns - turns @ BASIS[:modes], modes).swapaxes(1, 2)
