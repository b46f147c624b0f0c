"""The alert bridge's metrics and health check."""

import threading
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager

from prometheus_client import CONTENT_TYPE_LATEST, CollectorRegistry, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from pipeline.network.kafka import KafkaSender
from pipeline.transport.http import HttpServer, Reply, json_reply


class BridgeHealth(Collector):
    """`source_problem` says why events cannot be read, and is empty if they can."""

    def __init__(self, sender: KafkaSender, source_problem: Callable[[], str]) -> None:
        self._sender = sender
        self._source_problem = source_problem
        self._registry = CollectorRegistry()
        self._registry.register(self)

    def collect(self) -> Iterator[Metric]:
        sender = self._sender
        yield CounterMetricFamily(
            "spherewatch_alerts_sent", "Alerts that the broker has acknowledged", sender.sent
        )
        yield GaugeMetricFamily(
            "spherewatch_alerts_broker_ok",
            "1 if the broker takes alerts",
            float(sender.problem == ""),
        )
        yield GaugeMetricFamily(
            "spherewatch_alerts_source_ok",
            "1 if events can be read",
            float(not self._source_problem()),
        )
        yield GaugeMetricFamily(
            "spherewatch_alerts_waiting_seconds",
            "How long the alert in hand has waited for the broker",
            sender.waiting_s,
        )

    @contextmanager
    def served_at(self, address: str) -> Iterator[None]:
        """Answers /metrics and /healthz while the block lasts."""
        stop = threading.Event()
        routes = {"/metrics": self._scrape, "/healthz": self._health}
        with HttpServer(address, routes, "--http") as server:
            thread = threading.Thread(target=server.run, args=[stop], name="http", daemon=True)
            thread.start()
            try:
                yield
            finally:
                stop.set()
                thread.join()

    def _scrape(self, query: Mapping[str, str]) -> Reply:
        return Reply(generate_latest(self._registry), CONTENT_TYPE_LATEST)

    def _health(self, query: Mapping[str, str]) -> Reply:
        broker = self._sender.problem
        reason = "the broker has not answered yet" if broker is None else broker
        reason = reason or self._source_problem()
        answer = {"ok": not reason, "reason": reason, "sent": self._sender.sent}
        return json_reply(answer, 503 if reason else 200)
