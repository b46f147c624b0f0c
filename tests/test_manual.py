"""The manual's examples work as they are written."""

import json
import re

import numpy as np
import pytest
from manual_reader import Reader, examples
from sites import read_list

from pipeline.physics.sky import sky_vector

# Commands that go on until they are interrupted, and what each must have printed by then.
ENDLESS = {
    r"spherewatch run ": "started",
    r"spherewatch listen (?!.*--count)": "S1-",
}
# Examples that are not run, and why.
LEFT_OUT = {
    r"make |pip ": "It installs or tests the project.",
}


def matching(table, example):
    return next((value for start, value in table.items() if re.match(start, example.text)), None)


def follow(reader, page):
    """Types the page's examples in turn, and returns all that they printed."""
    wanted = [example for example in examples(page) if not matching(LEFT_OUT, example)]
    assert wanted
    return "".join(reader.type(example, matching(ENDLESS, example)) for example in wanted)


@pytest.mark.timeout(600)
def test_the_tutorial_gives_the_results_that_it_describes(tmp_path):
    with Reader(tmp_path) as reader:
        printed = follow(reader, "docs/tutorial.md")
        reader.stop_background()

    for candidate in read_list(tmp_path / "first.jsonl"):
        assert candidate["flags"] == ["calibration_stale"] and candidate["error90_deg"] > 80
    assert 0.3 < float(re.search(r"directions by (\S+) deg", printed)[1]) < 0.8

    candidates = read_list(tmp_path / "night.jsonl")
    assert all(candidate["simulated"] and not candidate["flags"] for candidate in candidates)
    assert {"spike", "blow"} <= {candidate["cause"] for candidate in candidates}
    waves = [candidate for candidate in candidates if candidate["kind"] == "wave"]
    wave, *creaks = sorted(waves, key=lambda candidate: candidate["far_hz"])
    assert wave["gps_ns"] / 1e9 == pytest.approx(1400000100, abs=0.05)
    assert creaks
    for creak in creaks:
        assert creak["snr"] > wave["snr"] and creak["far_hz"] > 10 * wave["far_hz"]
    cosine = abs(sky_vector(wave["ra_deg"], wave["dec_deg"]) @ sky_vector(120, -30))
    assert np.degrees(np.arccos(cosine)) < 2 * wave["error90_deg"]  # 4.3 standard deviations

    heard_live = re.findall(r"^#\d .*(S1-[\d.]+)", printed, re.MULTILINE)
    assert heard_live[:3] == [candidate["id"] for candidate in candidates[:3]]

    efficiency = json.loads((tmp_path / "efficiency.json").read_text())
    assert efficiency["hrss50"]["value"] == pytest.approx(1e-20, rel=0.5, abs=0)
    followup = json.loads((tmp_path / "followup.json").read_text())
    assert followup["p_value"] == 1 / (len(followup["background"]) + 1) < 0.015
    assert followup["loudest"]["snr"] == pytest.approx(20, abs=4)
    assert followup["upper_limit"]["hrss"]


@pytest.mark.parametrize("page", ["README.md", "docs/api.md"])
def test_a_page_that_needs_no_other_works_in_an_empty_folder(page, tmp_path):
    with Reader(tmp_path) as reader:
        follow(reader, page)
        reader.stop_background()
