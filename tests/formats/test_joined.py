import io

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pipeline.formats.frames import FrameDecoder, FrameError, encode_frame
from pipeline.formats.joined import read_joined
from pipeline.formats.recording import read_messages
from pipeline.presets import preset

CONFIG = preset("tiga")
NAMES = [*CONFIG.input.channels]


def message(k, length=1024, shift_ns=0, names=NAMES, dtype="<f4", **extra):
    samples = np.random.default_rng(k).normal(0, 1000, (len(names), length)).astype(dtype)
    return encode_frame(
        "S1", 300 + k, 14 * 10**17 + k * 62_500_000 + shift_ns, 16384, names, samples, **extra
    )


def unjoined(results):
    """Each frame as it was sent, or the reason for refusing it."""
    for frame in results:
        if isinstance(frame, FrameError):
            yield frame.reason
            continue
        for k, samples in enumerate(np.split(frame.samples, frame.parts, axis=1)):
            yield (
                frame.gps_ns + k * 62_500_000,
                samples.astype(complex).tobytes(),
                frame.valid,
                frame.simulated,
                frame.injection,
                frame.seq + k,
            )


def joined(data, config=CONFIG):
    return [frame for _, frame in read_joined(io.BytesIO(data), FrameDecoder(config), len(data))]


def one_by_one(data, config=CONFIG):
    decode = FrameDecoder(config)
    return [decode.or_error(each) for _, each in read_messages(io.BytesIO(data))]


@pytest.mark.parametrize(
    ("dtype", "keys"),
    [
        (">i2", {}),
        ("<i2", {"layout": "interleaved"}),
        ("<c8", {"layout": "interleaved", "heterodyne_hz": 3200}),
    ],
)
def test_a_steady_stream_comes_in_few_pieces_whatever_its_rows_and_type(dtype, keys):
    config = preset("tiga", input=keys)
    data = b"".join(
        message(k, names=["X", *NAMES[::-1]], dtype=dtype, note="text") for k in range(200)
    )
    assert len(joined(data, config)) < 40
    assert list(unjoined(joined(data, config))) == list(unjoined(one_by_one(data, config)))


ODDITIES = {
    "lost": lambda k: b"",
    "twice": lambda k: message(k) * 2,
    "cut": lambda k: message(k)[:9000],
    "late": lambda k: message(k, shift_ns=5000),
    "not valid": lambda k: message(k, valid=False),
    "simulated": lambda k: message(k, simulated=True),
    "injection": lambda k: message(k, injection=True),
    "other antenna": lambda k: message(k).replace(b"\xa2S1", b"\xa2S2", 1),
    "other order": lambda k: message(k, names=NAMES[::-1]),
    "other type": lambda k: message(k, dtype="<i4"),
    "garbage": lambda k: b"\xc1 not a frame" + message(k),
}


@settings(max_examples=40)
@given(st.dictionaries(st.integers(0, 149), st.sampled_from(sorted(ODDITIES)), max_size=4))
def test_joining_changes_nothing(oddities):
    data = b"".join(ODDITIES[oddities[k]](k) if k in oddities else message(k) for k in range(150))
    assert list(unjoined(joined(data))) == list(unjoined(one_by_one(data)))
