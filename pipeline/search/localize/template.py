"""The time dependence of a signal, and one step of Newton's method in its three parameters."""

import math
from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from pipeline.kernels import kernel
from pipeline.physics.arrays import Complexes, Reals
from pipeline.search.localize.snippet import Snippet

Shape: TypeAlias = Literal["burst", "sine_gaussian", "ringdown"]

# The trigger's longest template keeps 90% of the squared SNR of a signal this much longer.
BEYOND_THE_BANK = 1.5
# A step changes the duration by no more than this factor, over which the likelihood is still
# nearly a parabola: templates so far apart overlap by 94%.
_LONGEST_STRIDE = 1.7
# A Gaussian of τ = 0.2 / spread is as wide in frequency as the sensitive band. All shorter ones
# look much alike, so one step may go that far.
_BAND_TAU_SPREADS = 0.2
_TINY = 1e-200  # in place of a curvature that rounding has left at zero or below


class Template(NamedTuple):
    """An envelope exp(-t²/τ²), or exp(-t/τ) from t = 0 for a ring-down, on a carrier."""

    shape: Shape
    time_s: float
    offset_hz: float
    tau_s: float

    def spectrum(self, offsets_hz: Reals) -> Complexes:
        """Equal to 1 at its own frequency. The offsets are evenly spaced."""
        is_ringdown = self.shape == "ringdown"
        return spectrum_of(offsets_hz, is_ringdown, self.time_s, self.offset_hz, self.tau_s)

    def log_derivatives(self, offsets_hz: Reals) -> Complexes:
        """Of the spectrum's logarithm, shape (3, frequencies).

        The parameters are those in which it is most nearly linear. For a ring-down they are time,
        frequency and 1/τ; otherwise time, and the coefficients of f and of -f².
        """
        return log_derivatives_of(offsets_hz, self.shape == "ringdown", self.offset_hz, self.tau_s)

    @property
    def span_s(self) -> tuple[float, float]:
        """The times between which it has 99% of its energy."""
        if self.shape == "ringdown":
            return self.time_s, self.time_s + 2.5 * self.tau_s
        return self.time_s - 1.5 * self.tau_s, self.time_s + 1.5 * self.tau_s

    @property
    def area_s(self) -> float:
        """Of the envelope."""
        return self.tau_s * (1 if self.shape == "ringdown" else math.sqrt(math.pi))

    @property
    def energy_s(self) -> float:
        """The integral of the squared envelope."""
        return self.tau_s * (0.5 if self.shape == "ringdown" else math.sqrt(math.pi / 2))

    def at(self, time_s: float) -> "Template":
        return Template(self.shape, time_s, self.offset_hz, self.tau_s)

    def halfway_to(self, other: "Template") -> "Template":
        return Template(
            self.shape,
            (self.time_s + other.time_s) / 2,
            (self.offset_hz + other.offset_hz) / 2,
            (self.tau_s + other.tau_s) / 2,
        )


@kernel
def spectrum_of(
    offsets_hz: Reals, is_ringdown: bool, time_s: float, offset_hz: float, tau_s: float
) -> Complexes:
    """`Template.spectrum`. Compiled, it turns the phase by a product for each even step."""
    detuning = offsets_hz - offset_hz
    delay = (-2j * np.pi * time_s) * offsets_hz
    if is_ringdown:
        return np.asarray(np.exp(delay) / (1 + (2j * np.pi * tau_s) * detuning))
    return np.asarray(np.exp(delay - (np.pi * tau_s * detuning) ** 2))


@kernel
def log_derivatives_of(
    offsets_hz: Reals, is_ringdown: bool, offset_hz: float, tau_s: float
) -> Complexes:
    """`Template.log_derivatives`, which each of Newton's steps needs."""
    detuning = offsets_hz - offset_hz
    derivatives = np.empty((3, len(detuning)), complex)
    derivatives[0] = -2j * np.pi * detuning
    if is_ringdown:
        derivatives[2] = 1 / (derivatives[0] - 1 / tau_s)
        derivatives[1] = -2j * np.pi * derivatives[2]
    else:
        derivatives[1] = detuning
        derivatives[2] = -detuning * detuning
    return derivatives


