from types import SimpleNamespace

import pytest

from pipeline.physics.gpstime import NS, gps_ns_from_unix
from pipeline.simulate import broadcast

UNIX_NS = 1_800_000_000 * NS


@pytest.mark.parametrize("hurry_s", [0, 31])
def test_a_frame_is_due_at_the_time_of_its_stamp_however_long_the_set_up_took(hurry_s, monkeypatch):
    clock = SimpleNamespace(monotonic=lambda: 100.0, time_ns=lambda: UNIX_NS)
    monkeypatch.setattr(broadcast, "time", clock)
    pace = broadcast.Pace(1, hurry_s)
    set_up_s = 0.25
    clock.monotonic = lambda: 100.0 + set_up_s
    stream_s = hurry_s + 5
    due_ns = gps_ns_from_unix(UNIX_NS) + round((set_up_s + pace.early_s(stream_s)) * NS)
    assert abs(due_ns - (pace.start_gps_ns + stream_s * NS)) <= 1
