"""The status message and the gauges, from how the search and the journal stand."""

import math
import time

import msgspec

from pipeline.events.candidate import Location
from pipeline.events.status import STATES, Status
from pipeline.journal.journal import Journal
from pipeline.logs import Throttled
from pipeline.physics.gpstime import NS, gps_ns_from_unix
from pipeline.search.condition.stamp_checks import doubt_about_date
from pipeline.search.localize.misfit import MisfitMonitor
from pipeline.search.snapshot import Snapshot
from pipeline.service.metrics import Metrics

_REMIND_S = 3600.0


class StatusMaker:
    def __init__(self, journal: Journal, metrics: Metrics, misfits: MisfitMonitor) -> None:
        self._journal = journal
        self._metrics = metrics
        self._misfits = misfits
        self._log = Throttled()
        self._stale_reason = ""

    def status(self, snapshot: Snapshot, analysed_ns: int | None) -> Status:
        """Also sets the gauges, and logs what an operator should know."""
        journal = self._journal
        config = snapshot.calibration.config
        self._judge_calibration(snapshot)
        status = Status(
            antenna=config.antenna.name,
            site=Location(*msgspec.structs.astuple(config.antenna.site)),
            state=snapshot.state.name,
            reason=snapshot.state.reason,
            last_seq=journal.last_seq,
            journal=journal.name,
            live_s=journal.live_ns / NS,
            analysed_gps_ns=analysed_ns,
            segment=journal.latest_segment,
            calibration_stale=bool(self._stale_reason),
            calibration=snapshot.calibration.name,
            calibration_reason=self._stale_reason,
            snr_share=snapshot.snr_share,
            notice=self._notice(snapshot),
            missing_channels=snapshot.missing,
            storage_ok=not journal.problem,
            simulated=snapshot.simulated,
        )
        self._set_gauges(snapshot)
        return status

    def _judge_calibration(self, snapshot: Snapshot) -> None:
        """While there is no model to judge by, a stale calibration stays stale."""
        reason = snapshot.calibration.stale_reason or self._misfits.complaint
        if reason or snapshot.model:
            self._stale_reason = reason
        if reason:
            self._log.warning("calibration is stale", "calibration", _REMIND_S, detail=reason)

    def _notice(self, snapshot: Snapshot) -> str:
        doubt = doubt_about_date(snapshot.end_ns, time.time_ns()) if snapshot.end_ns else ""
        if doubt:
            self._log.warning("time stamps are in doubt", "date", _REMIND_S, detail=doubt)
        shortfall = snapshot.shortfall if snapshot.state.name == "observing" else ""
        if shortfall:
            self._log.info("short of the limit", "snr_share", _REMIND_S, detail=shortfall)
        return "; ".join(filter(None, [doubt, shortfall]))

    def _set_gauges(self, snapshot: Snapshot) -> None:
        metrics = self._metrics
        journal = self._journal
        for state in STATES:
            metrics.state.labels(state).set(state == snapshot.state.name)
        heard = snapshot.state.name != "no_antenna"
        for name, fault in zip(snapshot.antenna.setup.channels, snapshot.faults, strict=False):
            metrics.channel_ok.labels(name).set(
                heard and not fault and name not in snapshot.missing
            )
        for name, density in snapshot.noise_floor.items():
            metrics.channel_noise.labels(name).set(density)
        if snapshot.model:
            metrics.noise_order.set(snapshot.model.whitening.order)
            metrics.shift.set(snapshot.model.shift_hz)
        metrics.snr_share.set(math.nan if snapshot.snr_share is None else snapshot.snr_share)
        now_ns = gps_ns_from_unix(time.time_ns())
        metrics.lag.set((now_ns - snapshot.end_ns) / NS if snapshot.end_ns else math.nan)
        metrics.stale.set(bool(self._stale_reason))
        metrics.misfit.set(self._misfits.typical)
        metrics.storage_ok.set(not journal.problem)
        metrics.unstored.set(len(journal.unstored))
        metrics.last_seq.set(journal.last_seq)
