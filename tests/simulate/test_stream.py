"""Frames and their faults, as msgpack itself reads them."""

import msgpack
import numpy as np
import pytest

from pipeline.presets import preset
from pipeline.simulate import Injection, Simulator, StreamFault

CONFIG = preset("tiga", input={"sample_rate_hz": 8000})


def sent(**fault):
    """One second in ten frames, with a fault in the fourth and fifth."""
    simulator = Simulator(
        CONFIG, start_gps_ns=5 * 10**9, conditions=[StreamFault(start_s=0.3, end_s=0.5, **fault)]
    )
    return list(simulator.frames(1, 800))


def test_frames_hold_the_stream_and_keep_exact_time_across_calls():
    config = preset("tiga")
    start = 1_400_000_000 * 10**9 + 1
    simulator = Simulator(config, start_gps_ns=start)
    frames = [
        msgpack.unpackb(message) for _ in range(2) for message in simulator.frames(0.25, 333, ">f8")
    ]
    rows = [np.frombuffer(frame["data"], frame["dtype"]).reshape(6, -1) for frame in frames]
    np.testing.assert_array_equal(np.hstack(rows), Simulator(config).read(8192))
    before = np.cumsum([0] + [part.shape[1] for part in rows[:-1]])
    assert (
        np.abs(np.array([frame["gps_ns"] - start for frame in frames]) - before * 1e9 / 16384).max()
        <= 0.5
    )
    assert [frame["seq"] for frame in frames] == list(range(26)) and all(
        frame["simulated"] for frame in frames
    )


def test_whole_numbers_saturate_as_a_converter_does():
    simulator = Simulator(CONFIG)
    simulator.inject(Injection(0.1, 1e5, "blow"))
    samples = np.frombuffer(msgpack.unpackb(next(simulator.frames(1, 8000, "<i2")))["data"], "<i2")
    assert np.mean((samples == 32767) | (samples == -32768)) > 0.5


@pytest.mark.parametrize(
    ("fault", "key", "expected"),
    [
        ({"fault": "gap"}, "seq", [0, 1, 2, 5, 6, 7, 8, 9]),
        ({"fault": "repeat"}, "seq", [0, 1, 2, 3, 3, 4, 4, 5, 6, 7, 8, 9]),
        ({"fault": "reorder"}, "seq", [0, 1, 2, 4, 3, 5, 6, 7, 8, 9]),
        ({"fault": "restart"}, "seq", [0, 1, 2, 0, 1, 2, 3, 4, 5, 6]),
        ({"fault": "invalid"}, "valid", [None] * 3 + [False] * 2 + [None] * 5),
        ({"fault": "rate", "rate_hz": 4000}, "rate_hz", [8000] * 3 + [4000] * 2 + [8000] * 5),
        (
            {"fault": "clock_jump", "jump_s": -2},
            "gps_ns",
            [n * 10**8 for n in (50, 51, 52, 33, 34, 55, 56, 57, 58, 59)],
        ),
    ],
)
def test_a_fault_takes_the_frames_of_its_stretch(fault, key, expected):
    assert [msgpack.unpackb(message).get(key) for message in sent(**fault)] == expected


def test_garbage_is_not_msgpack():
    with pytest.raises(ValueError, match="incomplete"):
        msgpack.unpackb(sent(fault="garbage")[3])
