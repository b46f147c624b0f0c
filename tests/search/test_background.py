"""The statistic and the false-alarm rate. Counts may stray by four standard deviations."""

import numpy as np
import pytest
from ranking import DAY_S, SETUP, SPREAD_HZ, event, probe
from searching import START_NS, Found, antenna, search, seconds, simulate

from pipeline.search.rank.history import MOST_ROWS
from pipeline.search.rank.ranker import Ranker
from pipeline.simulate import Injection, Population

SLOW = {"sample_rate_hz": 8192}


def ranker_after(events):
    ranker = Ranker(SETUP)
    for each in events:
        ranker.rank(each)
    return ranker


def creak(live_s, rng, **options):
    """One that passes as a wave. Those twice as loud are a quarter as many."""
    snr = 8 / np.sqrt(rng.random())
    return event(live_s, snr, creak=(rng.chisquare(1) - rng.chisquare(1)) / 2, **options)


def test_noise_alone_comes_as_often_as_far_hz_says():
    found = search(antenna("modes", 20, {"snr_threshold": 5.6}, input=SLOW), 420)
    rates = np.array([c["far_hz"] for c in found.candidates if c["kind"] == "wave"])
    for far_hz in (0.1, 0.02):
        expected = far_hz * found.live_s()
        assert abs((rates <= far_hz).sum() - expected) < 4 * np.sqrt(expected)
    assert all(c["far_hz"] >= 1e-3 / c["background_s"] for c in found.candidates)
    assert found.candidates[-1]["background_s"] == pytest.approx(found.live_s(), rel=0.1)


def test_among_creaks_an_elliptical_or_long_wave_stands_out_and_a_linear_burst_does_not():
    creaks = Population(start_s=13, end_s=45, every_s=0.4, causes=("creak",), snr=(10, 60))
    waves = [
        Injection(46, 20, ellipticity=0.9),
        Injection(47, 20, shape="sine_gaussian", duration_s=0.01),
        Injection(48, 20),
    ]
    config = antenna("tiga", 12, input=SLOW)
    frames, truths = simulate(config, 49, [creaks, *waves])
    tests_ns = START_NS + 45_500_000_000
    found = Found(config, (f._replace(injection=f.gps_ns >= tests_ns) for f in frames), truths)
    elliptical, long, linear = (c for _, c in found.waves)
    assert 20 < len(found.false_waves) < 75
    rarest = max(c["statistic"] for c in found.false_waves if seconds(c) > 20)
    for wave in (elliptical, long):
        assert wave["statistic"] > rarest and wave["far_extrapolated"]
        assert wave["far_hz"] < 1 / found.live_s()
    # Its rank among the creaks is a matter of chance, but for the rarest of them.
    assert linear["statistic"] < min(elliptical["statistic"], long["statistic"]) - 2
    assert not any("calibration_stale" in c["flags"] for c in found.candidates)


@pytest.mark.parametrize("live_s", [0.5, 10, 1000, DAY_S])
def test_no_event_is_rarer_than_one_in_a_thousand_live_times(live_s):
    candidate = probe(Ranker(SETUP), live_s, 1000)
    assert candidate.background_s == pytest.approx(live_s, rel=0.02)
    assert candidate.far_hz == pytest.approx(1e-3 / candidate.background_s)
    assert candidate.far_extrapolated and candidate.far_gaussian_hz < 1e-3 * candidate.far_hz


def test_vetoed_events_are_not_counted_as_waves():
    # Each is as like a wave as can be, but for its kind, so only the kind keeps it from the count.
    vetoed = ranker_after(event(10.0 * k, 40, "glitch") for k in range(1, 30))
    passed = ranker_after(event(10.0 * k, 40) for k in range(1, 30))
    assert probe(vetoed, 600, 20).far_hz < 1e-4 and probe(vetoed, 600, 20).far_extrapolated
    assert probe(passed, 600, 20).far_hz == pytest.approx(29 / 600, rel=0.1)


def test_a_kind_that_is_common_makes_only_what_resembles_it_common():
    ranker = ranker_after(event(10.0 * k, 20, "glitch", kick=30) for k in range(1, 60))
    quiet = Ranker(SETUP)
    assert probe(ranker, 600, 20).far_hz == probe(quiet, 600, 20).far_hz
    like_a_kick = [probe(each, 600, 20, kick=-1).statistic for each in (quiet, ranker)]
    assert like_a_kick[1] < like_a_kick[0] - 10


