"""Narrow, restless and broken-up noise.

A wave's SNR scatters by 1, so the mean share of n waves of SNR 20 scatters by 0.05 / √n, and their
rms direction error over its bound by 0.55 / √n. The bounds leave four times that.
"""

import numpy as np
import pytest
from searching import antenna, search

from pipeline.search.snapshot import Snapshot
from pipeline.simulate import (
    Dropouts,
    Mains,
    Noise,
    NoiseSwing,
    Population,
    Simulator,
    as_built,
    uneven_noise,
)

BUILT = as_built(antenna("tiga", 20, input={"sample_rate_hz": 8192}), 1)


def waves(start_s, every_s=0.75):
    return [Population(start_s=start_s, end_s=start_s + 30 * every_s, every_s=every_s, snr=20)]


def test_a_cold_narrow_antenna_is_searched_at_its_limit():
    noise = uneven_noise(Noise(temperature_k=0.004, readout_m_per_rthz=3e-19), 6, 1)
    assert Simulator(BUILT, 1, noise).sensitive_width_hz < 60
    found = search(BUILT, 130, waves(68, 2.0), noise=noise)
    assert len(found.waves) >= 29 and not found.false_waves
    assert found.snr_share > 0.93 and found.error_over_bound < 1.5
    assert found.live_s(68, 128) > 57


def test_a_search_that_is_short_of_its_limit_says_so():
    noise = Noise(readout_m_per_rthz=1e-16)
    found = search(BUILT, 26, noise=noise)
    snapshot = Snapshot.of(found.replay.stage)
    assert snapshot.snr_share < 0.95 and "sensitive band is narrow" in snapshot.shortfall
    assert not Snapshot.of(search(BUILT, 26).replay.stage).shortfall


def test_readouts_whose_noise_swings_are_followed_without_a_stop():
    found = search(BUILT, 64, waves(40), conditions=[NoiseSwing(spread=0.3)])
    assert len(found.waves) == 30 and not found.false_waves
    assert 0.94 < found.snr_share < 1.07 and found.error_over_bound < 1.45
    assert found.live_s(22, 63) > 0.97 * 41


def test_wandering_mains_harmonics_cost_next_to_nothing():
    found = search(BUILT, 64, waves(40), conditions=[Mains(amplitude=0.5)])
    assert len(found.waves) == 30 and not found.false_waves
    assert found.snr_share > 0.93 and found.live_s(30, 63) > 0.97 * 33


def test_back_action_that_is_correlated_with_the_readout_is_learnt():
    noise = Noise(back_action_n_per_rthz=3e-12, back_action_correlation=0.7)
    found = search(BUILT, 54, waves(30), noise=noise)
    assert len(found.waves) == 30 and found.snr_share > 0.94


@pytest.mark.parametrize(
    "fault, every_s", [("nan", 0.1), ("nan", 0.25), ("nan", 0.6), ("zeros", 0.3)]
)
def test_frequent_dropouts_make_no_candidates_and_a_search_that_they_stop_says_why(fault, every_s):
    states = []
    found = search(
        BUILT,
        45,
        conditions=[Dropouts(every_s=every_s, fault=fault, duration_s=0.02 * (fault == "zeros"))],
        watch=lambda stage: states.append(stage.state),
    )
    assert all(candidate["snr"] < 8 for candidate in found.candidates)
    named = np.mean(["break off" in state.reason for state in states[-40:]])
    assert found.live_s() > 0 or named > 0.5
