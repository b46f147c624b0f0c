import json

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from searching import Found, antenna, frames_of

from pipeline.formats.frames import Frame
from pipeline.search.condition.quality import FAULTS, find_faults
from pipeline.simulate import Injection, Simulator

RATE = 16384
CONFIGS = {name: antenna(name) for name in ("tiga", "modes")}


@pytest.fixture(scope="module", params=CONFIGS)
def stream(request):
    """Bursts before and after a fault that may last from 12 s to 12.5 s, and one in its first
    milliseconds.
    """
    simulator = Simulator(CONFIGS[request.param], 2)
    truths = [simulator.inject(Injection(time_s, 20)) for time_s in (11.7, 12.01, 12.8, 15)]
    return CONFIGS[request.param], simulator.read(16 * RATE), truths


def clipped(part):
    return np.clip(part, -0.5 * part.std(), 0.5 * part.std())


SPOILERS = {
    "not_finite": (lambda part: np.nan, lambda part: -np.inf, lambda part: 1e300),
    "stuck": (lambda part: 0.0, lambda part: part[..., :1]),
    "near_zero": (lambda part: part * 1e-6,),
    "clipped": (clipped, lambda part: np.minimum(part, 0.2 * part.std())),
}


@pytest.mark.parametrize(
    "fault, spoil", [(name, spoil) for name, ways in SPOILERS.items() for spoil in ways]
)
@pytest.mark.parametrize("rows", [slice(1, 2), slice(None)], ids=["one", "all"])
def test_bad_data_give_no_candidate_spoil_nothing_and_are_dead(stream, fault, spoil, rows):
    config, samples, truths = stream
    spoilt = samples.copy()
    span = slice(12 * RATE + 77, 12 * RATE + 8100)
    spoilt[rows, span] = spoil(spoilt[rows, span])
    clean, found = (Found(config, frames_of(each, RATE), truths) for each in (samples, spoilt))
    assert not found.others and found.missed == [truths[1]]
    expected = [c["snr"] for t, c in clean.waves if t is not truths[1]]
    assert [c["snr"] for _, c in found.waves] == pytest.approx(expected, rel=0.02)
    assert found.live_s(12.0, 12.5) == 0 and found.live_s() > clean.live_s() - 0.85
    assert found.replay.stage.bad_steps.most_common(1)[0][0] == fault


def test_padding_that_comes_before_any_noise_is_forgotten_when_the_noise_comes(stream):
    config, samples, truths = stream
    padded = np.concatenate(
        [
            np.random.default_rng(1).normal(0, 1e-20 * samples.std(), (len(samples), 9 * RATE)),
            samples[:, 9 * RATE :],
        ],
        axis=1,
    )
    found = Found(config, frames_of(padded, RATE), truths)
    assert not found.false_waves and found.live_s(9.1, 12) == 0
    assert found.waves[-1][1]["strain"] * found.waves[-1][1]["duration_s"] == pytest.approx(
        truths[-1].strain * truths[-1].duration_s, rel=0.25, abs=0
    )


def test_frames_marked_not_valid_and_gaps_are_dead(stream):
    config, samples, truths = stream
    frames = list(frames_of(samples, RATE, 256))
    marked = [frame._replace(valid=not 768 <= k < 800) for k, frame in enumerate(frames)]
    for each in (marked, frames[:768] + frames[800:]):
        found = Found(config, each, truths)
        assert len(found.waves) == len(found.candidates) == 3
        assert found.live_s(12.0, 12.5) == 0 and found.live_s(9, 15.5) > 5.7


def test_a_channel_that_goes_bad_after_the_trigger_does_not_change_its_candidate(stream):
    config, samples, truths = stream
    spoilt = samples.copy()
    spoilt[2, round(11.85 * RATE) :] = np.nan
    clean, found = (
        Found(config, frames_of(each[:, : 13 * RATE], RATE, 13 * RATE), truths)
        for each in (samples, spoilt)
    )
    assert found.candidates[0]["snr"] == pytest.approx(clean.candidates[0]["snr"], rel=1e-9)
    assert found.live_s(11.69, 11.71) == pytest.approx(0.02)


def test_bursts_are_stamped_by_the_new_clock_after_a_jump_back(stream):
    config, samples, truths = stream
    frames = list(frames_of(samples, RATE, 256))
    found = Found(
        config,
        frames[:800] + [frame._replace(gps_ns=frame.gps_ns - 5 * 10**9) for frame in frames[800:]],
    )
    expected = [truth.gps_ns - 5 * 10**9 * (k >= 2) for k, truth in enumerate(truths)]
    assert np.abs(np.subtract([c["gps_ns"] for c in found.candidates], expected)).max() < 10**6


@pytest.mark.parametrize("gain", [0.1, 1, 3])
def test_whole_counts_are_not_taken_for_clipping_but_the_rail_is(gain):
    simulator = Simulator(CONFIGS["tiga"], 3)
    truth = simulator.inject(Injection(15, 20))
    counts = np.rint(simulator.read(20 * RATE) * gain).astype("i2")
    counts[4, 18 * RATE] = 32767
    found = Found(CONFIGS["tiga"], frames_of(counts, RATE), [truth])
    assert len(found.waves) == len(found.candidates) == 1
    assert found.replay.stage.bad_steps == {"clipped": 1}


def test_a_stated_clip_level_catches_a_single_sample():
    raw = np.random.default_rng(1).normal(size=(1024, 2))
    assert find_faults(raw, 256, np.zeros(2), 10.0) is None
    raw[600, 1] = -10
    assert np.argwhere(
        find_faults(raw, 256, np.zeros(2), 10.0) == FAULTS.index("clipped")
    ).tolist() == [[2, 1]]


ABUSE = st.tuples(
    st.integers(0, 6 * RATE),
    st.sampled_from([1, 40, 3000, 40_000]),
    st.integers(-1, 4),
    st.integers(-40, 40),
)


@settings(max_examples=15)
@given(st.lists(ABUSE, min_size=1, max_size=4), st.sampled_from(["f4", "f8"]))
@pytest.mark.filterwarnings("error")
def test_no_numbers_stop_the_search_or_give_a_candidate_that_is_not_finite(stream, abuses, dtype):
    config, samples, _ = stream
    spoilt = samples.copy()
    with np.errstate(over="ignore"):
        for start, length, row, exponent in abuses:
            spoilt[slice(None) if row < 0 else row, 2 * start : 2 * start + length] *= (
                10.0**exponent
            )
        frames = [
            Frame(frame.gps_ns, frame.samples.astype(dtype)) for frame in frames_of(spoilt, RATE)
        ]
    found = Found(config, frames)
    json.dumps(found.candidates, allow_nan=False)
    assert found.live_s() <= 8.1
