"""Another observatory's event, from its time and place or from a GCN or IGWN notice in JSON."""

import base64
import json
import re
from dataclasses import dataclass, field
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Any

from pipeline.analysis.region import SkyRegion
from pipeline.errors import InputError
from pipeline.files.text import read_text
from pipeline.physics.gpstime import MAX_GPS_NS, NS, gps_ns_from_unix

MAX_NOTICE_BYTES = 64 << 20
_TEST_WORDS = {"test", "mock", "injection", "injected"}
_UNIX_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_LEAP_SECOND = re.compile(r"(?<=23:59:)60")


@dataclass(frozen=True)
class Target:
    """What to follow up.

    >>> Target(1_400_000_000 * 10**9, SkyRegion.around(120.0, -30.0, error_deg=5)).test
    False
    """

    gps_ns: int
    """At the Earth's centre."""
    region: SkyRegion = field(default_factory=SkyRegion.whole_sky)
    name: str = ""
    test: bool = False
    """Whether its observatory calls it a test, a mock event or an injection."""

    def __post_init__(self) -> None:
        if not isinstance(self.gps_ns, int) or not 0 <= self.gps_ns <= MAX_GPS_NS:
            raise InputError(f"gps_ns: expected whole nanoseconds, got {self.gps_ns!r:.40}")


def read_notice(path: Path | str) -> Target:
    """A notice in GCN's unified schema, or an IGWN alert. Raises InputError for a retraction.

    A sky map in it needs the `skymap` extra. One that it only links to is not fetched.

    >>> notice = {"mission": "Swift", "trigger_time": "2024-05-17T16:53:02Z", "ra": 120, "dec": -30}
    >>> _ = Path("notice.json").write_text(json.dumps(notice))
    >>> target = read_notice("notice.json")
    >>> target.name, target.gps_ns
    ('Swift', 1400000000000000000)
    """
    path = Path(path)
    text = read_text(path, MAX_NOTICE_BYTES, fallback="cp1252")
    if text.lstrip().startswith("<"):
        raise InputError(f"{path}: is XML, perhaps a VOEvent; give the notice's JSON form")
    try:
        notice = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path}: not a JSON notice: {error}") from None
    if not isinstance(notice, dict):
        raise InputError(f"{path}: expected one notice, as a JSON object")
    try:
        return _igwn(notice) if "superevent_id" in notice else _gcn(notice)
    except InputError as error:
        raise type(error)(f"{path}: {error}") from None


def _igwn(notice: dict[str, Any]) -> Target:
    name = _words(notice["superevent_id"])
    _refuse_retraction(notice, name)
    event = notice.get("event")
    if not isinstance(event, dict):
        raise InputError(f"event: missing from the alert for {name}")
    # Real superevents begin with S, mock ones with MS and tests with TS.
    test = name.startswith(("MS", "TS")) or event.get("search") == "MDC"
    coincident = notice.get("external_coinc")
    region = SkyRegion.whole_sky()
    if isinstance(coincident, dict) and coincident.get("combined_skymap"):
        region = _embedded_map(coincident["combined_skymap"], "external_coinc.combined_skymap")
    elif event.get("skymap"):
        region = _embedded_map(event["skymap"], "event.skymap")
    return Target(_gps_ns(event.get("time"), "event.time"), region, name, test)


def _gcn(notice: dict[str, Any]) -> Target:
    parts = (notice.get(key) for key in ("mission", "instrument", "event_name", "id"))
    name = " ".join(_words(part) for part in parts if part)
    _refuse_retraction(notice, name)
    kinds = {str(notice.get(key)).strip().lower() for key in ("alert_tense", "alert_type")}
    gps_ns = _gps_ns(notice.get("trigger_time"), "trigger_time")
    return Target(gps_ns, _gcn_region(notice), name, bool(kinds & _TEST_WORDS))


def _gcn_region(notice: dict[str, Any]) -> SkyRegion:
    if notice.get("healpix_file"):
        return _embedded_map(notice["healpix_file"], "healpix_file")
    if notice.get("ra") is None and notice.get("dec") is None:
        return SkyRegion.whole_sky()
    errors = (notice.get(key) for key in ("ra_dec_error", "ra_uncertainty", "position_a_error"))
    error = next((each for each in errors if each is not None and each != []), 0.0)
    # An ellipse is its two semi-axes and an angle. The circle about it is searched.
    radii = error[:2] if isinstance(error, list) else [error]
    return SkyRegion.around(
        _number(notice.get("ra"), "ra"),
        _number(notice.get("dec"), "dec"),
        max(_number(radius, "ra_dec_error") for radius in radii),
        _number(notice.get("containment_probability") or 0.9, "containment_probability"),
    )


def _refuse_retraction(notice: dict[str, Any], name: str) -> None:
    if str(notice.get("alert_type")).strip().lower() == "retraction":
        raise InputError(f"is a retraction of {name or 'its event'}: there is nothing to follow up")


def _embedded_map(encoded: object, key: str) -> SkyRegion:
    try:
        content = base64.b64decode(str(encoded))
    except ValueError as error:
        raise InputError(f"{key}: not in base64: {error}") from None
    return SkyRegion.from_map(content, key)


def _gps_ns(text: object, key: str) -> int:
    """From ISO 8601, which is UTC unless it says otherwise."""
    if text is None:
        raise InputError(f"{key}: missing, so this is no GCN or IGWN notice of an event")
    written, leaps = _LEAP_SECOND.subn("59", str(text).strip())
    try:
        moment = datetime.fromisoformat(written)
    except ValueError:
        moment = None
    if moment is None or ":" not in written:
        raise InputError(f"{key}: expected a time such as 2026-05-17T16:53:02Z, got {text!r:.40}")
    elapsed = moment.replace(tzinfo=moment.tzinfo or UTC) - _UNIX_EPOCH
    return gps_ns_from_unix(elapsed // timedelta(microseconds=1) * 1000) + leaps * NS


def _number(value: object, key: str) -> float:
    try:
        return float(str(value))
    except ValueError:
        raise InputError(f"{key}: expected a number, got {value!r:.40}") from None


def _words(value: object) -> str:
    """Printable, and short enough for a line."""
    text = " ".join(map(str, value)) if isinstance(value, list) else str(value)
    return "".join(filter(str.isprintable, text[:80])).strip()
