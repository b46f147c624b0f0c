"""A measured response T(f) in place of the mechanical model, as a table or an .npz file.

Values are counts per unit strain in g1..g5, for signals that go as exp(+2πift), like
`Mechanics.wave_response`.
"""

import csv
import io
import zipfile
import zlib
from pathlib import Path

import numpy as np

from pipeline.config.schema import Config
from pipeline.errors import InputError
from pipeline.files.replacing import replacing
from pipeline.files.sheets import as_text
from pipeline.files.table import MAX_TABLE_BYTES, read_table
from pipeline.physics.arrays import Complexes, Reals

MIN_INTERVALS = 16
"""No step between frequencies may be wider than the search band divided by this."""

_PARTS = [f"g{mode}_{part}" for mode in range(1, 6) for part in ("re", "im")]
_ALIASES = {
    name: [name + {"re": "al", "im": "ag"}[name[-2:]], f"{name[-2:]} {name[:2]}"] for name in _PARTS
}
_ALIASES["frequency_hz"] = ["f_hz", "freq_hz"]


def load_response_table(path: Path | str, config: Config) -> tuple[Reals, Complexes]:
    """Rising frequencies that cover the band, shape (n,), and the response, (n, channels, 5)."""
    path = Path(path)
    channels = config.input.channels
    read = _read_npz if path.suffix.lower() == ".npz" else _read_rows
    frequency_hz, response = read(path, channels)
    order = np.argsort(frequency_hz)
    frequency_hz = frequency_hz[order]
    response = response[order]
    low, high = config.search.band_hz
    steps = np.diff(frequency_hz)
    if not steps.all():
        raise InputError(f"{path}: {frequency_hz[steps.argmin()]:.10g} Hz is there twice")
    if not 0 <= frequency_hz[0] <= low or frequency_hz[-1] < high:
        raise InputError(
            f"{path}: runs from {frequency_hz[0]:g} to {frequency_hz[-1]:g} Hz; "
            f"it must cover search.band_hz, [{low:g}, {high:g}], with no negative frequency"
        )
    for at in np.flatnonzero(
        (frequency_hz[1:] > low)
        & (frequency_hz[:-1] < high)
        & (steps > (high - low) / MIN_INTERVALS)
    ):
        raise InputError(
            f"{path}: nothing between {frequency_hz[at]:g} and {frequency_hz[at + 1]:g} Hz; "
            f"in search.band_hz the steps must be at most {(high - low) / MIN_INTERVALS:g} Hz"
        )
    _check_senses_all(path, response[(frequency_hz >= low) & (frequency_hz <= high)])
    return frequency_hz, response


def write_response_table(
    path: Path | str, channels: tuple[str, ...], frequency_hz: Reals, response: Complexes
) -> None:
    """As .npz if the name ends so, otherwise as CSV. Either reads back exactly."""
    path = Path(path)
    with replacing(path) as file:
        if path.suffix.lower() == ".npz":
            np.savez(
                file, frequency_hz=frequency_hz, response=response, channels=np.array(channels)
            )
            return
        text = io.StringIO()
        writer = csv.writer(text, lineterminator="\n")
        writer.writerow(["frequency_hz", "channel", *_PARTS])
        parts = np.ascontiguousarray(response, dtype=complex).view(float)
        for frequency, rows in zip(frequency_hz.tolist(), parts.tolist(), strict=True):
            writer.writerows(
                [frequency, as_text(channel), *row]
                for channel, row in zip(channels, rows, strict=True)
            )
        file.write(text.getvalue().encode())


def _check_senses_all(path: Path, response: Complexes) -> None:
    # Each frequency counts equally, or the one nearest a resonance would decide alone.
    largest = np.abs(response).max(axis=(1, 2), keepdims=True)
    strengths = np.linalg.svd(
        (response / np.where(largest, largest, 1)).reshape(-1, 5), compute_uv=False
    )
    if strengths[4] <= 1e-4 * strengths[0]:
        raise InputError(f"{path}: in search.band_hz this response does not sense all five modes")


