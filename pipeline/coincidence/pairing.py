"""Groups of waves that agree, at their true times or in many time slides at once.

In slide j, site k is moved by k j steps. Sorted times give every slide's pairs in one pass: each
wave is compared only with those in the span that the slides cover, and the difference of their
times says which slide they meet in.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import combinations
from typing import NamedTuple

import numpy as np

from pipeline.coincidence.agreement import (
    PAIR_DOF,
    Tolerances,
    agree,
    axis_variance,
    chi2_limit,
    own_time_variance,
    window_s,
)
from pipeline.coincidence.waves import Waves
from pipeline.physics.arrays import Integers, Mask, Reals

_PAIRS_AT_ONCE = 1 << 16  # keeps the temporaries in the processor's cache
_GROUPS_AT_ONCE = 1 << 12


@dataclass(frozen=True)
class Slides:
    """Circular time slides: time wraps after `period_s`, so every slide has all the live time."""

    count: int
    step_s: float
    period_s: float


class Groups(NamedTuple):
    slide: Integers
    members: Integers
    """Of each member among its site's waves, shape (groups, sites); -1 for a site that has none."""
    statistic: Reals


class _Trials(NamedTuple):
    """Groups of one set of sites that may agree. Times are as slid, from the first member's."""

    slide: Integers
    members: Integers
    times_s: Reals


class _Passed(NamedTuple):
    """Those that do agree."""

    slide: Integers
    members: Integers
    times_s: Reals
    statistic: Reals


def find_groups(
    waves: Sequence[Waves],
    times_s: Sequence[Reals],
    directional: int,
    tolerances: Tolerances,
    slides: Slides | None,
) -> Groups:
    """Each wave is in at most one group of a slide: the one with the most sites, and then the best.

    `times_s` are sorted. The first `directional` sites have directions, and every group holds one
    of them.
    """

    def tested(sites: tuple[int, ...], trials: Iterator[_Trials]) -> _Passed:
        spheres = len([site for site in sites if site < directional])
        return _test([waves[site] for site in sites], trials, spheres, tolerances)

    passed: dict[tuple[int, ...], _Passed] = {}
    for a, b in combinations(range(len(waves)), 2):
        if a < directional:
            relative = replace(slides, step_s=slides.step_s * (b - a)) if slides else None
            pairs = _pairs(waves[a], waves[b], times_s[a], times_s[b], tolerances, relative)
            passed[a, b] = tested((a, b), pairs)
    for size in range(3, len(waves) + 1):
        for sites in combinations(range(len(waves)), size):
            smaller = passed.get(sites[:-1])
            if smaller is not None and len(smaller.slide):
                passed[sites] = tested(sites, _extended(smaller, passed[sites[0], sites[-1]]))
    return _best(_together(passed, len(waves)))


def gather(waves: Sequence[Waves], index: Integers) -> Waves:
    """The members of groups, shape (groups, sites)."""
    # As plain bytes, because numpy copies a record field by field.
    raw = np.dtype((np.void, waves[0].itemsize))
    columns = [site.view(raw).take(index[:, k]) for k, site in enumerate(waves)]
    return np.stack(columns, axis=1).view(waves[0].dtype)


def _test(
    waves: Sequence[Waves], batches: Iterator[_Trials], directional: int, tolerances: Tolerances
) -> _Passed:
    no_rows = (0, len(waves))
    kept = [_Passed(np.empty(0, int), np.empty(no_rows, int), np.empty(no_rows), np.empty(0))]
    for batch in batches:
        for start in range(0, len(batch.slide), _GROUPS_AT_ONCE):
            part = slice(start, start + _GROUPS_AT_ONCE)
            trials = _Trials(batch.slide[part], batch.members[part], batch.times_s[part])
            fit = agree(gather(waves, trials.members), trials.times_s, tolerances, directional)
            kept.append(
                _Passed(
                    slide=trials.slide[fit.passed],
                    members=trials.members[fit.passed],
                    times_s=trials.times_s[fit.passed],
                    statistic=fit.statistic[fit.passed],
                )
            )
    return _Passed(*map(np.concatenate, zip(*kept, strict=True)))


def _together(passed: dict[tuple[int, ...], _Passed], site_count: int) -> Groups:
    """The groups of every set of sites, in one table."""
    slide = np.concatenate([groups.slide for groups in passed.values()])
    statistic = np.concatenate([groups.statistic for groups in passed.values()])
    members = np.full((len(slide), site_count), -1)
    start = 0
    for sites, groups in passed.items():
        end = start + len(groups.slide)
        members[start:end, sites] = groups.members
        start = end
    return Groups(slide, members, statistic)


def _ranges(low: Integers, high: Integers) -> Iterator[tuple[Integers, Integers]]:
    """Every (i, j) with low[i] <= j < high[i], in batches."""
    counts = high - low
    ends = np.cumsum(counts)
    start = 0
    while start < len(low):
        before = ends[start] - counts[start]
        stop = max(start + 1, int(np.searchsorted(ends, before + _PAIRS_AT_ONCE, side="right")))
        batch = slice(start, stop)
        i = np.repeat(np.arange(start, stop), counts[batch])
        offsets = np.repeat(low[batch] - ends[batch] + counts[batch], counts[batch])
        yield i, np.arange(before, ends[stop - 1]) + offsets
        start = stop


