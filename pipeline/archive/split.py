"""A replay whose pieces are searched by Dask workers. Needs the `archive` extra.

Workers only read. Each finished piece comes back to this process and is saved beside the output,
under a name made from everything that determines it, so an interrupted run resumes and a changed
one does not use stale pieces.
"""

import hashlib
import logging
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, replace
from importlib.metadata import version
from pathlib import Path
from typing import Any

import msgspec
import structlog

from pipeline.archive.merge import merge
from pipeline.archive.pieces import Piece, Result, plan_pieces, search_piece
from pipeline.archive.streams import Stream, open_stream
from pipeline.config.schema import Config
from pipeline.errors import InputError, require
from pipeline.events.records import Record
from pipeline.files.replacing import replacing
from pipeline.formats.lists import CandidateList
from pipeline.logs import configure
from pipeline.search.localize.event import Event
from pipeline.search.setup import search_setup

_CONNECT_S = 10
_LONGER_LEAD = 4
_LOCAL_SETTINGS = {
    # Dask has the C library return freed memory at once, which halves the speed of a search that
    # reuses it.
    "distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": 256 << 20,
    "distributed.nanny.pre-spawn-environ.MALLOC_MMAP_THRESHOLD_": 32 << 20,
    # These sample from another thread, and each sample interrupts the search.
    "distributed.worker.profile.enabled": False,
    "distributed.admin.system-monitor.gil.enabled": False,
}
# Ctrl-C reaches the workers too, and each would print a traceback. This process ends them.
_IGNORE_INTERRUPT = "import signal\nsignal.signal(signal.SIGINT, signal.SIG_IGN)\n"

log = structlog.get_logger()


@dataclass(frozen=True)
class Split:
    workers: int | None = None
    """Local processes; by default one for each core."""
    scheduler: str | None = None
    """An existing cluster, in place of them."""
    piece_s: float | None = None


def replay_split(
    paths: Sequence[Path],
    config: Config,
    out: CandidateList,
    split: Split,
    progress: Callable[[int], object],
) -> tuple[Record, str]:
    """Writes `out`, which is not yet open, and returns what `merge` does.

    `progress` counts bytes.
    """
    require("distributed", "archive")
    setup = search_setup(config)
    stream = open_stream(paths, config)
    pieces = plan_pieces(stream, split.piece_s)
    folder = out.path.with_suffix(".pieces")
    if out.path.is_dir() or folder == out.path:
        raise InputError(f"{out.path}: expected the name of a list, such as X.jsonl")
    try:
        folder.mkdir(exist_ok=True)
    except OSError as error:
        raise InputError(
            f"{out.path}: its pieces cannot be kept in {folder}: {error.strerror}"
        ) from None
    saved = {piece: folder / f"{_fingerprint(stream, piece)}.piece" for piece in pieces}
    waiting = [piece for piece in pieces if not saved[piece].exists()]
    log.info(
        "split", pieces=len(pieces), already_done=len(pieces) - len(waiting), kept_in=str(folder)
    )
    share = sum(path.stat().st_size for path in paths) // len(pieces)
    progress(share * (len(pieces) - len(waiting)))
    try:
        if waiting:
            with _cluster(split, len(waiting)) as client:
                for piece, packed in _search(client, stream, waiting):
                    with replacing(saved[piece]) as file:
                        file.write(packed)
                    progress(share)
        with out:
            summary = merge(setup, ((piece, _load(saved[piece])) for piece in pieces), out)
        for path in [*folder.glob("*.piece"), *folder.glob(".*.piece.*.partial")]:
            path.unlink()
    finally:
        with suppress(OSError):
            folder.rmdir()
    return summary


def _fingerprint(stream: Stream, piece: Piece) -> str:
    table = stream.config.input.response_table
    files = [*stream.part(*piece.span(stream)).paths, *([Path(table)] if table else [])]
    states = [(str(path), path.stat().st_size, path.stat().st_mtime_ns) for path in files]
    return hashlib.sha256(
        repr(
            (
                version("spherewatch"),
                Result.__struct_fields__,
                Event.__struct_fields__,
                stream.config,
                piece,
                states,
            )
        ).encode()
    ).hexdigest()[:24]


def _load(path: Path) -> Result:
    try:
        return msgspec.msgpack.decode(path.read_bytes(), type=Result)
    except ValueError:
        path.unlink()
        raise InputError(
            f"{path}: was damaged, and has been removed; run the same command again"
        ) from None


@contextmanager
def _cluster(split: Split, pieces: int) -> Iterator[Any]:
    distributed = require("distributed", "archive")
    with ExitStack() as stack:
        stack.enter_context(require("dask.config", "archive").set(_LOCAL_SETTINGS))
        address = split.scheduler or stack.enter_context(
            distributed.LocalCluster(
                n_workers=min(pieces, split.workers or require("dask.system", "archive").CPU_COUNT),
                threads_per_worker=1,
                host="127.0.0.1",
                # Dask serves HTTP even with no dashboard, and by default on every interface.
                dashboard_address="127.0.0.1:0",
                scheduler_kwargs={"dashboard": False},
                silence_logs=logging.CRITICAL,
                preload=[_IGNORE_INTERRUPT],
            )
        )
        try:
            if split.scheduler:  # a client that is given a malformed address hangs as it ends
                distributed.comm.get_address_host_port(split.scheduler)
            client = stack.enter_context(
                distributed.Client(address, timeout=_CONNECT_S, set_as_default=False)
            )
        except (OSError, ValueError) as error:
            raise InputError(f"--scheduler: {address}: {error}") from None
        if not any(client.nthreads().values()):
            log.warning("the cluster has no workers yet; waiting for one")
        yield client


def _search(client: Any, stream: Stream, pieces: Sequence[Piece]) -> Iterator[tuple[Piece, bytes]]:
    """Each piece's packed result, as it finishes. Dask gives a dead worker's pieces to another."""
    distributed = require("distributed", "archive")
    running = distributed.as_completed(loop=client.loop)
    planned = {}

    def submit(piece: Piece, attempt: Piece) -> None:
        # Wrapped, because Dask looks inside the tuples and dataclasses among a task's arguments.
        future = client.submit(_Task(stream.part(*attempt.span(stream)), attempt), pure=False)
        planned[future.key] = piece, attempt
        running.add(future)

    for piece in pieces:
        submit(piece, piece)
    for future in running:
        piece, attempt = planned.pop(future.key)
        try:
            started_cold, packed = future.result()
        except distributed.KilledWorker:
            raise InputError(
                "workers keep dying on one piece, perhaps for lack of memory; finished ones are"
                " kept"
            ) from None
        except (ImportError, FileNotFoundError) as error:
            raise InputError(
                f"every worker needs spherewatch, and the files at the same paths: {error}"
            ) from None
        except distributed.CancelledError:
            raise InputError(
                "the cluster has gone; finished pieces are kept for the next run"
            ) from None
        future.release()
        if started_cold:
            submit(piece, replace(attempt, lead=attempt.lead * _LONGER_LEAD))
        else:
            yield piece, packed


class _Task:
    __name__ = "search_piece"

    def __init__(self, stream: Stream, piece: Piece) -> None:
        self._stream = stream
        self._piece = piece
        self._version = version("spherewatch")

    def __call__(self) -> tuple[bool, bytes]:
        if (theirs := version("spherewatch")) != self._version:
            raise InputError(
                f"--scheduler: a worker has spherewatch {theirs}, and this is {self._version}"
            )
        configure()
        result = search_piece(self._stream, self._piece)
        return result.started_cold, msgspec.msgpack.encode(result)