def _read_rows(path: Path, channels: tuple[str, ...]) -> tuple[Reals, Complexes]:
    table = read_table(path, ["frequency_hz", "channel", *_PARTS], aliases=_ALIASES)
    frequencies = table.floats("frequency_hz")
    values = np.column_stack([table.floats(name) for name in _PARTS]).view(complex)
    # Letter case matters only where it tells two of the antenna's channels apart.
    fold = (
        str.casefold if len({channel.casefold() for channel in channels}) == len(channels) else str
    )
    # A name that a spreadsheet would run is written with an apostrophe before it.
    places = {fold(as_text(channel)): place for place, channel in enumerate(channels)}
    places |= {fold(channel): place for place, channel in enumerate(channels)}
    columns = np.array([places.get(fold(name), -1) for name in table.cells["channel"]])
    for place, channel in enumerate(channels):
        if place not in columns:
            names = ", ".join(dict.fromkeys(table.cells["channel"]))
            raise InputError(
                f"{path}: channel {channel!r} of input.channels is not among {names:.200}"
            )
    rows = np.flatnonzero(columns >= 0)
    frequency_hz, steps = np.unique(frequencies[rows], return_inverse=True)
    response = np.full((len(frequency_hz), len(channels), 5), np.nan, complex)
    response[steps, columns[rows]] = values[rows]
    for row in rows[(response[steps, columns[rows]] != values[rows]).any(axis=1)]:
        raise table.error(
            row,
            "frequency_hz",
            f"{frequencies[row]:.10g} Hz comes again for this channel, with other values",
        )
    for step, place in np.argwhere(np.isnan(response[:, :, 0])):
        raise InputError(
            f"{path}: no row for {channels[place]} at {frequency_hz[step]:.10g} Hz, which other"
            " channels have"
        )
    return frequency_hz, response


def _read_npz(path: Path, channels: tuple[str, ...]) -> tuple[Reals, Complexes]:
    try:
        with zipfile.ZipFile(path) as archive:
            too_large = sum(member.file_size for member in archive.infolist()) > MAX_TABLE_BYTES
        with np.load(path, allow_pickle=False) as file:
            arrays = (
                {}
                if too_large
                else {
                    key: np.asarray(file[key])
                    for key in ("frequency_hz", "response", "channels")
                    if key in file
                }
            )
    except (
        zipfile.BadZipFile,
        zlib.error,
        ValueError,
        EOFError,
        MemoryError,
        RuntimeError,
    ) as error:
        raise InputError(f"{path}: not an .npz file of plain arrays ({error})") from None
    if too_large:
        raise InputError(
            f"{path}: larger than the limit of {MAX_TABLE_BYTES >> 20} MiB when unpacked"
        )
    for key, kinds in (("frequency_hz", "fiu"), ("response", "cfiu")):
        if (
            key not in arrays
            or arrays[key].dtype.kind not in kinds
            or not np.isfinite(arrays[key]).all()
        ):
            raise InputError(f"{path}: {key}: expected an array of finite numbers")
    frequency_hz = arrays["frequency_hz"]
    response = arrays["response"]
    names = [
        name.decode("latin-1") if isinstance(name, bytes) else str(name)
        for name in np.ravel(arrays.get("channels", channels)).tolist()
    ]
    if (
        frequency_hz.ndim != 1
        or not frequency_hz.size
        or response.shape != (len(frequency_hz), len(names), 5)
    ):
        raise InputError(
            f"{path}: expected frequency_hz of shape (n,) and response of shape (n, {len(names)},"
            f" 5), got {frequency_hz.shape} and {response.shape}"
        )
    for channel in channels:
        if names.count(channel) != 1:
            raise InputError(
                f"{path}: channel {channel!r} of input.channels must be once among"
                f" {', '.join(names):.200}"
            )
    return frequency_hz.astype(float), response[
        :, [names.index(channel) for channel in channels]
    ].astype(complex)
