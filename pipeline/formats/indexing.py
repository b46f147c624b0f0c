"""Finds the configuration's channels in files of arrays, and gives each its place in GPS time."""

import re
from collections.abc import Sequence
from fractions import Fraction
from pathlib import Path
from typing import NamedTuple

from pipeline.config.schema import Config
from pipeline.errors import InputError
from pipeline.formats.containers.contents import Contents, Format, Request, Series
from pipeline.formats.file_options import FileOptions, time_in_name
from pipeline.formats.sample_types import type_mismatch
from pipeline.formats.traces import Trace, check_traces
from pipeline.physics.gpstime import NS

_LISTED_DAMAGE = 20


class Index(NamedTuple):
    traces: list[Trace]
    damage: list[str]
    """What has been lost of the files, each with its name."""
    used_options: bool


class _Channel(NamedTuple):
    """One series, or a lock-in amplifier's two."""

    series: Series
    imaginary: Series | None = None


def index_files(
    files: Sequence[tuple[Path, Format]], config: Config, options: FileOptions
) -> Index:
    """Reads no samples. Raises InputError, with a file's name, if they do not fit."""
    request = Request(config.rows, config.input.sample_rate_hz, options)
    dates = _Dates(options, config.input.sample_rate_hz)
    traces: list[Trace] = []
    damage: list[str] = []
    names: dict[str, None] = {}
    used_options = False
    for path, file_format in files:
        contents = _contents(path, file_format, request)
        try:
            traces += _traces(path, file_format, contents, config, dates)
        except InputError as error:
            raise InputError(f"{path}: {error}") from None
        damage += [f"{path}: {detail}" for detail in contents.damage[:_LISTED_DAMAGE]]
        held = [series.names[0] for series in contents.series if series.names]
        names |= dict.fromkeys([*held, *contents.other_names][:20])
        used_options |= not contents.dated
    check_traces(traces, config, files[0][0], list(names))
    return Index(traces, damage, used_options)


def _contents(path: Path, file_format: Format, request: Request) -> Contents:
    try:
        return file_format.contents(path, request)
    except InputError as error:
        raise type(error)(f"{path}: {error}") from None
    except Exception as error:  # what libraries raise for a damaged file has no narrower base
        detail = " ".join(str(error).split())
        raise InputError(f"{path}: not readable as {file_format.name}: {detail:.200}") from None


class _Dates:
    """The start of each file that the options date, in the order given."""

    def __init__(self, options: FileOptions, rate_hz: float) -> None:
        self.options = options
        self._rate_hz = rate_hz
        self._ends_ns: dict[str, Fraction] = {}

    def starts_ns(self, path: Path, channels: dict[str, _Channel]) -> list[int]:
        options = self.options
        if options.start_gps_ns is None and not options.start_from_name:
            own = [c.series.start_ns for c in channels.values() if c.series.start_ns is not None]
            if len(own) < len(channels):
                raise InputError("does not say when it starts; give --start")
            return own
        ends_ns = [self._ends_ns[name] for name in channels if name in self._ends_ns]
        start_ns = max(ends_ns, default=Fraction(options.start_gps_ns or 0))
        if options.start_from_name:
            named_ns = time_in_name(path)
            # A name in whole seconds cannot show that a file begins where the last one ended.
            follows = ends_ns and named_ns % NS == 0 and abs(named_ns - start_ns) < NS
            start_ns = start_ns if follows else Fraction(named_ns)
        for name, (series, _) in channels.items():
            rate_hz = Fraction(series.rate_hz or self._rate_hz)
            self._ends_ns[name] = start_ns + series.samples * NS / rate_hz
        return [round(start_ns)] * len(channels)


def _traces(
    path: Path, file_format: Format, contents: Contents, config: Config, dates: _Dates
) -> list[Trace]:
    if contents.dated:
        named = [
            (next(name for name in series.names if name in config.rows), _Channel(series))
            for series in contents.series
        ]
        starts_ns = [series.start_ns or 0 for series in contents.series]
    else:
        channels = _identified(path, contents.series, config, dates.options)
        named = list(channels.items())
        starts_ns = dates.starts_ns(path, channels)
    sample_bytes = path.stat().st_size / max(1, sum(channel.series.samples for _, channel in named))
    traces = []
    for (name, (series, imaginary)), start_ns in zip(named, starts_ns, strict=True):
        is_complex = series.is_complex or imaginary is not None
        mismatch = type_mismatch(is_complex, config.input.heterodyne_hz is not None)
        if mismatch and (is_complex or name in config.input.channels):
            hint = (
                "" if is_complex or contents.dated else "; if they are X and Y, give --quadratures"
            )
            raise InputError(f"{name}: {mismatch}{hint}")
        count = min(series.samples, (imaginary or series).samples)
        rate_hz = config.input.sample_rate_hz if series.rate_hz is None else series.rate_hz
        place = (path, count * sample_bytes, file_format.open, series.key)
        if count:
            imaginary_key = imaginary.key if imaginary else None
            traces.append(Trace(name, start_ns, rate_hz, count, *place, imaginary_key))
    return traces


def _identified(
    path: Path, series: list[Series], config: Config, options: FileOptions
) -> dict[str, _Channel]:
    """The wanted channels: by --channels, or else by the file's names, or else by their order."""
    channels = [_Channel(one) for one in series]
    if options.quadratures:
        if len(series) % 2 or any(one.is_complex for one in series):
            raise InputError(f"--quadratures: its {len(series)} channels are not real pairs")
        pairs = zip(series[::2], series[1::2], strict=True)
        channels = [_Channel(x._replace(names=()), y) for x, y in pairs]
    if not channels:
        raise InputError("holds no array of samples")
    if options.channels and len(options.channels) != len(channels):
        raise InputError(
            f"has {len(channels)} channels, but --channels names {len(options.channels)};"
            " write - for each that is not wanted"
        )
    own_names = [channel.series.names for channel in channels]
    if options.channels:
        names: list[tuple[str, ...]] = [(name,) for name in options.channels]
    elif any(own_names):
        names = own_names
    elif len(channels) in (len(config.rows), len(config.input.channels)):
        names = [(name,) for name in config.rows]
    else:
        names = [(_channel_in_name(path, len(channels), config),)]
    found: dict[str, _Channel] = {}
    for aliases, channel in zip(names, channels, strict=False):
        name = next((alias for alias in aliases if alias in config.rows), None)
        if name in found:
            raise InputError(f"has two channels called {name}; use --dataset or --channels")
        if name is not None:
            found[name] = channel
    if not found:
        held = ", ".join(aliases[0] for aliases in names if aliases)
        raise InputError(
            f"none of input.channels is among {held:.300}; name its channels with --channels"
        )
    return found


def _channel_in_name(path: Path, count: int, config: Config) -> str:
    """For a file of one channel, such as night_T3.wav."""
    named = [
        row
        for row in config.rows
        if re.search(rf"(?<![^\W_]){re.escape(row)}(?![^\W_])", path.stem)
    ]
    if count == 1 and len(named) == 1:
        return named[0]
    pairs = config.input.heterodyne_hz and count == 2 * len(config.input.channels)
    raise InputError(
        f"has {count} unnamed channels for the {len(config.input.channels)} of input.channels;"
        f" {'if they are X and Y, give --quadratures' if pairs else 'name them with --channels'}"
    )
