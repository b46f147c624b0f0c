"""Which events of a list become alerts, and what they say."""

import threading

import pytest
from sites import START_NS, write_list

from pipeline.network import alerts
from pipeline.network.alerts import Bridge

DAY_NS = 86400 * 10**9


@pytest.fixture
def alerts_of(tmp_path, monkeypatch):
    monkeypatch.setattr(alerts, "skymap_fits", lambda record: b"a map")

    def run(*events):
        sent = []
        path = write_list(tmp_path / "a.jsonl", [{"gps_ns": START_NS} | event for event in events])
        Bridge(sent.append, 1e-5, tmp_path / "cursor", threading.Event()).from_list(path, False)
        return sent

    return run


def test_waves_and_coincidences_up_to_the_rate_are_sent_with_their_flags(alerts_of):
    sent = alerts_of(
        {"id": "at the limit", "kind": "wave", "far_hz": 1e-5, "flags": ["injection"]},
        {"id": "common", "kind": "wave", "far_hz": 1.1e-5},
        {"id": "blow", "kind": "impulse", "far_hz": 0.0},
        {"id": "coincidence", "ids": ["a", "b"], "far_hz": 1e-9},
    )
    assert [(alert["spherewatch"]["id"], alert["spherewatch"]["flags"]) for alert in sent] == [
        ("at the limit", ["injection"]),
        ("coincidence", []),
    ]


def test_a_revision_that_crosses_midnight_keeps_its_name(alerts_of):
    first = {"id": "c", "far_hz": 1e-9}
    preliminary, update = alerts_of(first, first | {"gps_ns": START_NS + DAY_NS})
    assert update["superevent_id"] == preliminary["superevent_id"]
    assert update["event"]["time"] > preliminary["event"]["time"]


def test_an_alert_says_what_stands_behind_its_rate(alerts_of):
    sent = alerts_of(
        {"id": "wave", "far_hz": 1e-9, "background_s": 5e6, "far_extrapolated": True},
        {"id": "coincidence", "far_hz": 1e-9, "background_s": 9e9, "far_upper_limit": False},
    )
    own = [alert["spherewatch"] for alert in sent]
    assert [(o["background_s"], o["far_extrapolated"]) for o in own] == [(5e6, True), (9e9, False)]
