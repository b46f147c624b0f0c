"""One rule tells an event that is found again from another at the same time."""

from searching import Found, antenna, simulate

from pipeline.simulate import Injection

MODES = antenna("modes", 6)


def test_after_a_step_back_another_wave_at_the_same_time_is_kept_and_flagged():
    frames, _ = simulate(MODES, 16, [Injection(10, 20), Injection(14, 80)], length=1024)
    frames = list(frames)
    later = len(frames) * 3 // 4
    frames[later:] = [frame._replace(gps_ns=frame.gps_ns - 4 * 10**9) for frame in frames[later:]]
    first, second = Found(MODES, frames).candidates
    assert abs(first["gps_ns"] - second["gps_ns"]) < 1_000_000 and first["id"] != second["id"]
    assert (first["flags"], second["flags"]) == ([], ["repeated_time"])


def test_frames_that_are_sent_again_give_their_wave_once():
    frames, _ = simulate(MODES, 20, [Injection(10, 20)], length=1024)
    frames = list(frames)
    assert len(Found(MODES, frames + frames[len(frames) // 4 :]).candidates) == 1
