"""The thread that takes frames from the socket through the trigger stage."""

import math
import threading
import time
from collections import deque
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from queue import SimpleQueue

from pipeline.config.schema import Config
from pipeline.formats.frames import FrameDecoder, FrameError
from pipeline.heap import give_back_holes
from pipeline.logs import Throttled
from pipeline.physics.gpstime import NS
from pipeline.search.condition.timeline import BREAKS, OUTCOMES
from pipeline.search.noise.fitting import NoiseFit
from pipeline.search.noise.following import SavedAntenna
from pipeline.search.setup import Setup
from pipeline.search.snapshot import Snapshot
from pipeline.search.stage import SavedNoise, TriggerStage
from pipeline.search.trigger.dispatch import Trigger
from pipeline.search.trigger.generator import MODEL_EVENTS
from pipeline.search.trigger.state import State
from pipeline.service.backlog import CAPACITY, Backlog, Job
from pipeline.service.metrics import Metrics
from pipeline.service.rotation import RotatingRecorder
from pipeline.transport.sockets import Context
from pipeline.transport.subscriber import Subscriber

_QUIET_S = 2.0
_REPORT_EVERY_S = 0.25
# In one pass, so that a flood of refused ones cannot keep the loop from reporting.
_MOST_MESSAGES = 4096


class Stream:
    def __init__(
        self,
        context: Context,
        config: Config,
        setup: Setup,
        saved: SavedNoise | None,
        saved_antenna: SavedAntenna,
        metrics: Metrics,
    ) -> None:
        self._metrics = metrics
        self._log = Throttled()
        self._decode = FrameDecoder(config)
        self._fitting = ThreadPoolExecutor(1, "fitting")
        self._stage = TriggerStage(
            setup, self._on_event, saved, saved_antenna=saved_antenna, run_ahead=self._run_ahead
        )
        self.new_setups: SimpleQueue[Setup] = SimpleQueue()
        """Another thread may put one here, to be taken up between two frames."""
        self.backlog = Backlog(self._stage.live)
        self.recorder = RotatingRecorder(config, metrics.storage_errors.labels("recording").inc)
        self._rate_hz = config.input.sample_rate_hz
        self._arrivals: deque[tuple[int, float]] = deque(maxlen=8192)
        self._frame_s = 0.0
        self._refusal = ""
        self._refused_at = 0.0
        self._accepted = 0
        self._decoding_s = 0.0
        self.reported_at = time.monotonic()
        self.snapshot = self._snapshot(self.reported_at)
        """It is replaced, never changed, so any thread may read it."""
        self._subscriber = Subscriber(context, config, self._reconnected)

    def run(self, stop: threading.Event) -> None:
        try:
            while not stop.is_set():
                self._pass()
            self._hand_over(self._stage.finish())
        finally:
            self._subscriber.close()
            self._fitting.shutdown(cancel_futures=True)

    def _run_ahead(self, job: Callable[[], NoiseFit]) -> Callable[[], NoiseFit]:
        def prepared() -> NoiseFit:
            fit = job()
            fit.model.band.factors  # noqa: B018  (made now, so that no candidate waits for it)
            give_back_holes()
            return fit

        return self._fitting.submit(prepared).result

    def _pass(self) -> None:
        """All that has arrived goes through together, so the further behind, the faster it runs."""
        stage = self._stage
        subscriber = self._subscriber
        message = subscriber.receive()
        idle = message is None
        began = now = time.monotonic()
        for left in range(_MOST_MESSAGES, 0, -1):
            if message is None:
                break
            self._take(message, now)
            more = left > 1 and stage.due and stage.unprocessed < stage.batch and subscriber.ready
            message = subscriber.receive() if more else None
            now = time.monotonic()
        self._decoding_s += now - began
        if (samples := stage.unprocessed) and (idle or stage.due):
            self._hand_over(stage.process())
            self._metrics.stage["decode"].observe(self._decoding_s)
            self._decoding_s = 0.0
            self._metrics.stage["trigger"].observe(time.monotonic() - now)
            # Only data that come faster than real time can be kept waiting, and by less than they
            # last.
            if len(self.backlog) > CAPACITY // 4 and subscriber.ready:
                self.backlog.wait_for_room(min(0.5, samples / self._rate_hz / 2))
        if now - self.reported_at >= _REPORT_EVERY_S:
            self._report(now)

    def _take(self, message: bytes, now: float) -> None:
        try:
            frame = self._decode(message)
        except FrameError as error:
            self.recorder.add_refused(message, error.reason)
            self._metrics.frames.labels(error.reason).inc()
            if error.reason != "other_antenna":
                self._refusal = str(error)
                self._refused_at = now
                self._log.warning("frame refused", error.reason, detail=self._refusal)
            return
        self.recorder.add(message, frame.gps_ns)
        self._arrivals.append((frame.gps_ns, now))
        self._frame_s = frame.samples.shape[1] / self._rate_hz
        self._stage.feed(frame)

    def _hand_over(self, triggers: list[Trigger]) -> None:
        jobs = [Job(trigger, self._arrivals_about(trigger)) for trigger in triggers]
        if jobs and (shed := self.backlog.put(jobs)):
            self._metrics.triggers.labels("shed").inc(shed)
            self._log.warning("triggers shed", "overload", shed=shed)

    def _arrivals_about(self, trigger: Trigger) -> list[tuple[int, float]]:
        arrivals = []
        for arrival in reversed(self._arrivals):
            arrivals.append(arrival)
            if 0 <= trigger.start_ns - arrival[0] < 60 * NS:
                break
        return arrivals

    def _report(self, now: float) -> None:
        stage = self._stage
        metrics = self._metrics
        while not self.new_setups.empty():
            stage.reconfigure(self.new_setups.get())
        metrics.frames.labels("accepted").inc(stage.timeline.accepted - self._accepted)
        self._accepted = stage.timeline.accepted
        while stage.bad_steps:
            fault, steps = stage.bad_steps.popitem()
            metrics.bad_data.labels(fault).inc(steps * stage.setup.baseband.step_s)
        before = self.snapshot.state
        self.snapshot = self._snapshot(now)
        self.reported_at = now
        state = self.snapshot.state
        if state.name != before.name:
            self._log.info("state changed", state.name, state=state.name, why=state.reason)

    def _snapshot(self, now: float) -> Snapshot:
        """The search knows nothing of the clock, and so nothing of frames that do not come."""
        snapshot = Snapshot.of(self._stage)
        quiet_s = now - self._arrivals[-1][1] if self._arrivals else math.inf
        if quiet_s <= max(_QUIET_S, 3 * self._frame_s):
            return snapshot
        if self._refusal and now - self._refused_at < _QUIET_S:
            return replace(
                snapshot, state=State("bad_data", f"frames are refused: {self._refusal}")
            )
        if self._arrivals:
            return replace(snapshot, state=State("no_data", f"no frame for {quiet_s:.0f} s"))
        return snapshot

    def _on_event(self, what: str, detail: str) -> None:
        if what in MODEL_EVENTS:
            self._metrics.models.labels(what).inc()
            if what != "refit":
                self._log.info("noise model", what, change=what)
            return
        if what in OUTCOMES + BREAKS:
            (self._metrics.frames if what in OUTCOMES else self._metrics.breaks).labels(what).inc()
        self._log.warning("stream fault", what, detail=detail, gps_ns=self._stage.timeline.end_ns)

    def _reconnected(self, reason: str) -> None:
        self._metrics.reconnections.labels(reason).inc()
        self._log.warning("input rebuilt", reason)
