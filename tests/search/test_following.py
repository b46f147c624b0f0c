"""The search takes up what tracking finds, and says when tracking cannot follow."""

import pytest
from searching import antenna, search

from pipeline.search.provenance import calibration_name, software
from pipeline.search.snapshot import Snapshot
from pipeline.simulate import (
    Detuning,
    ExchangedCables,
    GainChange,
    Population,
    as_built,
)

BUILT = as_built(antenna("tiga", 8, input={"sample_rate_hz": 8192}), 1)


def waves(start_s):
    return Population(start_s=start_s, end_s=start_s + 15, every_s=0.5, snr=20)


def test_slow_changes_are_followed_and_each_candidate_names_its_calibration():
    conditions = [
        Detuning(start_s=20, shift_hz=3, ramp_s=100),
        GainChange(start_s=20, factor=1.1, phase_deg=10, ramp_s=100, channel="T2"),
    ]
    early = Population(start_s=10, end_s=11, snr=20)
    found = search(BUILT, 200, [early, waves(184)], conditions=conditions)
    names = [c["calibration"] for _, c in found.waves]
    assert len(names) == 31 and names[0] == calibration_name(BUILT) != names[-1]
    assert {c["software"] for _, c in found.waves} == {software()}
    assert not any(c["flags"] for _, c in found.waves)
    # Four times the scatter of 31 waves of SNR 20.
    assert found.snr_share > 0.95 and found.error_over_bound < 1.45
    tracked = found.replay.stage.calibration.config
    moved_hz = tracked.transducers[0].frequency_hz - BUILT.transducers[0].frequency_hz
    assert moved_hz == pytest.approx(3, abs=1)


def test_exchanged_cables_are_reported_and_never_fitted_away():
    cables = ExchangedCables(start_s=14, channels=("T1", "T4"))
    found = search(BUILT, 100, [waves(84)], conditions=[cables])
    assert found.replay.stage.calibration.stale_reason
    assert found.replay.stage.calibration.name == calibration_name(BUILT)
    called_waves = [c for c in found.candidates if c["kind"] == "wave"]
    assert called_waves and all("calibration_stale" in c["flags"] for c in called_waves)
    assert found.coverage > 0.68  # 0.9, less four times the scatter of 30


def test_disturbances_do_not_make_the_calibration_stale():
    causes = ["creak", "junk", "kick", "spike", "step"]
    glitches = Population(start_s=10, end_s=40, every_s=0.6, causes=causes, snr=(30, 200))
    found = search(BUILT, 45, [glitches, Population(start_s=42, end_s=44, every_s=1, snr=20)])
    assert not Snapshot.of(found.replay.stage).calibration.stale_reason
    assert not any("calibration_stale" in c["flags"] for c in found.candidates)
