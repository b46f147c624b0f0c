import numpy as np
import pytest
from searching import antenna, search, seconds

from pipeline.search.rank.background import Background
from pipeline.search.setup import search_setup
from pipeline.simulate import Injection, Population

SETUP = search_setup(antenna())


def test_noise_alone_comes_as_often_as_far_hz_says():
    found = search(
        antenna("modes", 20, {"snr_threshold": 5.6}, input={"sample_rate_hz": 8192}), 420
    )
    rates = np.array([c["far_hz"] for c in found.candidates if c["kind"] == "wave"])
    for far_hz in (0.1, 0.02):
        expected = far_hz * found.live_s()
        assert abs((rates <= far_hz).sum() - expected) < 3 * np.sqrt(expected)
    assert rates.min() > 1e-5


def test_the_rate_rises_when_the_data_turn_glitchy_even_if_every_glitch_is_vetoed():
    glitches = Population(start_s=15, end_s=30, every_s=0.5, causes=("spike", "kick"), snr=(15, 40))
    found = search(antenna(), 33, [Injection(12, 12), glitches, Injection(32, 30)])
    before, after = (c for c in found.candidates if c["kind"] == "wave")
    assert seconds(before) < 15 and before["far_hz"] < 1e-12 and before["far_extrapolated"]
    assert after["far_hz"] > 1e-3 and after["far_gaussian_hz"] < 1e-12


def test_beyond_the_loudest_outlier_the_rate_falls_as_the_fourth_power():
    background = Background(SETUP)
    background.advance(86400)
    background.add(20, is_wave=True)
    background.advance(10 * 86400)
    at = [background.significance(rank, 60) for rank in (15, 40, 80)]
    assert at[0].far_hz == pytest.approx(1 / (10 * 86400), rel=0.2) and not at[0].extrapolated
    assert at[1].far_hz / at[2].far_hz == pytest.approx(16) and at[1].extrapolated


def test_a_louder_event_is_never_less_significant():
    rng = np.random.default_rng(1)
    background = Background(SETUP)
    for k in range(300):
        background.advance(10.0 * k)
        background.add(6.4 + rng.pareto(2), is_wave=k % 3 > 0)
    rates = [background.significance(rank, 60).far_hz for rank in np.geomspace(5, 1e6, 500)]
    assert (np.diff(rates) <= 0).all() and rates[-1] > 0


def test_a_glitchy_spell_fades_and_survives_a_restart():
    background = Background(SETUP)
    background.advance(86400)
    for _ in range(50):
        background.add(15, is_wave=True)
    during = background.significance(12, 60).far_hz
    restarted = Background(SETUP, background.saved)
    assert restarted.significance(12, 60).far_hz == during == pytest.approx(50 / 600, rel=0.05)
    restarted.advance(7200)
    assert restarted.significance(12, 60).far_hz < during / 100
