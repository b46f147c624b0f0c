"""How often this antenna makes each family of disturbances at each SNR, and the odds that follow.

An event's origin is often in doubt: most creaks also fit a wave. So each event is shared among the
origins by their probabilities, the shares give the rates, and the rates give better shares. That is
the EM algorithm. It takes one round for each new event.
"""

import math
from functools import cached_property

import numpy as np

from pipeline.kernels import kernel
from pipeline.physics.arrays import Integers, Mask, Reals
from pipeline.search.localize.profile import UNMODELLED
from pipeline.search.rank.history import NOISE, ORIGINS, WAVE, WITNESSED, History

MEMORY_S = 30 * 86400.0
"""Of live time, after which an event's weight has fallen by e."""
SPELL_S = 600.0
"""The same for a glitchy spell."""
_SPELL_SIGMAS = 3
_SHORTEST_S = 1.0

# An event at SNR ρ counts towards the rate at ρ' by (ρ / ρ')² if that is louder, or the inverse.
# It is a smoothing, with an integral of 1 over ln ρ. It orders events, and sets no false-alarm
# rate.
_KERNEL_POWER = 2
_PRIOR_LOG_SNR = math.log(7)
# The events of each origin that are assumed before any is seen. For disturbances it is a tenth of
# what the least false-alarm rate, one in a thousand live times, would notice. A first event that
# fits both a wave and a creak is more likely a wave. An auxiliary channel is configured
# because what it sees does disturb the antenna.
_PRIOR_COUNTS = np.full(len(ORIGINS), 1e-4)
_PRIOR_COUNTS[WAVE] = 1e-3
_PRIOR_COUNTS[WITNESSED] = 1.0
# The evidences are good to a factor of about three. Were a family favoured by that much, its rate
# would grow on events that are not its own. So noise keeps a doubtful event, and a family that
# holds the members of others must fit better than they do. Real waves are rare, and claim least.
_CLAIMS = np.array([1 / 3 if origin in UNMODELLED else 1.0 for origin in ORIGINS])
_CLAIMS[NOISE] = 3.0
_CLAIMS[WAVE] = 0.2
# An auxiliary channel is assumed to have fired by chance in one of 50 noise events, and to have
# seen one of two disturbances.
_PRIOR_UNWITNESSED = np.ones(len(ORIGINS))
_PRIOR_UNWITNESSED[[NOISE, WAVE]] = 49


def remembered_s(live_s: float, memory_s: float = MEMORY_S) -> float:
    """The sum of a live time's weights."""
    return -memory_s * math.expm1(-live_s / memory_s)


