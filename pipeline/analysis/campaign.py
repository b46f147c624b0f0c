"""The two passes of an efficiency run, in one process or on Dask workers.

The first searches the recordings as they are, for the live time and the background. The second
injects.
"""

from bisect import bisect_left
from collections.abc import Callable, Iterable, Iterator
from itertools import pairwise
from typing import Protocol

import numpy as np
from msgspec.structs import replace

from pipeline.analysis.inputs import Progress, Recordings
from pipeline.analysis.trials import run_trials
from pipeline.analysis.waves import Trial, Wave, Waveform
from pipeline.archive.merge import joined
from pipeline.archive.pieces import Piece
from pipeline.archive.split import SearchedPieces
from pipeline.archive.streams import Stream, open_stream
from pipeline.archive.workers import Task, Workers
from pipeline.events.records import Record
from pipeline.events.segments import Segment, duration_ns
from pipeline.formats.frames import Frame, FrameError
from pipeline.physics.arrays import Reals
from pipeline.physics.gpstime import NS
from pipeline.search.localize.event import Event
from pipeline.search.replay import Replay
from pipeline.search.setup import Setup, search_setup

# A candidate belongs to an injection within this of the wave's ends: the longest default template
# lasts 20 ms, and a narrow antenna places a faint wave no better than that.
_MATCH_S = 0.05
# A task searches its piece again, so it should hold injections that cost about as much.
_TRIALS_PER_TASK = 200
_LIVE_S_PER_TRIAL = 10


class Campaign(Protocol):
    segments: list[Segment]
    """The live time, in the order in which it was searched."""
    sensitivities: list[tuple[Reals, Reals]]
    """Frequencies and the strain noise at them, from time to time."""
    idle_reason: str

    def events(self) -> Iterator[Event]:
        """Of the data without injections, in order."""

    def inject(self, wave: Wave, trials: list[Trial], live_ns: list[int]) -> list[list[Event]]:
        """The events with a candidate at the time of each trial, which follows `live_ns`."""


class SingleCampaign:
    def __init__(self, setup: Setup, data: Recordings, progress: Progress) -> None:
        self._setup = setup
        self._data = data
        self._progress = progress
        self._events: list[Event] = []
        self.segments: list[Segment] = []
        self.sensitivities: list[tuple[Reals, Reals]] = []
        replay = Replay(setup)
        live_ns = 0
        next_look_ns = 0
        for found in replay.events(data.frames(progress("searching", data.size, "B"))):
            if isinstance(found, Event):
                self._events.append(_slim(found))
                continue
            start_ns, end_ns = found
            live_ns += end_ns - start_ns
            if self.segments and self.segments[-1][1] == start_ns:
                start_ns = self.segments.pop()[0]
            self.segments.append((start_ns, end_ns))
            if live_ns > next_look_ns and replay.stage.generator.model:
                self.sensitivities += _sensitivity_in(replay.summary())
                next_look_ns = live_ns * 5 // 4  # a year then takes fewer than a hundred looks
        data.refuse_if_unfit(replay)
        self.idle_reason = replay.idle_reason

    def events(self) -> Iterator[Event]:
        return iter(self._events)

    def inject(self, wave: Wave, trials: list[Trial], live_ns: list[int]) -> list[list[Event]]:
        advance = self._progress("injecting", len(trials), "waves")
        return _events_of_trials(self._setup, self._data.frames(), wave, trials, advance)


class SplitCampaign:
    def __init__(
        self, data: Recordings, workers: Workers, piece_s: float | None, progress: Progress
    ) -> None:
        self._stream = open_stream(data.paths, data.config, data.options)
        self._workers = workers
        self._progress = progress
        advance = progress("searching", data.size, "B")
        self._searched = SearchedPieces(self._stream, workers, piece_s, advance)
        self._live: list[tuple[Piece, int]] = []
        self.segments: list[Segment] = []
        self.sensitivities: list[tuple[Reals, Reals]] = []
        self.idle_reason = ""
        for piece, result in self._searched:
            self._live.append((piece, duration_ns(result.segments)))
            self.segments += result.segments
            self.sensitivities += _sensitivity_in(result.summary)
            self.idle_reason = result.idle_reason

    def events(self) -> Iterator[Event]:
        return (event for _, events in joined(self._searched) for event in events)

    def inject(self, wave: Wave, trials: list[Trial], live_ns: list[int]) -> list[list[Event]]:
        counts: dict[Task, int] = {}
        before_ns = 0
        for piece, piece_ns in self._live:
            first = bisect_left(live_ns, before_ns)
            before_ns += piece_ns
            stop = bisect_left(live_ns, before_ns)
            size = max(_TRIALS_PER_TASK, piece_ns // (_LIVE_S_PER_TRIAL * NS))
            part = self._stream.part(*piece.span(self._stream))
            for start, end in pairwise([*range(first, stop, size), stop]):
                counts[Task(inject_into_piece, part, piece, wave, trials[start:end])] = end - start
        advance = self._progress("injecting", len(trials), "waves")
        self._workers.run(list(counts), lambda task: advance(counts[task]))
        return [each for task in counts for each in self._workers.result(task, list[list[Event]])]


def inject_into_piece(
    stream: Stream, piece: Piece, wave: Wave, trials: list[Trial]
) -> list[list[Event]]:
    """A worker's part of the second pass."""
    frames = stream.read(*piece.span(stream))
    return _events_of_trials(search_setup(stream.config), frames, wave, trials, lambda count: None)


def _events_of_trials(
    setup: Setup,
    frames: Iterable[Frame | FrameError],
    wave: Wave,
    trials: list[Trial],
    progress: Callable[[int], object],
) -> list[list[Event]]:
    waveform = Waveform(wave, setup.config)

    def judge(trial: Trial, search: Callable[[], list[Event]], listener: None) -> list[Event]:
        start_ns = trial.gps_ns - round((waveform.before_s + _MATCH_S) * NS)
        end_ns = trial.gps_ns + round((waveform.after_s + _MATCH_S) * NS)
        near = (each for each in search() if start_ns <= each.gps_ns <= end_ns)
        return [_slim(each) for each in near if each.candidate]

    found = run_trials(Replay(setup, quiet=True), frames, waveform, trials, judge, None, progress)
    return [found.get(index, []) for index in range(len(trials))]


def _slim(event: Event) -> Event:
    """Without the bulk of its candidate, which neither the ranking nor the counting needs."""
    if event.candidate is None:
        return event
    slim = replace(event.candidate, modes=None, eigen=None, evidence=None, snr_series=None)
    return replace(event, candidate=slim)


def _sensitivity_in(summary: Record) -> list[tuple[Reals, Reals]]:
    curve = summary.get("sensitivity")
    return [(np.array(curve["frequency_hz"]), np.array(curve["strain"]))] if curve else []
