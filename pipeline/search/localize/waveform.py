"""Fits a trigger's shape, time, frequency and duration, with a free amplitude for each response.

A short burst is always tried. A longer template must beat it by the *penalty*: what noise alone
would gain from the choice among the bank's templates.
"""

from typing import NamedTuple

from pipeline.physics.arrays import Reals
from pipeline.physics.matrices import quadratic_forms
from pipeline.search.localize.projection import Projection, Waveform, guarded_inverse
from pipeline.search.localize.snippet import vertex
from pipeline.search.localize.template import BEYOND_THE_BANK, Template, newton_step

# A gain in squared SNR of 0.1 is a move of a third of a standard deviation.
_CONVERGED = 0.1
_MOST_STEPS = 10
_MOST_HALVINGS = 3
# A fit is given up if it stays too faint with three times the gain that its next step promises.
_MOST_GAIN_OVER_PROMISED = 3
# The best sine-Gaussian has about 87% of a ring-down's squared SNR, and the reverse. It has this
# many times less τ, and peaks within two of its own τ after the ring-down's start.
_SHAPES_OVERLAP = 0.87
RINGDOWN_TAU_RATIO = 1.3
# So noise often makes the wrong one fit better. The simpler reading of time should win a tie.
_RINGDOWN_PENALTY = 2.0
# Refining a burst's time between samples gains less than this factor.
_BURST_REFINEMENT = 1.1


class Choice(NamedTuple):
    waveform: Waveform
    penalty: float
    """In squared SNR."""

    @property
    def ranking_snr2(self) -> float:
        return self.waveform.snr2 - self.penalty


def is_resolved(projection: Projection, template: Template) -> bool:
    """Whether the band can tell it from an instant."""
    return template.tau_s >= 2 * projection.snippet.model.bank.shortest_s


def burst_template(projection: Projection) -> Template:
    """At time zero, in the middle of the sensitive band."""
    snippet = projection.snippet
    offset_hz = snippet.band.mean_hz - snippet.model.baseband.centre_hz
    return Template("burst", 0.0, offset_hz, snippet.model.bank.shortest_s)


def fit_waveform(projection: Projection, least_snr2: float) -> Choice:
    """The best template once each has paid its penalty. No effort goes to one that stays faint."""
    snippet = projection.snippet
    bank = snippet.model.bank
    hopeless = (least_snr2 + bank.penalty) * _SHAPES_OVERLAP
    start, rough_snr2 = at_best_time(projection, burst_template(projection), *snippet.window)

    gaussian = None
    if snippet.hint:
        gaussian = refine(projection, Template("sine_gaussian", *snippet.hint), hopeless)[0]
        if gaussian.snr2 - bank.penalty > _BURST_REFINEMENT * rough_snr2:
            if gaussian.snr2 < hopeless:
                return Choice(gaussian, bank.penalty)
            return _better_long_shape(projection, gaussian)

    waveform, promise = refine(projection, start)
    burst = Choice(waveform, 0.0)
    has_bank = bank.longest_s > bank.shortest_s
    if gaussian is None and has_bank and promise > bank.penalty / _MOST_GAIN_OVER_PROMISED:
        freed = waveform.template._replace(shape="sine_gaussian")
        gaussian = refine(projection, freed, hopeless)[0]
    # A ring-down may make up the other half of the penalty.
    if gaussian is None or gaussian.snr2 < max(waveform.snr2 + bank.penalty / 2, hopeless):
        return burst
    long = _better_long_shape(projection, gaussian)
    return long if long.ranking_snr2 > burst.ranking_snr2 else burst


def _better_long_shape(projection: Projection, gaussian: Waveform) -> Choice:
    """This sine-Gaussian, or the ring-down that is like it."""
    penalty = projection.snippet.model.bank.penalty
    if is_resolved(projection, gaussian.template):
        start, rough_snr2 = _ringdown_like(projection, gaussian.template)
        if rough_snr2 > _SHAPES_OVERLAP * gaussian.snr2:
            ringdown = refine(projection, start, gaussian.snr2)[0]
            if ringdown.snr2 - _RINGDOWN_PENALTY > gaussian.snr2:
                return Choice(ringdown, penalty + _RINGDOWN_PENALTY)
    return Choice(gaussian, penalty)


def _ringdown_like(projection: Projection, gaussian: Template) -> tuple[Template, float]:
    """Where to start a ring-down's fit from, and its squared SNR there."""
    snippet = projection.snippet
    longest_s = BEYOND_THE_BANK * snippet.model.bank.longest_s
    tau_s = min(RINGDOWN_TAU_RATIO * gaussian.tau_s, longest_s)
    first = round((gaussian.time_s - 2 * gaussian.tau_s) * snippet.rate_hz) - 1
    last = round(gaussian.time_s * snippet.rate_hz) + 2
    ringdown = Template("ringdown", 0.0, gaussian.offset_hz, tau_s)
    return at_best_time(projection, ringdown, max(0, first), last)


def at_best_time(
    projection: Projection, template: Template, first: int, last: int
) -> tuple[Template, float]:
    """A template of time zero, moved to its peak between these samples; and its squared SNR."""
    snippet = projection.snippet
    first = min(first, snippet.band.size - 1)
    position, peak_snr2 = vertex(snr2_over_time(projection, template, first, last))
    return template.at((first + position) / snippet.rate_hz), peak_snr2


def snr2_over_time(projection: Projection, template: Template, first: int, last: int) -> Reals:
    """Of a template of time zero, were it at each of these samples."""
    snippet = projection.snippet
    spectrum = template.spectrum(snippet.offsets_hz)
    z = snippet.series(spectrum.conj()[:, None] * projection.matched, first, last)
    inverse = guarded_inverse(projection.information(spectrum))
    return quadratic_forms(z, inverse)


def refine(
    projection: Projection, template: Template, hopeless_snr2: float = 0.0
) -> tuple[Waveform, float]:
    """Gauss-Newton steps to the nearest peak. Also returns the last step's `promise`."""
    best = projection.evaluate(template)
    for _ in range(_MOST_STEPS):
        slope, _, _, curvature = projection.derivatives(best, best.amplitudes)
        step = newton_step(projection.snippet, best.template, slope, curvature)
        within_reach = best.snr2 + _MOST_GAIN_OVER_PROMISED * step.gain + 1
        if step.gain < _CONVERGED or within_reach < hopeless_snr2:
            break
        tried = projection.evaluate(step.template)
        for _ in range(_MOST_HALVINGS):
            if tried.snr2 < best.snr2:
                tried = projection.evaluate(best.template.halfway_to(tried.template))
        if not tried.snr2 > best.snr2:
            break
        best = tried
    return best, step.promise
