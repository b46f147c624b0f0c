"""Answers consumers' requests for what they have missed."""

import sqlite3
import threading
from typing import Any

import msgspec
import zmq

from pipeline.formats.frames import BoundedUnpacker, FrameError
from pipeline.journal.journal import Journal
from pipeline.journal.pruning import archived_between
from pipeline.service.metrics import Metrics
from pipeline.transport.sockets import Socket

MAX_REQUEST_BYTES = 4096
PAGE_CANDIDATES = 100
PAGE_SEGMENTS = 1000
_MOST_ARCHIVED_RUNS = 10_000  # a page has one between each two candidates, for each pruning
_LARGEST = 2**63 - 1


class RecoveryServer:
    """The socket is a ROUTER, so a consumer that never reads its reply holds up no other."""

    def __init__(self, socket: Socket, journal: Journal, metrics: Metrics) -> None:
        self._socket = socket
        self._journal = journal
        self._requests = metrics.recovery_requests
        self._unpack = BoundedUnpacker(MAX_REQUEST_BYTES)

    def run(self, stop: threading.Event) -> None:
        while not stop.is_set():
            if self._socket.poll(250):
                parts = self._socket.recv_multipart()
                route = parts.index(b"") + 1 if b"" in parts[:8] else 1
                reply = (
                    self._answer(parts[route])
                    if len(parts) == route + 1
                    else {"error": "expected one part"}
                )
                self._requests.labels("refused" if "error" in reply else "served").inc()
                self._socket.send_multipart(
                    [*parts[:route], msgspec.msgpack.encode({"v": 1} | reply)], zmq.NOBLOCK
                )

    def _answer(self, message: bytes) -> dict[str, Any]:
        try:
            request = self._unpack(message)
        except FrameError as error:
            return {"error": str(error)}
        if not isinstance(request, dict) or type(request.get("v")) is not int or request["v"] != 1:
            return {"error": "expected a map with v = 1"}
        key = "segments_after_ns" if "segments_after_ns" in request else "after_seq"
        after = request.get(key)
        journal = self._journal
        if type(after) is not int or not 0 <= after <= _LARGEST:
            return {"error": f"{key}: expected a whole number that is not negative"}
        simulated = request.get("simulated")
        if not (simulated is None or isinstance(simulated, bool)):
            return {"error": "simulated: expected true or false"}
        try:
            if key == "segments_after_ns":
                segments = journal.segments_after(after, PAGE_SEGMENTS + 1, simulated)
                return {"segments": segments[:PAGE_SEGMENTS], "more": len(segments) > PAGE_SEGMENTS}
            entries, last_seq = journal.published_after(after, PAGE_CANDIDATES + 1)
            # Asked second, so that a candidate that is being pruned is in one answer or in both.
            reach = entries[-1].seq if len(entries) > PAGE_CANDIDATES else last_seq
            archived = archived_between(journal.query, after, reach, _MOST_ARCHIVED_RUNS)
        except sqlite3.Error as error:
            return {"error": f"the journal cannot be read: {error}"}
        candidates = [msgspec.Raw(entry.message) for entry in entries[:PAGE_CANDIDATES]]
        more = len(entries) > PAGE_CANDIDATES
        page = {
            "candidates": candidates,
            "more": more,
            "last_seq": last_seq,
            "journal": journal.name,
        }
        return page | {"archived": archived} if archived else page
