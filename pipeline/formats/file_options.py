"""What the user says about files that do not say it themselves."""

import re
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from pathlib import Path

from pipeline.config.schema import Layout
from pipeline.errors import InputError
from pipeline.formats.segments import parse_seconds
from pipeline.physics.gpstime import EPOCH, MAX_GPS_NS, NS, gps_ns_from_unix

_UNIX_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_DATE_IN_NAME = re.compile(
    r"(?<!\d)(20\d\d)[-_]?(\d\d)[-_]?(\d\d)[-_T ]?"
    r"(\d\d)[-_:.]?(\d\d)[-_:.]?(\d\d)(\.\d{1,9})?(?!\d)"
)
_GPS_IN_NAME = re.compile(r"(?<!\d)[1-9]\d{8,9}(?:\.\d{1,9})?(?!\d)")


@dataclass(frozen=True)
class FileOptions:
    """Each field is an option of the commands that read files. docs/files.md describes them."""

    start_gps_ns: int | None = None
    """Of the first file's first sample. Each further file follows the one before."""
    start_from_name: bool = False
    """Whether each file's name holds its start, in GPS seconds or in UTC."""
    channels: tuple[str, ...] = ()
    """Names for a file's channels, in its own order."""
    dataset: str | None = None
    """The array or group to read, in a file that has several."""
    quadratures: bool = False
    """Whether a file's real channels are pairs: a lock-in amplifier's X, then its Y."""
    dtype: str | None = None
    """Of raw binary samples, such as "<i2". Without it no file is taken for raw binary."""
    layout: Layout = "interleaved"
    block_samples: int | None = None
    """In a planar raw file: how many samples of one channel come before those of the next."""
    header_bytes: int = 0


def parse_time(text: str) -> int:
    """GPS nanoseconds, from GPS seconds or from an ISO 8601 time with its zone."""
    text = text.strip()
    if not re.match(r"\d{4}-?\d\d-?\d\d[T ]", text):
        return parse_seconds(text)
    try:
        moment = datetime.fromisoformat(re.sub(r" ?UTC$", "Z", text))
    except ValueError as error:
        raise InputError(f"{text!r:.60} is not an ISO 8601 time: {error}") from None
    if moment.tzinfo is None:
        raise InputError(f"{text!r:.60} has no time zone; add Z for UTC, or one such as -03:00")
    fraction = re.search(r"[.,](\d+)", text)
    return gps_ns_of(moment.replace(microsecond=0)) + parse_seconds(
        f"0.{fraction[1] if fraction else 0}"
    )


def gps_ns_of(moment: datetime) -> int:
    """For a time that has its zone."""
    gps_ns = gps_ns_from_unix((moment - _UNIX_EPOCH) // timedelta(microseconds=1) * 1000)
    if not 0 <= gps_ns <= MAX_GPS_NS - NS:
        raise InputError(f"{moment:%Y-%m-%d} is not in GPS time, which began in {EPOCH.year}")
    return gps_ns


def time_in_name(path: Path) -> int:
    """GPS nanoseconds, from a name such as S-S1-1400000000-60.wav or run_20240517_165302.wav."""
    dates = _DATE_IN_NAME.findall(path.name)
    seconds = _GPS_IN_NAME.findall(_DATE_IN_NAME.sub("", path.name))
    try:
        if len(dates) + len(seconds) != 1:
            raise InputError(
                "expected one time in its name: GPS seconds, or UTC such as 20240517T165302"
            )
        if seconds:
            return parse_seconds(seconds[0])
        return parse_time("{}-{}-{}T{}:{}:{}{}Z".format(*dates[0]))
    except InputError as error:
        raise InputError(f"{path}: --start name: {error}") from None
