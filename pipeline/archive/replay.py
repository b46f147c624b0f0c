"""The search over recorded frames: the service's two stages, one after the other and in batches."""

from collections import Counter, OrderedDict
from collections.abc import Iterable, Iterator
from typing import Any

import structlog

from pipeline.events.segments import Segment, around, without
from pipeline.formats.frames import Frame, FrameError
from pipeline.formats.recording import DamageError
from pipeline.logs import Throttled
from pipeline.search.localize.localizer import UNFIT_TRIGGER, Localizer
from pipeline.search.setup import Setup
from pipeline.search.trigger.generator import MODEL_EVENTS
from pipeline.search.trigger.stage import Progress, TriggerStage

_REMEMBERED_IDS = 20_000
_LISTED_DAMAGE = 20


class RecentIds:
    """Recordings may overlap by more than the time line remembers, and then give their candidates
    twice.
    """

    def __init__(self) -> None:
        self._ids: OrderedDict[str, None] = OrderedDict()

    def admit(self, candidate_id: str) -> bool:
        """Whether it is new. From now on it is not."""
        if candidate_id in self._ids:
            return False
        self._ids[candidate_id] = None
        if len(self._ids) > _REMEMBERED_IDS:
            self._ids.popitem(last=False)
        return True


class Replay:
    def __init__(self, setup: Setup) -> None:
        self.troubles: Counter[str] = Counter()
        """By reason."""
        self.first_refusal: FrameError | None = None
        self.idle_reason = ""
        """Why the search was not observing when the data ended."""
        self.stage = TriggerStage(setup, self._note)
        self.localizer = Localizer(setup)
        self._log = Throttled()
        self._seq = 0
        self._start_ns: int | None = None
        self._holes: list[Segment] = []
        self._ids = RecentIds()

    def search(self, frames: Iterable[Frame | FrameError]) -> Iterator[dict[str, Any] | Segment]:
        """Candidates and stretches of live time, each in order."""
        stage = self.stage
        for frame in frames:
            if isinstance(frame, FrameError):
                self._refused(frame)
                continue
            stage.feed(*frame[:5])
            if self._start_ns is None:
                self._start_ns = frame.gps_ns
            if stage.unprocessed >= stage.batch:
                yield from self._localize(stage.process())
        yield from self._localize(stage.process())
        self.idle_reason = stage.state.reason
        yield from self._localize(stage.finish())

    def summary(self) -> dict[str, Any]:
        """How the antenna stood at the end, and what went wrong on the way."""
        stage = self.stage
        model = self.stage.detector.model
        scale = self.stage.detector.scale
        names = stage.setup.channels
        summary = {
            "v": 1,
            "antenna": stage.setup.name,
            "start_gps_ns": self._start_ns,
            "end_gps_ns": stage.timeline.end_ns,
            "troubles": dict(self.troubles),
            "calibration_stale": self.localizer.stale(model),
            "missing_channels": stage.missing,
        }
        if model is None:
            return summary
        floors = zip(stage.active, model.noise_floor(scale).tolist(), strict=True)
        curve = {
            "frequency_hz": model.spectra.frequency_hz.tolist(),
            "strain": model.sensitivity(scale).tolist(),
        }
        return summary | {
            "noise_floor": {names[channel]: floor for channel, floor in floors},
            "sensitivity": curve,
        }

    def _refused(self, error: FrameError) -> None:
        self.first_refusal = self.first_refusal or error
        self.troubles[error.reason] += 1
        if not self.stage.timeline.accepted:
            return  # if no frame at all fits, that is the one thing to say
        if isinstance(error, DamageError) and self.troubles[error.reason] <= _LISTED_DAMAGE:
            structlog.get_logger().warning("recording damaged", detail=str(error))
        elif error.reason != "other_antenna":
            self._log.warning("frame refused", error.reason, detail=str(error))

    def _note(self, what: str, detail: str) -> None:
        if what not in MODEL_EVENTS:
            self.troubles[what] += 1
            self._log.warning(
                "stream fault", what, detail=detail, gps_ns=self.stage.timeline.end_ns
            )

    def _localize(self, progress: Progress) -> Iterator[dict[str, Any] | Segment]:
        for trigger in progress.triggers:
            try:
                candidate = self.localizer(trigger)
            except UNFIT_TRIGGER as error:
                self._holes = [*self._holes[-100:], around(trigger.gps_ns)]
                self._note("unfit_trigger", str(error))
                continue
            if candidate is not None and self._ids.admit(candidate["id"]):
                self._seq += 1
                yield candidate | {"seq": self._seq, "replayed": True}
        yield from without(progress.segments, self._holes)
