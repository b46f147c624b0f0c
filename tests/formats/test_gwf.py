"""GWF, as the two libraries of the interferometers write it: frameCPP (gwframe) and LALFrame."""

import struct
import tracemalloc

import gwframe
import numpy as np
import pytest
from gwframe.types import Compression
from gwpy.timeseries import TimeSeries, TimeSeriesDict

from pipeline.errors import InputError
from pipeline.formats.containers import gwf
from pipeline.formats.frames import Frame
from pipeline.formats.sources import read_sources
from pipeline.presets import preset

START = 1_400_000_000
RATE = 1000
NAMES = [f"S1:G{m}" for m in range(1, 6)]
KEYS = {"channels": NAMES, "sample_rate_hz": RATE}
CONFIG = preset("modes", input=KEYS, search={"band_hz": [100, 400]})
LOCK_IN = preset("modes", input=KEYS | {"heterodyne_hz": 3200})
DATA = np.random.default_rng(1).normal(size=(5, 3 * RATE)) * np.geomspace(0.01, 5000, 3 * RATE)


def written(path, data=DATA, **options):
    with gwframe.FrameWriter(path, **options) as writer:
        for second in range(3):
            frame = gwframe.Frame(START + second, 1.0, "S1")
            for row, name in enumerate(NAMES):
                samples = data[row, second * RATE :][:RATE].copy()
                frame.add_channel(name, samples, RATE, channel_type="adc")
            writer.write_frame(frame)
    return path


def structures(content):
    """The start and end of each, with its class's name."""
    at = 40
    names = {}
    while at < len(content):
        length, _, number = struct.unpack_from("<QBB", content, at)
        if number == 1:
            name, _, rest = bytes(content[at + 16 : at + length]).partition(b"\0")
            names[struct.unpack_from("<H", rest)[0]] = name.decode()
        yield at, at + length, names.get(number)
        at += length


def edited(path, kind, edit):
    """`edit(content, start, end)` changes each structure of one class, which loses its checksum."""
    content = bytearray(path.read_bytes())
    for start, end, name in list(structures(content)):
        if name == kind:
            content[start + 8] = 0
            edit(content, start, end)
    path.write_bytes(content)
    return path


def read(path, config=CONFIG):
    frames = list(read_sources([path], config))
    assert all(isinstance(frame, Frame) for frame in frames)
    return frames[0].gps_ns - START * 10**9, np.hstack([frame.samples for frame in frames])


@pytest.mark.parametrize(
    ("dtype", "compression"),
    [
        ("f8", "RAW"),
        ("f4", "GZIP"),
        ("i2", "DIFF_GZIP"),
        ("i2", "ZERO_SUPPRESS_WORD_2"),
        ("i4", "ZERO_SUPPRESS_WORD_4"),
        ("f4", "ZERO_SUPPRESS_WORD_4"),
        ("f8", "ZERO_SUPPRESS_WORD_8"),
        ("c8", "ZERO_SUPPRESS_WORD_4"),
        ("c16", "ZERO_SUPPRESS_WORD_8"),
    ],
)
def test_every_compression_gives_the_samples_back(tmp_path, dtype, compression):
    steps = np.rint(DATA / 500 + 10_000)  # a writer stores raw what it cannot make smaller
    data = (steps + 1j * steps[::-1] if "c" in dtype else steps).astype(dtype)
    raw_size = written(tmp_path / "raw.gwf", data, compression=Compression.RAW).stat().st_size
    path = written(tmp_path / "a.gwf", data, compression=Compression[compression])
    assert compression == "RAW" or path.stat().st_size < raw_size
    assert np.array_equal(read(path, LOCK_IN if "c" in dtype else CONFIG)[1], data)


def test_a_vectors_own_start_moves_its_samples_as_in_lalframe(tmp_path):
    def set_start(content, start, end):
        step = content.rindex(struct.pack("<d", 1 / RATE), start, end)
        struct.pack_into("<d", content, step + 8, 0.25)

    path = edited(written(tmp_path / "a.gwf"), "FrVect", set_start)
    late_ns, samples = read(path)
    assert late_ns == 250_000_000 and np.array_equal(samples, DATA)


