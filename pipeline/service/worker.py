"""The thread that examines triggers, stores the candidates, and then publishes them."""

import time
from collections import deque
from collections.abc import Callable
from pathlib import Path

import msgpack
import structlog

from pipeline.config.schema import Config
from pipeline.events.candidate import Candidate
from pipeline.events.segments import Segment
from pipeline.journal.calibrations import CalibrationKeeper
from pipeline.journal.journal import Entry, Journal
from pipeline.journal.raw_samples import Evidence
from pipeline.journal.reset_request import take_requests
from pipeline.journal.saved_background import SavedBackground
from pipeline.journal.warm_state import WarmState
from pipeline.logs import Throttled
from pipeline.physics.gpstime import NS
from pipeline.search.filters.model import Model
from pipeline.search.rank.ranker import Ranker
from pipeline.search.setup import Setup
from pipeline.search.snapshot import Snapshot
from pipeline.search.stage import SavedNoise
from pipeline.search.steps import FitStep, Reporter, UnfitTriggerError, examining
from pipeline.service.backlog import Backlog, Job
from pipeline.service.metrics import Metrics
from pipeline.service.status import StatusMaker
from pipeline.transport.sockets import Socket

_STATUS_EVERY_S = 1.0
_SAVE_EVERY_S = 30.0


