"""The thread that localizes triggers, stores the candidates and then publishes them, with the
status.
"""

import math
import time
from collections import deque
from collections.abc import Callable
from pathlib import Path

import msgpack
import msgspec
import structlog

from pipeline.config.schema import Config
from pipeline.events.candidate import Candidate, Location
from pipeline.events.status import STATES, Status
from pipeline.journal.journal import Entry, Journal
from pipeline.journal.raw_samples import Evidence
from pipeline.journal.reset_request import take_requests
from pipeline.journal.saved_background import SavedBackground
from pipeline.journal.warm_state import WarmState
from pipeline.logs import Throttled
from pipeline.physics.gpstime import NS, gps_ns_from_unix
from pipeline.search.filters.model import Model
from pipeline.search.localize.fitter import Fitter
from pipeline.search.rank.ranker import Ranker
from pipeline.search.setup import Setup
from pipeline.search.stage import SavedNoise
from pipeline.search.steps import Reporter, UnfitTriggerError, examining
from pipeline.service.backlog import Backlog, Job
from pipeline.service.metrics import Metrics
from pipeline.service.stream import Condition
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
        condition: Callable[[], Condition],
    ) -> None:
        self._setup = setup
        self._socket = socket
        self._journal = journal
        self._backlog = backlog
        self._metrics = metrics
        self._condition = condition
        self._warm = WarmState(config)
        self._evidence = Evidence(config)
        self._log = Throttled()
        self._live = backlog.live
        self._fitter = Fitter(setup)
        self._state_dir = Path(config.output.state_dir)
        self._saved_background = SavedBackground(config)
        ranker = Ranker(setup, self._saved_background.load(journal))
        self._reporter = Reporter(ranker, journal)
        self._saved_model: Model | None = None
        self._saved_at = self.reported_at = time.monotonic()
        self._analysed_ns: int | None = None
        self._stale = False
        self.latencies_s: deque[float] = deque(maxlen=100)
        """Of the latest candidates."""
        self.status = self._status(condition())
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
            with examining(job.trigger, self._live):
                outcome = self._take_steps(job)
        except UnfitTriggerError as error:
            outcome = "failed"
            details = {"detail": str(error), "gps_ns": job.trigger.gps_ns}
            self._log.warning("trigger could not be examined", "numerical", 30.0, **details)
        self._metrics.triggers.labels(outcome).inc()

    def _take_steps(self, job: Job) -> str:
        """Returns the trigger's outcome."""
        began = time.monotonic()
        event = self._fitter.fit(job.trigger)
        self._metrics.stage["localize"].observe(time.monotonic() - began)
        if event is None:
            return "examined"
        report = self._reporter.report(event)
        if report.candidate:
            self._announce(report.candidate, job)
        return "repeated" if report.repeated else "examined"

    def _announce(self, candidate: Candidate, job: Job) -> None:
        """Stores it, and only then publishes it."""
        metrics = self._metrics
        localized = time.monotonic()
        entry = self._store(candidate)
        stored = time.monotonic()
        self._publish("candidate", entry.message)
        self._measure(job, entry, localized, stored)
        try:
            self._evidence.keep(entry.seq, entry.id, job.trigger)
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
        before = self._journal.live_ns
        self._analysed_ns = self._live.analysed_ns
        self._journal.add_segments(self._live.take())
        self._metrics.live.inc((self._journal.live_ns - before) / NS)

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
        condition = self._condition()
        journal = self._journal
        self._take_live_time()
        if (
            condition.state == "observing"
            and condition.model
            and condition.model is not self._saved_model
        ):
            self._saved_model = condition.model
            save = True
            journal.set_fact(
                "noise",
                self._warm.pack_noise(SavedNoise(condition.active, condition.model.whitening)),
            )
        self._keep_background(condition, save)
        journal.commit()
        if journal.problem:
            self._metrics.storage_errors.labels("journal").inc()
            self._log.warning(
                "cannot write", "journal", detail=journal.problem, unstored=len(journal.unstored)
            )
        elif not self.status.storage_ok:
            self._log.info("writing again", "journal", what="journal", last_seq=journal.last_seq)
        if condition.model:
            self._stale = bool(condition.calibration.stale_reason) or self._fitter.misfits.too_high
            if self._stale:
                details = {
                    "shift_hz": round(condition.model.shift_hz, 2),
                    "misfit": round(self._fitter.misfits.typical, 3),
                }
                self._log.warning("calibration is stale", "calibration", every_s=3600, **details)
        self.status = self._status(condition)
        self.reported_at = time.monotonic()
        self._publish("status", msgpack.packb(self.status.as_record()))
        self._set_gauges(condition)

    def _keep_background(self, condition: Condition, save: bool) -> None:
        backgrounds = self._reporter.ranker.backgrounds
        resets = take_requests(self._state_dir)
        if not (save or resets):
            return
        backgrounds.advance(condition.live_s, condition.simulated)
        for simulated in resets:
            backgrounds.forget(simulated)
            structlog.get_logger().warning("background reset on request", simulated=simulated)
        self._saved_background.save(self._journal, backgrounds.saved)
        self._saved_at = time.monotonic()

    def _status(self, condition: Condition) -> Status:
        journal = self._journal
        return Status(
            antenna=self._setup.name,
            site=Location(*msgspec.structs.astuple(self._setup.config.antenna.site)),
            state=condition.state,
            reason=condition.reason,
            last_seq=journal.last_seq,
            journal=journal.name,
            live_s=journal.live_ns / NS,
            analysed_gps_ns=self._analysed_ns,
            segment=journal.latest_segment,
            calibration_stale=self._stale,
            missing_channels=condition.missing,
            storage_ok=not journal.problem,
            simulated=condition.simulated,
        )

    def _set_gauges(self, condition: Condition) -> None:
        metrics = self._metrics
        journal = self._journal
        model = condition.model
        for state in STATES:
            metrics.state.labels(state).set(state == condition.state)
        for name, fault in zip(self._setup.channels, condition.faults, strict=False):
            metrics.channel_ok.labels(name).set(not fault and name not in condition.missing)
        for channel, density in condition.noise_floor.items():
            metrics.channel_noise.labels(self._setup.channels[channel]).set(density)
        if model:
            metrics.noise_order.set(model.whitening.order)
            metrics.shift.set(model.shift_hz)
        metrics.lag.set(
            (gps_ns_from_unix(time.time_ns()) - condition.end_ns) / NS
            if condition.end_ns
            else math.nan
        )
        metrics.stale.set(self._stale)
        metrics.misfit.set(self._fitter.misfits.typical)
        metrics.storage_ok.set(not journal.problem)
        metrics.unstored.set(len(journal.unstored))
        metrics.last_seq.set(journal.last_seq)
