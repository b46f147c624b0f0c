import csv

import numpy as np
import pytest
from fake_service import FakeService
from gwpy.segments import SegmentList
from gwpy.table import EventTable
from running import refusal, run
from sites import START_NS, heard, noise, random_direction, read_list, write_list

from pipeline.coincidence.agreement import Tolerances
from pipeline.coincidence.offline import coincide_files
from pipeline.coincidence.site_files import read_site
from pipeline.errors import InputError
from pipeline.formats.segments import read_segments
from pipeline.network.export import export


@pytest.fixture
def events(tmp_path):
    candidates = noise("S1", 30, 100, np.random.default_rng(1))
    candidates[3] |= {
        "kind": "glitch",
        "channel": "=1+Ω",
        "flags": ["missing:T1", "calibration_stale"],
    }
    return write_list(tmp_path / "a.jsonl", candidates, (0, 40.5), (50, 100))


@pytest.mark.parametrize(
    ("name", "options"), [("a.h5", {"path": "events"}), ("a.csv", {"format": "ascii.csv"})]
)
def test_gwpy_reads_the_table(events, name, options):
    run("export", events, "--out", events.with_name(name))
    table = EventTable.read(events.with_name(name), **options)
    candidates = read_list(events)
    for column in ("gps_ns", "id", "snr", "strain", "ra_deg"):
        assert list(table[column]) == [candidate[column] for candidate in candidates]
    assert (
        table["flags"][3] == "missing:T1 calibration_stale"
        and len(table.filter('kind == "wave"')) == 29
    )
    assert table.event_rate(
        50, start=START_NS // 10**9, end=START_NS // 10**9 + 100
    ).value.sum() * 50 == pytest.approx(30)


def test_live_time_is_exact_and_text_stays_text(events):
    export(events, events.with_name("a.h5"))
    assert abs(SegmentList.read(events.with_name("a.h5"), path="segments")) == 90.5
    table, live = (
        list(csv.DictReader(path.read_text().splitlines()))
        for path in export(events, events.with_name("a.csv"))
    )
    assert (
        table[3]["channel"] == "'=1+Ω" and table[3]["time"].replace(".", "") == table[3]["gps_ns"]
    )
    assert [row["duration_s"] for row in live] == ["40.500000000", "50.000000000"]


def test_coincidences_and_empty_lists(tmp_path):
    rng = np.random.default_rng(2)
    direction = np.array([0.0, 0.6, 0.8])
    lists = [
        write_list(tmp_path / f"{n}.jsonl", [heard(n, START_NS, direction, rng)], (-5, 5))
        for n in ("S1", "M1")
    ]
    coincide_files(lists, tmp_path / "c.jsonl", 10, Tolerances(), 0.01)
    export(tmp_path / "c.jsonl", tmp_path / "c.h5")
    assert (
        EventTable.read(tmp_path / "c.h5", path="events")["ids"][0].split()
        == read_list(tmp_path / "c.jsonl")[0]["ids"]
    )
    export(lists[0], tmp_path / "none.h5", ("glitch",))
    assert len(EventTable.read(tmp_path / "none.h5", path="events")) == 0


def test_a_service_s_store_becomes_a_list(events, tmp_path):
    with FakeService() as service:
        service.segments = [(START_NS + 10 * k, START_NS + 10 * k + 7) for k in range(5)]
        stored = [service.add(candidate) for candidate in read_list(events)]
        run("export", service.address, "--out", tmp_path / "b.jsonl")
    assert (
        read_list(tmp_path / "b.jsonl") == stored
        and read_segments(tmp_path / "b.segments") == service.segments
    )


def test_a_failed_export_leaves_nothing(events, tmp_path):
    assert "also an input" in refusal("export", events, "--out", events)
    write_list(events, [*read_list(events), {"id": "x"}], (0, 1))
    for name in ("a.csv", "a.h5"):
        with pytest.raises(InputError, match="line 31"):
            export(events, tmp_path / name)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["a.jsonl", "a.segments"]


@pytest.mark.parametrize("suffix", [".csv", ".h5"])
def test_coincide_finds_the_same_in_exported_tables_as_in_their_lists(tmp_path, suffix):
    rng = np.random.default_rng(3)
    bursts = [(START_NS + (2 + 3 * k) * 10**9, random_direction(rng)) for k in range(20)]
    lists = []
    for name in ("S1", "M1"):
        waves = [heard(name, *burst, rng, flags=["injection"]) for burst in bursts]
        waves[0]["id"] = "=first"
        waves[1]["kind"] = "glitch"
        lists.append(write_list(tmp_path / f"{name}.jsonl", waves, (0, 30.5), (31, 70)))
    (tmp_path / "tables").mkdir()
    tables = [export(path, tmp_path / "tables" / f"{path.stem}{suffix}")[0] for path in lists]
    found = []
    for inputs in (lists, tables):
        coincide_files(inputs, tmp_path / "c.jsonl", 50, Tolerances(), 0.01)
        found.append([c | {"members": None} for c in read_list(tmp_path / "c.jsonl")])
    assert len(found[0]) >= 18
    assert found[1] == [c | {"replayed": True} for c in found[0]]


def test_a_table_that_has_lost_its_live_time_or_its_digits_is_refused(events):
    table, live = export(events, events.with_name("b.csv"))
    gps_ns = str(read_list(events)[1]["gps_ns"])
    table.write_text(table.read_text().replace(gps_ns, "1.4E+18"))
    with pytest.raises(InputError, match=r"line 3, gps_ns: .* spreadsheet"):
        read_site(table, 0.01)
    live.unlink()
    with pytest.raises(InputError, match=r"b\.segments\.csv: missing"):
        read_site(table, 0.01)
    events.with_suffix(".segments").unlink()
    [table] = export(events, events.with_name("b.h5"))
    with pytest.raises(InputError, match="no table 'segments'"):
        read_site(table, 0.01)
