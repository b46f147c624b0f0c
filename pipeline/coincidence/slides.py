"""The rate of chance coincidences, from time slides over the time when sites were live together."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from pipeline.coincidence.agreement import Tolerances, window_s
from pipeline.coincidence.pairing import Slides, find_groups
from pipeline.coincidence.waves import SiteWaves
from pipeline.events.segments import Segment, union
from pipeline.physics.arrays import Array
from pipeline.physics.gpstime import NS

MIN_STEP_S = 0.25
"""Several times the longest that one burst can disturb a search, so that slides are independent."""
_WAVES_IN_A_RING = 4000


@dataclass(frozen=True)
class Background:
    louder: Array
    """How many slid groups reach each of the statistics asked about."""
    far_hz: Array
    """Their rate, with one added to the count so that it is never zero."""
    slid_s: float
    """The live time of all the slides together."""


def common_live_time(sites: Sequence[SiteWaves]) -> list[Segment]:
    """When a coincidence could have been found."""
    return union((start, end) for _, segments in _epochs(sites) for start, end in segments.tolist())


def measure_background(
    sites: Sequence[SiteWaves], statistics: Array, slides: int, tolerances: Tolerances
) -> Background:
    """Each set of sites is slid within the time when just that set was live, and the rates are
    averaged.
    """
    order = np.argsort(statistics)
    counts, per_slide = np.zeros((2, len(order) + 1))
    live_s = slid_s = 0.0
    for members, segments in _epochs(sites):
        waves, times = zip(*(_in_live_time(sites[k].waves, segments) for k in members), strict=True)
        # Windows of neighbouring slides must not overlap.
        step_s = max(
            MIN_STEP_S, *(2.01 * window_s(a, b, tolerances) for a, b in combinations(waves, 2))
        )
        span_s = step_s * (len(members) - 1)
        total_s = float(np.diff(segments).sum() / NS)
        count = min(slides, int((total_s - step_s) / span_s))
        if count < 1:
            continue
        # Short rings keep the memory flat, and compare each wave with noise from near its own time.
        rings = max(
            1,
            min(sum(map(len, waves)) // _WAVES_IN_A_RING, int(total_s / (count * span_s + step_s))),
        )
        ring = Slides(count, step_s, total_s / rings)
        cuts = [np.searchsorted(t, np.arange(rings + 1) * ring.ring_s) for t in times]
        directional = sum(sites[k].has_directions for k in members)
        for r in range(rings):
            parts = [slice(cut[r], cut[r + 1]) for cut in cuts]
            ring_waves = [w[part] for w, part in zip(waves, parts, strict=True)]
            ring_times = [t[part] - r * ring.ring_s for t, part in zip(times, parts, strict=True)]
            found = np.sort(
                find_groups(ring_waves, ring_times, directional, tolerances, ring).statistic
            )
            reached = np.searchsorted(statistics, found, side="right", sorter=order)
            np.add.at(counts, reached, 1.0)
            np.add.at(per_slide, reached, 1 / count)
        live_s = live_s + total_s
        slid_s = slid_s + count * total_s
    louder, expected = (
        np.cumsum(x[::-1])[::-1][1:][np.argsort(order)] for x in (counts, per_slide)
    )
    # With no time to slide in, all that can be said is that coincidences come no faster than
    # slides.
    return Background(
        louder, expected / max(live_s, MIN_STEP_S) + 1 / max(slid_s, MIN_STEP_S), slid_s
    )


def _epochs(sites: Sequence[SiteWaves]) -> Iterator[tuple[list[int], Array]]:
    """Each set of sites that could coincide, and the segments, shape (n, 2), in which only they
    were live.
    """
    own = [np.array(site.live, dtype=np.int64).ravel() for site in sites]
    edges = np.unique(np.concatenate(own))
    live = np.sum(
        [np.searchsorted(e, edges[:-1], side="right") % 2 << k for k, e in enumerate(own)], axis=0
    )
    for mask in np.unique(live).tolist():
        members = [k for k in range(len(sites)) if mask >> k & 1]
        if len(members) > 1 and sites[members[0]].has_directions:
            yield members, np.column_stack([edges[:-1], edges[1:]])[live == mask]


def _in_live_time(waves: Array, segments: Array) -> tuple[Array, Array]:
    """The waves within the segments, and their times in seconds once the gaps are closed."""
    at = np.searchsorted(segments[:, 0], waves["gps_ns"], side="right") - 1
    inside = (at >= 0) & (waves["gps_ns"] < segments[at, 1])
    waves = waves[inside]
    at = at[inside]
    ends = np.cumsum(segments[:, 1] - segments[:, 0])
    return waves, (waves["gps_ns"] - segments[at, 1] + ends[at]) / NS
