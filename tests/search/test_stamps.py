"""Stamps from a host's clock, crystals that are off, and stamps that are simply wrong."""

from collections import Counter

import numpy as np
import pytest

from pipeline.physics.gpstime import gps_ns_from_unix
from pipeline.search.condition.stamp_checks import doubt_about_date
from pipeline.search.condition.timeline import OUTCOMES, Timeline

START_NS = 1_400_000_000 * 10**9
RATE = 16384


def true_ns(sample, ppm):
    return START_NS + round(sample * 1e9 / RATE / (1 + ppm * 1e-6))


def sent(count, length=256, ppm=0.0, scatter_s=0.0, seed=0, counter=True):
    """Each frame as [gps_ns, samples, valid, seq]. A sample's value is its number."""
    late_ns = np.random.default_rng(seed).normal(0, scatter_s * 1e9, count)
    return [
        [
            true_ns(k * length, ppm) + round(late_ns[k]),
            np.arange(k * length, (k + 1) * length)[None],
            True,
            k if counter else None,
        ]
        for k in range(count)
    ]


class Placed:
    def __init__(self, frames, stamp_error_s=None, ppm=0.0):
        self.events = Counter()
        timeline = Timeline(RATE, lambda what, detail: self.events.update([what]), stamp_error_s)
        spans = {}
        self.late_s = []
        self.error_s = []
        self.flags = []
        for frame in [*frames, None]:
            for samples, clock in timeline.push(*frame) if frame else timeline.finish():
                first, end = spans.get(clock, (samples[0, 0], samples[0, 0]))
                assert samples[0, 0] == end, "samples that do not follow each other were joined"
                last = samples[0, -1]
                spans[clock] = first, last + 1
                self.late_s.append((clock.gps_ns(last - first) - true_ns(last, ppm)) / 1e9)
                self.error_s.append(clock.error_s_at(last - first))
                self.flags.append(clock.flags_at(last - first))
        self.spans = list(spans.values())
        self.trouble = timeline.trouble
        self.events["accepted"] = timeline.accepted
        assert sum(self.events[outcome] for outcome in OUTCOMES) == len(frames)


@pytest.mark.parametrize("stamp_error_s", [None, 1e-5])
@pytest.mark.parametrize("ppm", [-100, 100])
@pytest.mark.parametrize("length", [3, 256, RATE, 20 * RATE])
def test_a_crystal_that_is_off_works_with_frames_of_any_length(length, ppm, stamp_error_s):
    frames = sent(24, length, ppm)
    del frames[12]
    placed = Placed(frames, stamp_error_s, ppm)
    assert placed.spans == [(0, 12 * length), (13 * length, 24 * length)] and not placed.trouble
    assert np.abs(placed.late_s[2:]).max() < 1e-5


def test_one_lost_sample_between_long_frames_is_a_gap():
    frames = sent(8, RATE, 100)
    frames[5][:2] = true_ns(5 * RATE + 1, 100), frames[5][1][:, 1:]
    assert Placed(frames).spans == [(0, 5 * RATE), (5 * RATE + 1, 8 * RATE)]


@pytest.mark.parametrize("counter", [True, False])
def test_the_fitted_line_is_far_better_than_a_stamp_and_knows_its_error(counter):
    frames = sent(8000, ppm=50, scatter_s=3e-4, counter=counter)
    placed = Placed([frame for k, frame in enumerate(frames) if k % 100 != 50], 3e-4, 50)
    assert placed.events["gap"] == 80 == len(placed.spans) - 1 and not placed.trouble
    pulls = np.divide(placed.late_s, placed.error_s)
    # Each of the 80 segments gives a few independent values, so this is four standard deviations.
    assert np.sqrt(np.mean(pulls**2)) == pytest.approx(1, abs=0.22)
    assert np.median(placed.error_s) < 0.2 * 3e-4


def test_the_counter_shows_what_the_stamps_are_too_coarse_to():
    frames = sent(400, scatter_s=0.02)
    frames[200:202] = frames[201], frames[200]
    frames.insert(300, frames[290])
    del frames[100]
    placed = Placed(frames, 0.02)
    assert placed.spans == [(0, 100 * 256), (101 * 256, 400 * 256)]
    assert (placed.events["reordered"], placed.events["repeated"]) == (1, 1)


@pytest.mark.parametrize("counter", [True, False])
def test_a_busy_host_or_a_wild_stamp_breaks_nothing(counter):
    frames = sent(400, scatter_s=1e-4, counter=counter)
    for k in range(100, 108):  # eight frames are stamped together, late
        frames[k][0] = frames[108][0] - 1000 + k
    if counter:
        frames[200][0] += 10**16
    frames[300:302] = frames[301], frames[300]
    placed = Placed(frames, 1e-4)
    assert placed.spans == [(0, 400 * 256)] and np.abs(placed.late_s[50:]).max() < 1.5e-4