class Worker:
    def __init__(
        self,
        config: Config,
        setup: Setup,
        socket: Socket,
        journal: Journal,
        backlog: Backlog,
        metrics: Metrics,
        saved_misfits: tuple[float, ...],
        snapshot: Callable[[], Snapshot],
    ) -> None:
        self._setup = setup
        self._socket = socket
        self._journal = journal
        self._backlog = backlog
        self._metrics = metrics
        self._snapshot = snapshot
        self._warm = WarmState(config)
        self._evidence = Evidence(config)
        self._log = Throttled()
        self._live = backlog.live
        self._fit = FitStep(setup, saved_misfits)
        self._calibrations = CalibrationKeeper(journal)
        self._status_maker = StatusMaker(journal, metrics, self._fit.fitter.misfits)
        self._state_dir = Path(config.output.state_dir)
        self._saved_background = SavedBackground(config)
        ranker = Ranker(setup, self._saved_background.load(journal))
        self._reporter = Reporter(ranker, journal)
        self._saved_model: Model | None = None
        self._saved_at = self.reported_at = time.monotonic()
        self._analysed_ns: int | None = None
        self.latencies_s: deque[float] = deque(maxlen=100)
        """Of the latest candidates."""
        self.status = self._status_maker.status(snapshot(), None)
        """The latest status message. It is replaced, never changed, so any thread may read it."""

    def run(self) -> None:
        """Returns when the backlog is closed and empty."""
        due = time.monotonic()
        while not self._backlog.closed or len(self._backlog):
            if job := self._backlog.get(max(0.0, due - time.monotonic())):
                self._examine(job)
            if (now := time.monotonic()) >= due:
                self._report(save=now - self._saved_at >= _SAVE_EVERY_S)
                due = max(due + _STATUS_EVERY_S, now + _STATUS_EVERY_S / 2)
        self._report(save=True)
        if unstored := self._journal.unstored:
            lost = {"first_seq": unstored[0].seq, "last_seq": unstored[-1].seq}
            structlog.get_logger().error(
                "published candidates were never stored", detail=self._journal.problem, **lost
            )

    def _examine(self, job: Job) -> None:
        try:
            with examining(job.trigger, self._live) as dead:
                outcome = self._take_steps(job, dead)
        except UnfitTriggerError as error:
            outcome = "failed"
            details = {"detail": str(error), "gps_ns": job.trigger.gps_ns}
            self._log.warning("trigger could not be examined", "numerical", 30.0, **details)
        second_look = job.trigger.whitened.shadow is not None
        if outcome == "failed" or not second_look:
            self._metrics.triggers.labels(outcome).inc()

    def _take_steps(self, job: Job, dead: list[Segment]) -> str:
        """Returns the trigger's outcome."""
        began = time.monotonic()
        events = self._fit.events(job.trigger, dead)
        self._metrics.stage["localize"].observe(time.monotonic() - began)
        outcome = "examined"
        for event in events:
            report = self._reporter.report(event)
            if report.candidate:
                self._announce(report.candidate, job)
            elif report.repeated:
                outcome = "repeated"
        return outcome

    def _announce(self, candidate: Candidate, job: Job) -> None:
        """Stores it, and only then publishes it."""
        metrics = self._metrics
        localized = time.monotonic()
        self._calibrations.keep_named(job.trigger.calibration)
        entry = self._store(candidate)
        stored = time.monotonic()
        self._publish("candidate", entry.message)
        self._measure(job, entry, localized, stored)
        try:
            self._evidence.keep(entry.seq, entry.id, job.trigger, candidate)
        except OSError as error:
            metrics.storage_errors.labels("evidence").inc()
            self._log.warning("cannot write", "evidence", detail=str(error))
        brief = {"kind": entry.kind, "id": entry.id, "seq": entry.seq, "snr": round(entry.snr, 1)}
        self._log.info("candidate", entry.kind, 1.0, **brief)

    def _store(self, candidate: Candidate) -> Entry:
        # The live time up to it goes in the same transaction, so that a crash leaves the two in
        # step.
        self._take_live_time()
        before = self._journal.dropped
        entry = self._journal.add(candidate)
        if self._journal.dropped > before:
            self._metrics.dropped.inc()
            self._log.warning(
                "unstored candidates dropped", "journal", detail=self._journal.problem
            )
        return entry

    def _take_live_time(self) -> None:
        self._analysed_ns = self._live.analysed_ns
        gained_ns = self._journal.add_live_time(self._live.take_marked())
        self._metrics.live.inc(gained_ns / NS)

    def _publish(self, topic: str, message: bytes) -> None:
        self._socket.send_multipart([f"{topic}.{self._setup.name}".encode(), message])

    def _measure(self, job: Job, entry: Entry, localized: float, stored: float) -> None:
        metrics = self._metrics
        now = time.monotonic()
        holders = (
            (entry.gps_ns - start_ns, at)
            for start_ns, at in job.arrivals
            if start_ns <= entry.gps_ns
        )
        peak_at = min(holders, default=job.arrivals[-1])[1]
        last_at = job.arrivals[0][1]
        metrics.latency.observe(now - peak_at)
        metrics.look_ahead.observe(last_at - peak_at)
        metrics.computing.observe(now - last_at)
        metrics.snr.observe(entry.snr)
        metrics.candidates.labels(entry.kind).inc()
        metrics.stage["store"].observe(stored - localized)
        metrics.stage["publish"].observe(now - stored)
        self.latencies_s.append(now - peak_at)

    def _report(self, save: bool) -> None:
        snapshot = self._snapshot()
        journal = self._journal
        self._take_live_time()
        new_model = self._keep_noise_model(snapshot)
        self._keep_background(snapshot, save or new_model)
        self._calibrations.keep_latest(snapshot.antenna, tuple(self._fit.fitter.misfits.recent))
        journal.commit()
        if journal.problem:
            self._metrics.storage_errors.labels("journal").inc()
            self._log.warning(
                "cannot write", "journal", detail=journal.problem, unstored=len(journal.unstored)
            )
        elif not self.status.storage_ok:
            self._log.info("writing again", "journal", what="journal", last_seq=journal.last_seq)
        self.status = self._status_maker.status(snapshot, self._analysed_ns)
        self.reported_at = time.monotonic()
        self._publish("status", msgpack.packb(self.status.as_record()))

    def _keep_noise_model(self, snapshot: Snapshot) -> bool:
        """Returns whether there was a new one to keep."""
        model = snapshot.model
        if snapshot.state.name != "observing" or model is None or model is self._saved_model:
            return False
        self._saved_model = model
        noise = SavedNoise(snapshot.active, model.whitening, model.uncoupled)
        self._journal.set_fact("noise", self._warm.pack_noise(noise))
        return True

    def _keep_background(self, snapshot: Snapshot, save: bool) -> None:
        backgrounds = self._reporter.ranker.backgrounds
        resets = take_requests(self._state_dir)
        if not (save or resets):
            return
        backgrounds.advance(snapshot.live_s, snapshot.simulated)
        for simulated in resets:
            backgrounds.forget(simulated)
            structlog.get_logger().warning("background reset on request", simulated=simulated)
        self._saved_background.save(self._journal, backgrounds.saved)
        self._saved_at = time.monotonic()
