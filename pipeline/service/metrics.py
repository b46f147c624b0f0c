"""The Prometheus metrics.

Every label comes from a fixed set or from the configuration, never from a frame.
"""

from collections.abc import Iterable, Sequence

from prometheus_client import (
    CollectorRegistry,
    Counter,
    Gauge,
    Histogram,
    ProcessCollector,
    disable_created_metrics,
)

from pipeline.events.kinds import KINDS
from pipeline.events.status import STATES
from pipeline.formats.frames import REFUSALS
from pipeline.search.condition.quality import FAULTS
from pipeline.search.condition.timeline import BREAKS, OUTCOMES
from pipeline.search.trigger.generator import MODEL_EVENTS
from pipeline.transport.subscriber import RECONNECTIONS

_LATENCY_S = (0.02, 0.04, 0.05, 0.06, 0.07, 0.08, 0.09, 0.1, 0.125, 0.15, 0.2, 0.3, 0.5, 1, 2.5, 10)
_COMPUTING_S = (
    1e-4,
    2.5e-4,
    5e-4,
    0.001,
    0.002,
    0.003,
    0.004,
    0.005,
    0.0075,
    0.01,
    0.015,
    0.025,
    0.05,
    0.1,
    1,
)
_SNR = (5, 6, 7, 8, 9, 10, 12, 15, 20, 30, 50, 100, 300, 1000, 10_000)
_STAGES = ("decode", "trigger", "localize", "store", "publish")


class Metrics:
    def __init__(self, channels: Sequence[str]) -> None:
        disable_created_metrics()  # type: ignore[no-untyped-call]
        self.registry = CollectorRegistry()
        ProcessCollector(registry=self.registry)

        histogram = self._histogram
        counter = self._counter
        gauge = self._gauge
        self.latency = histogram(
            "candidate_latency_seconds", "From the peak's frame to publication", _LATENCY_S
        )
        self.look_ahead = histogram(
            "candidate_lookahead_seconds", "Latency spent waiting for data", _LATENCY_S
        )
        self.computing = histogram(
            "candidate_computing_seconds", "Latency after the last frame needed", _COMPUTING_S
        )
        self.snr = histogram("candidate_snr", "SNR of published candidates", _SNR)
        stages = histogram("stage_seconds", "Time in each stage, per pass", _COMPUTING_S, "stage")
        self.stage = {stage: stages.labels(stage) for stage in _STAGES}

        self.candidates = counter("candidates", "Published candidates", "kind", KINDS)
        self.triggers = counter(
            "triggers", "Triggers", "outcome", ("examined", "repeated", "shed", "failed")
        )
        self.frames = counter("frames", "Messages received", "outcome", OUTCOMES + REFUSALS)
        self.breaks = counter("stream_breaks", "Breaks in the frames' times", "reason", BREAKS)
        self.bad_data = counter("bad_data_seconds", "Data unfit for analysis", "reason", FAULTS[1:])
        self.reconnections = counter(
            "input_reconnections", "Rebuilds of the input socket", "reason", RECONNECTIONS
        )
        self.models = counter(
            "noise_model_events", "Changes of the noise model", "event", MODEL_EVENTS
        )
        self.recovery_requests = counter(
            "recovery_requests", "Recovery requests", "outcome", ("served", "refused")
        )
        self.storage_errors = counter(
            "storage_errors", "Failed writes", "what", ("journal", "evidence", "recording")
        )
        self.dropped = counter(
            "dropped_candidates", "Published candidates that could never be stored"
        )
        self.reloads = counter("reloads", "Of the configuration", "outcome", ("taken", "refused"))
        self.live = counter("live_seconds", "Live time since this process started")

        self.state = gauge("state", "1 for the present state", "state", STATES)
        self.channel_noise = gauge(
            "channel_noise",
            "Noise floor in the band, in the channel's units per root hertz",
            "channel",
            channels,
        )
        self.channel_ok = gauge(
            "channel_ok", "1 if the channel is sound and in use", "channel", channels
        )
        self.queue_depth = gauge("queue_depth", "Triggers waiting for the worker")
        self.lag = gauge("lag_seconds", "This machine's GPS time less that of the latest sample")
        self.noise_order = gauge("noise_model_order", "Order of the autoregression")
        self.snr_share = gauge("snr_share", "Estimated SNR over the best that the noise allows")
        self.stale = gauge(
            "calibration_stale", "1 if the configuration no longer describes the antenna"
        )
        self.shift = gauge(
            "resonance_shift_hertz", "Distance of the resonances from those configured"
        )
        self.misfit = gauge(
            "calibration_misfit_ratio", "Median share of loud signals left unexplained"
        )
        self.storage_ok = gauge("storage_ok", "1 if the journal can be written")
        self.unstored = gauge("unstored_candidates", "Published candidates that are only in memory")
        self.last_seq = gauge("last_seq", "Of the latest candidate")

    def _histogram(
        self, name: str, meaning: str, buckets: Sequence[float], *labels: str
    ) -> Histogram:
        return Histogram(
            f"spherewatch_{name}", meaning, labels, buckets=buckets, registry=self.registry
        )

    def _counter(
        self, name: str, meaning: str, label: str = "", values: Iterable[str] = ()
    ) -> Counter:
        counter = Counter(
            f"spherewatch_{name}", meaning, [label] if label else [], registry=self.registry
        )
        for value in values:  # a series that starts at zero shows its first increase
            counter.labels(value)
        return counter

    def _gauge(self, name: str, meaning: str, label: str = "", values: Iterable[str] = ()) -> Gauge:
        gauge = Gauge(
            f"spherewatch_{name}", meaning, [label] if label else [], registry=self.registry
        )
        for value in values:
            gauge.labels(value)
        return gauge
