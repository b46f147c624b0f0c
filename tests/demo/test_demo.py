import os
import re
import signal
import subprocess
import urllib.request
from contextlib import contextmanager

import psutil
import pytest
from running import COMMAND, run

from pipeline.demo.scorecard import Scorecard
from pipeline.demo.station import Heard
from pipeline.events.candidate import Candidate
from pipeline.events.coincidence import Coincidence
from pipeline.simulate import Truth


@contextmanager
def demo_that_goes_on(folder):
    """The process, the page's address and the service's process, once the service is up."""
    options = {
        "stdout": subprocess.PIPE,
        "stderr": subprocess.PIPE,
        "env": os.environ | {"TMPDIR": str(folder)},
    }
    with subprocess.Popen([COMMAND, "demo", "--keep-running"], text=True, **options) as process:
        try:
            address = next(
                found[0] for line in process.stdout if (found := re.search(r"http://\S+", line))
            )
            [service] = psutil.Process(process.pid).children()
            yield process, address, service
        finally:
            process.kill()


@pytest.mark.system
def test_two_antennas_find_the_injections_and_leave_nothing_behind(tmp_path):
    (tmp_path / "pipeline").mkdir()
    (tmp_path / "pipeline" / "__init__.py").write_text("raise SystemExit('the wrong package')")
    done = run(
        "demo",
        "--network",
        "--events",
        "3",
        cwd=tmp_path,
        env=os.environ | {"TMPDIR": str(tmp_path)},
    )
    rows = (" injected ", "S1 found ", "M1 found wave", "It stands out", "   together ")
    assert [done.stdout.count(words) for words in rows] == [3, 3, 1, 2, 1]
    assert 0.2 < float(re.search(r"add\s+only\s+(\S+)°", done.stdout)[1]) < 1.5
    assert "S1 found glitch" in done.stdout and done.stderr == ""
    assert [path.name for path in tmp_path.iterdir()] == ["pipeline"]


def test_it_serves_the_page_until_it_is_interrupted(tmp_path):
    with demo_that_goes_on(tmp_path) as (process, address, service):
        with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(address) as page:
            assert page.headers.get_content_type() == "text/html"
        process.send_signal(signal.SIGINT)
        assert process.wait(60) == 0
        assert not service.is_running() and not list(tmp_path.iterdir())


def test_it_fails_if_the_service_does(tmp_path):
    with demo_that_goes_on(tmp_path) as (process, _, service):
        service.kill()
        assert process.wait(60) == 1
        assert "`spherewatch run` ended with status -9" in process.stderr.read()


def test_the_service_does_not_outlive_a_killed_demo(tmp_path):
    with demo_that_goes_on(tmp_path) as (process, _, service):
        process.kill()
        # Nothing may be there to collect an orphan, so a zombie counts as ended.
        for _ in range(600):
            try:
                if service.status() == psutil.STATUS_ZOMBIE or service.wait(0.1) is None:
                    break
            except psutil.NoSuchProcess:
                break
            except psutil.TimeoutExpired:
                continue
        [log] = tmp_path.glob("*/first/service.log")
        assert '"stopped"' in log.read_text()


def failures_of(truth, change):
    found = {"antenna": "S1", "id": "a", "gps_ns": 0, "kind": "wave", "cause": "wave", "snr": 20}
    found |= {"far_hz": 1e-5, "background_s": 100, "ra_deg": 11, "dec_deg": 20, "error90_deg": 4}
    heard = None if change is None else Heard(Candidate.from_record(found | change), 0.1)
    card = Scorecard()
    card.found("S1", truth, heard)
    return card.failures


@pytest.mark.parametrize(
    ("change", "failures"),
    [
        ({}, 0),
        ({"ra_deg": 191, "dec_deg": -20}, 0),
        ({"dec_deg": 35}, 1),
        ({"kind": "glitch"}, 1),
        ({"far_hz": 0.01}, 1),
        (None, 1),
    ],
)
def test_a_wave_that_is_missed_misplaced_or_common_is_a_failure(change, failures):
    assert failures_of(Truth(0, "wave", "wave", 20, ra_deg=10, dec_deg=20), change) == failures


@pytest.mark.parametrize(
    ("cause", "change", "failures"),
    [
        ("creak", {"kind": "glitch"}, 0),
        ("creak", {"far_hz": 0.01}, 0),
        ("creak", {}, 1),
        ("spike", {"far_hz": 0.01}, 1),
    ],
)
def test_only_a_creak_may_pass_as_a_wave_and_it_must_not_stand_out(cause, change, failures):
    assert failures_of(Truth(0, "glitch", cause, 20), change) == failures


@pytest.mark.parametrize(("probability", "failures"), [(0.6, 0), (1.0, 1)])
def test_a_coincidence_must_not_be_sure_of_the_wrong_end(probability, failures):
    truth = Truth(0, "wave", "wave", 20, ra_deg=10, dec_deg=20)
    card = Scorecard()
    found = {"id": "a", "ids": [], "gps_ns": 0, "snr": 30, "far_hz": 0, "error90_deg": 3}
    found |= {"ra_deg": 190, "dec_deg": -20, "side_probability": probability}
    card.coincidence(truth, Coincidence.from_record(found))
    assert card.failures == failures
