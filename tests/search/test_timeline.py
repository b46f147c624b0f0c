from collections import Counter
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pipeline.search.condition.timeline import OUTCOMES, Clock, Timeline

START_NS = 1_400_000_000 * 10**9
YEAR_NS = 3 * 10**16


def frame(first, length=256, rate_hz=16384, shift_ns=0):
    """Each sample's value is its number."""
    return START_NS + shift_ns + round(first * 10**9 / Fraction(rate_hz)), np.arange(
        first, first + length
    )[None]


def run(count, **options):
    return [frame(256 * k, **options) for k in range(count)]


class Line:
    """Unbroken stretches as (clock, sample numbers), and what was noted."""

    def __init__(self, frames, rate_hz=16384):
        self.notes = Counter()
        timeline = Timeline(rate_hz, lambda what, detail: self.notes.update([what]))
        stretches = {}
        for samples, clock in [
            piece for each in frames for piece in timeline.push(*each)
        ] + timeline.finish():
            stretches.setdefault(clock, []).extend(samples[0].tolist())
        self.stretches = list(stretches.items())
        self.notes["accepted"] = timeline.accepted
        self.spans = [(values[0], values[-1] + 1) for _, values in self.stretches]


RATES = st.sampled_from([16384, 15625, 5000, 44100.5, 1000 / 3])


@given(RATES, st.lists(st.integers(1, 700), min_size=1, max_size=60))
def test_frames_of_any_lengths_make_one_stretch(rate_hz, lengths):
    firsts = np.cumsum([0, *lengths]).tolist()
    line = Line(
        [frame(first, length, rate_hz) for first, length in zip(firsts, lengths, strict=False)],
        rate_hz,
    )
    assert [values for _, values in line.stretches] == [list(range(firsts[-1]))]


@given(RATES, st.integers(0, 10**13))
def test_a_clock_is_exact_after_years(rate_hz, sample):
    assert (
        abs(Clock(START_NS, rate_hz).gps_ns(sample) - START_NS - sample * 10**9 / Fraction(rate_hz))
        <= 0.5
    )


MISHAPS = st.lists(
    st.sampled_from(["fine"] * 6 + ["lost", "twice", "swapped", "wild", "old", "overlap"]),
    max_size=80,
)


@settings(max_examples=300)
@given(RATES, MISHAPS, st.randoms(use_true_random=False))
def test_whatever_befalls_the_frames_each_sample_is_used_once_at_its_own_time(
    rate_hz, mishaps, random
):
    frames = [frame(0, rate_hz=rate_hz)]
    lost = 0
    for k, mishap in enumerate([*mishaps, "fine", "fine"], 1):
        own = frame(256 * k, rate_hz=rate_hz)
        if mishap == "swapped":
            frames.insert(max(1, len(frames) - 1), own)
        elif mishap == "wild":
            frames.append((own[0] + random.choice([-1, 1]) * YEAR_NS + k * 10**12, own[1]))
        elif mishap == "overlap":
            frames.append(frame(256 * k - 100, 356, rate_hz))
        elif mishap != "lost":
            frames += [own] + {
                "fine": [],
                "twice": [own],
                "old": [frame(256 * random.randrange(k), rate_hz=rate_hz)],
            }[mishap]
        lost += mishap != "fine"
    line = Line(frames, rate_hz)
    used = [value for _, values in line.stretches for value in values]
    for clock, values in line.stretches:
        assert values == list(range(values[0], values[0] + len(values)))
        assert abs(clock.gps_ns(0) - frame(values[0], rate_hz=rate_hz)[0]) <= 1
    assert len(set(used)) == len(used) >= 256 * (len(mishaps) + 3 - 2 * lost)
    assert sum(line.notes[outcome] for outcome in OUTCOMES) == len(frames)


def test_swapped_frames_cost_nothing():
    frames = run(8)
    frames[3:5] = frames[4], frames[3]
    line = Line(frames)
    assert line.spans == [(0, 2048)] and line.notes["reordered"] == 1


def test_a_sender_that_repeats_its_last_minute_is_not_followed():
    frames = run(4000)
    line = Line(frames[:3900] + frames[60:])
    assert line.spans == [(0, 4000 * 256)] and line.notes["repeated"] == 3840


@pytest.mark.parametrize("shift_ns", [YEAR_NS, -YEAR_NS, 10**9, -(10**9)])
@pytest.mark.parametrize("at", [0, 100])
def test_one_wild_stamp_costs_only_its_own_frame(shift_ns, at):
    frames = run(200)
    frames[at] = frame(256 * at, shift_ns=shift_ns)
    assert Line(frames).spans == [(0, 256 * max(at, 1)), (256 * (at + 1), 256 * 200)]


@pytest.mark.parametrize("shift_ns", [YEAR_NS, -YEAR_NS, -(10**9), -3_000_000, 100_000])
def test_a_real_jump_either_way_is_followed_without_loss(shift_ns):
    line = Line(run(200)[:100] + run(200, shift_ns=shift_ns)[100:])
    assert line.spans == [(0, 25600), (25600, 51200)]
    assert line.stretches[1][0].gps_ns(0) == frame(25600, shift_ns=shift_ns)[0]
    assert line.notes["gap"] + line.notes["clock_jump"] == 1


def test_stamps_that_drift_or_passed_through_a_float_do_not_break_the_stream():
    # 3 parts in a million: 2.5 samples in all.
    frames = [frame(256 * k, shift_ns=50 * k) for k in range(3000)]
    line = Line([(round(gps_ns / 1e9 * 1e9), samples) for gps_ns, samples in frames])
    assert line.spans == [(0, 3000 * 256)]
    assert abs(line.stretches[0][0].gps_ns(2999 * 256) - frames[-1][0]) < 1000
