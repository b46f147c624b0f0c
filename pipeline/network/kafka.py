"""Sending alerts to Kafka, one at a time and each until the broker has it.

Needs the `alerts` extra.
"""

import logging
import re
import threading
import time
import uuid
from pathlib import Path
from typing import Any, Self

import msgspec
import structlog

from pipeline.config.addresses import split_address
from pipeline.errors import InputError, require
from pipeline.events.records import Record
from pipeline.files.text import read_text
from pipeline.logs import Throttled

CHECK_EVERY_S = 5.0
ANSWER_S = 5.0
"""How long the broker may take. A trouble is told within twice this and CHECK_EVERY_S."""
# Not the user's to change: delivery rests on these. A timeout of zero means never giving up.
_GUARANTEES = {"acks": "all", "enable.idempotence": "true", "message.timeout.ms": "0"}
_OTHER_NAMES = (
    "request.required.acks",
    "delivery.timeout.ms",
    "metadata.broker.list",
    "bootstrap.servers",
)

log = structlog.get_logger()


class StoppedError(Exception):
    """Asked to stop before the broker had the alert, which the next run therefore sends."""


def read_properties(path: Path) -> dict[str, str]:
    """librdkafka's settings, as lines of key=value.

    Errors never show a value: it may be a password.
    """
    properties = {}
    for number, line in enumerate(read_text(path, 1 << 20).split("\n"), start=1):
        key, equals, value = (part.strip() for part in line.partition("="))
        if line.strip() and not key.startswith("#"):
            if not (equals and re.fullmatch(r"[\w.]+", key)):
                raise InputError(f"{path}: line {number}: expected key=value")
            if key in (*_GUARANTEES, *_OTHER_NAMES):
                raise InputError(f"{path}: line {number}: {key} is set by the bridge itself")
            properties[key] = value
    return properties


class _ProduceErrors(logging.Handler):
    """librdkafka tells why it is retrying a message only in its debugging log."""

    def __init__(self) -> None:
        super().__init__()
        self.latest = ""

    def emit(self, record: logging.LogRecord) -> None:
        found = re.search(r"encountered error: (.*?) \(actions", record.getMessage())
        if found:
            self.latest = found[1]


class KafkaSender:
    """Call it to send. Within a `with` block it also watches the broker, and sets `problem`."""

    def __init__(
        self, brokers: str, topic: str, properties: dict[str, str], stop: threading.Event
    ) -> None:
        self._kafka = require("confluent_kafka", "alerts")
        for broker in brokers.split(","):
            split_address(broker.strip(), "--broker")
        if not re.fullmatch(r"[A-Za-z0-9._-]{1,249}", topic):
            raise InputError(
                f"--topic: expected letters, digits, '.', '_' and '-', got {topic!r:.60}"
            )
        self._topic = topic
        self._stop = stop
        self.sent = 0
        self.problem: str | None = None
        """Why alerts cannot be delivered: empty if they can, and None until that is known."""
        self._sending_since: float | None = None
        self._connection_error = ""
        self._fatal_error: Any = None
        self._produce_errors = _ProduceErrors()
        self._warnings = Throttled()
        self._closed = threading.Event()
        self._watcher = threading.Thread(target=self._watch, name="broker", daemon=True)

        logger = logging.Logger("librdkafka")
        logger.addHandler(self._produce_errors)
        settings = {"linger.ms": "0", "compression.type": "zstd", **properties, **_GUARANTEES}
        settings["debug"] = ",".join(filter(None, [properties.get("debug"), "msg"]))
        settings["bootstrap.servers"] = brokers
        try:
            self._producer = self._kafka.Producer(
                {**settings, "error_cb": self._note_error, "logger": logger}
            )
        except self._kafka.KafkaException as error:
            raise InputError(f"--kafka-config: {error.args[0].str()}") from None

    def __enter__(self) -> Self:
        self._watcher.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._closed.set()
        self._watcher.join()

    @property
    def waiting_s(self) -> float:
        """How long the alert in hand has been waiting for the broker; 0 with none."""
        since = self._sending_since
        return 0.0 if since is None else time.monotonic() - since

    def __call__(self, alert: Record) -> None:
        """Returns once the broker has the alert.

        Raises InputError if it refuses, and StoppedError on `stop`.
        """
        name = alert["superevent_id"]
        self._produce_errors.latest = ""
        self._sending_since = time.monotonic()
        try:
            refusal = self._deliver(alert)
        except self._kafka.KafkaException as error:
            refusal = error.args[0]
        finally:
            self._sending_since = None
        if refusal is not None:
            raise InputError(
                f"{self._topic}: alert {name} was refused, and waits for the next run:"
                f" {refusal.str()}"
            )
        self.sent += 1
        log.info(
            "alert sent",
            superevent_id=name,
            id=alert["spherewatch"]["id"],
            far_hz=alert["event"]["far"],
        )

    def _deliver(self, alert: Record) -> Any:
        """None, or the error with which it was refused."""
        results = list[Any]()
        self._producer.produce(
            self._topic,
            msgspec.json.encode(alert),
            key=alert["superevent_id"],
            headers=_hop_headers(alert),
            on_delivery=lambda error, _: results.append(error),
        )
        while not results:
            if self._fatal_error is not None:
                return self._fatal_error
            self._producer.poll(0.2)
            if not results and self._stop.is_set() and self._producer.flush(2.0):
                raise StoppedError
        return results[0]

    def _note_error(self, error: Any) -> None:
        if error.fatal():
            self._fatal_error = error
        # "All brokers are down" follows the error that says why.
        if error.code() != self._kafka.KafkaError._ALL_BROKERS_DOWN or not self._connection_error:
            self._connection_error = error.str()

    def _watch(self) -> None:
        while True:
            problem = self._diagnose()
            if self._closed.is_set():
                return
            if problem:
                self._warnings.warning("cannot deliver; alerts wait", "kafka", detail=problem)
            elif self.problem:
                log.info("can deliver again")
            self.problem = problem
            if self._closed.wait(CHECK_EVERY_S):
                return

    def _diagnose(self) -> str:
        """Asks the broker about the topic, which also tries the connection and the login."""
        try:
            topic = self._producer.list_topics(self._topic, ANSWER_S).topics.get(self._topic)
            answer = topic.error.str() if topic and topic.error else ""
            if topic and topic.partitions and all(p.leader < 0 for p in topic.partitions.values()):
                answer = "no partition of the topic has a leader"
            self._producer.poll(0)
            self._connection_error = ""
        except self._kafka.KafkaException as error:
            self._producer.poll(0)
            answer = self._connection_error or error.args[0].str()
        if self._fatal_error is not None:
            return str(self._fatal_error.str())
        if not answer and self.waiting_s > ANSWER_S:
            return self._produce_errors.latest or "the broker does not acknowledge an alert"
        return str(answer)


def _hop_headers(alert: Record) -> list[tuple[str, bytes]]:
    """An alert that is sent again after a crash has the same `_id`."""
    event = alert["event"]
    name = f"{alert['superevent_id']} {event['time']} {event['instruments']}"
    headers = [("_format", b"json"), ("_id", uuid.uuid5(uuid.NAMESPACE_OID, name).bytes)]
    if alert["spherewatch"]["test"]:
        headers.append(("_test", b"true"))
    return headers
