"""One site's wave candidates as an array, holding just what coincidence needs."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from functools import lru_cache
from typing import Annotated, Any, Literal

import msgspec
import numpy as np

from pipeline.events.segments import Segment
from pipeline.physics.arrays import Array
from pipeline.physics.gpstime import MAX_GPS_NS, NS
from pipeline.physics.quadrupole import unit_vector
from pipeline.physics.sky import SPEED_OF_LIGHT_M_S, Site, earth_to_icrs, position_m

EARTH_RADIUS_S = 0.02132  # the equatorial radius and 12 km, in light seconds
RADIUS90_SIGMAS = math.sqrt(-2 * math.log(0.1))  # of a circular normal distribution
MAX_TIME_ERROR_S = 1.0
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
        ("snr", "f8"),
        ("rate_hz", "f8"),  # of this site's events that are at least as significant
        ("log_hrss", "f8"),  # NaN when not known
        ("log_error", "f8"),
        ("frequency_hz", "f8"),
        ("duration_s", "f8"),
        ("rings_down", "?"),
    ],
    align=True,
)

_Size = Annotated[float, msgspec.Meta(ge=0, le=1e300)]


class Location(msgspec.Struct, frozen=True, gc=False):
    latitude_deg: Annotated[float, msgspec.Meta(ge=-90, le=90)]
    longitude_deg: Annotated[float, msgspec.Meta(ge=-360, le=360)]
    elevation_m: Annotated[float, msgspec.Meta(ge=-12_000, le=12_000)] = 0.0


class Event(msgspec.Struct, gc=False):
    """The keys of a candidate that coincidence reads.

    Those that another search might not give have defaults.
    """

    antenna: str
    id: str
    gps_ns: Annotated[int, msgspec.Meta(ge=0, le=MAX_GPS_NS)]
    kind: Literal["wave", "impulse", "glitch"]
    snr: Annotated[float, msgspec.Meta(ge=0, le=1e100)]
    ra_deg: Annotated[float, msgspec.Meta(ge=-360, le=360)]
    dec_deg: Annotated[float, msgspec.Meta(ge=-90, le=90)]
    error90_deg: Annotated[float, msgspec.Meta(ge=0, le=180)]
    far_hz: _Size
    time_error_s: _Size = 0.001
    ranking_snr: float | None = None
    site: Location | None = None
    hrss: _Size = 0.0
    strain: _Size = 0.0
    strain_error: _Size = 0.0
    frequency_hz: Annotated[float, msgspec.Meta(ge=0, le=1e8)] = 0.0
    duration_s: Annotated[float, msgspec.Meta(ge=0, le=1)] = 0.0
    shape: str = "burst"

    def row(self, origin: int) -> tuple[Any, ...]:
        """For `wave_array`, which turns the right ascension and declination in its `axis` into a
        vector.
        """
        return (
            self.gps_ns,
            origin,
            min(self.time_error_s, MAX_TIME_ERROR_S),
            position_s(self.site),
            (self.ra_deg, self.dec_deg, 0.0),
            math.radians(self.error90_deg) / RADIUS90_SIGMAS,
            self.snr if self.ranking_snr is None else self.ranking_snr,
            self.far_hz,
            math.log(self.hrss) if self.hrss else math.nan,
            min(self.strain_error / self.strain, 10.0) if self.strain else 1 / max(self.snr, 1.0),
            self.frequency_hz,
            self.duration_s,
            self.shape == "ringdown",
        )


@dataclass(frozen=True)
class SiteWaves:
    waves: Array
    """Of type WAVE, in time order."""
    live: list[Segment]
    has_directions: bool = True


@lru_cache(maxsize=256)
def position_s(place: Location | None) -> tuple[float, ...]:
    if place is None:
        return (0.0, 0.0, 0.0)
    site = Site(place.latitude_deg, place.longitude_deg, place.elevation_m, 0.0)
    return tuple((position_m(site) / SPEED_OF_LIGHT_M_S).tolist())


def wave_array(rows: Iterable[tuple[Any, ...]]) -> Array:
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


def site_waves(waves: Array, live: list[Segment], has_directions: bool = True) -> SiteWaves:
    """From waves in time order.

    Drops repeats, and lets no event claim to be rarer than its own list shows.
    """
    waves = waves[np.diff(waves["gps_ns"], prepend=-1) != 0]
    live_s = max(1.0, sum(end - start for start, end in live) / NS)
    as_loud = len(waves) - np.searchsorted(np.sort(waves["snr"]), waves["snr"])
    waves["rate_hz"] = np.maximum(waves["rate_hz"], as_loud / live_s)
    return SiteWaves(waves, live, has_directions)