def test_long_disturbances_leave_short_waves_significant():
    ranker = ranker_after(event(10.0 * k, 15 + k % 9, linear_long=1) for k in range(1, 60))
    assert probe(ranker, 600, 20, linear_long=1).far_hz > 1e-3
    assert probe(ranker, 600, 20, creak=0).far_hz < 1e-4


def test_an_auxiliary_channel_counts_against_what_it_saw_and_for_what_it_did_not():
    unseen, seen = (probe(Ranker(SETUP), DAY_S, 15, witnessed=each) for each in (False, True))
    assert seen.statistic < unseen.statistic - 10
    statistics = []
    for witnessed in (False, True):
        rng = np.random.default_rng(1)
        ranker = ranker_after(creak(5.0 * k, rng, witnessed=witnessed) for k in range(1, 200))
        statistics.append(probe(ranker, 1000, 15, creak=0).statistic)
    assert statistics[1] > statistics[0] + 3


def test_one_real_wave_costs_later_ones_no_more_than_its_own_count():
    ranker = ranker_after([event(10 * DAY_S, 40)])
    fainter, louder = (probe(ranker, 10 * DAY_S + 60, snr) for snr in (15, 300))
    assert 0.99 < fainter.far_hz * fainter.background_s < 2 and not fainter.far_extrapolated
    assert louder.far_hz * louder.background_s < 0.5 and louder.far_extrapolated


@pytest.fixture(scope="module")
def creaky():
    """A ranker that has had to thin its history, and the rates that it gave."""
    rng = np.random.default_rng(1)
    ranker = Ranker(SETUP)
    times_s = np.cumsum(rng.exponential(10, 1500)).tolist()
    return ranker, times_s[-1], np.array([ranker.rank(creak(at, rng)).far_hz for at in times_s])


def test_disturbances_come_as_often_as_far_hz_says_in_bounded_memory(creaky):
    ranker, live_s, rates = creaky
    for far_hz in (0.05, 0.01, 0.002):
        expected = far_hz * live_s
        assert abs((rates <= far_hz).sum() - expected) < 4 * np.sqrt(expected)
    history = ranker.backgrounds.saved.real.history
    assert len(history.counts) <= MOST_ROWS
    assert history.counts.sum() == pytest.approx(len(rates), rel=0.05)


def test_a_greater_statistic_is_never_less_significant(creaky):
    background = creaky[0].backgrounds.current
    rates = [background.significance_at(at, SPREAD_HZ).far_hz for at in np.linspace(-10, 100, 400)]
    assert (np.diff(rates) <= 0).all()
    assert rates[0] == pytest.approx(0.1, rel=0.15) and rates[-1] < 1e-7


def test_the_tail_falls_as_the_rarest_events_are_spaced():
    def fall(spacing):
        events = (event(100.0 * k, 12, creak=-spacing * k) for k in range(1, 12))
        background = ranker_after(events).backgrounds.current
        at = np.arange(0, 40, 0.1)
        rates = [background.significance_at(each, SPREAD_HZ) for each in at]
        beyond = next(k for k, rate in enumerate(rates) if rate.extrapolated)
        return rates[beyond].far_hz / rates[beyond + 30].far_hz

    assert fall(0.1) > 2 * fall(1.0) > 2


def test_a_glitchy_spell_raises_the_rate_at_once_and_fades():
    ranker = ranker_after(event(DAY_S + k, 15) for k in range(50))
    during = probe(ranker, DAY_S + 50, 12).far_hz
    assert during == pytest.approx(50 / 600, rel=0.2)
    assert probe(ranker, DAY_S + 7200, 12).far_hz == pytest.approx(50 / DAY_S, rel=0.2)


@pytest.mark.parametrize("first", [False, True])
def test_simulated_and_real_data_share_no_event_and_no_live_time(first):
    ranker = ranker_after(event(10.0 * k, 30, simulated=first) for k in range(1, 11))
    ranker.backgrounds.advance(101, not first)
    other = probe(ranker, 301, 15, simulated=not first)
    assert other.far_extrapolated and other.background_s == pytest.approx(200, rel=1e-3)
    ranker.backgrounds.advance(302, first)
    again = probe(ranker, 402, 15, simulated=first)
    assert again.far_hz == pytest.approx(10 / 200, rel=0.1)