class Rates:
    """As a history shows them at one moment of the background's live time."""

    def __init__(self, history: History, live_s: float) -> None:
        self.history = history
        self.span_s = max(remembered_s(live_s), _SHORTEST_S)
        self._age_s = live_s - history.live_s
        self.counts: Reals = history.counts * np.exp(self._age_s / -MEMORY_S)
        """Of each row, as it is remembered."""
        self._origin_counts = np.dot(self.counts, history.shares)
        self.row_hz: Reals = self.counts / self.span_s + self._spell_hz(live_s)
        """The rate of the events that each row stands for."""
        self._own_hz = self.row_hz[:, None] * history.shares
        powers = np.exp(_KERNEL_POWER * history.log_snr)
        self._others_hz = smoothed_without_own(powers, self._own_hz)
        self._others_hz += self._prior_hz(history.log_snr)
        self._seen = self._witnessed_shares()

    @cached_property
    def statistics(self) -> Reals:
        """That an event just like each row would get now: the log of its odds."""
        return np.log(self._odds(self.history, self._others_hz + self._own_hz)[0])

    def judge(self, event: History) -> tuple[float, Reals]:
        """The statistic of a new event, and its shares, shape (1, origins)."""
        distances = np.abs(self.history.log_snr - event.log_snr)
        near_hz = np.exp(-_KERNEL_POWER * distances) @ self._own_hz
        densities_hz = near_hz + self._prior_hz(event.log_snr)
        odds, shares = self._odds(event, densities_hz)
        return float(np.log(odds[0])), shares

    def revised(self) -> History:
        """With each event shared out by the rates that the others give, so none supports itself."""
        return self.history._replace(shares=self._odds(self.history, self._others_hz)[1])

    def importance(self) -> tuple[Reals, Integers]:
        """How much each row matters, and an order in which neighbours are alike.

        A row matters by the part that it is of a count: of the waves as significant, of its own
        origin near its SNR, or of the events as recent.
        """
        history = self.history
        origins = history.shares.argmax(axis=1)
        alike = (self._others_hz + self._own_hz)[np.arange(len(origins)), origins] * self.span_s
        waves = self.counts * history.is_wave
        as_significant = _running_total(waves, -self.statistics)
        as_recent = _running_total(self.counts, self._age_s)
        parts = waves / (1 + as_significant) + self.counts / (1 + np.minimum(alike, as_recent))
        return parts, np.lexsort((self.statistics, origins, history.is_wave))

    def _spell_hz(self, live_s: float) -> Reals | float:
        """More for recent rows, so far as their origin has become significantly more frequent."""
        history = self.history
        span_s = max(remembered_s(live_s, SPELL_S), _SHORTEST_S)
        counts = history.counts * np.exp(self._age_s / -SPELL_S)
        recent = counts @ history.shares + 1e-300
        expected = self._origin_counts * (span_s / self.span_s)
        if (recent - expected).max() <= _SPELL_SIGMAS:  # the scatter is at least 1
            return 0.0
        events_in_a_row = (counts * history.counts) @ history.shares / recent
        scatter = np.sqrt(expected * events_in_a_row + 1)
        excess = np.maximum(recent - expected - _SPELL_SIGMAS * scatter, 0)
        return np.asarray(counts / span_s * (history.shares @ (excess / recent)))

    def _prior_hz(self, log_snr: Reals) -> Reals:
        nearness = np.exp(-_KERNEL_POWER * np.abs(log_snr - _PRIOR_LOG_SNR))
        return np.asarray(np.dot(nearness[:, None], _PRIOR_COUNTS[None] / self.span_s))

    def _witnessed_shares(self) -> Reals:
        """Of each origin's events. A wave meets an auxiliary channel's firing only by chance."""
        witnessed = (self.counts * self.history.witnessed) @ self.history.shares
        shares = (witnessed + 1) / (self._origin_counts + 1 + _PRIOR_UNWITNESSED)
        shares[WAVE] = shares[NOISE]
        return np.asarray(shares)

    def _odds(self, events: History, densities_hz: Reals) -> tuple[Reals, Reals]:
        return odds_of(events.likelihoods, events.witnessed, self._seen, densities_hz, _CLAIMS)


@kernel
def odds_of(
    likelihoods: Reals, witnessed: Mask, seen: Reals, densities_hz: Reals, claims: Reals
) -> tuple[Reals, Reals]:
    """Each event's odds of a wave, were there one a second for each e-fold of SNR; and its shares.

    `seen` is the chance that an auxiliary channel sees each origin. Every new event has the whole
    history weighed again, which compiled is one pass.
    """
    likelihoods = likelihoods * _either(witnessed, seen)
    weighed = likelihoods * densities_hz
    weighed[:, NOISE] = likelihoods[:, NOISE]
    odds = likelihoods[:, WAVE] / (weighed[:, :WAVE].sum(axis=1) + 1e-300)
    claimed = weighed * claims
    return odds, claimed / claimed.sum(axis=1, keepdims=True)


@kernel
def smoothed_without_own(powers: Reals, own_hz: Reals) -> Reals:
    """The rate for each e-fold of SNR at each row, shape (rows, origins).

    The smoothing is a product of `powers` of the two SNRs, so two running sums give it all.
    """
    powers = powers[:, None]
    from_fainter = np.cumsum((own_hz * powers)[:-1], axis=0)
    from_louder = np.cumsum((own_hz / powers)[:0:-1], axis=0)[::-1]
    densities_hz = np.zeros_like(own_hz)
    densities_hz[1:] = from_fainter / powers[1:]
    densities_hz[:-1] += from_louder * powers[:-1]
    return densities_hz


def _either(happened: Mask, chances: Reals) -> Reals:
    """The chance of what did happen, shape (events, origins), or (origins,) if nothing did."""
    return np.where(happened[:, None], chances, 1 - chances) if happened.any() else 1 - chances


def _running_total(counts: Reals, keys: Reals) -> Reals:
    """For each row, the sum of the counts of those with no greater key."""
    order = np.argsort(keys)
    totals = np.empty_like(counts)
    totals[order] = np.cumsum(counts[order])
    return totals
