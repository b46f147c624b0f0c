"""A replay whose pieces are searched by Dask workers. Needs the `archive` extra."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path

import msgspec

from pipeline.archive.merge import merge
from pipeline.archive.pieces import Piece, Result, plan_pieces, search_piece
from pipeline.archive.streams import Stream, open_stream
from pipeline.archive.workers import Split, Task, Workers, working
from pipeline.config.schema import Config
from pipeline.events.records import Record
from pipeline.formats.file_options import FileOptions
from pipeline.formats.lists import CandidateList
from pipeline.search.setup import search_setup

__all__ = ["SearchedPieces", "Split", "replay_split"]

_LONGER_LEAD = 4


class _Start(msgspec.Struct):
    """The one field of a `Result` that is needed before the merge."""

    started_cold: bool


class SearchedPieces:
    """Has the workers search a stream. Each iteration then reads their results back, in order."""

    def __init__(
        self,
        stream: Stream,
        workers: Workers,
        piece_s: float | None,
        progress: Callable[[int], object],
    ) -> None:
        """`progress` counts bytes."""
        self._workers = workers
        self._pieces = plan_pieces(stream, piece_s)
        self._tasks = [_task(stream, piece) for piece in self._pieces]
        share = sum(path.stat().st_size for path in stream.paths) // len(self._pieces)
        workers.run(self._tasks, lambda task: progress(share))
        cold = self._started_cold(range(len(self._pieces)))
        while cold:
            for index in cold:
                piece = self._pieces[index]
                self._pieces[index] = replace(piece, lead=piece.lead * _LONGER_LEAD)
                self._tasks[index] = _task(stream, self._pieces[index])
            workers.run([self._tasks[index] for index in cold], lambda task: None)
            cold = self._started_cold(cold)

    def __iter__(self) -> Iterator[tuple[Piece, Result]]:
        for piece, task in zip(self._pieces, self._tasks, strict=True):
            yield piece, self._workers.result(task, Result)

    def _started_cold(self, among: Sequence[int]) -> list[int]:
        return [i for i in among if self._workers.result(self._tasks[i], _Start).started_cold]


def _task(stream: Stream, piece: Piece) -> Task:
    return Task(search_piece, stream.part(*piece.span(stream)), piece)


def replay_split(
    paths: Sequence[Path],
    config: Config,
    out: CandidateList,
    split: Split,
    progress: Callable[[int], object],
    options: FileOptions | None = None,
) -> tuple[Record, str]:
    """Writes `out`, which is not yet open, and returns what `merge` does.

    `progress` counts bytes.
    """
    setup = search_setup(config)
    stream = open_stream(paths, config, options)
    with working(split, out.path) as workers:
        results = SearchedPieces(stream, workers, split.piece_s, progress)
        with out:
            return merge(setup, results, out)
