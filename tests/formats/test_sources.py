import sys
import tracemalloc

import gwframe
import h5py
import numpy as np
import pytest
from gwpy.timeseries import TimeSeries, TimeSeriesDict

from pipeline.errors import InputError
from pipeline.formats.frames import Frame, encode_frame
from pipeline.formats.sources import read_sources
from pipeline.presets import preset

START = 1_400_000_000
RATE = 15625
NAMES = [f"G{m}:Strain" for m in range(1, 6)]
CONFIG = preset("modes", input={"channels": NAMES, "sample_rate_hz": RATE})
DATA = np.random.default_rng(1).normal(size=(5, 6 * RATE)) * 1e-21


def series(first_s=0, last_s=6, rows=range(5), start=START):
    cut = slice(first_s * RATE, last_s * RATE)
    made = (
        TimeSeries(
            DATA[k, cut], t0=start + first_s, sample_rate=RATE, name=NAMES[k], channel=NAMES[k]
        )
        for k in rows
    )
    return TimeSeriesDict({one.name: one for one in made})


def saved(path, channels, **options):
    channels.write(
        path, **({"format": "gwf", "backend": "lalframe"} if path.suffix == ".gwf" else options)
    )
    return path


def read(paths, config=CONFIG, start_ns=START * 10**9):
    """The samples in their places, with inf where there was no frame."""
    out = np.full((len(config.rows), DATA.shape[1]), np.inf)
    told = []
    for frame in read_sources(paths, config, told.append):
        at, rest = divmod(frame.gps_ns - start_ns, 10**9 // RATE)
        assert rest == 0 and np.isinf(out[0, at:]).all()
        out[:, at : at + frame.samples.shape[1]] = frame.samples
    return out, sum(told) / sum(path.stat().st_size for path in paths)


@pytest.mark.parametrize("name", ["a.h5", "a.gwf"])
def test_what_gwpy_writes_is_read_exactly_whatever_the_file_s_name(tmp_path, name):
    samples, progress = read([saved(tmp_path / name, series()).rename(tmp_path / "data.bin")])
    assert np.array_equal(samples, DATA) and progress == pytest.approx(1, abs=1e-3)


def test_a_start_between_seconds(tmp_path):
    path = saved(tmp_path / "a.h5", series(start=START + 0.1))
    assert np.array_equal(read([path], start_ns=START * 10**9 + 10**8)[0], DATA)


def test_open_data_files_of_one_channel_each_in_any_order(tmp_path):
    paths = []
    for first_s in (3, 0):
        for row, name in enumerate(NAMES):
            paths.append(tmp_path / f"{row}-{first_s}.hdf5")
            with h5py.File(paths[-1], "w") as file:
                file["meta/Detector"] = name[:2]
                file["strain/Strain"] = DATA[row, first_s * RATE :][: 3 * RATE]
                file["strain/Strain"].attrs.update(
                    Xstart=START + first_s, Xspacing=1 / RATE, Xunits="second", Yunits=""
                )
    theirs = TimeSeries.read(paths[-1], format="hdf5.gwosc")
    assert theirs.t0.value == START and np.array_equal(theirs.value, DATA[4, : 3 * RATE])
    assert np.array_equal(read(paths)[0], DATA)


def test_overlaps_are_read_once_gaps_stay_gaps_and_an_absent_channel_is_nan(tmp_path):
    parts = {
        "a.h5": series(0, 2),
        "b.gwf": series(1, 3),
        "c.h5": series(4, 6, range(4)),
        "d.h5": series(5, 6, [4]),
    }
    expected = DATA.copy()
    expected[:, 3 * RATE : 4 * RATE] = np.inf
    expected[4, 4 * RATE : 5 * RATE] = np.nan
    samples, _ = read([saved(tmp_path / name, part) for name, part in parts.items()])
    assert np.array_equal(samples, expected, equal_nan=True)


def test_a_gwf_file_of_many_frames_with_a_gap_invalid_data_and_a_slow_witness(tmp_path):
    with gwframe.FrameWriter(tmp_path / "a.gwf") as writer:
        for second in (0, 1, 2, 4, 5):
            frame = gwframe.Frame(START + second, 1.0, "G")
            for row, name in enumerate(NAMES):
                samples = np.ma.masked_array(
                    DATA[row, second * RATE :][:RATE], (second, row) == (1, 2)
                )
                frame.add_channel(name, samples, RATE, channel_type="adc", on_mask_loss="ignore")
            frame.add_channel("SEIS", np.arange(25.0) + 25 * second, 25)
            writer.write_frame(frame)
    config = preset(
        "modes", input={"channels": NAMES, "sample_rate_hz": RATE}, auxiliary=[{"channel": "SEIS"}]
    )
    expected = np.vstack([DATA, np.arange(150.0).repeat(RATE // 25)])
    expected[:, 3 * RATE : 4 * RATE] = np.inf
    expected[2, RATE : 2 * RATE] = np.nan
    assert np.array_equal(read([tmp_path / "a.gwf"], config)[0], expected, equal_nan=True)


def test_recordings_mix_with_other_formats(tmp_path):
    (tmp_path / "a").write_bytes(encode_frame("S1", 0, START * 10**9, RATE, NAMES, DATA[:, :RATE]))
    assert np.array_equal(read([tmp_path / "a", saved(tmp_path / "b.h5", series(1, 6))])[0], DATA)


def test_memory_does_not_grow_with_the_file(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        for name in NAMES:
            file.create_dataset(name, (200 * RATE,), "f8").attrs.update(
                x0=float(START), dx=1 / RATE
            )
    tracemalloc.start()
    count = sum(frame.samples.size for frame in read_sources([tmp_path / "a.h5"], CONFIG))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert count == 1000 * RATE and peak < 0.1 * 8 * count


def test_a_damaged_chunk_costs_only_its_own_stretch(tmp_path):
    path = saved(tmp_path / "a.h5", series(), compression="gzip", chunks=(4096,))
    with h5py.File(path) as file:
        offset = file[NAMES[1]].id.get_chunk_info(1).byte_offset
    with path.open("r+b") as file:
        file.seek(offset)
        file.write(bytes(100))
    error, *frames = read_sources([path], CONFIG)
    assert NAMES[1] in str(error) and all(isinstance(frame, Frame) for frame in frames)
    assert np.isnan(frames[0].samples[1]).all() and np.array_equal(
        frames[-1].samples[:, -100:], DATA[:, -100:]
    )


def test_a_gwf_frame_that_fails_its_checksum_is_not_searched(tmp_path):
    paths = [saved(tmp_path / f"{second}.gwf", series(second, second + 1)) for second in range(3)]
    content = bytearray(paths[1].read_bytes())
    content[len(content) // 2] ^= 1
    paths[1].write_bytes(content)
    first, error, spoilt, last = read_sources(paths, CONFIG)
    assert "1.gwf" in str(error) and np.isnan(spoilt.samples).all(axis=1).sum() == 1
    assert np.isfinite(first.samples).all() and np.array_equal(
        last.samples, DATA[:, 2 * RATE : 3 * RATE]
    )


def test_files_that_do_not_fit_are_refused_by_name(tmp_path, monkeypatch):
    four = saved(tmp_path / "four.h5", series(rows=range(4)))
    skewed = saved(tmp_path / "skewed.h5", series(rows=[4], start=START + 2e-5))
    cut = [saved(tmp_path / name, series(0, 1)) for name in ("cut.h5", "cut.gwf")]
    for path in cut:
        path.write_bytes(path.read_bytes()[:50_000])
    for paths, config, cause in [
        ([four], CONFIG, "G5:Strain not found.*they hold G1:Strain"),
        ([four, skewed], CONFIG, "skewed.h5: G5:Strain is sampled 20.0 µs apart"),
        (
            [four, skewed],
            preset("modes", input={"channels": NAMES}),
            "15625 Hz, but input.sample_rate_hz is 16384",
        ),
        (cut[:1], CONFIG, "cut.h5: not readable"),
        (cut[1:], CONFIG, "cut.gwf: not readable"),
    ]:
        with pytest.raises(InputError, match=cause):
            list(read_sources(paths, config))
    monkeypatch.setitem(sys.modules, "h5py", None)
    with pytest.raises(InputError, match="'hdf5' extra"):
        list(read_sources([four], CONFIG))
