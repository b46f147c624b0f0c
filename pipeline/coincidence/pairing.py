"""Groups of waves that agree, at their true times or in many time slides at once.

In slide j, site k is moved by k j steps. Sorted times give every slide's pairs in one pass: each
wave is compared only with those in the span that the slides cover, and the difference of their
times says which slide they meet in.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import NamedTuple

import numpy as np

from pipeline.coincidence.agreement import (
    Tolerances,
    agree,
    axis_variance,
    chi2_limit,
    own_time_variance,
    window_s,
)
from pipeline.physics.arrays import Array

_PAIRS_AT_ONCE = 1 << 16  # keeps the temporaries in the processor's cache
_GROUPS_AT_ONCE = 1 << 12


@dataclass(frozen=True)
class Slides:
    """Time runs round a ring of `ring_s`, so that every slide has all of the live time."""

    count: int
    step_s: float
    ring_s: float


class Groups(NamedTuple):
    slide: Array
    members: Array
    """Of each member among its site's waves, shape (groups, sites); -1 for a site that has none."""
    statistic: Array


class _Part(NamedTuple):
    """Groups of one set of sites."""

    slide: Array
    members: Array
    times_s: Array
    statistic: Array


def find_groups(
    waves: Sequence[Array],
    times_s: Sequence[Array],
    directional: int,
    tolerances: Tolerances,
    slides: Slides | None,
) -> Groups:
    """Each wave is in at most one group of a slide: the one with the most sites, and then the best.

    `times_s` are sorted. The first `directional` sites have directions, and every group holds one
    of them.
    """

    def tested(sites: tuple[int, ...], batches: Iterator[tuple[Array, Array, Array]]) -> _Part:
        kept = [
            _Part(
                np.empty(0, int),
                np.empty((0, len(sites)), int),
                np.empty((0, len(sites))),
                np.empty(0),
            )
        ]
        for slide, index, times in batches:
            for start in range(0, len(slide), _GROUPS_AT_ONCE):
                at = slice(start, start + _GROUPS_AT_ONCE)
                members = gather([waves[site] for site in sites], index[at])
                fit = agree(
                    members, times[at], tolerances, sum(site < directional for site in sites)
                )
                kept.append(
                    _Part(
                        *(x[fit.passed] for x in (slide[at], index[at], times[at], fit.statistic))
                    )
                )
        return _Part(*map(np.concatenate, zip(*kept, strict=True)))

    parts: dict[tuple[int, ...], _Part] = {}
    for a, b in combinations(range(len(waves)), 2):
        if a < directional:
            shift = slides and Slides(slides.count, slides.step_s * (b - a), slides.ring_s)
            parts[a, b] = tested(
                (a, b), _pairs(waves[a], waves[b], times_s[a], times_s[b], tolerances, shift)
            )
    for size in range(3, len(waves) + 1):
        for sites in combinations(range(len(waves)), size):
            if sites[:-1] in parts and len(parts[sites[:-1]].slide):
                parts[sites] = tested(
                    sites, _extended(parts[sites[:-1]], parts[sites[0], sites[-1]])
                )
    index = np.full((sum(len(part.slide) for part in parts.values()), len(waves)), -1)
    start = 0
    for sites, part in parts.items():
        index[start : (start := start + len(part.slide)), sites] = part.members
    slide = np.concatenate([part.slide for part in parts.values()])
    return _best(Groups(slide, index, np.concatenate([part.statistic for part in parts.values()])))


def gather(waves: Sequence[Array], index: Array) -> Array:
    """The members of groups, shape (groups, sites)."""
    # As plain bytes, because numpy copies a record field by field.
    raw = np.dtype((np.void, waves[0].itemsize))
    return np.stack(
        [site.view(raw).take(index[:, k]) for k, site in enumerate(waves)], axis=1
    ).view(waves[0].dtype)


def _ranges(low: Array, high: Array) -> Iterator[tuple[Array, Array]]:
    """Every (i, j) with low[i] <= j < high[i], in batches."""
    counts = high - low
    ends = np.cumsum(counts)
    start = 0
    while start < len(low):
        before = ends[start] - counts[start]
        stop = max(start + 1, int(np.searchsorted(ends, before + _PAIRS_AT_ONCE, side="right")))
        at = slice(start, stop)
        offsets = np.repeat(low[at] - ends[at] + counts[at], counts[at])
        yield (
            np.repeat(np.arange(start, stop), counts[at]),
            np.arange(before, ends[stop - 1]) + offsets,
        )
        start = stop