@pytest.mark.parametrize(("scatter_s", "counter"), [(3e-4, False), (3e-4, True), (0.01, True)])
@pytest.mark.parametrize("seed", range(4))
def test_whatever_befalls_the_frames_only_neighbours_are_joined(scatter_s, counter, seed):
    rng = np.random.default_rng(seed)
    frames = sent(1000, ppm=30, scatter_s=scatter_s, seed=seed, counter=counter)
    for at in sorted(rng.choice(np.arange(30, 900, 3), 24, replace=False), reverse=True):
        mishap = rng.integers(4)
        frame = frames.pop(at)
        if mishap == 1:  # repeated
            frames.insert(at, frame)
            frames.insert(at + rng.integers(1, 50), frame)
        elif mishap == 2:  # swapped
            frames.insert(at + 1, frame)
        elif mishap == 3:  # far too late
            frames.insert(at + 60, frame)
    placed = Placed(frames, scatter_s, 30)
    assert placed.spans == sorted(placed.spans) and not placed.events["clock_jump"]
    assert sum(end - first for first, end in placed.spans) >= 256 * (1000 - 2 * 24)
    assert np.abs(np.divide(placed.late_s, placed.error_s)).max() < 6


def test_a_counter_that_does_not_count_frames_is_ignored():
    for seq in (lambda k: 0, lambda k: 256 * k):
        frames = [[*frame[:3], seq(k)] for k, frame in enumerate(sent(100, scatter_s=1e-4))]
        assert Placed(frames, 1e-4).spans == [(0, 100 * 256)]


@pytest.mark.parametrize("step_s", [-100, -0.004, 0.004, 100])
def test_a_step_of_the_hosts_clock_is_followed_without_loss(step_s):
    frames = sent(400, scatter_s=1e-4)
    for frame in frames[200:]:
        frame[0] += round(step_s * 1e9)
    placed = Placed(frames, 1e-4)
    assert placed.spans == [(0, 200 * 256), (200 * 256, 400 * 256)]
    assert placed.late_s[-1] == pytest.approx(step_s, abs=1e-4)


def test_a_slewed_clock_is_followed_and_an_understated_scatter_is_measured():
    frames = sent(3000, scatter_s=3e-4)
    for k, frame in enumerate(frames[1500:]):
        frame[0] += round(k * 256e9 / RATE * 200e-6)
    placed = Placed(frames, 1e-4)
    assert len(placed.spans) == 1
    assert placed.late_s[-1] == pytest.approx(1500 * 256 / RATE * 200e-6, abs=1.5e-4)
    assert placed.error_s[1400] == pytest.approx(2 * 3e-4 / np.sqrt(1400), rel=0.3)


def test_a_samples_time_does_not_change_when_later_stamps_come():
    timeline = Timeline(RATE, lambda what, detail: None, 3e-4)
    frames = sent(300, scatter_s=3e-4)
    clock = [piece for frame in frames[:100] for piece in timeline.push(*frame)][-1].clock
    before = clock.gps_ns(20_000.5), clock.error_s_at(20_000.5)
    for frame in frames[100:]:
        timeline.push(*frame)
    assert (clock.gps_ns(20_000.5), clock.error_s_at(20_000.5)) == before


@pytest.mark.parametrize("stamp_error_s", [None, 1e-5])
def test_time_that_comes_twice_is_flagged_until_it_is_new_again(stamp_error_s):
    frames = sent(400)
    for frame in frames[200:]:
        frame[0] -= 10**9
    flags = Placed(frames, stamp_error_s).flags
    assert flags == [()] * 200 + [("repeated_time",)] * 64 + [()] * 136


@pytest.mark.parametrize("scatter_s", [2e-5, 1e-3, 0.03])
def test_scatter_without_the_setting_is_named(scatter_s):
    timeline = Timeline(RATE, lambda what, detail: None)
    for frame in sent(300, scatter_s=scatter_s):
        timeline.push(*frame)
    trouble = timeline.trouble
    assert "time stamps scatter" in trouble and "set input.stamp_error_s" in trouble
    assert float(trouble.split()[6]) == pytest.approx(scatter_s, rel=0.5)


def test_other_faults_of_the_stamps_are_named_and_those_of_the_frames_are_not():
    def trouble(stamp):
        return Placed([[stamp(frame[0]), *frame[1:]] for frame in sent(100)]).trouble

    assert "in microseconds" in trouble(lambda ns: ns // 10**3)
    assert "in milliseconds" in trouble(lambda ns: ns // 10**6)
    assert "hardly advance" in trouble(lambda ns: ns // 10**9)
    assert "imply 16000 samples" in trouble(lambda ns: round((ns - START_NS) * 1.024))
    assert "far more than input.stamp_error_s" in Placed(sent(99, scatter_s=1e-3), 1e-5).trouble
    frames = sent(100)
    assert not Placed([frames[k ^ 1] for k in range(100)]).trouble
    assert not Placed(frames[::2]).trouble
    assert not Placed(sent(99, scatter_s=1e-3) + sent(1500)[99:]).trouble


def test_unix_time_and_wrong_units_are_pointed_out():
    now = 1_790_000_000 * 10**9
    gps_ns = gps_ns_from_unix(now)
    assert "looks like Unix time (2026-09-21)" in doubt_about_date(now, now)
    assert "in the future" in doubt_about_date(3 * 10**18, now)
    assert "looks like microseconds" in doubt_about_date(gps_ns // 1000, now)
    assert "looks like seconds" in doubt_about_date(now // 10**9, now)
    assert not any(doubt_about_date(ns, now) for ns in (gps_ns, gps_ns + 10**12, 10**18, 0))
