"""The page and its JSON routes, as docs/page.md describes them.

Replies are shared by all who ask.
"""

import math
import sqlite3
import threading
import time
from collections.abc import Callable, Mapping
from functools import lru_cache, partial
from typing import Any, Protocol

import msgpack

from pipeline.errors import InputError
from pipeline.events.kinds import INJECTION, KINDS
from pipeline.journal.journal import Journal
from pipeline.journal.pruning import archived_between
from pipeline.journal.raw_samples import evidence_path
from pipeline.page.brief import standing
from pipeline.page.document import document, security_policy, version
from pipeline.page.listing import Listing
from pipeline.page.skymaps import missing_extra, skymap_of
from pipeline.page.waveforms import NotStoredError, Waveform, waveform_of
from pipeline.page.window import Moment, Window
from pipeline.transport.http import Reply, Route, json_reply

_FRESH_S = {600: 1.0, 3600: 2.0, 86400: 4.0}  # how long the timeline of each span is reused
SPANS_S = tuple(_FRESH_S)
MAX_CANDIDATES = 100
MAX_SEGMENTS = 1000
_LARGEST = 2**63 - 1  # SQLite's
_JOURNAL_WAIT_S = 2.0
_CHILD_QUEUE = 10  # requests that wait for the one process that makes sky maps and reconstructions
_STRAIN_TYPES = {"h5": "application/x-hdf5", "csv": "text/csv"}
_LOOKUPS_AN_UPDATE = 600

Query = Mapping[str, str]


class Live(Protocol):
    """What the page needs to know of the running service."""

    def status(self) -> dict[str, Any]: ...

    def sensitivity(self) -> dict[str, list[float]]: ...

    def spectra(self) -> dict[str, Any]: ...

    def moment(self) -> Moment: ...


class _Recent:
    """A reply that is made again only when it is older than `fresh_s`."""

    def __init__(self, make: Callable[[], object], fresh_s: float) -> None:
        self._make = make
        self._fresh_s = fresh_s
        self._made_at = -math.inf
        self._lock = threading.Lock()
        self._reply = json_reply(None)

    def __call__(self, query: Query) -> Reply:
        with self._lock:
            if time.monotonic() - self._made_at >= self._fresh_s:
                self._reply = json_reply(self._make())
                self._made_at = time.monotonic()
            return self._reply


def _whole(
    query: Query, name: str, default: int | None, least: int = 1, most: int = _LARGEST
) -> int:
    if (text := query.get(name)) is None and default is not None:
        return default
    if text and text.isascii() and text.isdigit() and len(text) < 20 and least <= int(text) <= most:
        return int(text)
    bounds = f"from {least}" + (f" to {most}" if most < _LARGEST else " up")
    raise InputError(f"{name}: expected a whole number {bounds}, got {text or ''!r:.40}")


def _taking(route: Route, *names: str) -> Route:
    """A misspelt parameter would otherwise give a plausible answer to another question."""

    def checked(query: Query) -> Reply:
        if unknown := sorted(set(query) - set(names)):
            raise InputError(
                f"{unknown[0]!r:.40} is not a parameter here; there are"
                f" {', '.join(names) or 'none'}"
            )
        return route(query)

    return checked


def _error(status: int, text: str) -> Reply:
    return json_reply({"error": text}, status)


def _drawing_reply(waveform: Waveform) -> Reply:
    return json_reply(waveform.drawing)


def _strain_reply(waveform: Waveform) -> Reply:
    return Reply(waveform.file, _STRAIN_TYPES[waveform.drawing["suffix"]])