class Step(NamedTuple):
    template: Template
    change: tuple[float, float, float]
    """In the three parameters of `Template.log_derivatives`."""
    gain: float
    """The squared SNR expected of it."""
    promise: float
    """The same, were the template free to take any frequency and any longer duration."""


def newton_step(snippet: Snippet, template: Template, slope: Reals, curvature: Reals) -> Step:
    """Towards the greatest likelihood, within the bank's bounds. A burst moves only in time.

    `slope`, shape (3,), and `curvature`, shape (3, 3), are those of the log likelihood in the
    template's parameters: time (t), frequency (f) and width (w).
    """
    rows = curvature.tolist()
    slopes = slope.tolist()
    (tt, tf, tw), (_, ff, fw), (_, _, ww) = rows
    slope_t, slope_f, slope_w = slopes

    # Gaussian elimination, first of time and then of frequency.
    tt = max(tt, _TINY)
    ff = max(ff - tf * tf / tt, _TINY)
    fw -= tf * tw / tt
    ww -= tw * tw / tt
    slope_f -= tf * slope_t / tt
    slope_w -= tw * slope_t / tt
    ww = max(ww - fw * fw / ff, _TINY)
    slope_w -= fw * slope_f / ff

    # Substitution, in which each parameter allows for the bounds that the one before has met.
    tau_s, change_w = _new_duration(snippet, template, slope_w / ww)
    offset_hz, change_f = _new_frequency(snippet, template, tau_s, (slope_f - fw * change_w) / ff)
    time_s = _new_time(snippet, template, (slope_t - tf * change_f - tw * change_w) / tt)

    change_t = time_s - template.time_s
    change = change_t, change_f, change_w
    gain = 0.0
    for each, own_slope, (t, f, w) in zip(change, slopes, rows, strict=True):
        gain += each * (2 * own_slope - t * change_t - f * change_f - w * change_w)
    promise = slope_f**2 / ff + max(slope_w, 0) ** 2 / ww
    return Step(Template(template.shape, time_s, offset_hz, tau_s), change, gain, promise)


def _new_duration(snippet: Snippet, template: Template, wanted: float) -> tuple[float, float]:
    """τ, and the change in the width parameter that leads to it."""
    tau_s = template.tau_s
    if template.shape == "burst":
        return tau_s, 0.0
    bank = snippet.model.bank
    shortest_s = max(bank.shortest_s, tau_s / _LONGEST_STRIDE)
    longest_s = BEYOND_THE_BANK * bank.longest_s
    if template.shape == "ringdown":
        longest_s = min(longest_s, _LONGEST_STRIDE * tau_s)
        decay_hz = _within(1 / tau_s + wanted, 1 / longest_s, 1 / shortest_s)
        return 1 / decay_hz, decay_hz - 1 / tau_s
    band_tau_s = _BAND_TAU_SPREADS / snippet.band.spread_hz
    longest_s = min(longest_s, math.hypot(_LONGEST_STRIDE * tau_s, band_tau_s))
    squared = _within(tau_s**2 + wanted / math.pi**2, shortest_s**2, longest_s**2)
    return math.sqrt(squared), math.pi**2 * (squared - tau_s**2)


def _new_frequency(
    snippet: Snippet, template: Template, tau_s: float, wanted: float
) -> tuple[float, float]:
    """The offset, within one width of the old one, and the change in the frequency parameter."""
    if template.shape == "burst":
        return template.offset_hz, 0.0
    per_hz = 1.0 if template.shape == "ringdown" else 2 * (math.pi * tau_s) ** 2
    width_hz = 1 / (math.pi * tau_s)
    edge_hz = (snippet.model.baseband.width_hz + width_hz) / 2
    offset_hz = template.offset_hz + _within(wanted / per_hz, -width_hz, width_hz)
    offset_hz = _within(offset_hz, -edge_hz, edge_hz)
    return offset_hz, (offset_hz - template.offset_hz) * per_hz


def _new_time(snippet: Snippet, template: Template, wanted_s: float) -> float:
    """Within one duration of the old one, or one independent sample: two of the baseband's."""
    reach_s = max(template.tau_s, 2 / snippet.rate_hz)
    time_s = template.time_s + _within(wanted_s, -reach_s, reach_s)
    return _within(time_s, 0.0, snippet.duration_s)


def _within(value: float, low: float, high: float) -> float:
    return min(max(value, low), high)
