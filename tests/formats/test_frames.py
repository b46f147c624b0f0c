import msgpack
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from pipeline.formats.frames import (
    MAX_FRAME_BYTES,
    MAX_ITEMS,
    REFUSALS,
    FrameDecoder,
    FrameError,
    encode_frame,
)
from pipeline.formats.sample_types import SAMPLE_TYPES
from pipeline.physics.gpstime import MAX_GPS_NS
from pipeline.presets import preset

CONFIG = preset("tiga")
NAMES = list(CONFIG.input.channels)
GOOD = encode_frame("S1", 7, 10**18, 16384, NAMES, np.arange(24, dtype="<f4").reshape(6, 4))
FIELDS = msgpack.unpackb(GOOD)
ANYTHING = st.recursive(
    st.none()
    | st.booleans()
    | st.integers(-(2**63), 2**64 - 1)
    | st.floats()
    | st.text(max_size=5)
    | st.binary(max_size=30)
    | st.sampled_from([msgpack.ExtType(5, b"x"), msgpack.Timestamp(1)]),
    lambda inner: (
        st.lists(inner, max_size=7) | st.dictionaries(st.text(max_size=3), inner, max_size=3)
    ),
    max_leaves=4,
)


def reason(message):
    with pytest.raises(FrameError) as refusal:
        FrameDecoder(CONFIG)(message)
    return refusal.value.reason


def survives(message):
    """The decoder gives a sound frame or a FrameError, and the next frame is unharmed."""
    decode = FrameDecoder(CONFIG)
    try:
        frame = decode(message)
    except FrameError as error:
        assert error.reason in REFUSALS
        assert len(str(error)) < 400
    else:
        assert frame.samples.shape[0] == 6 and frame.samples.shape[1] > 0
        assert type(frame.gps_ns) is int and type(frame.valid) is bool
    assert decode(GOOD).samples.tolist() == np.arange(24).reshape(6, 4).tolist()


@pytest.mark.parametrize("dtype", SAMPLE_TYPES)
@settings(max_examples=8)
@given(data=st.data(), names=st.permutations([*NAMES, "X", "Y"]), gps_ns=st.integers(0, MAX_GPS_NS))
def test_samples_arrive_unchanged_in_any_type_and_row_order(dtype, data, names, gps_ns):
    sent = data.draw(arrays(np.dtype(dtype), st.tuples(st.just(8), st.integers(1, 9))))
    for layout, order in (("planar", "C"), ("interleaved", "F")):
        settings = {"layout": layout} | ({"heterodyne_hz": 3200} if "c" in dtype else {})
        message = encode_frame("S1", 0, gps_ns, 16384.0, names, sent, layout, unknown={"a": [1]})
        assert msgpack.unpackb(message)["data"] == sent.tobytes(order)
        frame = FrameDecoder(preset("tiga", input=settings))(message)
        assert (frame.gps_ns, frame.valid, frame.simulated) == (gps_ns, True, False)
        assert frame.samples.dtype == dtype
        np.testing.assert_array_equal(frame.samples, sent[[names.index(name) for name in NAMES]])


def test_real_samples_in_place_of_complex_ones_or_the_reverse_are_refused_by_name():
    lock_in = FrameDecoder(preset("tiga", input={"heterodyne_hz": 3200}))
    assert "are real, but input.heterodyne_hz" in str(lock_in.or_error(GOOD))
    refusal = FrameDecoder(CONFIG).or_error(msgpack.packb(FIELDS | {"dtype": "<c8"}))
    assert "are complex; set input.heterodyne_hz" in str(refusal)


@given(st.lists(st.permutations(range(6)) | st.just([0, 1, 2, 3, 4, 4]), max_size=6))
def test_the_row_order_may_change_from_frame_to_frame(orders):
    decode = FrameDecoder(CONFIG)
    for order in orders:
        message = encode_frame(
            "S1", 0, 0, 16384, [NAMES[row] for row in order], np.array(order, "<i2")[:, None]
        )
        if len(set(order)) == 6:
            assert decode(message).samples.ravel().tolist() == [0, 1, 2, 3, 4, 5]
        else:
            assert decode.or_error(message).reason == "channels"


@given(st.binary(max_size=300))
def test_any_bytes_are_survived(message):
    survives(message)


@settings(max_examples=300)
@given(
    st.lists(
        st.tuples(st.integers(0, 110), st.integers(0, 3), st.binary(max_size=3)),
        min_size=1,
        max_size=3,
    )
)
def test_a_damaged_frame_is_survived(edits):
    message = GOOD
    for at, removed, inserted in edits:
        message = message[:at] + inserted + message[at + removed :]
    survives(message)


@settings(max_examples=100)
@given(st.sampled_from([*FIELDS, "valid", "simulated", "injection"]), ANYTHING)
def test_any_value_under_any_key_is_survived(key, value):
    survives(msgpack.packb(FIELDS | {key: value}))


@pytest.mark.parametrize(
    ("change", "expected"),
    [
        ({"v": 2}, "version"),
        ({"antenna": "S10"}, "other_antenna"),
        ({"rate_hz": 16000}, "rate"),
        ({"rate_hz": float("nan")}, "rate"),
        ({"gps_ns": 1.4e18}, "malformed"),
        ({"gps_ns": -1}, "malformed"),
        ({"valid": "no"}, "malformed"),
        ({"injection": "yes"}, "malformed"),
        ({"channels": NAMES[:5]}, "channels"),
        ({"channels": [*NAMES, "T1"]}, "channels"),
        ({"dtype": "O"}, "payload"),
        ({"data": b""}, "payload"),
        ({"data": bytes(25)}, "payload"),
        ({"channels": NAMES + ["X"] * MAX_ITEMS}, "too_large"),
        ({"note": [[]] * 100}, "too_large"),
    ],
)
def test_each_refusal_has_its_reason(change, expected):
    assert reason(msgpack.packb(FIELDS | change)) == expected


def test_messages_past_the_limits_are_refused():
    assert (
        reason(msgpack.packb(FIELDS | {"data": bytes(MAX_FRAME_BYTES // 24 * 24)})) == "too_large"
    )
    assert reason(b"\x91" * 100_000 + b"\x00") == "too_large"
    assert reason(b"\xdd\xff\xff\xff\xff") == "too_large"  # claims four billion items


def test_an_absent_auxiliary_channel_reads_as_nan():
    samples = FrameDecoder(preset("tiga", auxiliary=[{"channel": "SEIS"}]))(GOOD).samples
    assert np.isnan(samples[6]).all() and np.isfinite(samples[:6]).all()


def test_the_sender_can_mark_a_frame():
    frame = FrameDecoder(CONFIG)(msgpack.packb(FIELDS | {"valid": False, "simulated": True}))
    assert (frame.valid, frame.simulated, frame.injection, frame.seq) == (False, True, False, 7)
    assert FrameDecoder(CONFIG)(msgpack.packb(FIELDS | {"injection": True})).injection