class Page:
    def __init__(self, live: Live, journal: Journal) -> None:
        self._live = live
        self._journal = journal
        self._listing = Listing(journal)
        self._reading = threading.Lock()
        self._making = threading.Lock()
        self._child_queue = threading.Semaphore(_CHILD_QUEUE)
        self._no_skymaps = missing_extra()
        self._timelines = {
            s: _Recent(partial(self._update, Window(journal, s), {}), _FRESH_S[s]) for s in SPANS_S
        }
        self._page_of = lru_cache(maxsize=32)(lambda *key: json_reply(self._listing.page(*key[:3])))
        policy = security_policy(connect=True) + "; frame-ancestors 'self'"
        page = Reply(
            document(), "text/html; charset=utf-8", headers=(("Content-Security-Policy", policy),)
        )
        self.routes: dict[str, Route] = {
            "/": lambda query: page,
            "/api/status": _taking(
                _Recent(lambda: live.status() | {"page_version": version()}, 0.25)
            ),
            "/api/sensitivity": _taking(_Recent(live.sensitivity, 1.0)),
            "/api/spectra": _taking(_Recent(self._spectra, 2.0)),
            "/api/timeline": _taking(partial(self._in_turn, self._timeline), "span_s"),
            "/api/candidates": _taking(
                partial(self._in_turn, self._candidates), "before_seq", "kind", "limit"
            ),
            "/api/segments": _taking(
                partial(self._in_turn, self._segments), "after_gps_ns", "limit"
            ),
            "/api/candidate": _taking(self._candidate, "seq"),
            "/api/skymap": _taking(self._skymap, "seq"),
            "/api/waveform": _taking(partial(self._reconstruction, _drawing_reply), "seq"),
            "/api/strain": _taking(partial(self._reconstruction, _strain_reply), "seq"),
        }

    def _in_turn(self, route: Route, query: Query) -> Reply:
        """Answers when no other request is reading the journal.

        One reader at most then competes with the worker, and a disk that hangs does not use up
        the connections.
        """
        if not self._reading.acquire(timeout=_JOURNAL_WAIT_S):
            return _error(503, "the journal is busy")
        try:
            return route(query)
        except sqlite3.Error as error:
            return _error(503, f"the journal cannot be read: {error}")
        finally:
            self._reading.release()

    def _spectra(self) -> dict[str, Any]:
        spectra: dict[str, Any] = self._live.spectra()
        return {"frequency_hz": [], "channels": {}, "resonances_hz": []} | (spectra or {})

    def _update(self, window: Window, standings: dict[int, dict[str, Any]]) -> object:
        """The timeline. `standings` keeps, by `seq`, what has been looked up for its points."""
        timeline = window.update(self._live.moment())
        points = {point["seq"]: point for point in timeline["points"]}
        for seq in standings.keys() - points.keys():
            del standings[seq]
        unread = sorted(points.keys() - standings.keys(), key=lambda seq: -points[seq]["snr"])
        for seq in unread[:_LOOKUPS_AN_UPDATE]:
            brief = self._listing.read_brief(seq)
            standings[seq] = (
                standing(brief.far_hz, brief.far_extrapolated, INJECTION in brief.flags)
                if brief
                else {}
            )
        for seq, found in standings.items():
            points[seq] |= found
        return timeline

    def _timeline(self, query: Query) -> Reply:
        if (span_s := _whole(query, "span_s", SPANS_S[0])) not in SPANS_S:
            raise InputError(
                f"span_s: expected one of {', '.join(map(str, SPANS_S))}, got {span_s}"
            )
        return self._timelines[span_s](query)

    def _candidates(self, query: Query) -> Reply:
        if (kind := query.get("kind", "")) not in ("", *KINDS):
            raise InputError(f"kind: expected one of {', '.join(KINDS)}, got {kind!r:.40}")
        before_seq = _whole(query, "before_seq", _LARGEST)
        limit = _whole(query, "limit", 50, most=MAX_CANDIDATES)
        return self._page_of(before_seq, kind, limit, self._journal.last_seq)

    def _segments(self, query: Query) -> Reply:
        after_ns = _whole(query, "after_gps_ns", 0, least=0)
        limit = _whole(query, "limit", MAX_SEGMENTS, most=MAX_SEGMENTS)
        segments = self._journal.segments_after(after_ns, limit + 1)
        following = segments[limit - 1][1] if len(segments) > limit else None
        return json_reply({"segments": segments[:limit], "next_after_gps_ns": following})

    def _message(self, query: Query) -> Reply:
        seq = _whole(query, "seq", None)
        if message := self._listing.message(seq):
            return Reply(message, "application/msgpack")
        if runs := archived_between(self._journal.query, seq - 1, seq, 1):
            return _error(404, f"candidate {seq} has been moved to the archive {runs[0].file}")
        return _error(404, f"the journal holds no candidate {seq}")

    def _candidate(self, query: Query) -> Reply:
        found = self._in_turn(self._message, query)
        return json_reply(msgpack.unpackb(found.body)) if found.status == 200 else found

    def _skymap(self, query: Query) -> Reply:
        if (found := self._in_turn(self._message, query)).status != 200:
            return found
        if self._no_skymaps:
            return _error(501, self._no_skymaps)
        return self._one_at_a_time(lambda: Reply(skymap_of(found.body), "application/fits"))

    def _reconstruction(self, reply: Callable[[Waveform], Reply], query: Query) -> Reply:
        found = self._in_turn(self._message, query)
        if found.status != 200:
            return found
        path = evidence_path(self._journal.folder, _whole(query, "seq", None))
        name = msgpack.unpackb(found.body)["id"]
        try:
            return self._one_at_a_time(lambda: reply(waveform_of(path, name)))
        except NotStoredError as error:
            return _error(404, str(error))

    def _one_at_a_time(self, make: Callable[[], Reply]) -> Reply:
        if not self._child_queue.acquire(blocking=False):
            return _error(
                503, "other sky maps or reconstructions are being made; try again shortly"
            )
        try:
            with self._making:
                return make()
        finally:
            self._child_queue.release()
