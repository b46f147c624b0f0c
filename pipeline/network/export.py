"""Candidates and live time, from a list or a running service, into the files that other
tools read."""

from collections.abc import Callable, Iterator
from contextlib import closing
from itertools import chain
from pathlib import Path
from typing import Any, TypeVar

import msgspec
import structlog

from pipeline.errors import InputError
from pipeline.events.records import Record
from pipeline.events.segments import Segment, union
from pipeline.files.replacing import refuse_overwriting, replacing
from pipeline.formats.event_tables import (
    flat_row,
    row_type,
    write_csv,
    write_hdf5,
    write_segments_csv,
)
from pipeline.formats.lists import CandidateList, read_records
from pipeline.formats.segments import read_segments, segments_path
from pipeline.network.recovery import Recovery
from pipeline.network.source import Source

SUFFIXES = (".csv", ".h5", ".hdf5", ".jsonl")
_T = TypeVar("_T")

log = structlog.get_logger()


def export(source: Path | Source, out: Path, kinds: tuple[str, ...] = ()) -> list[Path]:
    """The format follows the name of `out`.

    `kinds` chooses among candidates; none means all. Returns the files.
    """
    suffix = out.suffix.lower()
    if suffix not in SUFFIXES:
        raise InputError(f"{out}: expected a name that ends in {', '.join(SUFFIXES)}")
    beside = {".csv": [out.with_suffix(".segments.csv")], ".jsonl": [segments_path(out)]}.get(
        suffix, []
    )
    events: Iterator[tuple[str, Record]]
    if isinstance(source, Path):
        refuse_overwriting([out, *beside], [source, segments_path(source)])
        live = read_segments(segments_path(source)) if segments_path(source).exists() else None
        if live is None and source.exists():
            log.warning(
                "no .segments file beside the list: exporting no live time", file=str(source)
            )
        events = ((f"{source}: line {number}", record) for number, record in read_records(source))
    else:
        # Live time first: every candidate in it has then been stored.
        live = _stored_live_time(source)
        events = _stored_candidates(source)
    first = next(events, None)
    kind = row_type(first and first[1])
    chosen = (
        e
        for e in chain([first] if first else [], events)
        if not kinds or e[1].get("kind", "wave") in kinds
    )

    def rows() -> Iterator[list[Any]]:
        for place, record in chosen:
            try:
                yield flat_row(record, kind)
            except msgspec.ValidationError as error:
                raise InputError(
                    f"{place}: {str(error).replace('`', '').replace('$.', '')}"
                ) from None

    if suffix == ".jsonl":
        with CandidateList(out) as written:
            for _, record in chosen:
                written.add(record)
            for segment in live or ():
                written.add_segment(*segment)
        return [out, *beside]
    with replacing(out) as file:
        if suffix != ".csv":
            write_hdf5(file, kind, rows(), live)
            return [out]
        write_csv(file, kind, rows())
        if live is None:
            return [out]
        with replacing(beside[0]) as segments:
            write_segments_csv(segments, live)
    return [out, *beside]


def _stored_live_time(source: Source) -> list[Segment]:
    segments: list[Segment] = []
    with closing(Recovery(source)) as recovery:
        while page := _patiently(
            source, recovery.segments_after, segments[-1][1] if segments else 0
        ):
            segments += page.segments
            if not (page.more and page.segments):
                break
    return union(segments)


def _stored_candidates(source: Source) -> Iterator[tuple[str, Record]]:
    seq = 0
    journals = set()
    with closing(Recovery(source)) as recovery:
        while page := _patiently(source, recovery.candidates_after, seq):
            journals.add(page.journal)
            if len(journals) > 1:
                raise InputError(
                    f"{source.recovery_endpoint}: the service started a new journal during the"
                    " export"
                )
            for candidate in page.candidates:
                if candidate["seq"] != seq + 1:
                    log.warning(
                        "the service has not stored some candidates",
                        first=seq + 1,
                        last=candidate["seq"] - 1,
                    )
                seq = candidate["seq"]
                yield f"{source.recovery_endpoint}: seq {seq}", candidate
            if not (page.more and page.candidates):
                break


def _patiently(source: Source, ask: Callable[[int], _T | None], after: int) -> _T:
    if source.recovery_endpoint is None:
        raise InputError(
            f"{source.endpoint}: add ,RECOVERY_ENDPOINT; that is where the stored candidates are"
        )
    for _ in range(3):
        if (page := ask(after)) is not None:
            return page
    raise InputError(
        f"{source.recovery_endpoint}: no answer; is the service running, and are the keys right?"
    )
