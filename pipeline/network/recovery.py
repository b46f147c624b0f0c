"""The consumer's end of the recovery endpoint: stored candidates and live time, in pages."""

from typing import Any, TypeVar

import msgspec
import zmq

from pipeline.events.segments import Segment
from pipeline.network.source import Source

CONNECT_MS = 500
REPLY_MS = 5000
_T = TypeVar("_T")


class CandidatePage(msgspec.Struct):
    candidates: list[dict[str, Any]]
    more: bool
    last_seq: int | None = None
    journal: str | None = None
    archived: list[tuple[int, int, str]] = []
    """The first and last number of each run that has been pruned, and the list that holds it."""


class SegmentPage(msgspec.Struct):
    segments: list[Segment]
    more: bool


class RecoveryClient:
    """Each request gives None if the service does not answer in time, or not as it should."""

    def __init__(self, source: Source) -> None:
        self._source = source
        self._socket: zmq.Socket[bytes] | None = None
        self._open()

    def candidates_after(self, seq: int) -> CandidatePage | None:
        page = self._ask({"v": 1, "after_seq": seq}, CandidatePage)
        if page and all(type(candidate.get("seq")) is int for candidate in page.candidates):
            return page
        return None

    def segments_after(self, gps_ns: int, simulated: bool | None = None) -> SegmentPage | None:
        """By default those of real data, unless the service has only ever had simulated data."""
        request = {"v": 1, "segments_after_ns": gps_ns}
        if simulated is not None:
            request["simulated"] = simulated
        return self._ask(request, SegmentPage)

    def close(self) -> None:
        if self._socket is not None:
            self._socket.close()
            self._socket = None

    def _open(self) -> None:
        if self._socket is None and self._source.recovery_endpoint:
            self._socket = self._source.connect(zmq.REQ, self._source.recovery_endpoint)

    def _ask(self, request: dict[str, int], reply_type: type[_T]) -> _T | None:
        self._open()
        if self._socket is None:
            return None
        try:
            if self._socket.poll(CONNECT_MS, zmq.POLLOUT):
                self._socket.send(msgspec.msgpack.encode(request), zmq.NOBLOCK)
                if self._socket.poll(REPLY_MS):
                    return msgspec.msgpack.decode(self._socket.recv_multipart()[0], type=reply_type)
        except (zmq.Again, ValueError, TypeError, RecursionError):
            pass
        # A REQ socket that missed its reply is stuck. The new one connects in the background.
        self.close()
        self._open()
        return None
