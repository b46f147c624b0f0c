"""Dask workers for an archive's pieces, and the results that they have sent. Needs `archive`.

Workers only read. Each result comes back to this process and is saved under a name made from
everything that determines it, so an interrupted run resumes and a changed one uses nothing stale.
"""

import hashlib
import logging
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

import msgspec
import structlog

from pipeline.archive.streams import Stream
from pipeline.errors import InputError, require
from pipeline.files.replacing import replacing
from pipeline.logs import configure
from pipeline.search.provenance import software

_CONNECT_S = 10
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
_T = TypeVar("_T")

log = structlog.get_logger()


@dataclass(frozen=True)
class Split:
    """How work is cut by time and shared among Dask workers."""

    workers: int | None = None
    """Local processes; by default one for each core."""
    scheduler: str | None = None
    """An existing cluster, in place of them."""
    piece_s: float | None = None


class Task:
    """`work(stream, *arguments)`, for a worker. Its result is anything that msgspec can encode.

    It is an object because Dask looks inside the tuples and dataclasses among a call's arguments.
    """

    def __init__(self, work: Callable[..., object], stream: Stream, *arguments: object) -> None:
        """Each argument's `repr` must tell it from any other."""
        self.__name__ = work.__name__
        self._work = work
        self._stream = stream
        self._arguments = arguments
        self._software = software()
        settings = stream.config.input
        named = [settings.response_table, settings.injection_times]
        files = [*stream.paths, *(Path(name) for name in named if name)]
        states = [(str(path), path.stat().st_size, path.stat().st_mtime_ns) for path in files]
        causes = (self._software, self.__name__, stream.config, stream.options, arguments, states)
        self.fingerprint = hashlib.sha256(repr(causes).encode()).hexdigest()[:24]

    def __call__(self) -> bytes:
        if software() != self._software:
            raise InputError(
                f"--scheduler: a worker has {software()}, and this is {self._software}"
            )
        configure()
        return msgspec.msgpack.encode(self._work(self._stream, *self._arguments))


class Workers:
    """Make one with `working`. The cluster starts when it is first needed."""

    def __init__(self, split: Split, folder: Path, stack: ExitStack) -> None:
        self._split = split
        self._folder = folder
        self._stack = stack
        self._client: Any = None
        self._cluster: Any = None

    def run(self, tasks: Sequence[Task], on_done: Callable[[Task], object]) -> None:
        """Does those whose results are not yet saved. `on_done` hears of the others too."""
        waiting = []
        for task in tasks:
            if self._path(task).exists():
                on_done(task)
            else:
                waiting.append(task)
        done = len(tasks) - len(waiting)
        log.info("split", pieces=len(tasks), already_done=done, kept_in=str(self._folder))
        if not waiting:
            return
        self._connect(len(waiting))
        for task, packed in _completed(self._client, waiting):
            with replacing(self._path(task)) as file:
                file.write(packed)
            on_done(task)

    def result(self, task: Task, kind: type[_T]) -> _T:
        """Of a task that has been run."""
        path = self._path(task)
        try:
            return msgspec.msgpack.decode(path.read_bytes(), type=kind)
        except ValueError:
            path.unlink()
            raise InputError(
                f"{path}: was damaged, and has been removed; run the same command again"
            ) from None

    def _path(self, task: Task) -> Path:
        return self._folder / f"{task.fingerprint}.piece"

    def _connect(self, tasks: int) -> None:
        distributed = require("distributed", "archive")
        split = self._split
        wanted = min(tasks, split.workers or require("dask.system", "archive").CPU_COUNT)
        if self._cluster is not None and wanted > len(self._cluster.workers):
            self._cluster.scale(wanted)
        if self._client is not None:
            return
        self._stack.enter_context(require("dask.config", "archive").set(_LOCAL_SETTINGS))
        if not split.scheduler:
            self._cluster = distributed.LocalCluster(
                n_workers=wanted,
                threads_per_worker=1,
                host="127.0.0.1",
                # Dask serves HTTP even with no dashboard, and by default on every interface.
                dashboard_address="127.0.0.1:0",
                scheduler_kwargs={"dashboard": False},
                silence_logs=logging.CRITICAL,
                preload=[_IGNORE_INTERRUPT],
            )
            self._stack.enter_context(self._cluster)
        address = split.scheduler or self._cluster
        try:
            if split.scheduler:  # a client that is given a malformed address hangs as it ends
                distributed.comm.get_address_host_port(split.scheduler)
            client = distributed.Client(address, timeout=_CONNECT_S, set_as_default=False)
        except (OSError, ValueError) as error:
            raise InputError(f"--scheduler: {address}: {error}") from None
        self._client = self._stack.enter_context(client)
        if not any(client.nthreads().values()):
            log.warning("the cluster has no workers yet; waiting for one")


@contextmanager
def working(split: Split, out: Path) -> Iterator[Workers]:
    """Results are kept in a folder beside `out`, until the block has ended without an error."""
    require("distributed", "archive")
    if out.is_dir() or out.suffix == ".pieces":
        raise InputError(f"{out}: expected the name of a file to write, such as X.jsonl")
    folder = out.with_suffix(".pieces")
    try:
        folder.mkdir(exist_ok=True)
    except OSError as error:
        raise InputError(
            f"{out}: its pieces cannot be kept in {folder}: {error.strerror}"
        ) from None
    try:
        with ExitStack() as stack:
            yield Workers(split, folder, stack)
        for path in [*folder.glob("*.piece"), *folder.glob(".*.piece.*.partial")]:
            path.unlink()
    finally:
        with suppress(OSError):
            folder.rmdir()


def _completed(client: Any, tasks: Sequence[Task]) -> Iterator[tuple[Task, bytes]]:
    """Each task's packed result, as it finishes. Dask gives a dead worker's tasks to another."""
    distributed = require("distributed", "archive")
    running = distributed.as_completed(loop=client.loop)
    planned = {}
    for task in tasks:
        future = client.submit(task, pure=False)
        planned[future.key] = task
        running.add(future)
    for future in running:
        try:
            packed = future.result()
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
        yield planned.pop(future.key), packed
