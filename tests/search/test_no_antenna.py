"""Data are judged against what the antenna should look like, not against each other."""

import numpy as np
import pytest
from searching import Found, antenna, search, simulate

from pipeline.search.snapshot import Snapshot
from pipeline.simulate import BadChannel, Population, as_built

BUILT = as_built(antenna("tiga", 8, input={"sample_rate_hz": 8192}), 1)


def claims_nothing(found, words="resonance"):
    snapshot = Snapshot.of(found.replay.stage)
    assert snapshot.state.name == "no_antenna" and words in snapshot.state.reason
    assert not snapshot.sensitivity_record()["strain"]
    assert len(snapshot.spectra_record()["channels"]) == 6


@pytest.mark.parametrize("fault", ["deaf", "off"])
@pytest.mark.parametrize("start_s", [0, 15])
def test_with_every_transducer_dead_there_is_no_live_time(fault, start_s):
    found = search(BUILT, 28, conditions=[BadChannel(start_s=start_s, fault=fault)])
    assert found.live_s(start_s + 0.3) == 0
    claims_nothing(found)


def test_the_search_resumes_when_the_antenna_is_back():
    failure = BadChannel(start_s=12, end_s=20, fault="deaf")
    later = Population(start_s=32, end_s=37, every_s=1, snr=20)
    found = search(BUILT, 38, [later], conditions=[failure])
    assert found.live_s(12.3, 20) == 0 and len(found.waves) == 5


def test_interleaved_samples_read_as_rows_give_no_live_time():
    frames, _ = simulate(BUILT, 20, length=256)
    scrambled = (f._replace(samples=f.samples.T.reshape(f.samples.shape)) for f in frames)
    found = Found(BUILT, scrambled)
    assert found.live_s() == 0 and not found.candidates
    claims_nothing(found, "input.layout")


def test_a_dead_transducer_is_not_hidden_by_cross_talk_from_the_others():
    waves = Population(start_s=14, end_s=19, every_s=1, snr=20)
    dead = BadChannel(fault="deaf", channel="T3")
    frames, truths = simulate(BUILT, 20, [waves], conditions=[dead])
    mixing = np.eye(6) + 0.01 * (1 - np.eye(6))
    found = Found(BUILT, (f._replace(samples=mixing @ f.samples) for f in frames), truths)
    assert [c["flags"] for _, c in found.waves] == [["missing:T3"]] * 5
