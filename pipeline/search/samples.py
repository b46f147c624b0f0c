"""The search as one function, for notebooks and scripts."""

import os
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from pipeline.config.schema import Config, load_config
from pipeline.errors import InputError
from pipeline.events.candidate import Candidate
from pipeline.events.segments import Segment, duration_ns, union
from pipeline.formats.frames import Frame
from pipeline.physics.arrays import Array
from pipeline.physics.gpstime import MAX_GPS_NS, NS
from pipeline.search.condition.front_end import centred
from pipeline.search.condition.timeline import Clock
from pipeline.search.replay import Replay
from pipeline.search.setup import search_setup

_FRAME_SAMPLES = 1 << 14
# At 3 kHz, 1 µs between two channels is already a degree of phase.
_SAME_START_NS = 1000


class SearchResult(NamedTuple):
    candidates: list[Candidate]
    """In the order in which the service would have published them."""
    segments: list[Segment]
    """The live time: each segment's start and end in GPS nanoseconds."""
    idle_reason: str
    """Why the search was not observing when the data ended; empty if it was."""

    @property
    def live_s(self) -> float:
        return duration_ns(self.segments) / NS


def search_samples(
    samples: ArrayLike | Mapping[str, Any],
    config: Config | str | os.PathLike[str],
    start_gps_ns: int | None = None,
) -> SearchResult:
    """Search unbroken samples, exactly as `spherewatch replay` would.

    Args:
        samples: An array of shape (channels, samples), in the order of `input.channels` and then
            of any auxiliary channels. Or a GWpy `TimeSeriesDict`, or any other mapping from the
            channels' names to series. Values are in counts, or strain for mode channels, at
            `input.sample_rate_hz`. They are complex if `input.heterodyne_hz` is set.
        config: A configuration, or the path of its file.
        start_gps_ns: The first sample's GPS time, in whole nanoseconds. GWpy's series carry their
            own, which this overrides.

    Returns:
        The candidates and the live time. The first `search.warmup_s` of the data are not searched.

    Raises:
        InputError: If the samples do not fit the configuration.

    Example:
        >>> from pipeline.presets import preset
        >>> from pipeline.simulate import Injection, Simulator
        >>> config = preset("tiga", search={"warmup_s": 5})
        >>> simulator = Simulator(config, seed=1)
        >>> truth = simulator.inject(Injection(time_s=7, snr=30))
        >>> found = search_samples(simulator.read(8 * 16384), config, simulator.start_gps_ns)
        >>> [(candidate.kind, round(candidate.snr, -1)) for candidate in found.candidates]
        [('wave', 30.0)]
        >>> round(found.live_s)
        3
    """
    if not isinstance(config, Config):
        config = load_config(Path(config))
    if isinstance(samples, Mapping):
        rows = _rows_by_name(samples, config)
        if start_gps_ns is None:
            start_gps_ns = _common_start_ns(samples, config)
    else:
        rows = _rows_in_order(samples, config)
    if start_gps_ns is None:
        raise InputError("start_gps_ns: missing; these samples do not carry their time")
    if not isinstance(start_gps_ns, int | np.integer) or not 0 <= start_gps_ns <= MAX_GPS_NS:
        raise InputError(f"start_gps_ns: expected whole nanoseconds, got {start_gps_ns!r:.40}")
    _check_values(rows, config)

    replay = Replay(search_setup(config))
    candidates = []
    segments = []
    for found in replay.search(_frames(rows, config, int(start_gps_ns))):
        if isinstance(found, Candidate):
            candidates.append(found)
        else:
            segments.append(found)
    return SearchResult(candidates, union(segments), replay.idle_reason)


def _rows_in_order(samples: ArrayLike, config: Config) -> list[Array | None]:
    try:
        array = np.asanyarray(samples)
    except ValueError:
        raise InputError("samples: expected channels of one length") from None
    counts = sorted({len(config.input.channels), len(config.rows)})
    if array.ndim != 2 or len(array) not in counts:
        hint = "; transpose it" if array.ndim == 2 and array.shape[1] in counts else ""
        expected = " or ".join(f"({count}, samples)" for count in counts)
        raise InputError(f"samples: expected the shape {expected}, got {array.shape}{hint}")
    return [_plain(row) for row in array] + [None] * (len(config.rows) - len(array))


def _rows_by_name(series: Mapping[str, Any], config: Config) -> list[Array | None]:
    """None for an auxiliary channel that is absent."""
    for name in config.input.channels:
        if name not in series:
            raise InputError(f"samples: {name!r} is not among {', '.join(map(str, series)):.200}")
    expected_hz = config.input.sample_rate_hz
    for name in config.rows:
        if name in series and hasattr(series[name], "sample_rate"):
            rate_hz = series[name].sample_rate.to_value("Hz")
            if not np.isclose(rate_hz, expected_hz, rtol=1e-7, atol=0):
                raise InputError(f"samples: {name!r} is at {rate_hz:g} Hz, not {expected_hz:g}")
    return [_plain(series[name]) if name in series else None for name in config.rows]


def _plain(series: Any) -> Array:
    """Without units, and with masked samples as NaN."""
    if np.ma.is_masked(series):
        return np.asarray(np.ma.filled(series * 1.0, np.nan))
    return np.asarray(series)


def _common_start_ns(series: Mapping[str, Any], config: Config) -> int | None:
    named = [name for name in config.rows if name in series and hasattr(series[name], "t0")]
    starts_ns = {}
    for name in named:
        seconds, fraction = divmod(series[name].t0.to_value("s"), 1)
        starts_ns[name] = int(seconds) * NS + round(fraction * NS)
        if abs(starts_ns[name] - starts_ns[named[0]]) > _SAME_START_NS:
            raise InputError(f"samples: {name!r} does not start with {named[0]!r}; crop them first")
    return starts_ns[named[0]] if named else None


def _check_values(rows: list[Array | None], config: Config) -> None:
    shape = np.shape(rows[0]) if rows[0] is not None else ()
    for index, (name, row) in enumerate(zip(config.rows, rows, strict=True)):
        if row is None:
            continue
        if row.ndim != 1 or row.shape != shape or row.dtype.kind not in "iufc":
            got = f"{row.dtype} of shape {row.shape}"
            raise InputError(f"samples: {name!r}: expected numbers of one length, got {got}")
        searched = index < len(config.input.channels)
        if row.dtype.kind == "c" and not config.input.heterodyne_hz:
            raise InputError(f"samples: {name!r} is complex, which needs input.heterodyne_hz")
        if row.dtype.kind != "c" and config.input.heterodyne_hz and searched:
            raise InputError(f"samples: {name!r} is real, but input.heterodyne_hz is set")


def _frames(rows: list[Array | None], config: Config, start_gps_ns: int) -> Iterator[Frame]:
    clock = Clock(start_gps_ns, config.input.sample_rate_hz)
    length = max(len(row) for row in rows if row is not None)
    for first in range(0, length, _FRAME_SAMPLES):
        count = min(_FRAME_SAMPLES, length - first)
        absent = np.full(count, np.nan, np.float32)
        parts = [absent if row is None else row[first : first + count] for row in rows]
        if len({part.dtype for part in parts}) > 1:
            parts = [centred(part) for part in parts]
        yield Frame(clock.gps_ns(first), np.array(parts))
