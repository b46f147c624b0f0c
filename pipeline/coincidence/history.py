"""Live coincidence: each site's recent waves, and the coincidences that new ones make.

No sockets or clocks.

Nothing waits for a site and nothing expires by time. A coincidence is reported as soon as two of
its waves are in; one that comes later, however late, gives a new revision. Each site's memory is
bounded by a count, so a silent site costs nothing.
"""

from collections.abc import Iterable
from typing import Any, NamedTuple

import msgspec
import structlog

from pipeline.coincidence.agreement import Tolerances
from pipeline.coincidence.finding import add_rates, complete, find_matches
from pipeline.coincidence.waves import PairedCandidate, SiteWaves, site_waves, wave_array, wave_row
from pipeline.events.coincidence import Coincidence, member_record
from pipeline.events.records import Record
from pipeline.events.segments import Segment, union

MAX_SEGMENTS = 10_000

log = structlog.get_logger()


class _Report(NamedTuple):
    id: str
    revision: int
    ids: frozenset[str]


class _Site:
    def __init__(self) -> None:
        self.waves: dict[int, tuple[tuple[Any, ...], bytes]] = {}
        """By arrival time: the row for coincidence, and the packed record."""
        self.fresh: set[int] = set()
        self.live: dict[bool, list[Segment]] = {False: [], True: []}
        """By whether the data were simulated."""
        self.simulated = False
        """Whether its latest are."""
        self.complete_from_ns: int | None = None
        self.caught_up = False

    def searchable(self) -> SiteWaves:
        rows = (row for row, _ in self.waves.values()) if self.caught_up else ()
        since_ns = self.complete_from_ns or 0
        live = self.live[self.simulated]
        recent = [(max(start, since_ns), end) for start, end in live if end > since_ns]
        return site_waves(wave_array(rows), recent, simulated=self.simulated)


class History:
    def __init__(self, sites: int, depth: int, slides: int, tolerances: Tolerances) -> None:
        self._sites = [_Site() for _ in range(sites)]
        self._depth = depth
        self._slides = slides
        self._tolerances = tolerances
        self._reports: dict[str, dict[str, _Report]] = {}
        """By antenna and candidate."""
        self._seq = 0
        self._too_late: set[int] = set()

    def add_candidate(self, index: int, candidate: Record) -> None:
        """Raises msgspec.ValidationError if it is not a candidate."""
        site = self._sites[index]
        event = msgspec.convert(candidate, PairedCandidate)
        if site.complete_from_ns is None:
            site.complete_from_ns = 0 if candidate.get("seq") == 1 else event.gps_ns
        if event.kind != "wave" or event.gps_ns in site.waves:
            return
        site.waves[event.gps_ns] = (
            wave_row(event, event.gps_ns),
            msgspec.msgpack.encode(member_record(candidate)),
        )
        site.fresh.add(event.gps_ns)
        if len(site.waves) > self._depth:
            oldest = next(iter(site.waves))
            del site.waves[oldest]
            site.fresh.discard(oldest)
            site.complete_from_ns = oldest + 1
        late = site.caught_up and any(
            event.gps_ns < (other.complete_from_ns or 0) for other in self._sites
        )
        if late and index not in self._too_late:
            log.warning(
                "waves come later than the history reaches; run coincide on exported lists",
                site=event.antenna,
            )
        if late:
            self._too_late.add(index)
        else:
            self._too_late.discard(index)

    def add_live_time(
        self, index: int, segments: Iterable[Segment], simulated: bool = False
    ) -> None:
        """Also says that the site's past has all come in: rates from a part would be wrong."""
        site = self._sites[index]
        site.live[simulated] = union([*site.live[simulated], *segments])[-MAX_SEGMENTS:]
        site.simulated = simulated
        site.caught_up = True

    def note_reported(self, coincidence: Coincidence) -> None:
        """Of each coincidence that an earlier run reported, in order."""
        report = _Report(coincidence.id, coincidence.revision, frozenset(coincidence.ids))
        for antenna, member in zip(coincidence.antennas, coincidence.ids, strict=True):
            reports = self._reports.setdefault(antenna, {})
            reports[member] = report
            if len(reports) > 2 * self._depth:
                del reports[next(iter(reports))]
        self._seq = coincidence.seq

    def new_coincidences(self) -> list[Record]:
        """Those that the waves added since the last call make, or revise."""
        if not any(site.fresh and site.caught_up for site in self._sites):
            return []
        sites = [site.searchable() for site in self._sites]
        news = []
        for match in find_matches(sites, self._tolerances):
            waves = [(self._sites[k], gps_ns) for k, gps_ns in match.origins.items()]
            if not any(gps_ns in site.fresh for site, gps_ns in waves):
                continue
            members = [msgspec.msgpack.decode(site.waves[gps_ns][1]) for site, gps_ns in waves]
            ids = {member["id"] for member in members}
            earlier = self._reports_of(members)
            if not any(report.ids >= ids for report in earlier):
                latest = max(earlier, key=lambda report: report.revision, default=None)
                news.append((match, members, latest))
        for site in self._sites:
            if site.caught_up:
                site.fresh.clear()

        add_rates([match for match, _, _ in news], sites, self._slides, self._tolerances)
        records = []
        for match, members, latest in news:
            coincidence = complete(match, members, self._seq + 1)
            if latest:
                coincidence.id = latest.id
                coincidence.revision = latest.revision + 1
            self.note_reported(coincidence)
            records.append(coincidence.as_record())
        return records

    def _reports_of(self, members: list[Record]) -> list[_Report]:
        found = (self._reports.get(member["antenna"], {}).get(member["id"]) for member in members)
        return [report for report in found if report]
