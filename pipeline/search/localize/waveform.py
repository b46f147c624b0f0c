"""Fits a trigger's time, frequency and duration, leaving the amplitude of every mode free."""

import math
from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from pipeline.physics.arrays import Array
from pipeline.search.localize.snippet import Snippet, vertex

Shape: TypeAlias = Literal["burst", "sine_gaussian", "ringdown"]

_CONVERGED = 0.1  # in squared SNR
_MOST_STEPS = 10
_RINGDOWN_GAIN = 1.15  # the most by which a ring-down fits better than the best sine-Gaussian
# The two long shapes overlap by 90%, and the simpler reading of time should win a tie.
_RINGDOWN_PENALTY = 2.0


class Template(NamedTuple):
    shape: Shape
    time_s: float
    offset_hz: float
    tau_s: float

    def spectrum(self, offsets_hz: Array) -> Array:
        """Equal to 1 at its own frequency."""
        detuning = offsets_hz - self.offset_hz
        delay = (-2j * np.pi * self.time_s) * offsets_hz
        if self.shape == "ringdown":
            return np.asarray(np.exp(delay) / (1 + (2j * np.pi * self.tau_s) * detuning))
        return np.asarray(np.exp(delay - (np.pi * self.tau_s * detuning) ** 2))

    @property
    def span_s(self) -> tuple[float, float]:
        """The times between which it has 99% of its energy."""
        early, late = (0.0, 2.5) if self.shape == "ringdown" else (1.5, 1.5)
        return self.time_s - early * self.tau_s, self.time_s + late * self.tau_s

    @property
    def area_s(self) -> float:
        """Of the envelope."""
        return self.tau_s * (1 if self.shape == "ringdown" else math.sqrt(math.pi))

    @property
    def energy_s(self) -> float:
        """The integral of the squared envelope."""
        return self.tau_s * (0.5 if self.shape == "ringdown" else math.sqrt(math.pi / 2))


class Waveform(NamedTuple):
    template: Template
    spectrum: Array
    z: Array
    information: Array
    """With `z`, as the likelihood of the direction takes them."""
    inverse: Array
    amplitudes: Array
    snr2: float


class Step(NamedTuple):
    template: Template
    change: Array
    """In the three parameters of `derivatives`."""
    gain: float
    """The squared SNR expected of it."""
    promise: float
    """The same, were the template free to take any frequency and any longer duration."""


def evaluate(snippet: Snippet, template: Template, spectrum: Array | None = None) -> Waveform:
    """With the template's own spectrum, unless another is given."""
    spectrum = template.spectrum(snippet.offsets_hz) if spectrum is None else spectrum
    z = spectrum.conj() @ snippet.matched
    information = snippet.information(spectrum)
    inverse = _inverse(information)
    amplitudes = inverse @ z
    return Waveform(
        template, spectrum, z, information, inverse, amplitudes, float(np.vdot(z, amplitudes).real)
    )


def fit_waveform(snippet: Snippet, least: float) -> tuple[Waveform, float]:
    """The best template once each has paid its penalty, and that penalty.

    No effort goes to a power below `least`.
    """
    bank = snippet.model.bank
    start = Template(
        "burst", 0.0, snippet.band.mean_hz - snippet.model.baseband.centre_hz, bank.shortest_s
    )
    start, rough = _best_time(snippet, start, *snippet.window)
    hopeless = (least + bank.penalty) / _RINGDOWN_GAIN
    long = (
        _refine(snippet, Template("sine_gaussian", *snippet.hint), hopeless)[0]
        if snippet.hint
        else None
    )
    if long is not None and long.snr2 - bank.penalty > 1.1 * rough:
        return _longer(snippet, long) if long.snr2 > hopeless else (long, bank.penalty)
    burst, promise = _refine(snippet, start, 0.0)
    if long is None and bank.longest_s > bank.shortest_s and promise > bank.penalty / 3:
        long = _refine(snippet, burst.template._replace(shape="sine_gaussian"), hopeless)[0]
    if long is None or long.snr2 < max(burst.snr2 + bank.penalty / 2, hopeless):
        return burst, 0.0
    long, penalty = _longer(snippet, long)
    return (long, penalty) if long.snr2 - penalty > burst.snr2 else (burst, 0.0)


def _longer(snippet: Snippet, gaussian: Waveform) -> tuple[Waveform, float]:
    bank = snippet.model.bank
    template = gaussian.template
    if template.tau_s < 2 * bank.shortest_s:
        return gaussian, bank.penalty
    peak = template.time_s * snippet.rate_hz
    tau = template.tau_s * snippet.rate_hz
    start = Template(
        "ringdown", 0.0, template.offset_hz, min(1.3 * template.tau_s, 1.5 * bank.longest_s)
    )
    start, rough = _best_time(
        snippet, start, max(0, round(peak - 2 * tau) - 1), max(0, round(peak)) + 2
    )
    if rough > 0.85 * gaussian.snr2:
        ringdown = _refine(snippet, start, gaussian.snr2)[0]
        if ringdown.snr2 - _RINGDOWN_PENALTY > gaussian.snr2:
            return ringdown, bank.penalty + _RINGDOWN_PENALTY
    return gaussian, bank.penalty


def _best_time(
    snippet: Snippet, template: Template, first: int, last: int
) -> tuple[Template, float]:
    spectrum = template.spectrum(snippet.offsets_hz)
    z = snippet.series(spectrum.conj()[:, None] * snippet.matched)[
        min(first, snippet.band.size - 1) : last
    ]
    power = ((z.conj() @ _inverse(snippet.information(spectrum))) * z).real.sum(axis=1)
    at, peak = vertex(power)
    return template._replace(time_s=(first + at) / snippet.rate_hz), peak


