"""Candidates and live time, from wherever they are stored, into the files that other tools read."""

from collections.abc import Iterable, Iterator
from itertools import chain
from pathlib import Path
from typing import Any

import msgspec
import structlog

from pipeline.errors import InputError
from pipeline.events.records import Record
from pipeline.files.replacing import refuse_overwriting, replacing
from pipeline.formats.event_tables import (
    Columns,
    columns_for,
    segments_csv_path,
    write_csv,
    write_hdf5,
    write_segments_csv,
)
from pipeline.formats.lists import CandidateList, explain
from pipeline.formats.segments import segments_path
from pipeline.journal import database
from pipeline.journal.backup import is_journal_file
from pipeline.network import stores
from pipeline.network.source import Source, parse_source

SUFFIXES = (".csv", ".h5", ".hdf5", ".jsonl")

log = structlog.get_logger()


def export(
    source: Path | str | Source,
    out: Path | str,
    kinds: tuple[str, ...] = (),
    key: Path | str | None = None,
) -> list[Path]:
    """Writes events and their live time in the format that the name of `out` says.

    `source` is a list, a journal's file, a service's configuration, or a service's addresses, and
    `key` is as in `parse_source`. `kinds` chooses among candidates; none means all. Returns the
    files that were written.
    """
    out = Path(out)
    suffix = out.suffix.lower()
    if suffix not in SUFFIXES:
        raise InputError(f"{out}: expected a name that ends in {', '.join(SUFFIXES)}")
    beside = {".csv": [segments_csv_path(out)], ".jsonl": [segments_path(out)]}.get(suffix, [])
    live, events = _open(source, key, [out, *beside])
    first = next(events, None)
    columns = columns_for(first[1] if first else None)
    chosen = (
        (place, record)
        for place, record in chain([first] if first else [], events)
        if not kinds or record.get("kind", "wave") in kinds
    )
    if suffix == ".jsonl":
        with CandidateList(out) as written:
            for _, record in chosen:
                written.add(record)
            for segment in live or ():
                written.add_segment(*segment)
        return [out, *beside]
    with replacing(out) as file:
        if suffix != ".csv":
            write_hdf5(file, columns, _rows(columns, chosen), live)
            return [out]
        write_csv(file, columns, _rows(columns, chosen))
        if live is None:
            return [out]
        with replacing(beside[0]) as segments:
            write_segments_csv(segments, live)
    return [out, *beside]


def _rows(columns: Columns, events: Iterable[tuple[str, Record]]) -> Iterator[list[Any]]:
    for place, record in events:
        try:
            yield columns.row(record)
        except msgspec.ValidationError as error:
            raise InputError(f"{place}: {explain(error)}") from None


def _open(
    source: Path | str | Source, key: Path | str | None, outputs: list[Path]
) -> stores.Stored:
    if isinstance(source, Source):
        return stores.from_service(source)
    if "://" in str(source):
        return stores.from_service(parse_source(source, key))
    path = Path(source)
    if path.suffix.lower() == ".toml":
        return _of_configured_service(path, key)
    refuse_overwriting(outputs, [path, segments_path(path)])
    if path.is_file() and is_journal_file(path):
        return stores.from_journal(path)
    return stores.from_list(path)


def _of_configured_service(path: Path, key: Path | str | None) -> stores.Stored:
    """The service is asked first, because it may hold candidates that its disk does not."""
    from pipeline.config.schema import load_config

    source = parse_source(path, key)
    config = load_config(path)
    antenna = config.antenna.name
    journal = Path(config.output.state_dir) / database.FILE_NAME
    try:
        live, events = stores.from_service(source)
        first = next(events, None)
        # While this service is stopped, another may be using its addresses.
        if first and first[1].get("antenna") != antenna:
            raise stores.NoAnswerError(
                f"{source.recovery_endpoint}: is the service of another antenna than {antenna!r}"
            )
        return stores.Stored(live, chain([first] if first else [], events))
    except stores.NoAnswerError:
        if not journal.exists():
            raise
    log.warning(
        "the service does not answer: reading its journal, without what it holds only in memory",
        journal=str(journal),
    )
    return stores.from_journal(journal, antenna)
