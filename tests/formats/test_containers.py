"""WAV, NumPy, raw binary, plain HDF5 and TDMS files, as other programs write them."""

import json
import struct
import tracemalloc
import wave
from dataclasses import replace

import click
import h5py
import nptdms
import numpy as np
import pytest
from click.testing import CliRunner
from gwpy.timeseries import TimeSeries, TimeSeriesDict
from scipy.io import wavfile

from pipeline.archive.streams import open_stream
from pipeline.commands._files import file_options
from pipeline.errors import InputError
from pipeline.formats.containers import tdms
from pipeline.formats.file_options import FileOptions, parse_time
from pipeline.formats.frames import Frame, encode_frame
from pipeline.formats.sources import read_sources
from pipeline.presets import preset
from pipeline.search.replay import Replay
from pipeline.search.setup import search_setup
from pipeline.simulate import Population, Simulator

START_NS = 1_400_000_000 * 10**9
START_UTC = "2024-05-17T16:53:02"
RATE = 8000
NAMES = [f"T{j}" for j in range(1, 7)]
CONFIG = preset("tiga", input={"sample_rate_hz": RATE}, search={"warmup_s": 3})
LOCK_IN = preset("tiga", input={"sample_rate_hz": RATE, "heterodyne_hz": 3200})
DATA = np.random.default_rng(1).integers(-30_000, 30_000, (6, 5 * RATE)).astype("<i2")
DATED = FileOptions(start_gps_ns=START_NS)


def wav(path, data):
    wavfile.write(path, RATE, np.ascontiguousarray(data.T))


def wav_24_bits(path, data):
    with wave.open(str(path), "wb") as file:
        file.setparams((len(data), 3, RATE, 0, "NONE", ""))
        file.writeframes(data.T.astype("<i4", "C").view("u1").reshape(-1, 4)[:, :3].tobytes())


def wav_64_bit_header(path, data):
    samples = data.T.astype(">f4").astype("<f4").tobytes()
    layout = struct.pack("<HHIIHHHHII12x", 0xFFFE, 6, RATE, RATE * 24, 24, 32, 22, 32, 0, 3)
    head = b"RF64\xff\xff\xff\xffWAVEds64" + struct.pack("<IQQQI", 28, 0, len(samples), 0, 0)
    chunks = b"odd \1\0\0\0x\0fmt (\0\0\0" + layout + b"data\xff\xff\xff\xff"
    path.write_bytes(head + chunks + samples + b"LIST\x18\0\0\0" + bytes(24))


def numpy_file(save):
    def write(path, data):
        with path.open("wb") as file:
            save(file, data)

    return write


def hdf5(arrays, **options):
    def write(path, data):
        with h5py.File(path, "w") as file:
            for name, array in arrays(data).items():
                file.create_dataset(name, data=array, **options)

    return write


def tdms_file(path, data, start=START_UTC, names=NAMES):
    properties = {"wf_start_time": np.datetime64(start), "wf_increment": 1 / RATE}
    with nptdms.TdmsWriter(path) as writer:
        for part in np.array_split(data, 7, axis=1):
            rows = zip(names, part, strict=True)
            writer.write_segment(
                [nptdms.ChannelObject("run", *row, properties) for row in rows][::-1]
            )


