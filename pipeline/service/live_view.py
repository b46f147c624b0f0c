"""How the running service stands.

Nothing here takes a lock, so it can be told even while the disk hangs.
"""

import math
import time
from collections.abc import Callable
from typing import Any

from pipeline.config.schema import Config
from pipeline.journal.journal import Journal
from pipeline.page.antenna import channel, layout
from pipeline.page.window import Moment
from pipeline.physics.gpstime import NS, gps_ns_from_unix, utc_text
from pipeline.search.snapshot import Snapshot
from pipeline.service.stream import Stream
from pipeline.service.worker import Worker

_QUIET_S = 2.0
# Live time is counted a little after the data that it covers have been searched.
_COUNTING_NS = 2 * NS


class LiveView:
    def __init__(
        self,
        config: Config,
        stream: Stream,
        worker: Worker,
        journal: Journal,
        stalled: Callable[[], list[str]],
    ) -> None:
        self._stream = stream
        self._worker = worker
        self._journal = journal
        self._stalled = stalled
        self._names = config.input.channels
        self._latest: tuple[int | None, float] = None, time.monotonic()

    def tick(self) -> None:
        """Call it a few times a second, pages or none: it notes when the data's clock
        last moved."""
        if (end_ns := self._stream.snapshot.end_ns) != self._latest[0]:
            self._latest = end_ns, time.monotonic()

    def moment(self) -> Moment:
        state = self._state(self._stream.snapshot)[0]
        status = self._worker.status
        now_ns = self._now_ns(state)
        analysed_ns = min(now_ns, status.analysed_gps_ns or now_ns)
        # A latest segment that lies in the future is from before the clock went back, and settles
        # nothing.
        live_to_ns = status.segment[1] if status.segment else 0
        final_ns = min(analysed_ns, live_to_ns) if live_to_ns <= now_ns + _COUNTING_NS else 0
        if state != "observing":
            return Moment(final_ns, now_ns, now_ns)
        return Moment(
            final_ns, final_ns if analysed_ns - final_ns < _COUNTING_NS else analysed_ns, now_ns
        )

    def _now_ns(self, state: str) -> int:
        """The data's time.

        It runs on while they are absent, or an outage would never count against the duty cycle.
        """
        end_ns = self._stream.snapshot.end_ns
        (seen_ns, seen_at) = self._latest
        if end_ns is None:
            return gps_ns_from_unix(time.time_ns())
        quiet_s = time.monotonic() - seen_at
        absent = (
            end_ns == seen_ns and quiet_s > _QUIET_S and state in ("no_data", "bad_data", "stalled")
        )
        return end_ns + round(quiet_s * NS) * absent

    def _state(self, snapshot: Snapshot) -> tuple[str, str]:
        """A thread that has stopped leaves its last report behind, which may well
        say `observing`."""
        if stalled := self._stalled():
            return "stalled", f"no progress in the service's {' or '.join(stalled)} thread"
        return snapshot.state.name, snapshot.state.reason

    def status(self) -> dict[str, Any]:
        snapshot = self._stream.snapshot
        state, reason = self._state(snapshot)
        now_ns = self._now_ns(state)
        end_ns = snapshot.end_ns
        return (
            self._worker.status.as_record()
            | layout(snapshot.calibration.config)
            | {
                "state": state,
                "reason": reason,
                "last_seq": self._journal.last_seq,
                "simulated": snapshot.simulated,
                "missing_channels": snapshot.missing,
                "storage_problem": self._journal.problem,
                "dropped": self._journal.dropped,
                "now_gps_s": now_ns / NS,
                "now_utc": utc_text(now_ns),
                "lag_s": None
                if end_ns is None
                else (gps_ns_from_unix(time.time_ns()) - end_ns) / NS,
                "latency": self._latency(),
                "resonance_shift_hz": float(snapshot.model.shift_hz) if snapshot.model else None,
                "channels": self._channels(snapshot, state),
            }
        )

    def _latency(self) -> dict[str, float] | None:
        ordered = sorted(self._worker.latencies_s.copy())
        if not (count := len(ordered)):
            return None
        return {
            "median_s": ordered[math.ceil(count / 2) - 1],
            "worst_s": ordered[-1],
            "candidates": count,
        }

    def _channels(self, snapshot: Snapshot, state: str) -> list[dict[str, Any]]:
        floors = snapshot.noise_floor
        faults = dict(enumerate(snapshot.faults))
        unheard = state in ("no_data", "no_antenna", "stalled") or (
            state == "bad_data" and not snapshot.state.blamed
        )
        suspects = snapshot.state.blamed if state == "singular" else ()

        def health(row: int, name: str) -> str:
            if row not in faults:
                return "not_searched"
            if unheard:
                return "unknown"
            return faults[row] or (
                "left_out" if name in snapshot.missing else "suspect" if row in suspects else "ok"
            )

        return [
            channel(name, health(row, name), floors.get(name))
            for row, name in enumerate(self._names)
        ]

    def sensitivity(self) -> dict[str, list[float]]:
        return self._stream.snapshot.sensitivity_record()

    def spectra(self) -> dict[str, Any]:
        return self._stream.snapshot.spectra_record()
