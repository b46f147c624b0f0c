"""The consumers' views of the one definition of each event."""

import csv
import json

import msgspec
import numpy as np
import pytest
from sites import START_NS, heard, read_list, write_list

from pipeline.coincidence.agreement import Tolerances
from pipeline.coincidence.offline import coincide_files
from pipeline.events.candidate import Candidate
from pipeline.events.coincidence import Coincidence
from pipeline.events.records import readable_part, single_valued, view
from pipeline.formats.event_tables import CANDIDATE_COLUMNS, COINCIDENCE_COLUMNS, Columns
from pipeline.network.export import export
from pipeline.network.lines import candidate_line, coincidence_line, status_line
from pipeline.page.report import gather
from pipeline.physics.quadrupole import angles_of, unit_vector

DIRECTION = np.array([0.0, 0.6, 0.8])
INTERFACE_KEYS = ("antenna", "id", "gps_ns", "kind", "snr", "ra_deg", "dec_deg", "error90_deg")


def test_a_view_keeps_the_definition_s_limits_unless_told_not_to():
    names = ["dec_deg", "kind", "flags"]
    strict = view(Candidate, names, required=["dec_deg"])
    loose = view(Candidate, names, required=(), unchecked=names)
    assert msgspec.structs.astuple(msgspec.convert({"dec_deg": 5}, strict)) == (5, None, [])
    for wrong in ({}, {"dec_deg": 91}, {"dec_deg": 0, "kind": "comet"}):
        with pytest.raises(msgspec.ValidationError):
            msgspec.convert(wrong, strict)
        assert msgspec.convert(wrong, loose).dec_deg == wrong.get("dec_deg")
    part = readable_part({"dec_deg": "high", "kind": "wave"}, loose)
    assert (part.dec_deg, part.kind) == (None, "wave")


def test_every_single_valued_field_is_a_column_and_so_would_a_new_one_be():
    for definition, columns in ((Candidate, CANDIDATE_COLUMNS), (Coincidence, COINCIDENCE_COLUMNS)):
        assert set(single_valued(definition)) - set(columns.types) == {"v"}

    class Later(Candidate, kw_only=True):
        temperature_k: float | None = None

    columns = Columns(Later, "gps_ns", ["gps_ns"])
    row = columns.row({"gps_ns": START_NS, "temperature_k": 0.05})
    assert dict(zip(columns.types, row, strict=True))["temperature_k"] == 0.05


def test_another_search_s_records_pass_through_every_consumer(tmp_path):
    rng = np.random.default_rng(1)
    lists = []
    for name in ("S1", "M1"):
        whole = heard(name, START_NS, DIRECTION, rng)
        record = {key: whole[key] for key in INTERFACE_KEYS} | {"far_hz": 1e-6, "theirs": [1]}
        lists.append(write_list(tmp_path / f"{name}.jsonl", [record], (-5, 5)))
    coincide_files(lists, tmp_path / "c.jsonl", 10, Tolerances(), 0.01)
    [record] = read_list(tmp_path / "c.jsonl")
    assert Coincidence.from_record(record).as_record() == record
    assert record["simulated"] and record["replayed"]
    assert record["ids"][1] in coincidence_line(record)

    export(lists[0], tmp_path / "copy.jsonl")
    assert read_list(tmp_path / "copy.jsonl") == read_list(lists[0])
    export(lists[0], tmp_path / "table.csv")
    [row] = csv.DictReader((tmp_path / "table.csv").read_text().splitlines())
    assert (row["far_hz"], row["hrss"], row["latitude_deg"]) == ("1e-06", "", "")


def test_a_report_needs_neither_a_direction_nor_a_rate(tmp_path):
    bare = {"antenna": "S1", "id": "a", "gps_ns": START_NS, "kind": "glitch", "snr": 9}
    odd = bare | {"far_hz": None, "ra_deg": 400.0, "duration_s": 7.0, "site": "cellar"}
    (tmp_path / "a.jsonl").write_text(f"{json.dumps(bare)}\n{json.dumps(odd)}\n")
    assert len(gather(tmp_path / "a.jsonl", None, 10, 0)["briefs"]) == 2


def test_a_line_shows_what_can_be_read_of_a_message():
    wave = {"seq": 4, "kind": "wave", "snr": "loud", "far_hz": 1e-7, "flags": ["injection"]}
    line = candidate_line(wave | {"simulated": True})
    assert line.startswith("#4  wave") and "SNR" not in line
    assert line.endswith("FAR 3.2/yr  [injection]  [simulated]")
    assert status_line({"antenna": "S1", "state": "new", "reason": 5}) == "status  S1  new"


def test_a_blow_is_placed_in_the_angles_of_the_transducers():
    axis = unit_vector(np.radians(37.0), np.radians(300.0))
    beta_deg, gamma_deg = np.degrees(angles_of(axis)).tolist()
    blow = {"seq": 1, "kind": "impulse", "beta_deg": beta_deg, "gamma_deg": gamma_deg}
    assert "θ 37.0° φ 300.0°" in candidate_line(blow)