def _pairs(
    a: Array,
    b: Array,
    times_a: Array,
    times_b: Array,
    tolerances: Tolerances,
    slides: Slides | None,
) -> Iterator[tuple[Array, Array, Array]]:
    """The slide, indices and times of the pairs that two quick tests, looser than `agree`, do not
    rule out.
    """
    if not (len(a) and len(b)):
        return
    window = window_s(a, b, tolerances)
    limit = chi2_limit(3)
    first, last = (slides.step_s, slides.count * slides.step_s) if slides else (0.0, 0.0)
    if slides:
        times_b = np.concatenate([times_b, times_b + slides.ring_s])
    # Any delay is that of the first site's axis, to within these.
    baseline = np.median(b["position_s"], axis=0) - a["position_s"]
    wander = np.linalg.norm(b["position_s"] - np.median(b["position_s"], axis=0), axis=1).max()
    expected = np.abs((baseline * a["axis"]).sum(axis=1))
    spread_a, spread_b = (limit * axis_variance(waves, tolerances) for waves in (a, b))
    slack_a, slack_b = (
        limit * (own_time_variance(w, tolerances) + w["duration_s"] ** 2 / 2) for w in (a, b)
    )
    slack_a += 1.5 * (np.linalg.norm(baseline, axis=1) + wander) ** 2 * spread_a + limit * wander**2
    axes_a = a["axis"].T.astype(np.float32, order="C")
    axes_b = b["axis"].T.astype(np.float32, order="C")
    slack_b = np.tile(slack_b, 2)
    low, high = np.searchsorted(times_b, [times_a + (first - window), times_a + (last + window)])
    for i, j in _ranges(low, high):
        delay = times_b[j] - times_a[i]
        slide = np.rint(delay / slides.step_s) if slides else np.zeros(len(i))
        delay -= slide * first
        size = np.abs(delay)
        near = np.flatnonzero(
            ((size - expected[i]) ** 2 <= slack_a[i] + slack_b[j]) & (size <= window)
        )
        i = i[near]
        j = j[near] % len(b)
        cosine = sum(axes_a[k][i] * axes_b[k][j] for k in range(3))
        aligned = np.flatnonzero(2 * (1 - np.abs(cosine)) <= spread_a[i] + spread_b[j] + 1e-6)
        near = near[aligned]
        times = np.column_stack([np.zeros(len(near)), delay[near]])
        yield slide[near].astype(int), np.column_stack([i[aligned], j[aligned]]), times


def _extended(groups: _Part, pairs: _Part) -> Iterator[tuple[Array, Array, Array]]:
    """Each group with each further wave that is paired with its first, in the same slide."""
    keys = pairs.slide << 32 | pairs.members[:, 0]
    order = np.argsort(keys)
    wanted = groups.slide << 32 | groups.members[:, 0]
    for i, j in _ranges(
        np.searchsorted(keys[order], wanted), np.searchsorted(keys[order], wanted, side="right")
    ):
        index = np.column_stack([groups.members[i], pairs.members[order[j], 1]])
        yield (
            groups.slide[i],
            index,
            np.column_stack([groups.times_s[i], pairs.times_s[order[j], 1]]),
        )


def _best(groups: Groups) -> Groups:
    """The greedy choice, in rounds: a group that is the first choice of all its members
    takes them."""
    left = np.lexsort((-groups.statistic, (groups.members < 0).sum(axis=1)))
    chosen = [left[:0]]
    while len(left):
        # An absent member gets a key of its own.
        absent = -1 - np.arange(len(left))
        keys = [
            np.where(column < 0, absent, groups.slide[left] << 32 | column)
            for column in groups.members[left].T
        ]
        firsts = []
        for key in keys:
            _, first, inverse = np.unique(key, return_index=True, return_inverse=True)
            firsts.append(first[inverse])
        wins = np.all(np.array(firsts) == np.arange(len(left)), axis=0)
        chosen.append(left[wins])
        left = left[~np.any(wins[np.array(firsts)], axis=0)]
    return Groups(*(column[np.concatenate(chosen)] for column in groups))
