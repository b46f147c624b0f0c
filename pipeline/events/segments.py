"""Segments of GPS time, and their arithmetic. All live time is held in this form."""

from collections.abc import Iterable
from typing import TypeAlias

Segment: TypeAlias = tuple[int, int]
"""Start and end in GPS nanoseconds. The end itself is outside."""

# A fit can move an event from its trigger by a few durations of the longest default template, 20
# ms.
_EVENT_REACH_NS = 50_000_000


def union(segments: Iterable[Segment]) -> list[Segment]:
    """The same time as sorted segments that neither touch nor overlap."""
    merged: list[Segment] = []
    for start, end in sorted(segments):
        if merged and start <= merged[-1][1]:
            merged[-1] = (merged[-1][0], max(end, merged[-1][1]))
        elif end > start:
            merged.append((start, end))
    return merged


def without(segments: list[Segment], holes: Iterable[Segment]) -> list[Segment]:
    """The parts of `segments` that lie in no hole, in their original order."""
    for low, high in holes:
        remaining = []
        for start, end in segments:
            if start < min(end, low):
                remaining.append((start, min(end, low)))
            if max(start, high) < end:
                remaining.append((max(start, high), end))
        segments = remaining
    return segments


def within(segments: Iterable[Segment], span: Segment) -> list[Segment]:
    """The parts of `segments` that lie in `span`, in their original order."""
    clipped = ((max(start, span[0]), min(end, span[1])) for start, end in segments)
    return [(start, end) for start, end in clipped if start < end]


def duration_ns(segments: Iterable[Segment]) -> int:
    """The sum of their lengths."""
    return sum(end - start for start, end in segments)


def around(gps_ns: int) -> Segment:
    """The time that is lost with a trigger that is never examined."""
    return gps_ns - _EVENT_REACH_NS, gps_ns + _EVENT_REACH_NS
