"""The chart and the table against a direct count of what was put in the journal."""

from collections import Counter
from contextlib import closing
from itertools import zip_longest

import numpy as np
import pytest
from journaling import report

from pipeline.journal.journal import Journal
from pipeline.page import listing, window
from pipeline.page.listing import Listing
from pipeline.page.window import Moment, Window
from pipeline.physics.gpstime import NS

START_NS = 1_400_000_000 * NS
KINDS = ["wave", "impulse", "glitch"]


@pytest.fixture
def journal(tmp_path, monkeypatch):
    """Small limits, so that a few hundred rows need many queries."""
    monkeypatch.setattr(window, "_ROWS", 8)
    monkeypatch.setattr(window, "_QUERIES", 6)
    monkeypatch.setattr(listing, "_BLOCK", 8)
    monkeypatch.setattr(listing, "_BLOCKS_A_PAGE", 4)
    for module in (window, listing):
        monkeypatch.setattr(module, "give_way", lambda: None)
    with closing(Journal(tmp_path, "S1")) as journal:
        yield journal


def add(journal, events):
    """They stay in memory, as when the disk fails, until the next commit."""
    journal.problem = "no space left"
    return [
        report(
            journal,
            {"id": f"S1-{gps_ns}", "antenna": "S1", "gps_ns": gps_ns, "kind": kind, "snr": snr},
        )
        for gps_ns, kind, snr in events
    ]


def settled(view, now_ns):
    for _ in range(100):
        if (timeline := view.update(Moment(now_ns - 5 * NS, now_ns, now_ns)))["complete"]:
            return timeline
        assert timeline["duty_cycle"] is None
    raise AssertionError("the window never caught up")


@pytest.mark.parametrize("seed", range(3))
def test_the_window_matches_a_direct_count_as_the_clock_runs_and_jumps(journal, seed):
    rng = np.random.default_rng(seed)
    view = Window(journal, 600)
    entries = []
    live_ms = set()
    now_s = 0
    for jump_s, disk_fails in zip_longest(
        [0, 0, 0, 0, 900, 0, 0, -1200, 0, 0, -40, 0, 400, 0], [0, 1, 1, 0, 1, 0, 1]
    ):
        now_s = now_s + jump_s
        length_s = int(rng.choice([6, 50, 300]))
        times_ms = 1000 * now_s + 10 * np.sort(
            rng.choice(100 * length_s, rng.choice([3, 70]), replace=False)
        )
        events = [
            (START_NS + int(ms) * 10**6, str(rng.choice(KINDS)), rng.uniform(7, 99))
            for ms in times_ms
        ]
        entries += filter(None, add(journal, events))
        edges = times_ms[: len(times_ms) // 2 * 2].reshape(-1, 2).tolist()
        journal.add_segments(
            [(START_NS + low * 10**6, START_NS + high * 10**6) for low, high in edges]
        )
        live_ms.update(*(range(low, high, 10) for low, high in edges))
        if not disk_fails:
            journal.commit()
        if jump_s < 0:  # an open page sees the clock go back before the new data pass the old
            settled(view, START_NS + now_s * NS)
        now_s += length_s
        timeline = settled(view, START_NS + now_s * NS)

        start_s = now_s + 1 - 600
        inside = [e for e in entries if start_s * NS <= e.gps_ns - START_NS < (now_s + 1) * NS]
        counts = Counter((e.gps_ns // NS, e.kind) for e in inside)
        loudest = {(e.gps_ns // NS, e.kind): e.seq for e in sorted(inside, key=lambda e: e.snr)}
        assert {p["seq"]: p["count"] for p in timeline["points"]} == {
            loudest[key]: counts[key] for key in counts
        }
        from_ms = max(1000 * start_s, min(live_ms))
        share = 10 * sum(from_ms <= ms < 1000 * now_s for ms in live_ms) / (1000 * now_s - from_ms)
        assert timeline["duty_cycle"] == pytest.approx(share, abs=1e-9)
        dead_s = sum((end - start) * part for start, end, part in timeline["dead"])
        assert dead_s == pytest.approx((1 - share) * (now_s - from_ms / 1000), abs=1e-3)


def test_a_crowded_window_is_read_a_little_at_a_time(journal):
    add(journal, [(START_NS + k * NS, "glitch", 9.0) for k in range(500)])
    journal.commit()
    timeline = Window(journal, 600).update(Moment(0, START_NS + 500 * NS, START_NS + 500 * NS))
    assert not timeline["complete"]
    assert sum(point["count"] for point in timeline["points"]) == 6 * 8


@pytest.mark.parametrize("kind", ["", *KINDS])
@pytest.mark.parametrize("limit", [1, 8, 100])
def test_pages_give_each_candidate_once_while_more_arrive(journal, kind, limit):
    kinds = np.random.default_rng(1).choice(KINDS, 150, p=[0.02, 0.3, 0.68]).tolist()
    entries = add(journal, [(START_NS + k * NS, name, 9.0) for k, name in enumerate(kinds[:120])])
    journal.commit()
    entries += add(
        journal, [(START_NS - (k + 1) * NS, name, 9.0) for k, name in enumerate(kinds[120:])]
    )
    pages = Listing(journal)
    found = []
    cursor = 10**9
    while cursor:
        page = pages.page(cursor, kind, limit)
        assert len(page["candidates"]) <= limit
        found = found + [brief.seq for brief in page["candidates"]]
        cursor = page["next_before_seq"]
        add(journal, [(START_NS + (1000 + journal.last_seq) * NS, "wave", 9.0)])
    assert found == [entry.seq for entry in reversed(entries) if kind in ("", entry.kind)]


def test_the_first_real_data_take_the_place_of_a_rehearsal_in_the_chart(journal):
    view = Window(journal, 600)
    journal.add_live_time([((START_NS, START_NS + 100 * NS), True)])
    settled(view, START_NS + 110 * NS)
    journal.add_live_time([((START_NS + 120 * NS, START_NS + 150 * NS), False)])
    now_ns = START_NS + 160 * NS
    assert settled(view, now_ns) == settled(Window(journal, 600), now_ns)
