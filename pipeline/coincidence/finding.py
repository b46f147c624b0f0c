"""Coincidences between sites: found, given a false-alarm rate, and written as records."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from pipeline.coincidence.agreement import Tolerances, agree, axis_variance, radius90, time_variance
from pipeline.coincidence.pairing import find_groups, gather
from pipeline.coincidence.slides import measure_background
from pipeline.coincidence.waves import SiteWaves
from pipeline.events.records import Record
from pipeline.formats.segments import seconds_text
from pipeline.physics.arrays import Array
from pipeline.physics.gpstime import NS, utc_text
from pipeline.physics.sky import earth_to_icrs, ra_dec_deg

MAX_SITES = 8
_MEMBER_KEYS = (
    *(
        "antenna",
        "id",
        "gps_ns",
        "time_error_s",
        "kind",
        "snr",
        "far_hz",
        "flags",
        "simulated",
        "replayed",
    ),
    *("ra_deg", "dec_deg", "error90_deg", "error_scale", "site", "theory", "modes"),
    *("shape", "frequency_hz", "duration_s", "hrss"),
)


@dataclass
class Coincidence:
    origins: dict[int, int]
    """For each site that takes part, its wave's `origin`."""
    fields: Record
    member_fields: list[Record]


def find_coincidences(sites: Sequence[SiteWaves], tolerances: Tolerances) -> list[Coincidence]:
    """In time order. Sites with directions come first.

    Waves are paired whether or not they lie in live time: a loud one may itself end a segment.
    """
    epoch_ns = min((site.waves["gps_ns"][0] for site in sites if len(site.waves)), default=0)
    times_s = [(site.waves["gps_ns"] - epoch_ns) / NS for site in sites]
    directional = sum(site.has_directions for site in sites)
    index = find_groups(
        [site.waves for site in sites], times_s, directional, tolerances, None
    ).members
    found = [
        coincidence
        for present in np.unique(index >= 0, axis=0)
        for coincidence in _describe(
            sites, index[((index >= 0) == present).all(axis=1)], tolerances
        )
    ]
    return sorted(found, key=lambda coincidence: coincidence.fields["gps_ns"])


def add_rates(
    found: Sequence[Coincidence], sites: Sequence[SiteWaves], slides: int, tolerances: Tolerances
) -> None:
    if not found:
        return
    background = measure_background(
        sites, np.array([c.fields["statistic"] for c in found]), slides, tolerances
    )
    for coincidence, far_hz, louder in zip(
        found, background.far_hz.tolist(), background.louder.tolist(), strict=True
    ):
        coincidence.fields |= {
            "far_hz": far_hz,
            "far_upper_limit": louder == 0,
            "background_s": background.slid_s,
        }


def member_of(candidate: Record) -> Record:
    """What a coincidence keeps of a candidate: enough to make its sky map."""
    return {key: candidate[key] for key in _MEMBER_KEYS if key in candidate}


def coincidence_record(coincidence: Coincidence, candidates: Sequence[Record], seq: int) -> Record:
    """`candidates` are the members' own records, in the order of `origins`."""
    members = [
        member_of(c) | more for c, more in zip(candidates, coincidence.member_fields, strict=True)
    ]
    spheres = [member for member in members if "ra_deg" in member]
    loudest = max(spheres, key=lambda member: member["snr"])
    gps_ns = coincidence.fields["gps_ns"]
    antennas = [member["antenna"] for member in members]
    flags = [(member["antenna"], member.get("flags")) for member in members]
    return {
        "v": 1,
        "id": f"{'+'.join(sorted(antennas))}-{seconds_text(gps_ns)[:-6]}",
        "revision": 1,
        "seq": seq,
        "ids": [member["id"] for member in members],
        "antennas": antennas,
        "utc": utc_text(gps_ns),
        "snr": float(np.linalg.norm([member.get("snr", 0.0) for member in members])),
        **coincidence.fields,
        **{key: loudest[key] for key in ("frequency_hz", "duration_s") if key in loudest},
        "flags": [
            f"{antenna}:{flag}"
            for antenna, some in flags
            if isinstance(some, list)
            for flag in some
        ],
        # A candidate that does not say that it is real is not taken as real; a partner's table is
        # never live.
        "simulated": any(member.get("simulated") is not False for member in spheres),
        "replayed": any(member.get("replayed") is not False for member in members),
        "members": members,
    }


def _describe(
    sites: Sequence[SiteWaves], index: Array, tolerances: Tolerances
) -> Iterator[Coincidence]:
    """`index` has shape (groups, sites), and the same sites take part in all its groups."""
    present = np.flatnonzero(index[0] >= 0).tolist()
    directional = sum(sites[k].has_directions for k in present)
    groups = gather([sites[k].waves for k in present], index[:, present])
    fit = agree(groups, (groups["gps_ns"] - groups["gps_ns"][:, :1]) / NS, tolerances, directional)
    radii_deg = np.minimum(np.degrees(radius90(fit.information)), 90).tolist()
    time_errors_s = np.sqrt(time_variance(groups, tolerances, directional)).tolist()
    spheres = groups[:, :directional]
    widenings = np.sqrt(
        axis_variance(spheres, tolerances) / np.maximum(spheres["axis_error"], 1e-9) ** 2
    ).tolist()
    centres_ns = np.maximum(
        0, groups["gps_ns"][:, 0] + np.rint(fit.centre_s * NS).astype(np.int64)
    ).tolist()
    for n, (gps_ns, origins) in enumerate(zip(centres_ns, groups["origin"].tolist(), strict=True)):
        ra_deg, dec_deg = ra_dec_deg(earth_to_icrs(gps_ns) @ fit.direction[n])
        fields = {
            "gps_ns": gps_ns,
            "ra_deg": ra_deg,
            "dec_deg": dec_deg,
            "error90_deg": radii_deg[n],
        }
        fields |= {
            "side_probability": float(fit.side_probability[n]),
            "statistic": float(fit.statistic[n]),
        }
        fields |= {"chi2": float(fit.chi2[n]), "dof": fit.dof}
        member_fields = [{"network_time_error_s": error} for error in time_errors_s[n]]
        for member, widening in zip(member_fields, widenings[n], strict=False):
            member["network_error_scale"] = widening
        yield Coincidence(dict(zip(present, origins, strict=True)), fields, member_fields)
