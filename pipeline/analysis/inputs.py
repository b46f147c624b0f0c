"""The recordings that an analysis reads, as often as it needs to."""

import os
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Protocol, TypeAlias

from pipeline.analysis.seeking import frames_near
from pipeline.config.schema import Config, load_config
from pipeline.errors import InputError
from pipeline.events.segments import Segment
from pipeline.formats.file_options import FileOptions
from pipeline.formats.frames import Frame, FrameError
from pipeline.formats.indexing import Index
from pipeline.formats.sources import index_sources, read_sources
from pipeline.formats.traces import read_traces
from pipeline.physics.gpstime import NS, utc_text
from pipeline.search.replay import Replay

PathLike: TypeAlias = str | os.PathLike[str]


class Progress(Protocol):
    def __call__(self, stage: str, total: int, unit: str) -> Callable[[int], object]:
        """A stage begins. The result is told of each further number of `unit`s done."""


def no_progress(stage: str, total: int, unit: str) -> Callable[[int], object]:
    return lambda count: None


def as_config(config: Config | PathLike) -> Config:
    return config if isinstance(config, Config) else load_config(Path(config))


class Recordings:
    def __init__(
        self, paths: PathLike | Sequence[PathLike], config: Config, options: FileOptions | None
    ) -> None:
        """Raises InputError unless the files fit the configuration."""
        self.paths = [Path(paths)] if isinstance(paths, str | os.PathLike) else [*map(Path, paths)]
        if not self.paths:
            raise InputError("recordings: expected at least one file")
        for path in self.paths:
            if path.exists() and not path.is_file():
                raise InputError(f"{path}: expected a file, which can be read twice")
        self.config = config
        self.options = options
        self.size = sum(path.stat().st_size for path in self.paths)
        """In bytes."""
        self.covered: Segment | None = None
        """From the first to the last of the frames that `about` has come across."""
        self._sources = index_sources(self.paths, config, options)

    def frames(
        self, progress: Callable[[int], object] = lambda size: None
    ) -> Iterator[Frame | FrameError]:
        """`progress` counts bytes."""
        return read_sources(self.paths, self.config, progress, join=True, options=self.options)

    def about(
        self, span: Segment, progress: Callable[[int], object] = lambda size: None
    ) -> Iterator[Frame | FrameError]:
        """Only the frames that reach into this time."""
        sample_ns = NS / self.config.input.sample_rate_hz
        for frame in self._frames_near(span, progress):
            if isinstance(frame, FrameError):
                yield frame
                continue
            end_ns = frame.gps_ns + round(frame.samples.shape[1] * sample_ns)
            self._cover((frame.gps_ns, end_ns))
            if frame.gps_ns < span[1] and end_ns > span[0]:
                yield frame

    def why_outside(self, span: Segment) -> str:
        """After a pass of `about`: words, if this time lies before or after all the frames."""
        if self.covered and span[1] <= self.covered[0]:
            return f"the recordings begin at {utc_text(self.covered[0])}"
        if self.covered and span[0] >= self.covered[1]:
            return f"the recordings end at {utc_text(self.covered[1])}"
        return ""

    def refuse_if_unfit(self, replay: Replay) -> None:
        """After a pass: raises InputError if not one frame was of any use."""
        if replay.stage.timeline.end_ns is None and self.covered is None:
            cause = replay.first_refusal or "empty"
            raise InputError(
                f"{self.paths[0]}: holds no frame that fits the configuration: {cause}"
            )

    def _frames_near(
        self, span: Segment, progress: Callable[[int], object]
    ) -> Iterator[Frame | FrameError]:
        for source in self._sources:
            if isinstance(source, Index):
                for trace in source.traces:
                    self._cover((trace.start_ns, trace.end_ns))
                yield from read_traces(source.traces, self.config, progress, *span)
            else:
                yield from frames_near(source, self.config, span, progress)

    def _cover(self, span: Segment) -> None:
        start_ns, end_ns = self.covered or span
        self.covered = min(start_ns, span[0]), max(end_ns, span[1])