def gwpy_file(**options):
    def write(path, data):
        series = {
            name: TimeSeries(row, t0=START_NS // 10**9, sample_rate=RATE, name=name, channel=name)
            for name, row in zip(NAMES, data, strict=True)
        }
        TimeSeriesDict(series).write(path, **options)

    return write


def raw(arrange):
    return lambda path, data: path.write_bytes(arrange(data))


def by_name(data):
    return dict(zip(NAMES, data, strict=True))


WRITERS = {
    "wav": (wav, DATED),
    "wav, 24 bits": (wav_24_bits, DATED),
    "wav, RF64": (wav_64_bit_header, DATED),
    "npy, rows": (numpy_file(np.save), DATED),
    "npy, columns": (numpy_file(lambda f, x: np.save(f, x.T.astype(">i8", "C"))), DATED),
    "npy, Fortran": (numpy_file(lambda f, x: np.save(f, x.T)), DATED),
    "npy, records": (
        numpy_file(lambda f, x: np.save(f, np.rec.fromarrays(x[::-1], names=NAMES[::-1]))),
        DATED,
    ),
    "npz": (numpy_file(lambda f, x: np.savez_compressed(f, time=x[0], samples=x, rate=8)), DATED),
    "npz, named": (numpy_file(lambda f, x: np.savez(f, time=x[0], **by_name(x))), DATED),
    "raw": (raw(lambda x: b"abc" + x.T.tobytes()), replace(DATED, dtype="int16", header_bytes=3)),
    "raw, planar": (
        raw(lambda x: x.astype(">f4").tobytes()),
        replace(DATED, dtype=">f4", layout="planar"),
    ),
    "raw, blocks": (
        raw(lambda x: x.reshape(6, -1, 1000).swapaxes(0, 1).tobytes()),
        replace(DATED, dtype="<i2", layout="planar", block_samples=1000),
    ),
    "hdf5, rows": (hdf5(lambda x: {"a/b": x, "time": x[0]}), DATED),
    "hdf5, columns": (
        hdf5(lambda x: {"a": x.T, "b": 0 * x.T}, compression="gzip"),
        replace(DATED, dataset="a"),
    ),
    "hdf5, named": (hdf5(lambda x: {f"run/{k}": row for k, row in by_name(x).items()}), DATED),
    "hdf5, GWpy": (gwpy_file(format="hdf5"), None),
    "gwf": (gwpy_file(format="gwf", backend="lalframe"), None),
    "tdms": (tdms_file, None),
}


def read(paths, options=DATED, config=CONFIG, start_ns=START_NS):
    parts = []
    for frame in read_sources(paths, config, options=options):
        assert frame.gps_ns == start_ns + sum(part.shape[1] for part in parts) * 10**9 // RATE
        parts.append(frame.samples)
    return np.hstack(parts)


@pytest.fixture(scope="module")
def searched():
    """Counts with three waves in them, and the candidates of their recording."""
    simulator = Simulator(CONFIG, 1)
    simulator.schedule(Population(start_s=3.8, end_s=5.5, every_s=0.6, snr=25))
    counts = np.rint(simulator.read(6 * RATE)).astype("<i2")
    starts = range(0, 6 * RATE, 500)
    return counts, search(
        Frame(START_NS + at * 10**9 // RATE, counts[:, at : at + 500]) for at in starts
    )


def search(frames):
    results = Replay(search_setup(CONFIG)).search(frames)
    return [result.as_record() for result in results if not isinstance(result, tuple)]


@pytest.mark.parametrize("kind", WRITERS)
def test_the_same_samples_give_the_same_candidates_in_every_format(tmp_path, searched, kind):
    counts, expected = searched
    write, options = WRITERS[kind]
    write(tmp_path / "data", counts)
    assert np.array_equal(read([str(tmp_path / "data")], options), counts)
    found = search(read_sources([tmp_path / "data"], CONFIG, options=options))
    assert len(expected) >= 3 and [c["id"] for c in found] == [c["id"] for c in expected]
    for key in ("snr", "beta_deg", "gamma_deg"):
        assert [c[key] for c in found] == pytest.approx([c[key] for c in expected], rel=1e-4)
    stream = open_stream([tmp_path / "data"], CONFIG, options)
    middle = np.hstack([frame.samples for frame in stream.read(123 * 10**7, 5 * 10**9)])
    assert np.array_equal(middle, counts[:, 9840 : 5 * RATE])


def test_files_follow_each_other_or_are_dated_by_their_names(tmp_path):
    names = ["x_20240517_165302.wav", "x_2024-05-17T16-53-04.wav", "S-S1-1400000004-1.wav"]
    paths = [tmp_path / name for name in names]
    for path, part in zip(
        paths, np.split(DATA, [RATE * 5 // 2, RATE * 17 // 4], axis=1), strict=True
    ):
        wav(path, part)
    named = FileOptions(start_from_name=True)
    assert np.array_equal(read(paths), DATA) and np.array_equal(read(paths, named), DATA)
    *_, last = read_sources([paths[0], paths[2]], CONFIG, options=named)
    assert last.gps_ns == START_NS + 4 * 10**9


def test_a_file_for_each_channel_is_known_by_its_name(tmp_path):
    paths = []
    for half, part in enumerate(np.split(DATA, 2, axis=1)):
        for name, row in by_name(part).items():
            paths.append(tmp_path / f"night_{name}_{half}.npy")
            np.save(paths[-1], row)
    assert np.array_equal(read(paths), DATA)


def test_channels_are_named_skipped_and_paired(tmp_path):
    wav(tmp_path / "a", np.vstack([DATA[::-1], DATA[:1]]))
    assert np.array_equal(
        read([tmp_path / "a"], replace(DATED, channels=(*NAMES[::-1], "-"))), DATA
    )
    beat = DATA + 1j * DATA[::-1]
    np.save(tmp_path / "b.npy", beat)
    wav(tmp_path / "c", np.stack([DATA, DATA[::-1]], axis=1).reshape(12, -1))
    assert np.array_equal(read([tmp_path / "b.npy"], config=LOCK_IN), beat)
    assert np.array_equal(read([tmp_path / "c"], replace(DATED, quadratures=True), LOCK_IN), beat)


def test_unsigned_words_keep_their_zero_beside_an_absent_witness(tmp_path):
    np.save(tmp_path / "a.npy", (DATA.astype(int) + 32768).astype("u2"))
    assert read([tmp_path / "a.npy"]).dtype == "u2"
    config = preset("tiga", input={"sample_rate_hz": RATE}, auxiliary=[{"channel": "SEIS"}])
    assert np.array_equal(read([tmp_path / "a.npy"], config=config)[:6], DATA)


@pytest.mark.parametrize("kind", ["wav", "npy, columns", "raw", "tdms"])
def test_a_cut_file_is_read_as_far_as_it_goes_and_reported(tmp_path, kind):
    write, options = WRITERS[kind]
    write(tmp_path / "a", DATA)
    (tmp_path / "a").write_bytes((tmp_path / "a").read_bytes()[:-1001])
    *frames, error = read_sources([tmp_path / "a"], CONFIG, options=options)
    samples = np.hstack([frame.samples for frame in frames])
    assert np.array_equal(samples[:, :39_000], DATA[:, :39_000]) and "cut off" in str(error)


@pytest.mark.parametrize("kind", ["wav, 24 bits", "npy, rows", "npz", "hdf5, columns", "tdms"])
def test_memory_does_not_grow_with_the_file(tmp_path, kind, monkeypatch):
    monkeypatch.setattr("pipeline.formats.traces.BLOCK_SAMPLES", 4096)
    monkeypatch.setattr("zipfile.ZipExtFile.MAX_SEEK_READ", 1 << 16)
    monkeypatch.setattr(tdms, "_READ_AHEAD", 4096)
    write, options = WRITERS[kind]
    write(tmp_path / "a", np.zeros((6, 150_000)))
    tracemalloc.start()
    count = sum(
        frame.samples.size for frame in read_sources([tmp_path / "a"], CONFIG, options=options)
    )
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert count == 900_000 and peak < 0.4 * 8 * count


@pytest.mark.parametrize(
    ("write", "options", "words"),
    [
        (wav, None, "does not say when it starts; give --start"),
        (wav, FileOptions(start_from_name=True), "expected one time in its name"),
        (lambda p, x: tdms_file(p, x, "1904-01-01T00:00:00"), None, "give --start"),
        (
            lambda p, x: tdms_file(p, x, names="abcdef"),
            None,
            "none of input.channels is among f, e",
        ),
        (lambda p, x: wav(p, x[:4]), DATED, "has 4 unnamed channels .* --channels"),
        (wav, replace(DATED, channels=("T1",)), "has 6 channels, but --channels names 1"),
        (lambda p, x: wavfile.write(p, 48000, x.T), DATED, "48000 Hz, but input.sample_rate_hz"),
        (
            hdf5(lambda x: {"a": x, "b": x}),
            DATED,
            "several arrays; choose one with --dataset: a, b",
        ),
        (hdf5(lambda x: {"a": x + 0j}), DATED, "complex; set input.heterodyne_hz"),
        (numpy_file(lambda f, x: np.save(f, np.array([{}]))), DATED, "expected numbers"),
        (numpy_file(lambda f, x: np.save(f, np.zeros((300, 300)))), DATED, "expected 1 to 256"),
        (raw(lambda x: x.tobytes()), DATED, "unknown format.*--dtype"),
        (raw(lambda x: b"\x1f\x8b" + x.tobytes()), None, "compressed with gzip"),
        (raw(lambda x: x.tobytes()), replace(DATED, dtype="short float"), "--dtype: expected"),
        (raw(lambda x: b"RIFF\0\0\0\0WAVEfm"), DATED, "not readable as WAV"),
        (raw(lambda x: encode_frame("S1", 0, 0, RATE, NAMES, x)), DATED, "has its own times"),
    ],
)
def test_what_cannot_be_read_is_refused_with_its_name_and_remedy(tmp_path, write, options, words):
    write(tmp_path / "file", DATA)
    with pytest.raises(InputError, match=f"file: .*{words}") as refusal:
        next(read_sources([tmp_path / "file"], CONFIG, options=options))
    assert "damaged" not in str(refusal.value) and "\n" not in str(refusal.value)


@pytest.mark.parametrize(
    ("kind", "limit"),
    [
        ("tdms", "tdms.MAX_SEGMENTS"),
        ("tdms", "tdms.MAX_UNIT_BYTES"),
        ("hdf5, named", "hdf5.MAX_OBJECTS"),
        ("hdf5, columns", "hdf5.MAX_UNIT_BYTES"),
        ("npz, named", "npy.MAX_MEMBERS"),
        ("wav, RF64", "wav.MAX_CHUNKS"),
    ],
)
def test_a_file_beyond_a_limit_is_refused_at_once(tmp_path, monkeypatch, kind, limit):
    write, options = WRITERS[kind]
    write(tmp_path / "a", DATA)
    monkeypatch.setattr(f"pipeline.formats.containers.{limit}", 1000 if "BYTES" in limit else 3)
    with pytest.raises(InputError, match="limit of"):
        next(read_sources([tmp_path / "a"], CONFIG, options=options))


def test_a_start_is_gps_seconds_or_a_time_with_its_zone():
    for text in (
        "1400000000.123456789",
        f"{START_UTC}.123456789Z",
        "2024-05-17 13:53:02,123456789-03:00",
    ):
        assert parse_time(text) == START_NS + 123_456_789
    with pytest.raises(InputError, match="no time zone"):
        parse_time(START_UTC)


def test_a_commands_options_become_one_object():
    @click.command()
    @file_options
    def command(files):
        click.echo(json.dumps([files.start_gps_ns, files.channels, files.layout]))

    words = ["--start", "1.5", "--channels", "A, B", "--dtype", "i2", "--block-samples", "9"]
    assert json.loads(CliRunner().invoke(command, words).output) == [
        15 * 10**8,
        ["A", "B"],
        "planar",
    ]
    assert "need --dtype" in str(CliRunner().invoke(command, ["--layout", "planar"]).exception)
