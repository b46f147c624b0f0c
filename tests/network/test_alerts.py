import base64
import http.client
import io
import json
import signal
import subprocess
import sys
from contextlib import closing
from importlib import resources
from itertools import islice

import jsonschema
import numpy as np
import pytest
from astropy.io import fits
from fake_service import FakeService
from hop.io import StartPosition, Stream
from running import COMMAND, free_ports, refusal, run
from sites import START_NS, heard, write_list

from pipeline.errors import InputError
from pipeline.network.alerts import make_alert
from pipeline.network.kafka import read_properties

SCHEMA = json.loads(
    (resources.files("igwn_gwalert_schema") / "igwn.alerts.Alert.schema.json").read_text()
)
# In a process of its own, so that a test can freeze it.
MOCK_CLUSTER = """
import sys, confluent_kafka
producer = confluent_kafka.Producer({"test.mock.num.brokers": 1, "log_level": 0})
(broker,) = producer.list_topics("alerts", timeout=30).brokers.values()
print(f"{broker.host}:{broker.port}", flush=True)
sys.stdin.read()
"""


@pytest.fixture
def cluster():
    with subprocess.Popen(
        [sys.executable, "-c", MOCK_CLUSTER], stdin=subprocess.PIPE, stdout=subprocess.PIPE
    ) as mock:
        mock.address = mock.stdout.readline().decode().strip()
        assert mock.address.startswith("127.0.0.1:")
        yield mock
        mock.kill()


def wave(second, **changes):
    return heard(
        "S1",
        START_NS + second * 10**9,
        np.array([0.0, 0.6, 0.8]),
        np.random.default_rng(second),
        **changes,
    )


def read_back(cluster, wanted):
    """Messages by their events' ids and types, until the `wanted` ones are in."""
    got = {}
    stream = Stream(auth=False, start_at=StartPosition.EARLIEST)
    with stream.open(
        f"kafka://{cluster.address}/alerts", "r", group_id="reader", ignoretest=False
    ) as consumer:
        for message, metadata in islice(consumer.read(metadata=True, autocommit=False), 20):
            jsonschema.validate(message.content, SCHEMA)
            key = (message.content["spherewatch"]["id"], message.content["alert_type"])
            got.setdefault(key, []).append((message.content, dict(metadata.headers)))
            if set(got) >= set(wanted):
                break
    return got


def wait_for(process, words):
    assert any(words in line for line in process.stderr)


@pytest.mark.parametrize(
    ("marks", "test"),
    [
        ({}, False),
        ({"simulated": True}, True),
        ({"replayed": True}, True),
        ({"simulated": None}, True),
        ({"flags": ["injection"]}, True),
        ({"flags": ["M1:injection"]}, True),
        ({"flags": ["calibration_stale"]}, False),
    ],
)
def test_an_alert_is_valid_and_is_a_test_unless_its_event_says_that_it_is_real(marks, test):
    alert = make_alert(wave(1, **marks))
    jsonschema.validate(alert, SCHEMA)
    assert alert["superevent_id"].startswith("MS240517" if test else "S240517")
    assert (alert["event"]["search"] == "MDC") == test
    assert (
        fits.getheader(io.BytesIO(base64.b64decode(alert["event"]["skymap"])), 1)["TESTDATA"]
        == test
    )


@pytest.mark.parametrize(("per_year", "significant"), [(0.9, True), (1.1, False)])
def test_an_alert_is_significant_up_to_one_false_alarm_a_year(per_year, significant):
    far_hz = per_year / (365.25 * 86400)
    event = make_alert(wave(1, far_hz=far_hz))["event"]
    assert (event["significant"], event["far"]) == (significant, far_hz)
    assert (event["duration"], event["central_frequency"]) == (3e-4, 3200.0)


def test_none_is_missing_after_the_broker_freezes_and_the_bridge_is_killed(cluster, tmp_path):
    with FakeService() as service:
        command = [
            COMMAND,
            "alerts",
            service.address,
            "--broker",
            cluster.address,
            "--topic",
            "alerts",
        ]
        command += ["--cursor", tmp_path / "cursor", "--far-hz", "1e-6", "--backlog", "5"]
        sent = [service.add(wave(1))]
        with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as bridge:
            try:
                wait_for(bridge, sent[0]["id"])
                cluster.send_signal(signal.SIGSTOP)
                sent.append(service.add(wave(2, simulated=True)))
                service.add(wave(3, far_hz=1e-5))
                service.add(wave(4, kind="impulse"))
                with pytest.raises(subprocess.TimeoutExpired):
                    bridge.wait(0.5)
            finally:
                bridge.kill()
        assert json.loads((tmp_path / "cursor").read_text())["seq"] <= 1
        sent += [service.add(wave(second)) for second in range(5, 12)]
        with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as bridge:
            cluster.send_signal(signal.SIGCONT)
            wait_for(bridge, sent[-1]["id"])
            bridge.terminate()
        assert bridge.returncode == 0
    wanted = [(candidate["id"], "PRELIMINARY") for candidate in sent]
    got = read_back(cluster, wanted)
    assert set(got) == set(wanted) and [key for key in wanted if "_test" in got[key][0][1]] == [
        wanted[1]
    ]
    assert all(len({headers["_id"] for _, headers in copies}) == 1 for copies in got.values())


def test_a_growing_list_gives_updates_and_is_not_sent_twice(cluster, tmp_path):
    first = wave(1)
    events = write_list(tmp_path / "c.jsonl", [first])
    options = [
        events,
        "--broker",
        cluster.address,
        "--topic",
        "alerts",
        "--cursor",
        tmp_path / "cursor",
    ]
    assert run("alerts", *options).stderr.count("alert sent") == 1
    revision = (
        json.dumps(first | {"revision": 2, "far_hz": 1.0, "gps_ns": first["gps_ns"] + 1000}) + "\n"
    )
    with events.open("a") as file:
        file.write(json.dumps(wave(2)) + "\n" + revision[:50])
        file.flush()
        address = f"127.0.0.1:{free_ports(1)[0]}"
        command = [COMMAND, "alerts", *options, "--follow", "--http", address]
        with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as bridge:
            try:
                assert wave(2)["id"] in bridge.stderr.readline()
                file.write(revision[50:])
                file.flush()
                assert first["id"] in bridge.stderr.readline()
                with closing(http.client.HTTPConnection(address, timeout=30)) as connection:
                    connection.request("GET", "/metrics")
                    assert b"spherewatch_alerts_sent_total 2.0" in connection.getresponse().read()
            finally:
                bridge.terminate()
    wanted = [(first["id"], "PRELIMINARY"), (first["id"], "UPDATE")]
    got = read_back(cluster, wanted)
    assert len({alert["superevent_id"] for key in wanted for alert, _ in got[key]}) == 1


def test_there_is_no_default_broker_and_delivery_settings_are_not_the_user_s(tmp_path):
    assert "--broker" in refusal(
        "alerts", "a.jsonl", "--topic", "alerts", "--cursor", tmp_path / "cursor"
    )
    for text, cause in (
        ("# mine\nsasl.password = a=b\nacks=0", "line 3: acks"),
        ("message.timeout.ms=5", "line 1: message.timeout.ms"),
        ("hunter2", "line 1: expected key=value$"),
    ):
        (tmp_path / "kafka").write_text(text)
        with pytest.raises(InputError, match=cause):
            read_properties(tmp_path / "kafka")
