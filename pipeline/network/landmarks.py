"""Noticing that a service has used its numbers again, and finding where to read from.

That happens when a whole state folder is put back from a snapshot, which the service itself cannot
notice. A consumer can, by the last candidate that it received: its landmark.
"""

from contextlib import suppress

import msgspec

from pipeline.events.records import Record
from pipeline.network.cursor import Landmark, Place
from pipeline.network.recovery import CandidatePage, RecoveryClient

_LONGEST_ID = 256  # so that no message can make the cursor's file too large to read


def landmark_of(candidate: Record) -> Landmark | None:
    """None if it has no usable id and time."""
    with suppress(msgspec.ValidationError):
        keys = Landmark.__struct_fields__
        landmark = msgspec.convert({key: candidate.get(key) for key in keys}, Landmark)
        if len(landmark.id) <= _LONGEST_ID:
            return landmark
    return None


def numbers_were_reused(place: Place, page: CandidatePage, last_seq: int) -> bool:
    """`page` answers a request for the landmark and what follows it."""
    if place.landmark is None or place.journal != page.journal:
        return False
    return last_seq < place.seq or any(
        candidate["seq"] == place.seq and candidate.get("id") != place.landmark.id
        for candidate in page.candidates
    )


def last_seq_read(place: Place, last_seq: int, recovery: RecoveryClient) -> int | None:
    """The last candidate that is no later than the landmark, by bisection; None with no answer."""
    landmark_ns = place.landmark.gps_ns if place.landmark else -1
    low = 0
    high = min(place.seq, last_seq)
    while low < high:
        middle = (low + high) // 2
        page = recovery.candidates_after(middle)
        if page is None:
            return None
        following = landmark_of(page.candidates[0]) if page.candidates else None
        if following and following.gps_ns <= landmark_ns:
            low = middle + 1
        else:
            high = middle
    clock_went_back_too = low == place.seq
    # Times then say nothing, and repeats are better than omissions.
    return 0 if clock_went_back_too else low
