"""One site's wave candidates as an array, holding just what coincidence needs."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from pipeline.events.candidate import Candidate, Location
from pipeline.events.coincidence import has_injection
from pipeline.events.records import view
from pipeline.events.segments import Segment, duration_ns
from pipeline.physics.gpstime import NS
from pipeline.physics.quadrupole import unit_vector
from pipeline.physics.sky import SPEED_OF_LIGHT_M_S, Site, earth_to_icrs, position_m

EARTH_RADIUS_S = 0.02132  # the equatorial radius and 12 km, in light seconds
RADIUS90_SIGMAS = math.sqrt(-2 * math.log(0.1))  # of a circular normal distribution
MAX_TIME_ERROR_S = 1.0
_ASSUMED_TIME_ERROR_S = 0.001  # for a search that states none: the resolution of a candidate's id
_MAX_LOG_ERROR = 10.0  # a strain this uncertain already agrees with any other
_EARTH_TURN_RAD_S = 7.2921151467e-5
_DAY_NS = 86400 * NS

WAVE = np.dtype(
    [
        ("gps_ns", "i8"),
        ("origin", "i8"),  # where the whole record can be found again, such as its line
        ("time_error_s", "f8"),
        ("position_s", "f8", 3),  # Earth-fixed, in light seconds; zero when the site is not known
        ("axis", "f8", 3),  # Earth-fixed, so that sliding a site in time does not turn its sky
        # One standard deviation of each component, in radians; infinite with no direction.
        ("axis_error", "f8"),
        ("rank", "f8"),  # orders a site's waves by significance
        ("rate_hz", "f8"),  # of this site's events that are at least as significant
        ("log_hrss", "f8"),  # NaN when not known
        ("log_error", "f8"),
        ("frequency_hz", "f8"),
        ("duration_s", "f8"),
        ("rings_down", "?"),
        ("injection", "?"),  # a test signal: it is paired, but is no part of the background
        ("simulated", "?"),
    ],
    align=True,
)

Waves: TypeAlias = NDArray[np.void]
"""An array of type WAVE."""

_NEEDED = ("antenna", "id", "gps_ns", "kind", "snr", "ra_deg", "dec_deg", "error90_deg", "far_hz")
_USED_IF_GIVEN = (
    "time_error_s",
    "calibration_error_deg",
    "statistic",
    "ranking_snr",
    "site",
    "hrss",
    "strain",
    "strain_error",
    "frequency_hz",
    "duration_s",
    "shape",
    "flags",
    "simulated",
)
PairedCandidate = view(Candidate, _NEEDED + _USED_IF_GIVEN, required=_NEEDED, untyped=["flags"])
"""The fields of a candidate that `wave_row` reads."""


def _rank(candidate: Candidate) -> float:
    """The best measure of its significance that its search gives."""
    if candidate.statistic is not None:
        return candidate.statistic
    return candidate.snr if candidate.ranking_snr is None else candidate.ranking_snr


def wave_row(candidate: Candidate, origin: int) -> tuple[Any, ...]:
    """For `wave_array`, which turns the right ascension and declination in `axis` into a vector."""
    time_error_s = candidate.time_error_s
    if time_error_s is None:
        time_error_s = _ASSUMED_TIME_ERROR_S
    # The radius includes the calibration's error, and so cannot be less than that alone gives.
    axis_error_deg = max(
        candidate.error90_deg / RADIUS90_SIGMAS, candidate.calibration_error_deg or 0.0
    )
    if candidate.strain:
        log_error = min((candidate.strain_error or 0.0) / candidate.strain, _MAX_LOG_ERROR)
    else:
        log_error = 1 / max(candidate.snr, 1.0)
    return (
        candidate.gps_ns,
        origin,
        min(time_error_s, MAX_TIME_ERROR_S),
        position_s(candidate.site),
        (candidate.ra_deg, candidate.dec_deg, 0.0),
        math.radians(axis_error_deg),
        _rank(candidate),
        candidate.far_hz,
        math.log(candidate.hrss) if candidate.hrss else math.nan,
        log_error,
        candidate.frequency_hz or 0.0,
        candidate.duration_s or 0.0,
        candidate.shape == "ringdown",
        has_injection(candidate.flags),
        bool(candidate.simulated),
    )


@dataclass(frozen=True)
class SiteWaves:
    waves: Waves
    """In time order."""
    live: list[Segment]
    has_directions: bool = True


@lru_cache(maxsize=256)
def position_s(place: Location | None) -> tuple[float, ...]:
    """Earth-fixed, in light seconds. An unknown place is put at the Earth's centre."""
    if place is None:
        return (0.0, 0.0, 0.0)
    site = Site(place.latitude_deg, place.longitude_deg, place.elevation_m, 0.0)
    return tuple((position_m(site) / SPEED_OF_LIGHT_M_S).tolist())


def wave_array(rows: Iterable[tuple[Any, ...]]) -> Waves:
    """From `wave_row`s in any order."""
    waves = np.fromiter(rows, WAVE)
    waves = waves[np.argsort(waves["gps_ns"], kind="stable")]
    axes = unit_vector(np.radians(90 - waves["axis"][:, 1]), np.radians(waves["axis"][:, 0]))
    # Within a day the Earth only turns about its axis, to a fraction of an arcminute.
    days, starts = np.unique(waves["gps_ns"] // _DAY_NS, return_index=True)
    for day, part in zip(days.tolist(), np.split(axes, starts[1:]), strict=False):
        part[:] = part @ earth_to_icrs(day * _DAY_NS)
    turned = (axes[:, 0] + 1j * axes[:, 1]) * np.exp(
        -1j * _EARTH_TURN_RAD_S / NS * (waves["gps_ns"] % _DAY_NS)
    )
    waves["axis"] = np.column_stack([turned.real, turned.imag, axes[:, 2]])
    return waves


def site_waves(
    waves: Waves, live: list[Segment], has_directions: bool = True, simulated: bool | None = None
) -> SiteWaves:
    """From waves in time order.

    Drops repeats, and lets no event claim to be rarer than its own list shows. Where there are
    both real and simulated waves, only one kind is background: by default, the real ones.
    """
    waves = waves[np.diff(waves["gps_ns"], prepend=-1) != 0]
    if waves["simulated"].any() and not waves["simulated"].all():
        waves["injection"] |= waves["simulated"] != bool(simulated)
    live_s = max(1.0, duration_ns(live) / NS)
    background_ranks = np.sort(waves["rank"][~waves["injection"]])
    as_loud = len(background_ranks) - np.searchsorted(background_ranks, waves["rank"])
    as_loud[waves["injection"]] += 1  # each counts itself, as a real wave would
    waves["rate_hz"] = np.maximum(waves["rate_hz"], as_loud / live_s)
    return SiteWaves(waves, live, has_directions)
