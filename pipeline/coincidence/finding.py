"""Coincidences between sites: found, given a false-alarm rate, and written as records."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from msgspec.structs import replace

from pipeline.coincidence.agreement import Tolerances, agree, axis_variance, radius90, time_variance
from pipeline.coincidence.pairing import find_groups, gather
from pipeline.coincidence.slides import measure_chance_rates
from pipeline.coincidence.waves import SiteWaves
from pipeline.events.coincidence import Coincidence, member_record
from pipeline.events.records import Record
from pipeline.formats.segments import seconds_text
from pipeline.physics.arrays import Integers
from pipeline.physics.gpstime import NS, utc_text
from pipeline.physics.sky import earth_to_icrs, ra_dec_deg

MAX_SITES = 8


@dataclass
class Match:
    """A coincidence as the arrays give it, before its members' own records are looked up."""

    origins: dict[int, int]
    """For each site that takes part, its wave's `origin`."""
    coincidence: Coincidence
    """Its time, direction and agreement; after `add_rates`, also its rate."""
    statistic: float


def find_matches(sites: Sequence[SiteWaves], tolerances: Tolerances) -> list[Match]:
    """In time order. Sites with directions come first.

    Waves are paired whether or not they lie in live time: a loud one may itself end a segment.
    """
    waves = [site.waves for site in sites]
    epoch_ns = min((some["gps_ns"][0] for some in waves if len(some)), default=0)
    times_s = [(some["gps_ns"] - epoch_ns) / NS for some in waves]
    directional = len([site for site in sites if site.has_directions])
    members = find_groups(waves, times_s, directional, tolerances, None).members
    taking_part = members >= 0
    matches: list[Match] = []
    for present in np.unique(taking_part, axis=0):
        same_sites = (taking_part == present).all(axis=1)
        matches.extend(_describe(sites, members[same_sites], tolerances))
    return sorted(matches, key=lambda match: match.coincidence.gps_ns)


def add_rates(
    matches: Sequence[Match], sites: Sequence[SiteWaves], slides: int, tolerances: Tolerances
) -> None:
    """Gives each its false-alarm rate, from up to this many time slides."""
    if not matches:
        return
    statistics = np.array([match.statistic for match in matches])
    rates = measure_chance_rates(sites, statistics, slides, tolerances)
    for match, far_hz, louder in zip(
        matches, rates.far_hz.tolist(), rates.louder.tolist(), strict=True
    ):
        match.coincidence.far_hz = far_hz
        match.coincidence.far_upper_limit = louder == 0
        match.coincidence.background_s = rates.slid_s


def complete(match: Match, candidates: Sequence[Record], seq: int) -> Coincidence:
    """`candidates` are the members' own records, in the order of `origins`."""
    found = match.coincidence
    members = [
        member_record(candidate) | errors
        for candidate, errors in zip(candidates, found.members, strict=True)
    ]
    spheres = [member for member in members if "ra_deg" in member]
    loudest = max(spheres, key=lambda member: member["snr"])
    antennas = [member["antenna"] for member in members]
    to_the_millisecond = seconds_text(found.gps_ns)[:-6]
    return replace(
        found,
        id=f"{'+'.join(sorted(antennas))}-{to_the_millisecond}",
        seq=seq,
        ids=[member["id"] for member in members],
        antennas=antennas,
        utc=utc_text(found.gps_ns),
        snr=float(np.linalg.norm([member.get("snr", 0.0) for member in members])),
        frequency_hz=loudest.get("frequency_hz"),
        duration_s=loudest.get("duration_s"),
        flags=[flag for member in members for flag in _named_flags(member)],
        # A candidate that does not say that it is real is not taken as real, and a partner's table
        # is never live.
        simulated=any(member.get("simulated") is not False for member in spheres),
        replayed=any(member.get("replayed") is not False for member in members),
        members=members,
    )


def _named_flags(member: Record) -> list[str]:
    flags = member.get("flags")
    return [f"{member['antenna']}:{flag}" for flag in flags] if isinstance(flags, list) else []


def _describe(
    sites: Sequence[SiteWaves], index: Integers, tolerances: Tolerances
) -> Iterator[Match]:
    """`index` has shape (groups, sites), and the same sites take part in all its groups."""
    present = np.flatnonzero(index[0] >= 0).tolist()
    directional = len([k for k in present if sites[k].has_directions])
    groups = gather([sites[k].waves for k in present], index[:, present])
    first_ns = groups["gps_ns"][:, 0]
    fit = agree(groups, (groups["gps_ns"] - first_ns[:, None]) / NS, tolerances, directional)

    radii_deg = np.minimum(np.degrees(radius90(fit.information)), 90)
    centres_ns = np.maximum(0, first_ns + np.rint(fit.centre_s * NS).astype(np.int64))
    time_errors_s = np.sqrt(time_variance(groups, tolerances, directional))
    spheres = groups[:, :directional]
    own_variance = np.maximum(spheres["axis_error"], 1e-9) ** 2
    widenings = np.sqrt(axis_variance(spheres, tolerances) / own_variance)

    for n, gps_ns in enumerate(centres_ns.tolist()):
        ra_deg, dec_deg = ra_dec_deg(earth_to_icrs(gps_ns) @ fit.direction[n])
        errors = [{"network_time_error_s": error} for error in time_errors_s[n].tolist()]
        for member, widening in zip(errors, widenings[n].tolist(), strict=False):
            member["network_error_scale"] = widening
        statistic = float(fit.statistic[n])
        coincidence = Coincidence(
            id="",
            ids=[],
            snr=0.0,
            far_hz=math.inf,
            gps_ns=gps_ns,
            ra_deg=ra_deg,
            dec_deg=dec_deg,
            error90_deg=float(radii_deg[n]),
            side_probability=float(fit.side_probability[n]),
            statistic=statistic,
            chi2=float(fit.chi2[n]),
            dof=fit.dof,
            members=errors,
        )
        origins = dict(zip(present, groups["origin"][n].tolist(), strict=True))
        yield Match(origins, coincidence, statistic)
