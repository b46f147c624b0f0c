import numpy as np
import pytest
from astropy import units as u
from astropy.coordinates import AltAz, EarthLocation, SkyCoord
from astropy.time import Time
from astropy.utils import iers

from pipeline.physics import sky
from pipeline.physics.gpstime import NS, gps_ns_from_unix, utc_text

LEAP_S = 1167264017
SITES = [
    sky.Site(-23.56, -46.73, 750, 90),
    sky.Site(52.17, 4.46, 0, 203),
    sky.Site(-90, 0, 2800, -30),
]


@pytest.fixture(autouse=True)
def no_downloads():
    with iers.conf.set_temp("auto_download", False), iers.conf.set_temp("auto_max_age", None):
        yield


def location(site):
    return EarthLocation.from_geodetic(site.longitude_deg, site.latitude_deg, site.elevation_m)


@pytest.mark.parametrize("site", SITES)
def test_lab_directions_reach_the_sky_where_astropy_puts_them(site):
    rng = np.random.default_rng(1)
    gps_s = np.append(rng.integers(700_000_000, 1_400_000_000, 9), [LEAP_S - 1, LEAP_S, LEAP_S + 1])
    altitude = np.arcsin(rng.uniform(-1, 1, 12))
    phi = rng.uniform(0, 2 * np.pi, 12)
    lab = np.column_stack(
        [np.cos(altitude) * np.cos(phi), np.cos(altitude) * np.sin(phi), np.sin(altitude)]
    )
    ours = [
        sky.ra_dec_deg(sky.lab_to_icrs(site, int(t) * NS) @ axis)
        for t, axis in zip(gps_s, lab, strict=True)
    ]
    frame = AltAz(obstime=Time(gps_s, format="gps"), location=location(site))
    theirs = SkyCoord(
        az=site.x_azimuth_deg * u.deg - phi * u.rad, alt=altitude * u.rad, frame=frame
    ).icrs
    # Aberration is 0.006 degrees, and UT1 - UTC up to 0.004.
    assert theirs.separation(SkyCoord(ours, unit="deg")).deg.max() < 0.01


@pytest.mark.parametrize("site", SITES)
def test_a_site_is_where_astropy_puts_it(site):
    np.testing.assert_allclose(
        sky.position_m(site), u.Quantity(location(site).geocentric).value, atol=1e-3
    )


def test_a_sky_position_survives_the_round_trip():
    assert sky.ra_dec_deg(sky.sky_vector(359.5, -41.0)) == pytest.approx((359.5, -41.0))


def test_the_leap_second_is_second_sixty():
    assert [utc_text((LEAP_S + step) * NS + NS // 2) for step in (-1, 0, 1)] == [
        "2016-12-31T23:59:59.500000Z",
        "2016-12-31T23:59:60.500000Z",
        "2017-01-01T00:00:00.500000Z",
    ]


def test_utc_and_the_system_clock_agree_with_astropy():
    gps_s = [
        0,
        LEAP_S - 1,
        LEAP_S + 1,
        *np.random.default_rng(2).integers(0, 1_450_000_000, 200).tolist(),
    ]
    for seconds, text in zip(gps_s, Time(gps_s, format="gps", precision=6).utc.isot, strict=True):
        assert utc_text(seconds * NS) == text + "Z"
        assert gps_ns_from_unix(int(np.datetime64(text, "ns").astype(int)) + 5) == seconds * NS + 5
