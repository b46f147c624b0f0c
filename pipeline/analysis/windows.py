"""One pass of the targeted search over a window and the time about it, with the search's vetoes."""

from collections.abc import Callable, Iterable, Iterator
from functools import cached_property
from pathlib import Path

import numpy as np

from pipeline.analysis.livetime import LiveClock
from pipeline.analysis.targeted import TargetedSearch, echo_of
from pipeline.analysis.trials import run_trials
from pipeline.analysis.waves import Trial, Waveform
from pipeline.events.candidate import Candidate
from pipeline.events.kinds import INJECTION
from pipeline.events.segments import Segment, union, within, without
from pipeline.formats.frames import Frame, FrameError
from pipeline.physics.arrays import Reals
from pipeline.physics.gpstime import NS
from pipeline.search.filters.model import Model
from pipeline.search.localize.event import Event
from pipeline.search.rank.injections import read_injection_times
from pipeline.search.replay import Replay
from pipeline.search.setup import Setup

_LISTED_PEAKS = 500
# A wave's loudest template lies within this of the wave itself, whatever the antenna.
_LEAST_REACH_S = 0.02
_FAINT_ECHO_SNR2 = 4.0  # what noise gives on average


class Survey:
    """Searches `frames` for waves from `axes`, which are ICRS unit vectors of shape (axes, 3).

    Like windows are taken from the rest of `around`.
    """

    def __init__(
        self,
        setup: Setup,
        frames: Iterable[Frame | FrameError],
        axes: Reals,
        window: Segment,
        around: Segment,
    ) -> None:
        self.window = window
        self.marked: list[Segment] = []
        """The times at which test signals were applied."""
        self.state_in_window = ""
        """Why the search was not observing in the middle of the window, if it was not."""
        self.stale_reason = ""
        self._scale = 1.0
        self._model: Model | None = None
        self._passed = False

        targeted = TargetedSearch(setup.config.antenna.site, axes)
        targeted.wanted_ns = around
        self.replay = Replay(setup, listener=targeted)
        results = list(self.replay.search(self._watched(frames)))
        if self._model is None:
            self._note_model()
        self.candidates = [each for each in results if isinstance(each, Candidate)]
        if setup.config.input.injection_times:
            self.marked += read_injection_times(Path(setup.config.input.injection_times))
        tests = [each for each in self.candidates if INJECTION in each.flags]
        self.marked = within(union([*self.marked, *map(self.span_of, tests)]), around)
        # A loud wave outside the window is not to be found again, by its echo, inside it.
        outside = [each for each in self.candidates if not window[0] <= each.gps_ns < window[1]]
        echoes = within(map(self.span_of, outside), window)
        self.vetoed = union([*self.vetoed_by(self.candidates), *echoes])
        searched = union(each for each in results if isinstance(each, tuple))
        self.live = within(without(searched, self.vetoed), around)
        self._peaks = targeted.peaks()

    def loudest_in(self, segments: list[Segment]) -> np.ndarray:
        """Their loudest few hundred peaks, loudest first, with the fields of `targeted.PEAK`."""
        peaks = self._peaks[LiveClock(segments).readings(self._peaks["gps_ns"]) >= 0]
        return np.asarray(peaks[np.argsort(-peaks["statistic"])[:_LISTED_PEAKS]])

    def like_windows(self, live_ns: int) -> Reals:
        """The loudest statistic in each window of so much live time that the other data make."""
        reach_ns = round(self.reach_s * NS)
        taken = [(start - reach_ns, end + reach_ns) for start, end in [self.window, *self.marked]]
        clock = LiveClock(without(self.live, taken))
        loudest = np.zeros(clock.total_ns // live_ns)
        readings = clock.readings(self._peaks["gps_ns"])
        counted = (readings >= 0) & (readings < len(loudest) * live_ns)
        np.maximum.at(loudest, readings[counted] // live_ns, self._peaks["statistic"][counted])
        return loudest

    def span_of(self, candidate: Candidate) -> Segment:
        """The time in which it shows in the statistic."""
        lags_s, shares = self._echo
        echo_s = lags_s[shares * candidate.snr**2 > _FAINT_ECHO_SNR2].max(initial=0)
        reach_ns = round((max(self.reach_s, echo_s) + 2 * (candidate.duration_s or 0)) * NS)
        return candidate.gps_ns - reach_ns, candidate.gps_ns + reach_ns

    def vetoed_by(self, candidates: Iterable[Candidate]) -> list[Segment]:
        """About each candidate that is no wave, or that an auxiliary channel saw too."""
        return union(
            self.span_of(each)
            for each in candidates
            if each.kind != "wave" or any(flag.startswith("auxiliary:") for flag in each.flags)
        )

    @cached_property
    def _echo(self) -> tuple[Reals, Reals]:
        return echo_of(self._model) if self._model else (np.zeros(1), np.zeros(1))

    def _watched(self, frames: Iterable[Frame | FrameError]) -> Iterator[Frame | FrameError]:
        """Notes the marked frames, and how the search stands in the middle of the window."""
        stage = self.replay.stage
        sample_ns = NS / stage.setup.config.input.sample_rate_hz
        middle_ns = sum(self.window) // 2
        batch = stage.batch
        for frame in frames:
            if isinstance(frame, FrameError):
                yield frame
                continue
            end_ns = frame.gps_ns + round(frame.samples.shape[1] * sample_ns)
            if frame.injection:
                self.marked.append((frame.gps_ns, end_ns))
            if self._passed or not frame.gps_ns <= middle_ns < end_ns:
                yield frame
                if not self._passed or self._model is None:
                    self._note_model()
                continue
            head, *tail = _cut(frame, middle_ns, sample_ns)
            stage.batch = 1
            yield head
            stage.batch = batch
            self._note_model()
            self._passed = True
            self.state_in_window = stage.state.reason
            yield from tail

    def _note_model(self) -> None:
        stage = self.replay.stage
        if stage.generator.model:
            self._model = stage.generator.model
            self._scale = stage.generator.scale
            self.stale_reason = stage.calibration.stale_reason

    @property
    def reach_s(self) -> float:
        """How far from an event its own peaks in the statistic may lie."""
        model = self._model
        if model is None:
            return _LEAST_REACH_S
        echo_s = model.cluster_window / model.baseband.rate_hz
        return max(_LEAST_REACH_S, echo_s + 2 * model.bank.levels[-1].tau_s)

    @property
    def sensitivity(self) -> tuple[Reals, Reals]:
        """Frequencies, and the strain noise at them. There is a model if there is live time."""
        assert self._model
        return self._model.band.frequency_hz, self._model.sensitivity(self._scale)


def _cut(frame: Frame, gps_ns: int, sample_ns: float) -> list[Frame]:
    """Joined frames as two runs, the first of which ends just after this time."""
    length = frame.samples.shape[1] // frame.parts
    parts = int((gps_ns - frame.gps_ns) / (length * sample_ns)) + 1
    if parts >= frame.parts:
        return [frame]
    head = frame._replace(samples=frame.samples[:, : parts * length], parts=parts)
    tail = frame._replace(
        gps_ns=frame.gps_ns + round(parts * length * sample_ns),
        samples=frame.samples[:, parts * length :],
        parts=frame.parts - parts,
        seq=None if frame.seq is None else frame.seq + parts,
    )
    return [head, tail]


def loudness_of_trials(
    setup: Setup,
    frames: Iterable[Frame | FrameError],
    axes: Reals,
    waveform: Waveform,
    trials: list[Trial],
    survey: Survey,
    progress: Callable[[int], object],
) -> list[float]:
    """The statistic that each injection gets: 0 if it is vetoed, or lost in any other way."""
    targeted = TargetedSearch(setup.config.antenna.site, axes)
    reach_s = survey.reach_s
    targeted.wanted_ns = (0, 0)  # only the copies, which hold the waves, need search anything

    def span_of(trial: Trial) -> Segment:
        before_ns = round((waveform.before_s + reach_s) * NS)
        return trial.gps_ns - before_ns, trial.gps_ns + round((waveform.after_s + reach_s) * NS)

    def attempt(trial: Trial, search: Callable[[], list[Event]], listener: TargetedSearch) -> float:
        listener.wanted_ns = span_of(trial)
        candidates = [event.candidate for event in search() if event.candidate]
        clock = LiveClock(without([span_of(trial)], survey.vetoed_by(candidates)))
        peaks = listener.peaks()
        return float(peaks["statistic"][clock.readings(peaks["gps_ns"]) >= 0].max(initial=0))

    replay = Replay(setup, listener=targeted, quiet=True)
    found = run_trials(replay, frames, waveform, trials, attempt, targeted, progress)
    return [found.get(index, 0.0) for index in range(len(trials))]