def test_any_spelling_of_seconds_is_time_but_a_spectrum_is_refused(tmp_path):
    def with_unit(name, unit):
        content = bytearray(written(tmp_path / name).read_bytes())
        parts = []
        for start, end, kind in structures(content):
            part = content[start:end]
            if kind == "FrVect":
                at = part.rindex(struct.pack("<d", 1 / RATE)) + 16
                old = 2 + struct.unpack_from("<H", part, at)[0]
                part[at : at + old] = struct.pack("<H", len(unit) + 1) + unit + b"\0"
                struct.pack_into("<QB", part, 0, len(part), 0)
            parts.append(part)
        (tmp_path / name).write_bytes(content[:40] + b"".join(parts))
        return tmp_path / name

    assert np.array_equal(read(with_unit("a.gwf", b"GPS time [s]"))[1], DATA)
    with pytest.raises(InputError, match="is not a series of numbers in time"):
        read(with_unit("b.gwf", b"Hz"))


def test_slope_and_bias_scale_the_counts(tmp_path):
    def set_scale(content, start, end):
        struct.pack_into(
            "<ff", content, content.index(struct.pack("<ff", 0, 1), start, end), 3, 0.5
        )

    counts = DATA.astype("i2")
    path = edited(written(tmp_path / "a.gwf", counts), "FrAdcData", set_scale)
    assert np.array_equal(read(path)[1], 0.5 * counts + 3)


def test_a_channel_that_is_absent_or_late_costs_only_that_time(tmp_path):
    expected = DATA.copy()
    expected[2, :RATE] = np.nan

    def rename_the_first(content, start, end):
        if content.find(b"S1:G3") == start + 16 and b"S1:XX" not in content:
            content[start + 16 : start + 21] = b"S1:XX"

    absent = edited(written(tmp_path / "a.gwf"), "FrAdcData", rename_the_first)
    assert np.array_equal(read(absent)[1], expected, equal_nan=True)
    late = TimeSeriesDict()
    for row, name in enumerate(NAMES):
        first = RATE if row == 2 else 0
        late[name] = TimeSeries(
            DATA[row, first:], t0=START + first / RATE, sample_rate=RATE, name=name, channel=name
        )
    late.write(tmp_path / "b.gwf", format="gwf", backend="lalframe")
    assert np.array_equal(read(tmp_path / "b.gwf")[1], expected, equal_nan=True)


def test_no_table_of_contents_is_needed_and_a_cut_file_is_read_as_far_as_it_goes(tmp_path):
    content = written(tmp_path / "a.gwf").read_bytes()
    parts = [content[start:end] for start, end, name in structures(content) if name != "FrTOC"]
    (tmp_path / "b.gwf").write_bytes(content[:40] + b"".join(parts))
    assert np.array_equal(read(tmp_path / "b.gwf")[1], DATA)
    (tmp_path / "c.gwf").write_bytes(content[: len(content) * 3 // 4])
    frame, error = read_sources([tmp_path / "c.gwf"], CONFIG)
    assert np.array_equal(frame.samples, DATA[:, : 2 * RATE]) and "c.gwf: cut off" in str(error)


def test_one_long_frame_is_read_in_flat_memory(tmp_path):
    frame = gwframe.Frame(START, 1000.0, "S1")
    for name in NAMES:
        frame.add_channel(name, np.ones(1000 * RATE), RATE)
    frame.write(tmp_path / "a.gwf", compression=Compression.GZIP)
    tracemalloc.start()
    total = sum(frame.samples.sum() for frame in read_sources([tmp_path / "a.gwf"], CONFIG))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert total == 5000 * RATE and peak < 0.3 * 8 * total


def test_no_damage_gives_wrong_samples_or_anything_but_a_plain_refusal(tmp_path):
    content = written(tmp_path / "a.gwf", DATA.astype("i2")).read_bytes()
    outcomes = set()
    for at in np.random.default_rng(1).integers(40, len(content), 80):
        (tmp_path / "b.gwf").write_bytes(
            content[:at] + bytes([content[at] ^ 0x44]) + content[at + 1 :]
        )
        try:
            frames = [f for f in read_sources([tmp_path / "b.gwf"], CONFIG) if isinstance(f, Frame)]
        except InputError:
            continue
        for frame in frames:
            first = (frame.gps_ns - START * 10**9) * RATE // 10**9
            right = DATA.astype("i2")[:, first : first + frame.samples.shape[1]]
            assert np.all((frame.samples == right) | np.isnan(frame.samples))
            outcomes.add(bool(np.isnan(frame.samples).any()))
    assert outcomes == {True, False}


def test_the_limits_are_refused(tmp_path, monkeypatch):
    path = written(tmp_path / "a.gwf")
    monkeypatch.setattr(gwf, "MAX_VECTORS", 14)
    with pytest.raises(InputError, match="limit of 14 vectors"):
        read(path)
    path.write_bytes(b"IGWD\0\4" + path.read_bytes()[6:])
    with pytest.raises(InputError, match="version 4 of GWF"):
        read(path)