class _QuickTests:
    """Two tests of pairs that are looser than `agree`, and cost a few operations each."""

    def __init__(self, a: Waves, b: Waves, tolerances: Tolerances) -> None:
        limit = chi2_limit(PAIR_DOF)
        self._spread_a = limit * axis_variance(a, tolerances)
        self._spread_b = limit * axis_variance(b, tolerances)
        self._axes_a = a["axis"].T.astype(np.float32, order="C")
        self._axes_b = b["axis"].T.astype(np.float32, order="C")

        # A table may give each event a place of its own.
        place_s = np.median(b["position_s"], axis=0)
        wander_s = np.linalg.norm(b["position_s"] - place_s, axis=1).max()
        baseline_s = place_s - a["position_s"]
        longest_s = np.linalg.norm(baseline_s, axis=1) + wander_s
        self._expected_s = np.abs((baseline_s * a["axis"]).sum(axis=1))

        # The square of the most by which a delay can differ from that of the first site's axis.
        self._slack_a = limit * (own_time_variance(a, tolerances) + a["duration_s"] ** 2 / 2)
        self._slack_a += 1.5 * longest_s**2 * self._spread_a + limit * wander_s**2
        slack_b = limit * (own_time_variance(b, tolerances) + b["duration_s"] ** 2 / 2)
        self._slack_b = np.tile(slack_b, 2)  # for the slides' second lap

    def delay_fits(self, i: Integers, j: Integers, size_s: Reals) -> Mask:
        return np.asarray(
            (size_s - self._expected_s[i]) ** 2 <= self._slack_a[i] + self._slack_b[j]
        )

    def axes_align(self, i: Integers, j: Integers) -> Mask:
        cosine = sum(self._axes_a[k][i] * self._axes_b[k][j] for k in range(3))
        squared_chord = 2 * (1 - np.abs(cosine))
        rounding = 1e-6  # of single precision
        return np.asarray(squared_chord <= self._spread_a[i] + self._spread_b[j] + rounding)


def _pairs(
    a: Waves,
    b: Waves,
    times_a_s: Reals,
    times_b_s: Reals,
    tolerances: Tolerances,
    slides: Slides | None,
) -> Iterator[_Trials]:
    """The pairs that the quick tests do not rule out."""
    if not (len(a) and len(b)):
        return
    quick = _QuickTests(a, b, tolerances)
    reach_s = window_s(a, b, tolerances)
    step_s = 0.0
    furthest_s = 0.0
    if slides:
        step_s = slides.step_s
        furthest_s = slides.count * step_s
        times_b_s = np.concatenate([times_b_s, times_b_s + slides.period_s])
    low = np.searchsorted(times_b_s, times_a_s + (step_s - reach_s))
    high = np.searchsorted(times_b_s, times_a_s + (furthest_s + reach_s))
    for i, j in _ranges(low, high):
        delay_s = times_b_s[j] - times_a_s[i]
        slide = np.rint(delay_s / step_s) if slides else np.zeros(len(i))
        delay_s -= slide * step_s
        size_s = np.abs(delay_s)
        in_time = np.flatnonzero(quick.delay_fits(i, j, size_s) & (size_s <= reach_s))
        i = i[in_time]
        j = j[in_time] % len(b)
        aligned = np.flatnonzero(quick.axes_align(i, j))
        kept = in_time[aligned]
        yield _Trials(
            slide=slide[kept].astype(int),
            members=np.column_stack([i[aligned], j[aligned]]),
            times_s=np.column_stack([np.zeros(len(kept)), delay_s[kept]]),
        )


def _wave_keys(slide: Integers, member: Integers) -> Integers:
    """One number for each wave of a site in each slide."""
    return slide << 32 | member


def _extended(groups: _Passed, pairs: _Passed) -> Iterator[_Trials]:
    """Each group with each further wave that is paired with its first, in the same slide."""
    keys = _wave_keys(pairs.slide, pairs.members[:, 0])
    order = np.argsort(keys)
    wanted = _wave_keys(groups.slide, groups.members[:, 0])
    low = np.searchsorted(keys[order], wanted)
    high = np.searchsorted(keys[order], wanted, side="right")
    for i, j in _ranges(low, high):
        yield _Trials(
            slide=groups.slide[i],
            members=np.column_stack([groups.members[i], pairs.members[order[j], 1]]),
            times_s=np.column_stack([groups.times_s[i], pairs.times_s[order[j], 1]]),
        )


def _best(groups: Groups) -> Groups:
    """The greedy choice, in rounds: a group that is all its members' first choice takes them."""
    absent_sites = (groups.members < 0).sum(axis=1)
    left = np.lexsort((-groups.statistic, absent_sites))
    chosen = [left[:0]]
    while len(left):
        slide = groups.slide[left]
        choices = np.array([_first_choice(slide, site) for site in groups.members[left].T])
        wins = np.all(choices == np.arange(len(left)), axis=0)
        chosen.append(left[wins])
        has_lost_a_member = np.any(wins[choices], axis=0)
        left = left[~has_lost_a_member]
    rows = np.concatenate(chosen)
    return Groups(groups.slide[rows], groups.members[rows], groups.statistic[rows])


def _first_choice(slide: Integers, member: Integers) -> Integers:
    """For groups in order of merit: the first that holds the same wave of one site as each does."""
    own_keys = -1 - np.arange(len(member))  # so that absent members are not taken for one wave
    keys = np.where(member < 0, own_keys, _wave_keys(slide, member))
    _, first, inverse = np.unique(keys, return_index=True, return_inverse=True)
    return first[inverse]
