import pytest
from msgspec.structs import replace
from searching import antenna, search

from pipeline.simulate import (
    BadChannel,
    Detuning,
    Injection,
    Line,
    NoiseChange,
    NoiseWander,
    Population,
    as_built,
)

BUILT = as_built(antenna("tiga", 12), 1)
LATER = Population(start_s=32, end_s=44, every_s=0.6, snr=20)

CHANGES = {
    "a step": [NoiseChange(start_s=20, factor=2)],
    "a huge step": [NoiseChange(start_s=20, factor=1000)],
    "a fall": [NoiseChange(start_s=20, factor=0.3)],
    "a step in one readout": [NoiseChange(start_s=20, factor=4, channel="T2")],
    "a huge step in one readout": [NoiseChange(start_s=20, factor=30, channel="T2")],
    "a drift": [NoiseChange(start_s=14, factor=2, ramp_s=30)],
    "a drift in one readout": [NoiseChange(start_s=14, factor=2.5, ramp_s=30, channel="T5")],
    "wander": [NoiseWander(factor=1.5, period_s=12)],
    "a burst of noise": [NoiseChange(start_s=20, end_s=20.4, factor=5)],
    "a faint line": [Line(start_s=20, frequency_hz=3120, amplitude=0.3)],
    "a strong line": [Line(start_s=20, frequency_hz=3120, amplitude=100)],
}


@pytest.mark.parametrize("name", CHANGES)
def test_the_search_follows(name):
    found = search(BUILT, 45, [LATER], conditions=CHANGES[name])
    assert len(found.waves) == 20 and 0.93 < found.snr_share < 1.05
    assert not found.false_waves and len(found.others) <= 5
    assert found.live_s(25, 44) == pytest.approx(19, abs=0.3)


def test_time_spent_relearning_is_dead():
    found = search(BUILT, 26, conditions=CHANGES["a huge step in one readout"])
    assert found.live_s(20.05, 23) == 0 and found.live_s(13, 19) == pytest.approx(6)


@pytest.mark.parametrize("name", ["a step", "a step in one readout"])
def test_a_jump_in_the_noise_is_dead_until_it_has_been_seen_and_no_longer(name):
    found = search(BUILT, 23, conditions=CHANGES[name])
    assert found.live_s(20.05, 20.2) == 0 and found.live_s(20.9, 22.5) == pytest.approx(1.6)


@pytest.mark.parametrize("snr", [1e4, 1e5])
def test_the_search_recovers_within_seconds_from_a_hit_that_leaves_the_modes_ringing(snr):
    found = search(BUILT, 45, [Injection(29, snr), LATER])
    assert len(found.waves) == 21 and not found.others and found.snr_share > 0.95
    assert found.live_s(29.2, 29.4) == 0 and found.live_s(31.5, 44) == pytest.approx(12.5)


def test_loud_events_in_the_warm_up_do_not_spoil_the_model():
    clean, hit = (
        search(BUILT, 45, [*hits, LATER])
        for hits in ([], [Injection(1.5, 1e4), Injection(8, 1e4, "blow")])
    )
    assert hit.snr_share == pytest.approx(clean.snr_share, abs=0.01)
    assert hit.live_s() > 32.5 and not hit.others


@pytest.mark.parametrize("shift_hz, stale", [(0.2, False), (3, True), (15, True)])
def test_resonances_that_move_make_the_calibration_stale_and_the_errors_honest(shift_hz, stale):
    untracked = replace(BUILT, calibration=replace(BUILT.calibration, track=False))
    found = search(untracked, 45, [LATER], conditions=[Detuning(start_s=18, shift_hz=shift_hz)])
    assert found.replay.stage.generator.model.shift_hz == pytest.approx(shift_hz, rel=0.3)
    assert [("calibration_stale" in c["flags"]) for _, c in found.waves] == [stale] * 20
    assert found.coverage >= 0.75


@pytest.mark.parametrize("fault", ["nan", "stuck", "clipped", "deaf"])
@pytest.mark.parametrize("start_s", [0, 20])
def test_five_transducers_go_on_when_the_sixth_fails(fault, start_s):
    found = search(
        BUILT, 45, [LATER], conditions=[BadChannel(start_s=start_s, fault=fault, channel="T3")]
    )
    assert [c["flags"] for _, c in found.waves] == [["missing:T3"]] * 20 and not found.false_waves
    assert found.snr_share > 0.93 and found.error_over_bound < 1.4
    assert found.live_s(25, 44) == pytest.approx(19)


def test_a_mended_transducer_is_taken_back():
    failure = BadChannel(start_s=14, end_s=19, fault="zeros", channel="T3")
    found = search(BUILT, 56, [Injection(25, 20), Injection(55, 20)], conditions=[failure])
    assert [c["flags"] for _, c in found.waves] == [["missing:T3"], []]


@pytest.mark.parametrize(
    "config, failures, state, words",
    [
        (BUILT, {"T3": "copy"}, "singular", "T2, T3: copies"),
        (BUILT, {"T3": "deaf", "T4": "deaf"}, "singular", "T3, T4: no resonance"),
        (BUILT, {"T3": "nan", "T4": "zeros"}, "bad_data", "T3 is not finite; T4 is stuck"),
        (antenna("modes", 12), {"G2": "zeros"}, "bad_data", "G2 is stuck"),
    ],
)
def test_too_few_sound_channels_are_a_named_state_until_they_are_mended(
    config, failures, state, words
):
    conditions = [
        BadChannel(start_s=15, end_s=25, fault=fault, channel=name)
        for name, fault in failures.items()
    ]
    states = []
    found = search(
        config, 45, [LATER], conditions=conditions, watch=lambda stage: states.append(stage.state)
    )
    assert states[23 * 4][0] == state and words in states[23 * 4][1]
    assert found.live_s(15.1, 25) == 0 and len(found.waves) == 20 and not found.false_waves
