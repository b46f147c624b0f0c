"""Coincidences between files."""

from collections.abc import Sequence
from itertools import combinations
from pathlib import Path

import structlog

from pipeline.coincidence.agreement import Tolerances
from pipeline.coincidence.finding import add_rates, complete, find_matches
from pipeline.coincidence.site_files import read_site
from pipeline.coincidence.slides import common_live_time
from pipeline.errors import InputError
from pipeline.files.replacing import refuse_overwriting
from pipeline.formats.event_tables import segments_csv_path
from pipeline.formats.lists import CandidateList
from pipeline.formats.segments import segments_path

log = structlog.get_logger()


def coincide_files(
    paths: Sequence[Path], out: Path, slides: int, tolerances: Tolerances, table_time_error_s: float
) -> CandidateList:
    """Writes the coincidences to `out`, and beside it the time in which there could be any."""
    beside = [*map(segments_path, paths), *map(segments_csv_path, paths)]
    refuse_overwriting([out, segments_path(out)], [*paths, *beside])
    for path in paths:
        if segments_path(path).resolve() == segments_path(out).resolve():
            raise InputError(
                f"{segments_path(out)}: would be taken for the live time of {path}; choose another"
                " --out"
            )
    with CandidateList(out) as written:
        files = sorted(
            (read_site(path, table_time_error_s) for path in paths),
            key=lambda file: not file.site.has_directions,
        )
        if not files[0].site.has_directions:
            raise InputError(
                f"{paths[0]}: every input is a table of times; at least one must be a list of"
                " candidates"
            )
        for first, second in combinations(files, 2):
            if first.identity and first.identity == second.identity:
                raise InputError(
                    f"{second.path}: is from the same antenna as {first.path}, and would match"
                    " itself"
                )
        sites = [file.site for file in files]
        for segment in common_live_time(sites):
            written.add_segment(*segment)
        if not written.live_ns:
            log.warning("no two sites were live at the same time")
        matches = find_matches(sites, tolerances)
        add_rates(matches, sites, slides, tolerances)
        records = [
            file.records({match.origins[k] for match in matches if k in match.origins})
            for k, file in enumerate(files)
        ]
        for seq, match in enumerate(matches, start=1):
            members = [records[k][origin] for k, origin in match.origins.items()]
            written.add(complete(match, members, seq).as_record())
    return written
