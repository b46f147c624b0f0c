"""The rate of chance coincidences, from time slides over the time when sites were live together."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from pipeline.coincidence.agreement import Tolerances, window_s
from pipeline.coincidence.pairing import Slides, find_groups
from pipeline.coincidence.waves import SiteWaves, Waves
from pipeline.events.segments import Segment, union
from pipeline.physics.arrays import Integers, Reals
from pipeline.physics.gpstime import NS

MIN_STEP_S = 0.25
"""Several times the longest that one burst can disturb a search, so that slides are independent."""
_WAVES_IN_A_PERIOD = 4000


@dataclass(frozen=True)
class ChanceRates:
    louder: Reals
    """How many slid groups reach each of the statistics asked about."""
    far_hz: Reals
    """Their rate, with one added to the count so that it is never zero."""
    slid_s: float
    """The live time of all the slides together."""


def common_live_time(sites: Sequence[SiteWaves]) -> list[Segment]:
    """When a coincidence could have been found."""
    return union((start, end) for _, segments in _epochs(sites) for start, end in segments.tolist())


def measure_chance_rates(
    sites: Sequence[SiteWaves], statistics: Reals, slides: int, tolerances: Tolerances
) -> ChanceRates:
    """Each set of sites is slid within the time when just that set was live.

    The rates are averaged over those times.
    """
    order = np.argsort(statistics)
    # By how many of the statistics a slid group reaches.
    counts = np.zeros(len(order) + 1)
    counts_per_slide = np.zeros(len(order) + 1)
    live_s = 0.0
    slid_s = 0.0
    for members, segments in _epochs(sites):
        waves, times_s = zip(
            *(_in_live_time(sites[k].waves, segments) for k in members), strict=True
        )
        total_s = float(np.diff(segments).sum() / NS)
        plan = _plan_slides(waves, total_s, slides, tolerances)
        if plan is None:
            continue
        directional = len([k for k in members if sites[k].has_directions])
        for period_waves, period_times_s in _periods(waves, times_s, total_s, plan.period_s):
            groups = find_groups(period_waves, period_times_s, directional, tolerances, plan)
            found = np.sort(groups.statistic)
            reached = np.searchsorted(statistics, found, side="right", sorter=order)
            np.add.at(counts, reached, 1.0)
            np.add.at(counts_per_slide, reached, 1 / plan.count)
        live_s += total_s
        slid_s += plan.count * total_s

    def as_loud(histogram: Reals) -> Reals:
        from_the_top = np.cumsum(histogram[::-1])[::-1]
        return from_the_top[1:][np.argsort(order)]

    # With no time to slide in, all that is known is that coincidences come no faster than slides.
    counted_hz = as_loud(counts_per_slide) / max(live_s, MIN_STEP_S)
    one_more_hz = 1 / max(slid_s, MIN_STEP_S)
    return ChanceRates(as_loud(counts), counted_hz + one_more_hz, slid_s)


def _plan_slides(
    waves: Sequence[Waves], total_s: float, most: int, tolerances: Tolerances
) -> Slides | None:
    """None if the time is too short for a single slide."""
    # Windows of neighbouring slides must not overlap.
    widest_s = max(window_s(a, b, tolerances) for a, b in combinations(waves, 2))
    step_s = max(MIN_STEP_S, 2.01 * widest_s)
    last_site_step_s = step_s * (len(waves) - 1)
    count = min(most, int((total_s - step_s) / last_site_step_s))
    if count < 1:
        return None
    # Short periods keep the memory flat, and compare each wave with noise from near its own time.
    wanted = sum(map(len, waves)) // _WAVES_IN_A_PERIOD
    possible = int(total_s / (count * last_site_step_s + step_s))
    return Slides(count, step_s, total_s / max(1, min(wanted, possible)))


def _periods(
    waves: Sequence[Waves], times_s: Sequence[Reals], total_s: float, period_s: float
) -> Iterator[tuple[list[Waves], list[Reals]]]:
    """Every site's waves in each period, with their times from its start."""
    edges_s = np.arange(round(total_s / period_s) + 1) * period_s
    cuts = [np.searchsorted(times, edges_s) for times in times_s]
    for period, start_s in enumerate(edges_s[:-1]):
        parts = [slice(cut[period], cut[period + 1]) for cut in cuts]
        yield (
            [site[part] for site, part in zip(waves, parts, strict=True)],
            [times[part] - start_s for times, part in zip(times_s, parts, strict=True)],
        )


def _epochs(sites: Sequence[SiteWaves]) -> Iterator[tuple[list[int], Integers]]:
    """Each set of sites that could coincide, and when only they were live, shape (n, 2)."""
    own_edges = [np.array(site.live, dtype=np.int64).ravel() for site in sites]
    edges = np.unique(np.concatenate(own_edges))
    pieces = np.column_stack([edges[:-1], edges[1:]])
    live_bits = np.zeros(len(pieces), int)
    for k, own in enumerate(own_edges):
        edges_passed = np.searchsorted(own, pieces[:, 0], side="right")
        live_bits[edges_passed % 2 == 1] |= 1 << k
    for bits in np.unique(live_bits).tolist():
        members = [k for k in range(len(sites)) if bits >> k & 1]
        if len(members) > 1 and sites[members[0]].has_directions:
            yield members, pieces[live_bits == bits]


def _in_live_time(waves: Waves, segments: Integers) -> tuple[Waves, Reals]:
    """The waves within the segments, but for injections, and their seconds once gaps are closed."""
    at = np.searchsorted(segments[:, 0], waves["gps_ns"], side="right") - 1
    inside = (at >= 0) & (waves["gps_ns"] < segments[at, 1]) & ~waves["injection"]
    waves = waves[inside]
    at = at[inside]
    ends = np.cumsum(segments[:, 1] - segments[:, 0])
    return waves, (waves["gps_ns"] - segments[at, 1] + ends[at]) / NS
