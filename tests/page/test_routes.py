"""The JSON routes of the installed service."""

import json
import re
import time
from pathlib import Path

import numpy as np
import pytest
from antenna_service import AntennaService, patched

from pipeline.journal.raw_samples import evidence_path
from pipeline.physics.gpstime import gps_ns_from_unix
from pipeline.simulate import BadChannel, Simulator

# A plain install has no astropy. And the worker hangs, journal in hand, while a file of this name
# exists.
PATCH = """
import os, sys, time
import pipeline.journal.journal as journal, pipeline.service.service as service
sys.modules["astropy"] = None
service._STALLED_S, commit = 1.0, journal.Journal.commit
def hanging(self):
    with self._lock:
        while os.path.exists({hang!r}):
            time.sleep(0.01)
        commit(self)
journal.Journal.commit = hanging
"""
NOISE_PER_RTHZ = 2e-21  # the simulator's, in each mode channel


@pytest.fixture(scope="module")
def service(tmp_path_factory):
    folder = tmp_path_factory.mktemp("routes")
    with AntennaService(
        folder, "modes", command=patched(PATCH.format(hang=str(folder / "hang")))
    ) as service:
        service.warm_up()
        for cause in ("wave", "blow", "wave"):
            service.hear(cause=cause, snr=25)
            list(service.simulator.frames(1, 2048))  # a gap
            service.play(1)
        service.catch_up()
        yield service


def get(service, route, status=200):
    found, body = service.get(f"/api/{route}")
    assert found == status, body
    return json.loads(body)


def test_candidates_are_those_published(service):
    first = get(service, "candidates?limit=2")
    rest = get(service, f"candidates?limit=100&before_seq={first['next_before_seq']}")
    assert rest["next_before_seq"] is None
    for brief, published in zip(
        first["candidates"] + rest["candidates"], service.candidates[::-1], strict=True
    ):
        assert brief.items() <= published.items()
        assert get(service, f"candidate?seq={brief['seq']}") == published
    assert [brief["seq"] for brief in get(service, "candidates?kind=impulse")["candidates"]] == [2]


def test_the_timeline_s_points_carry_their_candidates_rates(service):
    service.until(lambda: len(get(service, "timeline")["points"]) == len(service.candidates))
    points = sorted(get(service, "timeline")["points"], key=lambda point: point["seq"])
    assert [(point["far_hz"], point["injection"]) for point in points] == [
        (candidate["far_hz"], False) for candidate in service.candidates
    ]


def test_segments_are_paged(service):
    segments = []
    cursor = 0
    while cursor is not None:
        page = get(service, f"segments?limit=2&after_gps_ns={cursor}")
        segments = segments + page["segments"]
        cursor = page["next_after_gps_ns"]
    assert len(segments) >= 4
    assert segments[:-1] == service.segments()[:-1]  # the last may still grow


def test_the_sensitivity_is_the_simulated_noise(service):
    curve = get(service, "sensitivity")
    assert curve["frequency_hz"][0] == pytest.approx(2950, abs=10)
    assert np.median(curve["strain"]) / NOISE_PER_RTHZ == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize(
    ("route", "status", "words"),
    [
        ("candidates?limit=101", 400, "limit: expected a whole number from 1 to 100"),
        ("candidates?limit=0", 400, "limit"),
        ("candidates?before_seq=" + "9" * 19, 400, "before_seq"),
        ("candidates?kind=waves", 400, "kind: expected one of wave"),
        ("candidates?after_seq=1", 400, "'after_seq' is not a parameter"),
        ("segments?after_gps_ns=1e9", 400, "after_gps_ns"),
        ("timeline?span_s=7", 400, "600, 3600, 86400"),
        ("candidate", 400, "seq"),
        ("candidate?seq=%C2%B2", 400, "seq"),
        ("candidate?seq=99", 404, "no candidate 99"),
        ("skymap?seq=1", 501, "'skymap' extra"),
    ],
)
def test_a_bad_request_is_told_why(service, route, status, words):
    assert words in get(service, route, status)["error"]


def test_a_candidate_whose_stored_data_are_damaged_or_gone_has_no_reconstruction(service):
    path = evidence_path(service.config.output.state_dir, 1)
    service.until(path.exists, "its data to be stored")
    path.write_bytes(path.read_bytes()[:-9])
    assert "not what the service stores" in get(service, "waveform?seq=1", 404)["error"]
    path.unlink()
    assert "evidence_mb" in get(service, "strain?seq=1", 404)["error"]


def test_every_route_and_key_is_documented(service):
    manual = (Path(__file__).parents[2] / "docs" / "page.md").read_text()
    documented = set(re.findall(r"`([\w/]+)`", manual)) | set(service.statuses[-1])
    for route in ("status", "sensitivity", "spectra", "timeline", "candidates", "segments"):
        assert {f"/api/{route}", *get(service, route)} <= documented


def test_data_from_the_past_have_a_positive_lag_on_the_page_and_in_the_metric(service):
    behind_s = (gps_ns_from_unix(time.time_ns()) - service.simulator.gps_ns) / 1e9
    assert behind_s > 86400
    assert get(service, "status")["lag_s"] == pytest.approx(behind_s, abs=600)
    assert service.metric("lag_seconds") == pytest.approx(behind_s, abs=600)


def test_the_gauges_and_the_readiness_check_agree_with_the_status(service):
    service.status(playing=True, state="observing")
    service.until(lambda: service.get("/readyz")[0] == 200, playing=True)
    assert service.metric("last_seq") == len(service.candidates) > 0


def test_a_hung_worker_is_never_shown_as_observing(service):
    hang = service.state_dir.with_name("hang")
    hang.touch()
    try:
        service.until(lambda: "worker" in get(service, "status")["reason"], playing=True)
        assert get(service, "status")["state"] == "stalled"
    finally:
        hang.unlink()
    service.until(lambda: get(service, "status")["state"] == "observing", playing=True)


def test_a_failed_channel_shows_on_the_page_and_in_its_metric(service):
    names = service.config.input.channels
    service.status(playing=True, state="observing")
    assert service.metric("channel_ok") == len(names)
    broken = BadChannel(fault="nan", channel=names[2])
    service.simulator = Simulator(
        service.config, 2, start_gps_ns=service.simulator.gps_ns, conditions=[broken]
    )
    service.until(lambda: service.metric("channel_ok", channel=names[2]) == 0, playing=True)
    assert service.metric("channel_ok") == len(names) - 1
    service.until(lambda: service.get("/readyz")[0] == 503, playing=True)
    assert service.get("/healthz")[0] == 200
    service.until(lambda: get(service, "status")["channels"][2]["health"] != "ok", playing=True)
