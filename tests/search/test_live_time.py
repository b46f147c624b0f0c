"""Live time means that a wave then would have been published."""

import numpy as np
import pytest
from searching import START_NS, antenna, error_deg, search

from pipeline.simulate import Dropouts, Injection, NoiseChange, Population, as_built

BUILT = as_built(antenna("tiga", 12, input={"sample_rate_hz": 8192}), 1)


def is_live(found, truth):
    time_s = (truth.gps_ns - START_NS) / 1e9
    return any(start <= time_s < end for start, end in found.segments)


def published(found, truth, reach_ns=4_000_000):
    return [c for c in found.candidates if abs(c["gps_ns"] - truth.gps_ns) < reach_ns]


def with_truths(seconds, events, **options):
    found = search(BUILT, seconds, events, **options)
    truths = [truth for truth, _ in found.pairs] + found.missed
    return found, [truth for truth in truths if truth.kind == "wave" and truth.snr < 21]


@pytest.mark.parametrize("cause, snr", [("spike", 300), ("kick", 100), ("blow", 100), ("wave", 60)])
def test_a_wave_close_to_a_loud_event_is_found_by_taking_that_out(cause, snr):
    events = []
    for index, delay_s in enumerate([-0.04, -0.02, 0.02, 0.04, 0.06, 0.08]):
        events += [Injection(20 + index, snr, cause), Injection(20 + index + delay_s, 20)]
    found, waves = with_truths(27, events)
    heard = [(truth, c) for truth in waves for c in published(found, truth)]
    assert len(heard) >= 5 and len(found.candidates) == 6 + len(heard)
    assert all(published(found, truth) or not is_live(found, truth) for truth in waves)
    assert all(error_deg(truth, c) < 2.5 * c["error90_deg"] for truth, c in heard)


def test_the_time_under_an_event_that_cannot_be_taken_out_is_dead():
    found = search(BUILT, 23, [Injection(20, 300, "junk")])
    assert found.live_s(20.02, 20.08) == 0
    assert found.live_s(15, 19.5) == pytest.approx(4.5) and found.live_s(21, 22.5) > 1.4


def test_waves_thrown_at_random_among_faults_and_loud_glitches_are_published_in_live_time():
    glitches = Population(
        start_s=15,
        every_s=0.7,
        poisson=True,
        causes=["spike", "kick", "blow", "junk", "creak", "step"],
        snr=(20, 500),
    )
    times_s = np.random.default_rng(1).uniform(15, 175, 400)
    conditions = [
        Dropouts(start_s=15, every_s=9),
        NoiseChange(start_s=60, end_s=60.5, factor=4),
        NoiseChange(start_s=100, factor=1.6, channel="T4"),
    ]
    events = [glitches, *(Injection(float(time_s), 20) for time_s in sorted(times_s))]
    found, waves = with_truths(176, events, conditions=conditions)
    live = [truth for truth in waves if is_live(found, truth)]
    lost = [truth for truth in live if not published(found, truth)]
    assert len(live) > 200 and len(lost) <= 0.01 * len(live), [t.gps_ns - START_NS for t in lost]
