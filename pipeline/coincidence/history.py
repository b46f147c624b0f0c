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
from pipeline.coincidence.finding import add_rates, coincidence_record, find_coincidences, member_of
from pipeline.coincidence.waves import Event, SiteWaves, site_waves, wave_array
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
        self.live: list[Segment] = []
        self.complete_from_ns: int | None = None
        self.caught_up = False

    def searchable(self) -> SiteWaves:
        rows = (row for row, _ in self.waves.values()) if self.caught_up else ()
        since_ns = self.complete_from_ns or 0
        return site_waves(
            wave_array(rows),
            [(max(start, since_ns), end) for start, end in self.live if end > since_ns],
        )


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
        event = msgspec.convert(candidate, Event)
        if site.complete_from_ns is None:
            site.complete_from_ns = 0 if candidate.get("seq") == 1 else event.gps_ns
        if event.kind != "wave" or event.gps_ns in site.waves:
            return
        site.waves[event.gps_ns] = (
            event.row(event.gps_ns),
            msgspec.msgpack.encode(member_of(candidate)),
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
        (self._too_late.add if late else self._too_late.discard)(index)

    def add_live_time(self, index: int, segments: Iterable[Segment]) -> None:
        """Also says that the site's past has all come in: rates from a part of it would
        be wrong."""
        site = self._sites[index]
        site.live = union([*site.live, *segments])[-MAX_SEGMENTS:]
        site.caught_up = True

    def note_reported(self, record: Record) -> None:
        """Of each coincidence that an earlier run reported, in order."""
        report = _Report(record["id"], record["revision"], frozenset(record["ids"]))
        for antenna, member in zip(record["antennas"], record["ids"], strict=True):
            reports = self._reports.setdefault(antenna, {})
            reports[member] = report
            if len(reports) > 2 * self._depth:
                del reports[next(iter(reports))]
        self._seq = record["seq"]

    def new_coincidences(self) -> list[Record]:
        if not any(site.fresh and site.caught_up for site in self._sites):
            return []
        sites = [site.searchable() for site in self._sites]
        news = []
        for found in find_coincidences(sites, self._tolerances):
            if any(origin in self._sites[k].fresh for k, origin in found.origins.items()):
                members = [
                    msgspec.msgpack.decode(self._sites[k].waves[at][1])
                    for k, at in found.origins.items()
                ]
                earlier = [
                    r for m in members if (r := self._reports.get(m["antenna"], {}).get(m["id"]))
                ]
                if not any(
                    report.ids >= {member["id"] for member in members} for report in earlier
                ):
                    news.append(
                        (
                            found,
                            members,
                            max(earlier, key=lambda report: report.revision, default=None),
                        )
                    )
        for site in self._sites:
            if site.caught_up:
                site.fresh.clear()
        add_rates([found for found, _, _ in news], sites, self._slides, self._tolerances)
        records = []
        for found, members, previous in news:
            records.append(coincidence_record(found, members, self._seq + 1))
            if previous:
                records[-1] |= {"id": previous.id, "revision": previous.revision + 1}
            self.note_reported(records[-1])
        return records
