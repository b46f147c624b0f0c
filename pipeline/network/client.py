"""A consumer that is given every candidate once and in order, across restarts at either end.

Publishing is lossy, and a candidate does not say which numbering its `seq` belongs to. So a
published candidate mainly serves as a doorbell: the client answers it with a recovery request,
whose reply is complete and names the journal. The published copy is used when recovery cannot be
reached, or when the service could not store it.
"""

import time
from collections import deque
from collections.abc import Iterator, Sequence
from pathlib import Path
from types import TracebackType
from typing import Literal, NamedTuple, Self

import msgspec
import structlog
import zmq

from pipeline.events.records import Record
from pipeline.network.cursor import Cursor, Place
from pipeline.network.landmarks import landmark_of, last_seq_read, numbers_were_reused
from pipeline.network.recovery import CandidatePage, RecoveryClient
from pipeline.network.source import Source

MAX_HELD = 1000
RETRY_S = 1.0

log = structlog.get_logger()


class Message(NamedTuple):
    kind: Literal["candidate", "status", "lost"]
    body: Record
    """The map as published.

    For "lost": `first_seq` and `last_seq` of candidates that the service cannot supply, and
    `archive`, the name of a list, if that is because they were pruned.
    """


class Client:
    """Use it in a `with` block, in one thread, and iterate over it or call `receive`.

    A status message is handed over only after every candidate that it counts. A candidate is
    recorded in `cursor` as dealt with when the next message is asked for, or when the block ends
    without an exception; so a consumer that crashes with one in hand is given that one again. With
    no saved place, the client starts `backlog` candidates before the service's latest, or at its
    first if that is None. `silence_s` without a message makes it connect afresh.

    Each message is a `kind` and a `body`, the plain map of docs/messages.md.
    `Candidate.from_record(body)` gives a candidate as a typed object.

    >>> import tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     source = Source(f"ipc://{folder}/candidates", f"ipc://{folder}/recovery")
    ...     with Client(source, cursor=f"{folder}/place.json") as client:
    ...         print(client.receive(timeout_s=0.0))  # no service is there
    None
    """

    def __init__(
        self,
        source: Source,
        cursor: Path | str | None = None,
        backlog: int | None = None,
        silence_s: float = 5.0,
    ) -> None:
        self._source = source
        self._backlog = backlog
        self._silence_s = silence_s
        self._cursor = Cursor(Path(cursor) if cursor else None)
        self._place = self._cursor.place
        """Of the last candidate put in the outbox."""
        self._outbox: deque[tuple[Message, Place | None]] = deque()
        self._in_hand: Place | None = None
        self._held: dict[int, Record] = {}
        self._status: Record | None = None
        self._behind = True
        self._ask_at = time.monotonic()
        self._heard_at = self._ask_at
        self._archives: set[str] = set()
        self._troubles: set[str] = set()
        self._subscriber = source.connect(zmq.SUB, source.endpoint)
        self.recovery = RecoveryClient(source)

    def __enter__(self) -> Self:
        return self

    def __exit__(
        self,
        kind: type[BaseException] | None,
        error: BaseException | None,
        trace: TracebackType | None,
    ) -> None:
        self._subscriber.close()
        self.recovery.close()
        if kind is None:
            self._acknowledge()

    def __iter__(self) -> Iterator[Message]:
        while True:
            if message := self.receive(60.0):
                yield message

    @property
    def cut_off(self) -> bool:
        """Whether the service is silent, or does not answer requests for what has been missed."""
        return bool(self._troubles & {"silent", "no_recovery"})

    def receive(self, timeout_s: float) -> Message | None:
        """The next message, or None if there is none in about that time."""
        self._acknowledge()
        deadline = time.monotonic() + timeout_s
        while not self._outbox:
            wake_at = min(
                deadline,
                self._heard_at + self._silence_s,
                self._ask_at if self._behind else deadline,
            )
            self._listen(wake_at - time.monotonic())
            if self._behind:
                self._catch_up()
            if not self._outbox and time.monotonic() >= deadline:
                return None
        message, self._in_hand = self._outbox.popleft()
        return message

    def _acknowledge(self) -> None:
        if self._in_hand is not None:
            self._cursor.save(self._in_hand)
            self._in_hand = None

    def _listen(self, wait_s: float) -> None:
        """Take in what has been published, up to and including one status message."""
        if self._subscriber.poll(max(0, round(wait_s * 1000))):
            self._heard_at = time.monotonic()
            self._report("silent", False, "service heard again")
            for _ in range(MAX_HELD):
                if self._note(self._subscriber.recv_multipart()) or not self._subscriber.poll(0):
                    break
        elif time.monotonic() >= self._heard_at + self._silence_s:
            # Only a new socket mends a connection that is half open, or cut for a huge message.
            self._report(
                "silent", True, "no status from the service; is it running, and are the keys right?"
            )
            self._subscriber.close()
            self._subscriber = self._source.connect(zmq.SUB, self._source.endpoint)
            self._heard_at = time.monotonic()
            self._behind = True

    def _note(self, parts: list[bytes]) -> bool:
        """Returns whether it was a status message."""
        is_status = parts[0].startswith(b"status.")
        try:
            body = msgspec.msgpack.decode(parts[-1], type=Record)
        except (ValueError, TypeError, RecursionError):
            body = {}
        seq = body.get("last_seq" if is_status else "seq")
        if (
            type(seq) is not int
            or not 0 <= seq < 2**62
            or not isinstance(body.get("journal"), str | None)
        ):
            self._report(
                "unreadable", True, "skipping messages that are neither candidates nor status"
            )
            return False
        if not is_status:
            self._held[seq] = body
            self._behind = True
            if len(self._held) > MAX_HELD:
                del self._held[max(self._held)]
        elif not self._behind and self._is_at(body.get("journal"), seq):
            self._outbox.append((Message("status", body), None))
        else:
            self._status = body
            self._behind = True
        return is_status

    def _is_at(self, journal: str | None, seq: int) -> bool:
        return self._place is not None and (self._place.journal, self._place.seq) == (journal, seq)

    def _first_question(self) -> int:
        """The number to ask after. The landmark is asked for again, to see that it is there."""
        if self._place is None:
            return 0
        return max(0, self._place.seq - 1) if self._place.landmark else self._place.seq

    def _catch_up(self) -> None:
        if self._source.recovery_endpoint is None:
            self._follow_published(skip_holes=True)
            self._behind = False
        elif time.monotonic() < self._ask_at:
            self._follow_published(skip_holes=False)
        elif page := self.recovery.candidates_after(self._first_question()):
            self._report("no_recovery", False, "recovery answers again")
            self._follow_page(page)
        else:
            self._ask_at = time.monotonic() + RETRY_S
            # Otherwise the whole service is away, which silence reports.
            if self._held or self._status:
                self._report(
                    "no_recovery",
                    True,
                    "recovery does not answer; candidates after a hole must wait",
                )
            self._follow_published(skip_holes=False)

    def _follow_page(self, page: CandidatePage) -> None:
        asked_after = self._place.seq if self._place else 0
        stored = (candidate["seq"] for candidate in page.candidates)
        last_seq = (
            page.last_seq if page.last_seq is not None else max([asked_after, *self._held, *stored])
        )
        if self._place and numbers_were_reused(self._place, page, last_seq):
            self._go_back(self._place, last_seq)
            return
        place = self._settle(page.journal, last_seq)
        if place.seq != asked_after:
            return  # the page answers the wrong question: ask again
        if page.more and place.landmark and all(c["seq"] <= place.seq for c in page.candidates):
            self._place = Place(place.journal, place.seq)  # the page had room for nothing else
            return
        status = (
            self._status if self._status and self._status.get("journal") == page.journal else None
        )
        # A hole in a page is a loss only once the published stream has passed it: its copy may be
        # on the way.
        passed = min(last_seq, max([status["last_seq"] if status else 0, *self._held]))
        for candidate in page.candidates:
            self._release(min(passed, candidate["seq"] - 1), page.archived)
            if self._place and candidate["seq"] > self._place.seq + 1:
                break
            self._hand_over(candidate)
        else:
            if page.more and self._place != place:
                return
            self._release(passed, page.archived)
        if status:
            self._outbox.append((Message("status", status), None))
        self._held.clear()
        self._status = None
        self._behind = False

    def _go_back(self, place: Place, last_seq: int) -> None:
        seq = last_seq_read(place, last_seq, self.recovery)
        if seq is None:
            self._ask_at = time.monotonic() + RETRY_S
            return
        log.warning(
            "the service's numbering went back",
            source=self._source.endpoint,
            last_seq=last_seq,
            reading_after_seq=seq,
        )
        self._place = Place(place.journal, seq)
        self._cursor.save(self._place)

    def _follow_published(self, skip_holes: bool) -> None:
        if self._status:
            # A low `last_seq` proves nothing: the status may have waited in the queue.
            same = self._place and self._place.journal == self._status.get("journal")
            if not same:
                self._settle(self._status.get("journal"), self._status["last_seq"])
        if self._place is None:
            return
        if skip_holes:
            self._release(max([self._status["last_seq"] if self._status else 0, *self._held]))
        while self._place.seq + 1 in self._held:
            self._hand_over(self._held[self._place.seq + 1])
        if self._status and self._status["last_seq"] <= self._place.seq:
            self._outbox.append((Message("status", self._status), None))
            self._status = None

    def _settle(self, journal: str | None, last_seq: int) -> Place:
        """Where to go on from, now that the service has named its numbering and its last number."""
        if self._place is None:
            seq = 0 if self._backlog is None else max(0, last_seq - self._backlog)
            if self._source.recovery_endpoint is None:
                seq = last_seq
            seq = max(0, min([seq + 1, *self._held]) - 1)
        elif self._place.journal not in (None, journal):
            seq = min(self._cursor.place_in(journal).seq, last_seq)
            log.warning(
                "the service's journal has changed",
                source=self._source.endpoint,
                reading_after_seq=seq,
            )
        else:
            seq = min(self._place.seq, last_seq)
            if seq < self._place.seq:
                log.warning(
                    "the service's numbering went back",
                    source=self._source.endpoint,
                    last_seq=last_seq,
                )
        if self._place is None or not self._is_at(journal, seq):
            self._place = Place(journal, seq)
            self._cursor.save(self._place)
        return self._place

    def _release(self, last_seq: int, archived: Sequence[tuple[int, int, str]] = ()) -> None:
        """Hand over the published copies up to `last_seq`, and declare the rest lost."""
        while self._place is not None and self._place.seq < last_seq:
            first = self._place.seq + 1
            if first in self._held:
                self._hand_over(self._held[first])
                continue
            last = min([last_seq + 1, *(seq for seq in self._held if seq > first)]) - 1
            hole = self._hole(first, last, archived)
            self._place = Place(self._place.journal, hole["last_seq"])
            self._outbox.append((Message("lost", hole), self._place))

    def _hole(self, first: int, last: int, archived: Sequence[tuple[int, int, str]]) -> Record:
        """The leading part of these numbers that is missing for one reason, which is logged."""
        for run_first, run_last, archive in archived:
            if run_first <= first <= run_last:
                if archive not in self._archives:
                    self._archives.add(archive)
                    log.warning(
                        "old faint candidates are in an archive, and are not delivered",
                        source=self._source.endpoint,
                        archive=archive,
                    )
                return {"first_seq": first, "last_seq": min(last, run_last), "archive": archive}
            if first < run_first <= last:
                last = run_first - 1
        log.error("candidates lost", source=self._source.endpoint, first_seq=first, last_seq=last)
        return {"first_seq": first, "last_seq": last}

    def _hand_over(self, candidate: Record) -> None:
        self._held.pop(candidate["seq"], None)
        if self._place is not None and candidate["seq"] > self._place.seq:
            self._place = Place(self._place.journal, candidate["seq"], landmark_of(candidate))
            self._outbox.append((Message("candidate", candidate), self._place))

    def _report(self, trouble: str, present: bool, event: str) -> None:
        """Logs only changes, so that a long outage takes two lines."""
        if present != (trouble in self._troubles):
            self._troubles ^= {trouble}
            (log.warning if present else log.info)(event, source=self._source.endpoint)
