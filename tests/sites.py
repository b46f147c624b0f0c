"""Candidates of known truth, with errors drawn as they are stated.

Geometry comes from ERFA's astrometry directly.
"""

import json

import erfa
import numpy as np

START_NS = 1_400_000_000 * 10**9
SITES = {"S1": (-23.2, -45.9), "M1": (52.2, 4.5), "K1": (36.4, 137.3), "P1": (-31.4, 115.7)}


def site_of(name):
    return {
        "latitude_deg": SITES[name][0],
        "longitude_deg": SITES[name][1],
        "elevation_m": 0.0,
        "x_azimuth_deg": 70.0,
    }


def delay_s(name, direction, gps_ns):
    """Arrival at the site less arrival at the Earth's centre."""
    days = (gps_ns / 1e9 - 18) / 86400
    place = erfa.gd2gc(1, *np.radians(SITES[name][::-1]), 0.0)
    return -(erfa.c2t06a(2444244.5, days, 2444244.5, days, 0, 0) @ direction) @ place / erfa.CMPS


class NoErrors:
    """In place of a generator, for a candidate that is exactly right."""

    def normal(self, size=None):
        return 0.0 if size is None else np.zeros(size)

    def choice(self, values):
        return values[-1]


def random_direction(rng):
    direction = rng.normal(size=3)
    return direction / np.linalg.norm(direction)


def direction_of(event):
    return erfa.s2c(*np.radians([event["ra_deg"], event["dec_deg"]]))


def heard(name, gps_ns, direction, rng, snr=15.0, **changes):
    """The candidate that a wave from `direction`, at the Earth's centre at `gps_ns`, gives at one
    site.
    """
    time_error_s = 2e-3 / snr
    gps_ns += round((delay_s(name, direction, gps_ns) + rng.normal() * time_error_s) * 1e9)
    ra, dec = np.degrees(
        erfa.c2s(rng.choice([-1, 1]) * (direction + rng.normal(size=3) / snr))
    ).tolist()
    strain = 1e-20 * (1 + rng.normal() / snr)
    return {
        **{
            "v": 1,
            "antenna": name,
            "id": f"{name}-{gps_ns}",
            "gps_ns": gps_ns,
            "time_error_s": time_error_s,
        },
        **{
            "kind": "wave",
            "snr": snr,
            "far_hz": 1e-9,
            "site": site_of(name),
            "simulated": False,
            "replayed": False,
        },
        **{"ra_deg": ra % 360, "dec_deg": dec, "error90_deg": float(np.degrees(2.146 / snr))},
        **{"strain": strain, "strain_error": strain / snr, "hrss": strain / 50},
        **{"shape": "burst", "frequency_hz": 3200.0, "duration_s": 3e-4},
    } | changes


def noise(name, count, seconds, rng):
    times = np.sort(rng.integers(START_NS, START_NS + seconds * 10**9, count)).tolist()
    return [
        heard(name, time, random_direction(rng), rng, 7 + rng.exponential(0.5)) for time in times
    ]


def write_list(path, candidates, *segments_s):
    path.write_text("".join(json.dumps(candidate) + "\n" for candidate in candidates))
    lines = (
        f"{START_NS // 10**9 + start} {START_NS // 10**9 + end}\n" for start, end in segments_s
    )
    path.with_suffix(".segments").write_text("".join(lines))
    return path


def read_list(path):
    return [json.loads(line) for line in path.read_text().splitlines()]
