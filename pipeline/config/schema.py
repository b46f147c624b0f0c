"""The TOML configuration: its tables, and how it is read and written."""

import os
from pathlib import Path
from typing import Annotated, Any, Literal

import msgspec
from msgspec.structs import replace

from pipeline.config.calibration import CalibrationSettings
from pipeline.config.rules import check_rules
from pipeline.config.search import Auxiliary, SearchSettings
from pipeline.files.toml_file import convert, load_toml, resolve
from pipeline.physics.antenna import Positive, Sphere, Transducer
from pipeline.physics.readout import Readout
from pipeline.physics.sky import Site

Name = Annotated[str, msgspec.Meta(min_length=1, max_length=128)]
Layout = Literal["planar", "interleaved"]


class Antenna(Site, frozen=True, forbid_unknown_fields=True):
    name: Name

    @property
    def site(self) -> Site:
        return Site(self.latitude_deg, self.longitude_deg, self.elevation_m, self.x_azimuth_deg)


class Input(msgspec.Struct, frozen=True, forbid_unknown_fields=True, omit_defaults=True):
    kind: Literal["transducers", "modes"]
    sample_rate_hz: Annotated[float, msgspec.Meta(gt=0, le=1e8)]
    channels: Annotated[tuple[Name, ...], msgspec.Meta(min_length=5, max_length=32)]
    endpoint: str = "tcp://127.0.0.1:5550"
    response_table: str | None = None
    clip_level: Positive | None = None
    silence_s: Positive = 5.0
    simulated: bool = False
    heterodyne_hz: Positive | None = None
    """The lock-in amplifiers' reference f0. Samples z then stand for Re[z exp(2πi f0 t)]."""
    layout: Layout = "planar"
    stamp_error_s: Annotated[float, msgspec.Meta(gt=0, le=0.1)] | None = None
    """The rms scatter of the time stamps, when a host's clock makes them."""
    injection_times: str | None = None
    """A file of the GPS times at which test signals are applied."""


class Output(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    endpoint: str = "tcp://127.0.0.1:5560"
    recovery_endpoint: str = "tcp://127.0.0.1:5561"
    http: str = "127.0.0.1:9464"
    state_dir: str = "state"
    evidence_mb: Annotated[float, msgspec.Meta(ge=0)] = 500.0
    recording_mb: Annotated[float, msgspec.Meta(ge=0)] = 0.0
    """The budget for keeping the input in rotating files. With 0, none is kept."""
    recording_dir: str | None = None
    """By default the folder "recordings" in `state_dir`."""


class Security(msgspec.Struct, frozen=True, forbid_unknown_fields=True, omit_defaults=True):
    secret_key: str | None = None
    """The service's own key pair."""
    allowed_clients: str | None = None
    """A folder of consumers' public keys.

    Setting it encrypts the output and the recovery endpoint.
    """
    input_server_key: str | None = None
    """The acquisition system's public key. Setting it encrypts the input."""
    allow_unencrypted_network: bool = False


class Config(msgspec.Struct, frozen=True, forbid_unknown_fields=True, omit_defaults=True):
    """One antenna and its service, with a field for each table of docs/configuration.md.

    After `load_config`, every path in it is absolute.
    """

    antenna: Antenna
    input: Input
    search: SearchSettings
    output: Output = Output()
    security: Security = Security()
    sphere: Sphere | None = None
    transducers: tuple[Transducer, ...] = ()
    readout: Readout = Readout()
    calibration: CalibrationSettings = CalibrationSettings()
    auxiliary: Annotated[tuple[Auxiliary, ...], msgspec.Meta(max_length=32)] = ()

    @property
    def rows(self) -> tuple[str, ...]:
        """Every channel read from a frame: the antenna's, then the auxiliary ones."""
        return self.input.channels + tuple(witness.channel for witness in self.auxiliary)


_PATHS = {
    "input": ("response_table", "injection_times"),
    "output": ("state_dir", "recording_dir"),
    "security": ("secret_key", "allowed_clients", "input_server_key"),
}


def load_config(path: Path | str) -> Config:
    """Read and check a configuration. Relative paths in it start at the file's folder.

    >>> from pipeline.presets import preset
    >>> _ = Path("antenna.toml").write_text(config_text(preset("tiga"), "."))
    >>> load_config("antenna.toml").search.band_hz
    (2950.0, 3450.0)
    """
    return load_toml(path, parse_config)


def parse_config(document: dict[str, Any], folder: Path | str) -> Config:
    """Check a configuration that is already a dictionary."""
    config = convert(document, Config)
    for name, keys in _PATHS.items():
        table = getattr(config, name)
        written = {key: value for key in keys if (value := getattr(table, key)) is not None}
        paths = {
            key: resolve(Path(folder), value, f"{name}.{key}") for key, value in written.items()
        }
        config = replace(config, **{name: replace(table, **paths)})
    check_rules(config)
    return config


def config_text(config: Config, folder: Path | str) -> str:
    """The TOML of a file in `folder` that loads as `config`.

    Paths inside that folder are written as relative.
    """
    import tomli_w

    document = msgspec.to_builtins(config)
    document["antenna"] = {"name": config.antenna.name} | document["antenna"]
    if config.output.recording_dir is None:
        document.get("output", {}).pop("recording_dir", None)
    for name, keys in _PATHS.items():
        for key in set(keys) & set(document.get(name, ())):
            if Path(document[name][key]).is_relative_to(Path(folder).absolute()):
                document[name][key] = os.path.relpath(document[name][key], folder)
    return tomli_w.dumps({name: table for name, table in document.items() if table})