def _inverse(information: Array) -> Array:
    """A narrow template may sit where some combination of modes makes no signal at all."""
    guarded = information.copy()
    guarded.ravel()[:: len(guarded) + 1] += 1e-9 * information.trace() + 1e-200
    return np.linalg.inv(guarded)


def _refine(snippet: Snippet, template: Template, hopeless: float) -> tuple[Waveform, float]:
    """Gauss-Newton, with the amplitudes projected out. Also returns the last step's promise."""
    best = evaluate(snippet, template)
    for _ in range(_MOST_STEPS):
        slope, curvature, pulls = derivatives(snippet, best, best.amplitudes)
        step = next_template(
            snippet, best.template, slope, curvature - (pulls.conj() @ best.inverse @ pulls.T).real
        )
        if step.gain < _CONVERGED or best.snr2 + 3 * step.gain + 1 < hopeless:
            break
        tried = evaluate(snippet, step.template)
        for _ in range(3):
            if tried.snr2 < best.snr2:
                halfway = [
                    (old + new) / 2
                    for old, new in zip(best.template[1:], tried.template[1:], strict=True)
                ]
                tried = evaluate(snippet, Template(template.shape, *halfway))
        if not tried.snr2 > best.snr2:
            break
        best = tried
    return best, step.promise


def derivatives(snippet: Snippet, waveform: Waveform, a: Array) -> tuple[Array, Array, Array]:
    """Half the power's gradient and Fisher's matrix, in three parameters of which the logarithm is
    nearly linear.

    For a ring-down they are time, frequency and 1 / tau; otherwise time, and the coefficients of f
    and of -f^2. The mode amplitudes are held at `a`. The third result, shape (3, modes), is
    Fisher's matrix between the two.
    """
    template = waveform.template
    detuning = snippet.offsets_hz - template.offset_hz
    basis = np.empty((3, len(detuning)), complex)
    basis[0] = -2j * np.pi * detuning
    if template.shape == "ringdown":
        basis[2] = 1 / (basis[0] - 1 / template.tau_s)
        basis[1] = -2j * np.pi * basis[2]
    else:
        basis[1] = detuning
        basis[2] = -detuning * detuning
    table = snippet.band.information
    weight = waveform.spectrum.real**2 + waveform.spectrum.imag**2
    pulled = (table.reshape(-1, len(a)) @ a).reshape(len(table), -1) * weight[:, None]
    density = (pulled @ a.conj()).real
    back = basis.conj()
    slope = back @ (waveform.spectrum.conj() * (snippet.matched @ a.conj()) - density)
    return slope.real, ((back * density) @ basis.T).real, basis @ pulled


def next_template(snippet: Snippet, template: Template, slope: Array, curvature: Array) -> Step:
    """Newton's step, within the bank's bounds. A burst moves only in time."""
    bank = snippet.model.bank
    tau_s = template.tau_s
    (tt, tf, tw), (_, ff, fw), (_, _, ww) = curvature.tolist()
    gt, gf, gw = slope.tolist()
    tt = max(tt, 1e-200)
    # Eliminate time, then frequency. What is left is one equation for the width.
    ff = ff - tf * tf / tt
    fw = fw - tf * tw / tt
    ww = ww - tw * tw / tt
    gf = gf - tf * gt / tt
    gw = gw - tw * gt / tt
    ff = max(ff, 1e-200)
    ww = max(ww - fw * fw / ff, 1e-200)
    gw = gw - fw * gf / ff
    widen = turn = 0.0
    shortest_s = max(bank.shortest_s, tau_s / 1.7)
    longest_s = 1.5 * bank.longest_s
    if template.shape == "ringdown":
        new_tau_s = 1 / min(max(1 / tau_s + gw / ww, 1 / longest_s, 0.6 / tau_s), 1 / shortest_s)
        widen = 1 / new_tau_s - 1 / tau_s
        per_hz = 1.0
    else:
        longest_s = min(longest_s, math.hypot(1.7 * tau_s, 0.2 / snippet.band.spread_hz))
        new_tau_s = math.sqrt(min(max(tau_s**2 + gw / ww / np.pi**2, shortest_s**2), longest_s**2))
        new_tau_s = tau_s if template.shape == "burst" else new_tau_s
        widen = np.pi**2 * (new_tau_s**2 - tau_s**2)
        per_hz = 2 * (np.pi * new_tau_s) ** 2
    offset_hz = template.offset_hz
    width_hz = 1 / (np.pi * new_tau_s)
    if template.shape != "burst":
        edge_hz = (snippet.model.baseband.width_hz + width_hz) / 2
        offset_hz += min(max((gf - fw * widen) / ff / per_hz, -width_hz), width_hz)
        offset_hz = min(max(offset_hz, -edge_hz), edge_hz)
        turn = (offset_hz - template.offset_hz) * per_hz
    reach_s = max(tau_s, 2 / snippet.rate_hz)
    time_s = template.time_s + min(max((gt - tf * turn - tw * widen) / tt, -reach_s), reach_s)
    time_s = min(max(time_s, 0.0), snippet.duration_s)
    change = np.array([time_s - template.time_s, turn, widen])
    gain = float(change @ (2 * slope - curvature @ change))
    promise = gf * gf / ff + (gw * gw / ww if gw > 0 else 0)
    return Step(Template(template.shape, time_s, offset_hz, new_tau_s), change, gain, promise)
