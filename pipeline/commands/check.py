"""`spherewatch check`: validate a configuration and its files, and say what it describes."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, TypeVar

import click

from pipeline.errors import InputError

if TYPE_CHECKING:
    from pipeline.config.schema import Config

_T = TypeVar("_T")
_EXPORTED_FREQUENCIES = 1501


@click.command()
@click.argument("path", metavar="CONFIG", type=click.Path(path_type=Path))
@click.option(
    "--export-response",
    type=click.Path(path_type=Path),
    metavar="TABLE",
    help="Write the model's response (.csv or .npz), as a template for input.response_table.",
)
def command(path: Path, export_response: Path | None) -> None:
    """Check a configuration, and summarize it.

    The response table and the key files that it names are checked too.
    """
    from pipeline.config.schema import load_config

    config = load_config(path)
    try:
        summary = [*_antenna(config), *_response(config), *_readout(config), *_access(config)]
        summary += _installation()
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    if export_response:
        _export(path, config, export_response)
        summary.append(("wrote", str(export_response)))
    click.echo(f"{path}: valid")
    for label, text in summary:
        click.echo(f"  {label:12}{text}")


def _loaded(key: str, path: str, load: Callable[[Path], _T]) -> _T:
    try:
        return load(Path(path))
    except InputError as error:
        raise InputError(f"{key}: {error}") from None
    except OSError as error:
        raise InputError(f"{key}: {path}: {error.strerror}") from None


def _antenna(config: Config) -> Iterator[tuple[str, str]]:
    antenna = config.antenna
    source = config.input
    search = config.search
    latitude = f"{abs(antenna.latitude_deg):g}° {'S' if antenna.latitude_deg < 0 else 'N'}"
    east_deg = (antenna.longitude_deg + 180) % 360 - 180
    longitude = f"{abs(east_deg):g}° {'W' if east_deg < 0 else 'E'}"
    place = f"{latitude}, {longitude}, {antenna.elevation_m:g} m"
    yield "antenna", f"{antenna.name} at {place}; +x at azimuth {antenna.x_azimuth_deg:g}°"
    yield (
        "channels",
        f"{', '.join(source.channels)} ({source.kind}) at {source.sample_rate_hz:.10g} Hz",
    )
    if source.heterodyne_hz:
        yield "", f"complex, about a reference of {source.heterodyne_hz:.10g} Hz"
    if source.layout == "interleaved":
        yield "", "interleaved"
    if source.stamp_error_s:
        yield "stamps", f"from a host's clock, good to {source.stamp_error_s * 1e3:g} ms"
    if config.auxiliary:
        yield "auxiliary", ", ".join(witness.channel for witness in config.auxiliary)
    signals = (
        f"templates up to {search.max_duration_s * 1e3:g} ms"
        if search.bank
        else "short bursts only"
    )
    band = f"{search.band_hz[0]:g} to {search.band_hz[1]:g} Hz"
    theory = search.theory.replace("_", " ")
    yield "search", f"{band}, SNR {search.snr_threshold:g} and up, {signals}, {theory}"
    yield "warm-up", f"{search.warmup_s:g} s"


def _response(config: Config) -> Iterator[tuple[str, str]]:
    from pipeline.formats.response_table import load_response_table
    from pipeline.physics.antenna import Mechanics

    if table := config.input.response_table:
        frequency_hz, response = _loaded(
            "input.response_table", table, lambda path: load_response_table(path, config)
        )
        span = f"{frequency_hz[0]:g} to {frequency_hz[-1]:g} Hz"
        yield "response", f"measured at {len(frequency_hz)} frequencies, {span}"
        strength = abs(response).max(axis=(1, 2))
        peak_hz = frequency_hz[strength.argmax()]
        yield "", f"greatest at {peak_hz:g} Hz: {strength.max():.4g} counts per unit strain"
    elif config.sphere:
        resonances_hz = Mechanics(config.sphere, config.transducers).resonances_hz
        yield (
            "resonances",
            " ".join(f"{frequency:.2f}" for frequency in resonances_hz) + " Hz, coupled",
        )
        low, high = config.search.band_hz
        if outside := sum(not low < frequency < high for frequency in resonances_hz):
            yield (
                "warning",
                f"{outside} of the {len(resonances_hz)} resonances lie outside search.band_hz",
            )
    if config.input.kind == "transducers" and len(config.input.channels) == 5:
        yield "warning", "with five transducers, the search cannot go on if one fails"


def _readout(config: Config) -> Iterator[tuple[str, str]]:
    import numpy as np

    readout = config.readout
    parts = []
    if readout.phase_deg:
        parts.append(f"phases {min(readout.phase_deg):.1f}° to {max(readout.phase_deg):.1f}°")
    if readout.delay_s:
        parts.append(
            f"delays {min(readout.delay_s) * 1e6:.1f} to {max(readout.delay_s) * 1e6:.1f} µs"
        )
    if readout.crosstalk:
        leaks = np.array(readout.crosstalk) - np.eye(len(readout.crosstalk))
        parts.append(f"cross-talk up to {np.abs(leaks).max():.1%}")
    if readout.common_delay_s:
        parts.append(f"common delay {readout.common_delay_s * 1e3:g} ms")
    if parts:
        yield "readout", ", ".join(parts)
    calibration = config.calibration
    trackable = config.sphere is not None and not config.input.response_table
    tracking = "tracked" if calibration.track and trackable else "not tracked"
    yield "calibration", f"adds {calibration.direction_error_deg:g}° to directions; {tracking}"


def _access(config: Config) -> Iterator[tuple[str, str]]:
    from pipeline.transport import keys

    security = config.security
    output = config.output
    incoming = outgoing = "unencrypted"
    if security.secret_key:
        _loaded("security.secret_key", security.secret_key, keys.load_pair)
        if Path(security.secret_key).stat().st_mode & 0o007:
            yield "warning", f"every user can read {security.secret_key}; run chmod 600 on it"
    if security.input_server_key:
        _loaded("security.input_server_key", security.input_server_key, keys.load_public)
        incoming = "encrypted"
    if security.allowed_clients:
        allowed = _loaded("security.allowed_clients", security.allowed_clients, keys.load_allowed)
        outgoing = f"encrypted, consumers allowed: {len(allowed)}"
    state = Path(output.state_dir)
    for part in (state, *state.parents):
        if part.exists() and not part.is_dir():
            raise InputError(f"output.state_dir: {part} is a file, not a folder")
    yield "input", f"{config.input.endpoint} ({incoming})"
    yield "output", f"{output.endpoint}, recovery {output.recovery_endpoint} ({outgoing})"
    yield "page", f"http://{output.http}/"
    yield "state", output.state_dir


def _installation() -> Iterator[tuple[str, str]]:
    import pipeline.search.replay  # noqa: F401  (for its kernels)
    from pipeline.kernels import NOT_COMPILED, all_compiled

    if not all_compiled():
        yield "warning", NOT_COMPILED


def _export(path: Path, config: Config, table: Path) -> None:
    import numpy as np

    from pipeline.files.replacing import refuse_overwriting
    from pipeline.formats.response_table import write_response_table
    from pipeline.physics.antenna import Mechanics

    if config.sphere is None:
        raise InputError(f"--export-response: {path} has no [sphere] and [[transducers]] to model")
    refuse_overwriting([table], [path, Path(config.input.response_table or path)])
    low, high = config.search.band_hz
    margin = (high - low) / 4  # the search's filters roll off outside the band
    frequency_hz = np.linspace(max(low - margin, low / 2), high + margin, _EXPORTED_FREQUENCIES)
    response = Mechanics(config.sphere, config.transducers).wave_response(frequency_hz)
    response = config.readout.matrix(frequency_hz, len(config.input.channels)) @ response
    write_response_table(table, config.input.channels, frequency_hz, response)
