"""Simulated and real data share no live time in the journal, and neither is lost."""

import sqlite3
from contextlib import closing

import pytest
from journaling import report

from pipeline.journal.database import FILE_NAME
from pipeline.journal.journal import Journal
from pipeline.network.stores import from_journal

NS = 10**9
REAL = [(100 * NS, 200 * NS)]
SIMULATED = [(150 * NS, 170 * NS), (300 * NS, 310 * NS)]


def opened(folder):
    return closing(Journal(folder, "S1"))


@pytest.mark.parametrize("order", [(True, False), (False, True)])
def test_each_kind_keeps_its_own_in_whichever_order_they_come(tmp_path, order):
    own = {False: REAL, True: SIMULATED}
    totals_ns = {False: 100 * NS, True: 30 * NS}
    for simulated in order:
        with opened(tmp_path) as journal:
            gained_ns = journal.add_live_time((each, simulated) for each in own[simulated])
            assert gained_ns == journal.live_ns == totals_ns[simulated]
            journal.commit()
        if simulated == order[0]:
            assert from_journal(tmp_path / FILE_NAME).live == own[simulated]
    with opened(tmp_path) as journal:
        assert (journal.live_ns, journal.latest_segment) == (totals_ns[order[1]], own[order[1]][-1])
        assert journal.segments_after(0, 10) == from_journal(tmp_path / FILE_NAME).live == REAL
        assert journal.segments_after(0, 10, simulated=True) == SIMULATED


def test_the_first_versions_live_time_goes_with_its_nearest_candidates(tmp_path):
    segments = [(10 * NS, 20 * NS), (21 * NS, 22 * NS), (90 * NS, 95 * NS), (100 * NS, 200 * NS)]
    with opened(tmp_path) as journal:
        for second, simulated in ((15, True), (150, False)):
            fields = {"id": str(second), "gps_ns": second * NS, "kind": "wave", "snr": 9.0}
            report(journal, fields | {"simulated": simulated})
        journal.add_segments(segments)
        journal.commit()
    with closing(sqlite3.connect(tmp_path / FILE_NAME)) as connection:
        connection.execute("DROP TABLE simulated_segments")
    assert from_journal(tmp_path / FILE_NAME).live == segments
    with opened(tmp_path) as journal:
        assert journal.segments_after(0, 10, simulated=True) == segments[:2]
        assert (journal.segments_after(0, 10), journal.live_ns) == (segments[2:], 105 * NS)
