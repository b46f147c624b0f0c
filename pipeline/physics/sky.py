"""From the lab frame to the Earth and to ICRS.

UT1 is taken as UTC, and polar motion is left out: together they are under 0.01 degrees.
"""

import math
from functools import lru_cache
from typing import Annotated

import erfa
import msgspec
import numpy as np

from pipeline.physics.arrays import Array, Reals
from pipeline.physics.gpstime import NS, TAI_MINUS_GPS_S, gps_minus_utc_s
from pipeline.physics.quadrupole import unit_vector

SPEED_OF_LIGHT_M_S = 299_792_458.0
_GPS_EPOCH_JD = 2444244.5
_TT_MINUS_GPS_S = 32.184 + TAI_MINUS_GPS_S
_DAY_S = 86400


class Site(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    """A place on the WGS84 ellipsoid.

    The lab's +z is up and its +x lies at `x_azimuth_deg`, north through east.
    """

    latitude_deg: Annotated[float, msgspec.Meta(ge=-90, le=90)]
    longitude_deg: Annotated[float, msgspec.Meta(ge=-360, le=360)]
    elevation_m: Annotated[float, msgspec.Meta(ge=-12_000, le=12_000)]
    x_azimuth_deg: Annotated[float, msgspec.Meta(ge=-360, le=360)]


def position_m(site: Site) -> Array:
    """From the Earth's centre, in Earth-fixed coordinates."""
    return np.asarray(
        erfa.gd2gc(
            1, np.radians(site.longitude_deg), np.radians(site.latitude_deg), site.elevation_m
        )
    )


@lru_cache(maxsize=64)
def lab_to_earth(site: Site) -> Array:
    """The rotation from lab to Earth-fixed coordinates, shape (3, 3)."""
    longitude, colatitude, azimuth = np.radians(
        [site.longitude_deg, 90 - site.latitude_deg, site.x_azimuth_deg]
    )
    # About z to the meridian, about y down to the site (x then points south), about z again to the
    # azimuth.
    rotation = erfa.rz(np.pi - azimuth, erfa.ry(colatitude, erfa.rz(longitude, np.eye(3)))).T
    rotation.setflags(write=False)
    return np.asarray(rotation)


def earth_to_icrs(gps_ns: int) -> Reals:
    """The rotation from Earth-fixed coordinates to ICRS, shape (3, 3).

    IAU 2000B: good to a milliarcsecond.
    """
    days, rest_ns = divmod(gps_ns, _DAY_S * NS)
    day = _GPS_EPOCH_JD + days
    seconds = rest_ns / NS
    terrestrial = seconds + _TT_MINUS_GPS_S
    universal = seconds - gps_minus_utc_s(gps_ns)
    return np.asarray(erfa.c2t00b(day, terrestrial / _DAY_S, day, universal / _DAY_S, 0.0, 0.0).T)


def lab_to_icrs(site: Site, gps_ns: int) -> Array:
    """The rotation from lab coordinates to ICRS, shape (3, 3)."""
    return np.asarray(earth_to_icrs(gps_ns) @ lab_to_earth(site))


def ra_dec_deg(direction: Reals) -> tuple[float, float]:
    """Of one ICRS unit vector."""
    x, y, z = map(float, direction)
    return math.degrees(math.atan2(y, x)) % 360, math.degrees(math.atan2(z, math.hypot(x, y)))


def sky_vector(ra_deg: float, dec_deg: float) -> Reals:
    """The inverse of `ra_dec_deg`."""
    return unit_vector(np.radians(90 - dec_deg), np.radians(ra_deg))
