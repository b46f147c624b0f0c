"""The search over frames that are at hand: the service's stages, one after the other."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from typing import TypeVar

import msgspec
import structlog
from msgspec.structs import replace

from pipeline.events.candidate import Candidate
from pipeline.events.records import Record
from pipeline.events.segments import Segment
from pipeline.formats.frames import Frame, FrameError
from pipeline.formats.recording import DamageError
from pipeline.logs import Throttled
from pipeline.search.condition.stamp_checks import doubt_about_date
from pipeline.search.localize.event import Event
from pipeline.search.rank.ranker import Ranker
from pipeline.search.rank.repeats import RecentCandidates
from pipeline.search.setup import Setup
from pipeline.search.snapshot import Snapshot
from pipeline.search.stage import TriggerStage
from pipeline.search.steps import FitStep, Reporter, UnfitTriggerError, examining
from pipeline.search.trigger.dispatch import Trigger
from pipeline.search.trigger.generator import MODEL_EVENTS
from pipeline.search.trigger.whitened import Listener

_LISTED_DAMAGE = 20
_T = TypeVar("_T")


class ReplayReporter:
    """The steps after the fit, for a search that has no journal."""

    def __init__(self, setup: Setup) -> None:
        self._recent = RecentCandidates()
        self.ranker = Ranker(setup)
        self._reporter = Reporter(self.ranker, self._recent)

    def report(self, event: Event) -> Candidate | None:
        candidate = self._reporter.report(event).candidate
        if candidate is None:
            return None
        self._recent.add(candidate)
        return replace(candidate, replayed=True)


class Replay:
    def __init__(
        self,
        setup: Setup,
        unix_now_ns: int | None = None,
        listener: Listener | None = None,
        quiet: bool = False,
    ) -> None:
        """Given the present time, it warns of stamps that cannot be GPS time.

        `quiet` logs nothing.
        """
        self.quiet = quiet
        self._unix_now_ns = unix_now_ns
        self.troubles: Counter[str] = Counter()
        """By reason."""
        self.first_refusal: FrameError | None = None
        self.idle_reason = ""
        """Why the search was not observing when the data ended."""
        self._log = Throttled()
        self._start_ns: int | None = None
        self.stage = TriggerStage(setup, self._on_event, listener=listener)
        self._fit = FitStep(setup)
        self.fitter = self._fit.fitter
        self.reporter = ReplayReporter(setup)

    def search(self, frames: Iterable[Frame | FrameError]) -> Iterator[Candidate | Segment]:
        """Candidates and segments of live time, each in order."""
        return self._run(frames, self.reporter.report)

    def events(self, frames: Iterable[Frame | FrameError]) -> Iterator[Event | Segment]:
        """As `search`, but only as far as the fit."""
        return self._run(frames, lambda event: event)

    def _run(
        self, frames: Iterable[Frame | FrameError], after_fit: Callable[[Event], _T | None]
    ) -> Iterator[_T | Segment]:
        stage = self.stage
        for frame in frames:
            if isinstance(frame, FrameError):
                self._refused(frame)
                continue
            stage.feed(frame)
            if self._start_ns is None:
                self._start_ns = frame.gps_ns
                self._check_date(frame.gps_ns)
            if stage.unprocessed >= stage.batch:
                yield from self._examine(stage.process(), after_fit)
        yield from self._examine(stage.process(), after_fit)
        self.idle_reason = stage.state.reason
        yield from self._examine(stage.finish(), after_fit)

    def summary(self) -> Record:
        """How the antenna stood at the end, and what went wrong on the way."""
        snapshot = Snapshot.of(self.stage)
        calibration = snapshot.calibration
        stale_reason = calibration.stale_reason or self.fitter.misfits.complaint
        summary: Record = {
            "v": 1,
            "antenna": self.stage.setup.name,
            "start_gps_ns": self._start_ns,
            "end_gps_ns": self.stage.timeline.end_ns,
            "troubles": dict(self.troubles),
            "calibration": calibration.name,
            "calibration_stale": bool(stale_reason),
            "calibration_reason": stale_reason,
            "configuration": msgspec.to_builtins(calibration.config),
            "missing_channels": snapshot.missing,
            "snr_share": snapshot.snr_share,
            "notice": snapshot.shortfall,
        }
        if snapshot.spectra:
            summary["spectra"] = snapshot.spectra_record()
        if snapshot.model:
            summary["noise_floor"] = snapshot.noise_floor
            summary["sensitivity"] = snapshot.sensitivity_record()
        return summary

    def _examine(
        self, triggers: list[Trigger], after_fit: Callable[[Event], _T | None]
    ) -> Iterator[_T | Segment]:
        for trigger in triggers:
            try:
                with examining(trigger, self.stage.live) as dead:
                    results = [after_fit(event) for event in self._fit.events(trigger, dead)]
                yield from filter(None, results)
            except UnfitTriggerError as error:
                self._on_event("unfit_trigger", str(error))
        yield from self.stage.live.take()

    def _check_date(self, gps_ns: int) -> None:
        if self._unix_now_ns and (doubt := doubt_about_date(gps_ns, self._unix_now_ns)):
            self._log.warning("time stamps are in doubt", "date", detail=doubt)

    def _refused(self, error: FrameError) -> None:
        self.first_refusal = self.first_refusal or error
        self.troubles[error.reason] += 1
        if self.quiet or not self.stage.timeline.accepted:
            return  # if no frame at all fits, that is the one thing to say
        if isinstance(error, DamageError) and self.troubles[error.reason] <= _LISTED_DAMAGE:
            structlog.get_logger().warning("recording damaged", detail=str(error))
        elif error.reason != "other_antenna":
            self._log.warning("frame refused", error.reason, detail=str(error))

    def _on_event(self, what: str, detail: str) -> None:
        if what not in MODEL_EVENTS:
            self.troubles[what] += 1
            if not self.quiet:
                end_ns = self.stage.timeline.end_ns
                self._log.warning("stream fault", what, detail=detail, gps_ns=end_ns)
