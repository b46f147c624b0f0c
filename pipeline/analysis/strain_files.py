"""A reconstruction as files: HDF5 for GWpy, a plain table, and JSON for the page."""

import io
from pathlib import Path

import msgspec
import numpy as np

from pipeline.analysis.reconstruction import FRAME, Reconstruction
from pipeline.errors import InputError, require
from pipeline.events.records import Record
from pipeline.files.replacing import replacing
from pipeline.formats.segments import seconds_text
from pipeline.physics.arrays import Reals
from pipeline.physics.gpstime import NS

SUFFIXES = {".h5": "hdf5", ".hdf5": "hdf5", ".hdf": "hdf5", ".csv": "csv", ".json": "json"}
_DRAWN_POINTS = 240
_CLOSE_UP_CYCLES = 5
_CLOSE_UP_POINTS = 120


def format_of(path: Path) -> str:
    """From the name. Raises InputError if it cannot be written here."""
    if path.suffix.lower() not in SUFFIXES:
        raise InputError(f"{path}: expected a name that ends in .h5, .csv or .json")
    if SUFFIXES[path.suffix.lower()] == "hdf5":
        require("h5py", "hdf5")
    return SUFFIXES[path.suffix.lower()]


def write_reconstruction(path: Path | str, wave: Reconstruction) -> None:
    """As HDF5, which `TimeSeriesDict.read` takes; or as .csv or .json, if the name ends so.

    >>> from pipeline.analysis import reconstruct
    >>> from pipeline.presets import preset
    >>> from pipeline.simulate import Injection, Simulator
    >>> config = preset("modes", search={"warmup_s": 3})
    >>> simulator = Simulator(config, seed=1)
    >>> truth = simulator.inject(Injection(time_s=5, snr=50, shape="sine_gaussian"))
    >>> _ = Path("run.msgpack").write_bytes(b"".join(simulator.frames(seconds=6)))
    >>> write_reconstruction("strain.json", reconstruct(config, "run.msgpack", truth.gps_ns))
    >>> sorted(key for key in msgspec.json.decode(Path("strain.json").read_text()) if "h_" in key)
    ['h_cross', 'h_cross_error', 'h_plus', 'h_plus_error']
    """
    content = encoded(wave, format_of(Path(path)))
    with replacing(Path(path)) as file:
        file.write(content)


def encoded(wave: Reconstruction, form: str) -> bytes:
    """`form` is "hdf5", "csv" or "json"."""
    if form == "json":
        series = {name: values.tolist() for name, values in _series(wave).items()}
        return msgspec.json.encode(drawing_of(wave) | series)
    return _hdf5(wave) if form == "hdf5" else _csv(wave)


def _series(wave: Reconstruction) -> dict[str, Reals]:
    return {
        "h_plus": wave.h_plus,
        "h_cross": wave.h_cross,
        "h_plus_error": wave.error[:, 0],
        "h_cross_error": wave.error[:, 1],
    }


def _facts(wave: Reconstruction) -> Record:
    subject = wave.subject
    return {
        "antenna": subject.antenna,
        "id": subject.id,
        "gps_ns": subject.gps_ns,
        "start_gps_ns": wave.start_gps_ns,
        "rate_hz": wave.rate_hz,
        "band_hz": list(wave.band_hz),
        "ra_deg": subject.ra_deg,
        "dec_deg": subject.dec_deg,
        "frame": FRAME,
        "x_axis_lab": wave.axes[0].tolist(),
        "y_axis_lab": wave.axes[1].tolist(),
        "snr": wave.snr,
        "hrss": wave.hrss,
        "wavelets": wave.wavelets,
    }


def _hdf5(wave: Reconstruction) -> bytes:
    h5py = require("h5py", "hdf5")
    content = io.BytesIO()
    with h5py.File(content, "w") as file:
        file.attrs.update(_facts(wave))  # GWpy refuses attributes of a series that it does not know
        for name, values in _series(wave).items():
            axis = {"x0": wave.start_gps_ns / NS, "dx": 1 / wave.rate_hz, "xunit": "s"}
            file.create_dataset(name, data=values).attrs.update(axis, name=name, unit="")
    return content.getvalue()


def _csv(wave: Reconstruction) -> bytes:
    """The header comes first, for the readers that expect it there."""
    series = _series(wave)
    text = io.StringIO()
    rows = np.column_stack([wave.time_s, *series.values()])
    header = ",".join(["time_s", *series])
    np.savetxt(text, rows, ["%.9f"] + ["%.6e"] * len(series), ",", header=header, comments="")
    text.write(f"# time_s counts from GPS {seconds_text(wave.subject.gps_ns)}\n")
    text.write(f"# source: RA {wave.subject.ra_deg:.3f} deg; Dec {wave.subject.dec_deg:.3f} deg\n")
    text.write("# polarization frame: X west and Y north on the sky\n")
    return text.getvalue().encode()


def close_up(wave: Reconstruction) -> tuple[Reals, Reals, Reals]:
    """A few cycles about the peak, finely sampled: times, and strain and error as (times, 2)."""
    centre_hz = sum(wave.band_hz) / 2
    peak_s = wave.time_s[(np.abs(wave.analytic) ** 2).sum(axis=1).argmax()]
    half_s = _CLOSE_UP_CYCLES / centre_hz / 2
    time_s = np.linspace(peak_s - half_s, peak_s + half_s, _CLOSE_UP_POINTS)
    slow = wave.analytic * np.exp(-2j * np.pi * centre_hz * wave.time_s)[:, None]
    carrier = np.exp(2j * np.pi * centre_hz * time_s)
    strain = [(np.interp(time_s, wave.time_s, each) * carrier).real for each in slow.T]
    error = [np.interp(time_s, wave.time_s, each) for each in wave.error.T]
    return time_s, np.column_stack(strain), np.column_stack(error)


def drawing_of(wave: Reconstruction) -> Record:
    """What the page draws, in a few thousand numbers. Each pair of lists is h+ and then h×."""

    def rounded(values: Reals) -> list[list[float]]:
        return [[float(f"{value:.3g}") for value in each] for each in values.T.tolist()]

    stride = max(1, len(wave.time_s) // _DRAWN_POINTS)
    close_s, strain, error = close_up(wave)
    plane = wave.time_frequency
    return _facts(wave) | {
        "envelope": {
            "time_s": wave.time_s[::stride].round(6).tolist(),
            "strain": rounded(np.abs(wave.analytic[::stride])),
            "error": rounded(wave.error[::stride]),
        },
        "close_up": {
            "time_s": close_s.round(7).tolist(),
            "strain": rounded(strain),
            "error": rounded(error),
        },
        "time_frequency": {
            "time_s": [float(plane.time_s[0]), float(plane.time_s[-1])],
            "frequency_hz": [float(plane.frequency_hz[0]), float(plane.frequency_hz[-1])],
            "snr": np.sqrt(plane.snr2[::2, ::2]).round(1).tolist(),
        },
    }
