"""Sending alerts to Kafka, one at a time and each until the broker has it.

Needs the `alerts` extra.
"""

import logging
import re
import threading
import uuid
from pathlib import Path
from typing import Any

import msgspec
import structlog

from pipeline.config.addresses import split_address
from pipeline.errors import InputError, require
from pipeline.events.records import Record
from pipeline.files.text import read_text
from pipeline.logs import Throttled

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


class KafkaSender:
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
        self._warnings = Throttled()
        # What matters in librdkafka's own log also comes to the error callback.
        quiet = logging.Logger("librdkafka")
        quiet.addHandler(logging.NullHandler())
        settings = {"linger.ms": "0", "compression.type": "zstd", **properties, **_GUARANTEES}
        try:
            self._producer = self._kafka.Producer(
                {
                    **settings,
                    "bootstrap.servers": brokers,
                    "error_cb": self._trouble,
                    "logger": quiet,
                }
            )
        except self._kafka.KafkaException as error:
            raise InputError(f"--kafka-config: {error.args[0].str()}") from None

    def __call__(self, alert: Record) -> None:
        """Returns once the broker has the alert.

        Raises InputError if it refuses, and StoppedError on `stop`.
        """
        name = alert["superevent_id"]
        results = list[Any]()
        # These are hop-client's headers. An alert that is sent again after a crash has the same
        # `_id`.
        identity = uuid.uuid5(
            uuid.NAMESPACE_OID, f"{name} {alert['event']['time']} {alert['event']['instruments']}"
        )
        headers = [
            ("_format", b"json"),
            ("_id", identity.bytes),
            *[("_test", b"true")] * alert["spherewatch"]["test"],
        ]
        try:
            self._producer.produce(
                self._topic,
                msgspec.json.encode(alert),
                key=name,
                headers=headers,
                on_delivery=lambda error, _: results.append(error),
            )
            while not results:
                self._producer.poll(0.2)
                if not results and self._stop.is_set() and self._producer.flush(2.0):
                    raise StoppedError
        except self._kafka.KafkaException as error:
            results.append(error.args[0])
        if results[0] is not None:
            raise InputError(
                f"{self._topic}: alert {name} was refused, and waits for the next run:"
                f" {results[0].str()}"
            )
        log.info(
            "alert sent",
            superevent_id=name,
            id=alert["spherewatch"]["id"],
            far_hz=alert["event"]["far"],
        )

    def _trouble(self, error: Any) -> None:
        if error.fatal():
            raise self._kafka.KafkaException(error)
        self._warnings.warning(
            "Kafka is not reachable; alerts wait", error.name(), detail=error.str()
        )
