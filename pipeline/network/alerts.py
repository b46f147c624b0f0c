"""Alerts in the International Gravitational-Wave Network's JSON schema, and their sending."""

import base64
import hashlib
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import msgspec
import structlog

from pipeline.errors import InputError
from pipeline.events.candidate import Candidate
from pipeline.events.records import Record, view
from pipeline.formats.lists import decode_line, read_lines
from pipeline.network.client import Client
from pipeline.network.cursor import Cursor, Place
from pipeline.physics.gpstime import gps_ns_from_unix, utc_text
from pipeline.skymap.fits import antennas_of, is_test, skymap_fits

SIGNIFICANT_HZ = 1 / (365.25 * 86400)
"""One a year, as the interferometers ask of their burst searches."""
_POLL_S = 0.1

log = structlog.get_logger()


# A coincidence has the same keys, but for `kind`.
_AlertedEvent = view(
    Candidate,
    ["id", "gps_ns", "far_hz", "kind", "frequency_hz", "duration_s"],
    required=["id", "gps_ns", "far_hz"],
    unchecked=["kind", "frequency_hz", "duration_s"],
)


def superevent_id(record: Record, first_gps_ns: int) -> str:
    """S, or MS for a test, then the date and eight letters made from the event's own id.

    No interferometer's event has so many letters.
    """
    letters = "".join(
        chr(ord("a") + byte % 26) for byte in hashlib.sha256(record["id"].encode()).digest()[:8]
    )
    date = utc_text(first_gps_ns)[2:10].replace("-", "")
    return f"{'MS' if is_test(record) else 'S'}{date}{letters}"


def make_alert(record: Record, first_gps_ns: int | None = None) -> Record:
    """For a candidate or a coincidence.

    `first_gps_ns`, the time in an earlier alert for it, makes an update.
    """
    event = msgspec.convert(record, _AlertedEvent)
    try:
        skymap = base64.b64encode(skymap_fits(record)).decode()
    except InputError as error:  # the time alone is still worth having
        log.error("alert has no sky map", id=event.id, cause=str(error))
        skymap = None
    return {
        "alert_type": "PRELIMINARY" if first_gps_ns is None else "UPDATE",
        "time_created": utc_text(gps_ns_from_unix(time.time_ns())),
        "superevent_id": superevent_id(
            record, event.gps_ns if first_gps_ns is None else first_gps_ns
        ),
        "event": {
            "time": utc_text(event.gps_ns),
            "far": event.far_hz,
            "significant": event.far_hz <= SIGNIFICANT_HZ,
            "instruments": antennas_of(record),
            "group": "Burst",
            "pipeline": "spherewatch",
            "search": "MDC" if is_test(record) else "AllSky",
            "classification": {},
            "properties": {},
            "duration": event.duration_s,
            "central_frequency": event.frequency_hz,
            "skymap": skymap,
        },
        "external_coinc": None,
        "urls": {},
        "spherewatch": {
            "id": event.id,
            "test": is_test(record),
            "flags": record.get("flags", []),
            "background_s": record.get("background_s"),
            "far_extrapolated": record.get("far_extrapolated", record.get("far_upper_limit")),
        },
    }


@dataclass(frozen=True)
class Bridge:
    """Sends significant events as alerts.

    The cursor passes an event only once `send` has returned, so no outage loses one.
    """

    send: Callable[[Record], object]
    far_hz: float
    cursor: Path
    stop: threading.Event

    def from_service(self, client: Client) -> None:
        while not self.stop.is_set():
            message = client.receive(2 * _POLL_S)
            if message and message.kind == "candidate" and message.body.get("kind") == "wave":
                try:
                    if msgspec.convert(message.body, _AlertedEvent).far_hz <= self.far_hz:
                        self.send(make_alert(message.body))
                except msgspec.ValidationError as error:
                    log.error(
                        "no alert can be made of a candidate",
                        seq=message.body["seq"],
                        cause=str(error),
                    )

    def from_list(self, path: Path, follow: bool) -> None:
        """With `follow`, waits for the list to appear and to grow, as `coincide`'s does."""
        cursor = Cursor(self.cursor)
        seen = None
        if not follow:
            return self._scan(path, cursor, False)
        if not path.exists():
            log.warning("waiting for the list to appear", file=str(path))
        while not self.stop.is_set():
            time.sleep(_POLL_S)
            if not path.exists():
                continue
            status = path.stat()
            if seen != (status.st_mtime_ns, status.st_size):
                seen = (status.st_mtime_ns, status.st_size)
                self._scan(path, cursor, True)

    def _scan(self, path: Path, cursor: Cursor, growing: bool) -> None:
        """The cursor holds a line's number, and names the list by its first line."""
        events = msgspec.json.Decoder(_AlertedEvent)
        records = msgspec.json.Decoder(Record)
        alerted: dict[str, int] = {}
        journal = None
        done = 0
        for number, line in read_lines(path):
            if self.stop.is_set() or (growing and not line.endswith(b"\n")):
                break
            if journal is None:
                journal = hashlib.sha256(line.strip()).hexdigest()[:16]
                done = cursor.place_in(journal).seq
            event = decode_line(events, line, path, number)
            # Whoever was alerted must also hear of a revision that is less significant.
            is_wave = event.kind in ("wave", None)
            if event.id in alerted or (is_wave and event.far_hz <= self.far_hz):
                if number > done:
                    self.send(
                        make_alert(decode_line(records, line, path, number), alerted.get(event.id))
                    )
                    cursor.save(Place(journal, number))
                alerted.setdefault(event.id, event.gps_ns)
