"""GPS time as integer nanoseconds, and its UTC.

Leap seconds come from ERFA's built-in table: nothing is fetched.
"""

from bisect import bisect_right
from datetime import UTC, datetime, timedelta
from functools import cache

import erfa

NS = 10**9
MAX_GPS_NS = 4 * 10**18  # the year 2106; sums of two times still fit 64 bits
EPOCH = datetime(1980, 1, 6, tzinfo=UTC)
TAI_MINUS_GPS_S = 19


@cache
def _leaps() -> list[int]:
    """The GPS second that each leap second occupies."""
    starts = []
    for year, month, tai_minus_utc in erfa.leap_seconds.get().tolist():
        if tai_minus_utc > TAI_MINUS_GPS_S:
            elapsed = datetime(year, month, 1, tzinfo=UTC) - EPOCH
            starts.append(round(elapsed.total_seconds() + tai_minus_utc) - TAI_MINUS_GPS_S - 1)
    return starts


def gps_minus_utc_s(gps_ns: int) -> int:
    """Leap seconds since 1980, counting one that is in progress."""
    return bisect_right(_leaps(), gps_ns // NS)


def utc_text(gps_ns: int) -> str:
    """ISO 8601 to the microsecond, with second 60 during a leap second."""
    seconds, nanoseconds = divmod(gps_ns, NS)
    moment = EPOCH + timedelta(seconds=seconds - gps_minus_utc_s(gps_ns))
    second = 60 if seconds in _leaps() else moment.second
    minute = moment.isoformat(timespec="minutes").removesuffix("+00:00")
    return f"{minute}:{second:02d}.{nanoseconds // 1000:06d}Z"


def gps_ns_from_unix(unix_ns: int) -> int:
    """GPS time for a reading of the system clock, such as `time.time_ns()`, in nanoseconds.

    >>> gps_ns_from_unix(1_715_964_782 * NS) // NS  # 2024-05-17T16:53:02Z
    1400000000
    """
    elapsed = unix_ns - round(EPOCH.timestamp()) * NS
    passed = [leap for count, leap in enumerate(_leaps()) if elapsed // NS >= leap - count]
    return elapsed + NS * len(passed)
