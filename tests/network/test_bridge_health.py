"""The bridge tells when it cannot deliver. The broker is librdkafka's mock, on loopback."""

import ctypes
import http.client
import json
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from pathlib import Path

import confluent_kafka
import pytest
from running import free_ports
from structlog.testing import capture_logs

from pipeline.network import kafka
from pipeline.network.bridge_health import BridgeHealth

ALERT = {
    "superevent_id": "MS1",
    "event": {"time": "now", "instruments": ["S1"], "far": 1e-9},
    "spherewatch": {"id": "S1-1", "test": True},
}
PRODUCE_REQUEST = 0


class MockBroker:
    """Through the C interface, since the Python one cannot make it fail."""

    def __init__(self):
        found = list(Path(confluent_kafka.__file__).parents[1].glob("confluent_kafka.libs/librdk*"))
        if not found:
            pytest.skip("this confluent-kafka does not bundle librdkafka")
        self._library = library = ctypes.CDLL(found[0])
        library.rd_kafka_new.restype = ctypes.c_void_p
        library.rd_kafka_mock_cluster_new.restype = ctypes.c_void_p
        library.rd_kafka_mock_cluster_bootstraps.restype = ctypes.c_char_p
        self._owner = ctypes.c_void_p(library.rd_kafka_new(0, None, None, ctypes.c_size_t(0)))
        self._cluster = ctypes.c_void_p(library.rd_kafka_mock_cluster_new(self._owner, 1))
        self.address = self("cluster_bootstraps").decode()
        assert self.address.startswith("127.0.0.1:")

    def __call__(self, function, *arguments):
        return getattr(self._library, f"rd_kafka_mock_{function}")(self._cluster, *arguments)

    def close(self):
        self("cluster_destroy")
        self._library.rd_kafka_destroy(self._owner)


@pytest.fixture
def broker(monkeypatch):
    assert 2 * kafka.ANSWER_S + kafka.CHECK_EVERY_S < 30
    monkeypatch.setattr(kafka, "CHECK_EVERY_S", 0.05)
    monkeypatch.setattr(kafka, "ANSWER_S", 0.4)
    with closing(MockBroker()) as mock:
        yield mock


def get(address, route):
    with closing(http.client.HTTPConnection(address, timeout=30)) as connection:
        connection.request("GET", route)
        reply = connection.getresponse()
        return reply.status, reply.read().decode()


def health_says(address, status, words=""):
    deadline = time.monotonic() + 60
    while True:
        found, body = get(address, "/healthz")
        if found == status and words in json.loads(body)["reason"]:
            return
        assert time.monotonic() < deadline, body
        time.sleep(0.02)


def test_each_trouble_is_told_with_the_broker_s_reason_and_so_is_its_end(broker):
    address = f"127.0.0.1:{free_ports(1)[0]}"
    stop = threading.Event()
    source_problems = [""]
    broker("broker_set_down", 1)
    with (
        capture_logs() as logs,
        kafka.KafkaSender(broker.address, "alerts", {}, stop) as sender,
        BridgeHealth(sender, lambda: source_problems[-1]).served_at(address),
        ThreadPoolExecutor(1) as pool,
    ):
        try:
            health_says(address, 503, "Connection refused")
            assert "spherewatch_alerts_broker_ok 0.0" in get(address, "/metrics")[1]
            assert logs[0]["event"] == "cannot deliver; alerts wait"
            broker("broker_set_up", 1)
            health_says(address, 200)

            refusals = (ctypes.c_int * 999)(*[confluent_kafka.KafkaError.NOT_ENOUGH_REPLICAS] * 999)
            request = ctypes.c_int16(PRODUCE_REQUEST)
            broker("push_request_errors_array", request, ctypes.c_size_t(999), refusals)
            sending = pool.submit(sender, ALERT)
            health_says(address, 503, "Not enough in-sync replicas")
            broker("clear_request_errors", request)
            sending.result(60)
            health_says(address, 200)
            metrics = get(address, "/metrics")[1]
            assert "alerts_sent_total 1.0" in metrics and "alerts_broker_ok 1.0" in metrics
            assert "alerts_waiting_seconds 0.0" in metrics and "source_ok 1.0" in metrics

            source_problems.append("the service does not answer")
            health_says(address, 503, "the service does not answer")
            broker(
                "topic_set_error", b"alerts", confluent_kafka.KafkaError.TOPIC_AUTHORIZATION_FAILED
            )
            health_says(address, 503, "authorization failed")
        finally:
            stop.set()
    assert "can deliver again" in [line["event"] for line in logs]
