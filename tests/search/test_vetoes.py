"""Disturbances told from waves. Statistical bounds are four standard deviations wide."""

from functools import cache

import numpy as np
import pytest
from searching import START_NS, Found, antenna, error_deg, frames_of, search, seconds, simulate

from pipeline.search.condition.witness import disturbed
from pipeline.simulate import Injection, Noise, Population, Simulator, as_built, uneven_noise

BUILT = as_built(antenna("tiga", 15), 1)


def many(config, cause, snr=(15, 300), **options):
    return search(
        config,
        45,
        [Population(start_s=16, end_s=44, every_s=0.7, causes=(cause,), snr=snr)],
        **options,
    )


@pytest.mark.parametrize(
    "config",
    [BUILT, antenna("schenberg", 15), antenna("modes", 15)],
    ids=["tiga", "two-mode", "modes"],
)
def test_blows_are_named_and_located(config):
    found = many(config, "blow")
    kinds = [c["kind"] for _, c in found.pairs]
    assert kinds.count("impulse") >= max(len(kinds) - 2, 30) and len(found.others) <= 1
    missed_s = [(truth.gps_ns - START_NS) / 1e9 for truth in found.missed]
    assert not any(found.live_s(at - 0.001, at + 0.001) for at in missed_s)
    found.pairs = [(t, c) for t, c in found.pairs if c["kind"] == "impulse"]
    # The rms of 40 errors in two dimensions scatters by 8%, and a share of 0.9 by 0.047.
    assert (
        np.sqrt(np.mean([(error_deg(t, c) / t.direction_bound_deg) ** 2 for t, c in found.pairs]))
        < 1.35
    )
    assert np.mean([error_deg(t, c) <= c["error90_deg"] for t, c in found.pairs]) >= 0.71


@pytest.mark.parametrize(
    "config, cause", [(BUILT, "kick"), (BUILT, "spike"), (antenna("modes", 15), "spike")]
)
def test_a_disturbance_in_one_channel_is_traced_to_it(config, cause):
    found = many(config, cause, noise=uneven_noise(Noise(), len(config.input.channels), 1, ratio=4))
    assert len(found.pairs) == 40 and len(found.others) <= 1
    traced = [c for t, c in found.pairs if (c["cause"], c["channel"]) == (cause, t.channel)]
    # In a mode channel, one spike in a hundred at an SNR of 15 fits a wave better by chance.
    assert len(traced) >= 39
    for candidate in traced:
        evidence = candidate["evidence"]
        assert (candidate["kind"], candidate["error90_deg"]) == ("glitch", 90)
        assert evidence["wave"]["log_odds"] < 0 == evidence[cause]["log_odds"]
    assert np.mean([c["snr"] / t.snr for t, c in found.pairs]) == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize("config", [BUILT, antenna("modes", 15)], ids=["tiga", "modes"])
def test_a_creak_is_named_only_if_no_wave_could_make_it(config):
    # Stretched along x and squeezed along y alike is a wave. With z strained too it is none.
    patterns = [(0.6, 0.5, 0, 0, 0.21), (0.6, 0.5, 0, 0, 0)]
    creaks = [Injection(16 + k, 100, "creak", pattern=each) for k, each in enumerate(patterns)]
    linear = [Injection(18 + k / 3, 15 + 5 * k, polarization_deg=20) for k in range(20)]
    found = search(config, 25, [*creaks, *linear])
    causes = [c["cause"] for _, c in found.pairs]
    assert causes[:2] == ["creak", "wave"] and "creak" not in causes[2:]
    assert found.pairs[0][1]["snr"] == pytest.approx(100, abs=6)


def test_what_fits_no_hypothesis_is_published_as_unmodelled():
    found = many(BUILT, "junk", snr=(30, 300))
    assert len(found.pairs) >= 38 and not found.false_waves
    assert (
        np.mean(
            [
                c["cause"] == "unmodelled" and c["fit"]["chi2"] > c["fit"]["dof"]
                for _, c in found.pairs
            ]
        )
        > 0.8
    )


@cache
def found_alone(*waves):
    return search(BUILT, 31, waves)


@pytest.mark.parametrize("cause", ["spike", "kick", "blow"])
@pytest.mark.parametrize("apart_s", [-0.12, 0.12])
def test_a_loud_glitch_neither_hides_a_wave_beside_it_nor_changes_later_snrs(cause, apart_s):
    waves = [Injection(20 + apart_s, 15), Injection(21, 15), Injection(30, 15)]
    alone = found_alone(*waves)
    beside = search(BUILT, 31, sorted([*waves, Injection(20, 300, cause)], key=lambda e: e.time_s))
    assert [c["snr"] for _, c in beside.waves] == pytest.approx(
        [c["snr"] for _, c in alone.waves],
        abs=0.4,  # noise alone scatters an SNR by 1
    )
    assert len(beside.candidates) == 4


def test_a_storm_of_twenty_waves_a_second_is_held():
    found = search(
        BUILT, 24, [Population(start_s=16, end_s=21, every_s=0.05, snr=15), Injection(23, 100)]
    )
    assert len(found.waves) == len(found.candidates) == 101 and found.snr_share > 0.96
    assert found.live_s(16, 23) == pytest.approx(7)


WITNESSED = antenna(auxiliary=[{"channel": "SEIS"}, {"channel": "COSMIC", "window_s": 0.5}])


def test_auxiliary_channels_flag_only_what_they_saw():
    events = [
        Injection(11, 20, witness="SEIS"),
        Injection(13, 20),
        Injection(15, 20, "blow", witness="COSMIC"),
    ]
    assert [c["flags"] for c in search(WITNESSED, 17, events).candidates] == [
        ["auxiliary:SEIS"],
        [],
        ["auxiliary:COSMIC"],
    ]


@pytest.mark.parametrize("sign", [1, -1])
def test_a_witness_may_stray_either_way(sign):
    baseline, window = np.random.default_rng(1).standard_normal((2, 1000))
    assert not disturbed(baseline, window, 8)
    window[500] = 12 * sign
    assert disturbed(baseline, window, 8)


def test_a_counter_that_fires_after_the_event_flags_it_and_a_dead_witness_stops_nothing():
    simulator = Simulator(WITNESSED, 1)
    truths = [simulator.inject(Injection(time_s, 20)) for time_s in (11, 14)]
    samples = simulator.read(16 * 16384)
    samples[6] = np.nan
    samples[7] = 0
    samples[7, round(11.4 * 16384)] = 1
    found = Found(WITNESSED, frames_of(samples, 16384, 256), truths, batch=1)
    assert [c["flags"] for _, c in found.waves] == [["auxiliary:COSMIC"], []]


def test_poor_fits_alone_mark_the_calibration_stale():
    """Mode channels have no resonances to compare, so a wrong gain shows only in how loud waves
    fit.
    """
    config = antenna("modes")
    frames, truths = simulate(config, 20, [Population(start_s=9, end_s=19, every_s=0.5, snr=100)])
    gains = np.array([1, 1.8, 1, 0.5, 1])[:, None]
    found = Found(
        config, (frame._replace(samples=frame.samples * gains) for frame in frames), truths
    )
    late = [(t, c) for t, c in found.pairs if seconds(c) > 15]
    assert all("calibration_stale" in c["flags"] for _, c in late)
    assert np.mean([error_deg(t, c) <= c["error90_deg"] for t, c in late]) >= 0.5  # of ten, at 0.9
