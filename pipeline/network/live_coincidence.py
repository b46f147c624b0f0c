"""Coincidences between running services.

They are appended to a list, which also tells a restart what has been reported.
"""

import fcntl
import os
import queue
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO, NamedTuple, TypeAlias

import msgspec
import structlog

from pipeline.coincidence.history import MAX_SEGMENTS, History
from pipeline.errors import InputError
from pipeline.events.coincidence import Coincidence
from pipeline.events.records import Record, readable_part, view
from pipeline.events.segments import Segment
from pipeline.events.status import Status
from pipeline.formats.lists import MAX_LINE_BYTES, decode_line, json_line
from pipeline.network.client import Client
from pipeline.network.source import Source


class _LiveTime(NamedTuple):
    segments: list[Segment]
    simulated: bool


_Inbox: TypeAlias = "queue.Queue[tuple[int, Record | _LiveTime]]"
_INBOX_SIZE = 1000

log = structlog.get_logger()


_NAMING = ("id", "revision", "seq", "ids", "antennas")
_ReportedCoincidence = view(Coincidence, _NAMING, required=_NAMING)
_LiveTimeStatus = view(Status, ["segment", "simulated"], required=())


def coincide_live(
    sources: Sequence[Source],
    out: Path,
    history: History,
    backlog: int,
    stop: threading.Event,
    announce: Callable[[Record], object],
) -> None:
    """Until `stop` is set.

    Each site has a thread, so that one that is slow to answer holds up no other.
    """
    inbox: _Inbox = queue.Queue(_INBOX_SIZE)
    names: dict[str, int] = {}
    refused: set[int] = set()
    with _appending(out, history) as file, ThreadPoolExecutor(len(sources)) as pool:
        followers = [
            pool.submit(_follow, k, source, backlog, inbox, stop)
            for k, source in enumerate(sources)
        ]
        try:
            while not (stop.is_set() or any(follower.done() for follower in followers)):
                for index, item in _take(inbox):
                    if isinstance(item, _LiveTime):
                        history.add_live_time(index, item.segments, item.simulated)
                        continue
                    first = names.setdefault(str(item.get("antenna")), index)
                    if first != index:
                        raise InputError(
                            f"{sources[index].endpoint}: is antenna {item.get('antenna')!r:.40}, "
                            f"as is {sources[first].endpoint}; each site needs its own antenna.name"
                        )
                    try:
                        history.add_candidate(index, item)
                    except msgspec.ValidationError as error:
                        if index not in refused:
                            log.error(
                                "skipping unusable candidates",
                                source=sources[index].endpoint,
                                first=str(error),
                            )
                        refused.add(index)
                if records := history.new_coincidences():
                    file.write(b"".join(map(json_line, records)))
                    file.flush()
                    os.fsync(file.fileno())
                    for record in records:
                        announce(record)
        finally:
            stop.set()
        for follower in followers:
            follower.result()


@contextmanager
def _appending(out: Path, history: History) -> Iterator[BinaryIO]:
    if out.exists() and not out.is_file():
        raise InputError(f"{out}: is a folder or a device; name a file to append to")
    with out.open("a+b") as file:
        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise InputError(f"{out}: another coincide is writing to it") from None
        file.seek(0)
        decoder = msgspec.json.Decoder(_ReportedCoincidence)
        for number, line in enumerate(iter(lambda: file.readline(MAX_LINE_BYTES), b""), start=1):
            torn = not line.endswith(b"\n") and len(line) < MAX_LINE_BYTES
            if torn and (number > 1 or b'{"v":1,"id":'.startswith(line[:12])):
                # Cut off by a crash, and about to be found again.
                file.truncate(file.tell() - len(line))
            elif line.strip():
                history.note_reported(decode_line(decoder, line, out, number))
        yield file


def _take(inbox: _Inbox) -> Iterator[tuple[int, Record | _LiveTime]]:
    """All that has come in, so that a storm is paired in batches."""
    with suppress(queue.Empty):
        yield inbox.get(timeout=0.2)
        for _ in range(_INBOX_SIZE):
            yield inbox.get_nowait()


def _follow(index: int, source: Source, backlog: int, inbox: _Inbox, stop: threading.Event) -> None:
    known: dict[bool, Segment] = {False: (-1, 0), True: (-1, 0)}
    with Client(source, backlog=backlog) as client:
        while not stop.is_set():
            message = client.receive(0.2)
            if message is None or message.kind == "lost":
                continue
            item: Record | _LiveTime = message.body
            if message.kind == "status":
                status = readable_part(message.body, _LiveTimeStatus)
                simulated = bool(status.simulated)
                segments, known[simulated] = _live_time(client, status, known[simulated])
                item = _LiveTime(segments, simulated)
            while not stop.is_set():
                with suppress(queue.Full):
                    inbox.put((index, item), timeout=0.2)
                    break


def _live_time(client: Client, status: Status, known: Segment) -> tuple[list[Segment], Segment]:
    """The live time since `known`, and the segment to pass as `known` next time.

    `known` is the latest segment up to which nothing is missing.
    """
    latest = status.segment
    if latest is None:
        return [], known
    segments: list[Segment] = []
    # A status message shows only the latest segment, and whole ones can pass between two messages.
    after_ns = known[1] - 1
    while latest[0] != known[0]:
        page = client.recovery.segments_after(max(0, after_ns), bool(status.simulated))
        if page is None:
            break
        segments = (segments + page.segments)[-MAX_SEGMENTS:]
        if not (page.more and page.segments and page.segments[-1][1] > after_ns):
            break
        after_ns = page.segments[-1][1]
    sound = [segment for segment in (*segments, latest) if 0 <= segment[0] < segment[1] < 2**62]
    return sound, latest
