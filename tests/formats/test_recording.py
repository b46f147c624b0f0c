import io

import msgpack
import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st

from pipeline.formats import recording
from pipeline.formats.frames import FrameError, encode_frame
from pipeline.formats.recording import DamageError, read_messages, read_recording
from pipeline.presets import preset

CONFIG = preset("modes")


def frame(seq, length=8, gps_ns=None):
    samples = np.random.default_rng(seq).standard_normal((5, length)).astype("<f4")
    return encode_frame("S1", seq, gps_ns or 10**18 + seq, 16384, CONFIG.input.channels, samples)


def read(content):
    """The messages, and the errors."""
    items = [item for _, item in read_messages(io.BytesIO(content))]
    errors = [item for item in items if isinstance(item, DamageError)]
    return [bytes(item) for item in items if not isinstance(item, DamageError)], errors


def frames_in(content):
    decode = recording.FrameDecoder(CONFIG)
    found = []
    for message in read(content)[0]:
        try:
            decode(message)
        except FrameError:
            continue
        found.append(message)
    return found


def test_an_empty_recording_has_nothing():
    assert read(b"") == ([], [])


def test_the_last_frame_is_read_whatever_its_numbers():
    """The last byte of seq or gps_ns can look like the start of a frame."""
    for last in range(256):
        frames = [frame(1), frame(last + 256)]
        assert read(b"".join(frames)) == (frames, [])


@pytest.mark.parametrize("read_bytes", [1, 7, 100, 257, 4096])
def test_where_the_reads_fall_makes_no_difference(monkeypatch, read_bytes):
    monkeypatch.setattr(recording, "_READ_BYTES", read_bytes)
    frames = [frame(seq, 1 + seq % 7) for seq in range(130, 150)]
    content = b"".join(frames[:9]) + b"\xc1 junk" * 50 + b"".join(frames[9:])
    messages, errors = read(content)
    assert messages == frames
    assert len(errors) == 1
    for offset, item in read_messages(io.BytesIO(content)):
        assert isinstance(item, DamageError) or content[offset : offset + len(item)] == item


def test_a_recording_cut_off_anywhere_is_read_up_to_the_cut():
    frames = [frame(seq) for seq in (134, 135, 136)]
    for kept in range(1, len(frames[2])):
        messages, errors = read(b"".join(frames[:2]) + frames[2][:kept])
        assert messages == frames[:2]
        assert [
            f"after byte {len(frames[0]) + len(frames[1])}" in str(error) for error in errors
        ] == [True]


@pytest.mark.parametrize("lengths", [(8, 8), (24, 1), (1, 24)])
@pytest.mark.parametrize("seq", [3, 135])
def test_a_frame_cut_anywhere_costs_only_itself(lengths, seq):
    """As when a recorder is killed and then appends.

    The cut frame must not borrow samples from the next.
    """
    before = frame(seq - 1, lengths[0])
    cut = frame(seq, lengths[0])
    after = [frame(seq + n, lengths[1]) for n in range(1, 9)]
    for kept in range(1, len(cut)):
        content = before + cut[:kept] + b"".join(after)
        assert frames_in(content) == [before, *after], kept
        assert read(content) != ([before, *after], []), "the loss must be reported"


@given(
    st.binary(min_size=1, max_size=200)
    | st.sampled_from([b"\x81\x00", b"\x82", b"\xdf\xff\xff\xff\xff", b"\0" * 5000])
)
def test_garbage_between_frames_costs_no_frame(garbage):
    assume(not recording._KEY.match(garbage))  # that is what a frame cut short leaves behind it
    frames = [frame(seq) for seq in range(133, 141)]
    assert frames_in(b"".join(frames[:3]) + garbage + b"".join(frames[3:])) == frames


@pytest.mark.parametrize("first", ["comment", "data", "gps_ns"])
def test_keys_may_come_in_any_order(first):
    maps = [msgpack.unpackb(frame(seq, 1 + seq % 3)) for seq in range(130, 145)]
    frames = [msgpack.packb({first: "text"} | fields) for fields in maps]
    assert read(b"".join(frames)) == (frames, [])


def test_frames_that_are_of_no_use_come_with_their_reason(tmp_path):
    path = tmp_path / "mixed.msgpack"
    told = []
    path.write_bytes(frame(1) + frame(2).replace(b"S1", b"M1") + frame(3) + frame(4)[:50])
    items = list(read_recording(path, CONFIG, told.append))
    assert [getattr(item, "reason", None) for item in items] == [
        None,
        "other_antenna",
        None,
        "malformed",
    ]
    assert items[2].gps_ns == 10**18 + 3
    assert sum(told) == path.stat().st_size
