import stat

import pytest
import zmq.auth
from gwpy.segments import SegmentList
from running import refusal, run

from pipeline.errors import InputError
from pipeline.formats.lists import CandidateList, read_records
from pipeline.formats.segments import read_segments
from pipeline.transport.keys import load_allowed, load_pair, load_public

T = 1_481_000_000 * 10**9


def test_segments_are_exact_merge_when_they_touch_and_are_read_by_gwpy(tmp_path):
    with CandidateList(tmp_path / "x.jsonl") as out:
        out.add({"id": "é", "gps_ns": T + 1})
        for start, end in ((1, 5), (5, 10**9), (2 * 10**9, 3 * 10**9), (7, 7), (-(10**9), -1)):
            out.add_segment(T + start, T + end)
    assert (tmp_path / "x.segments").read_text().splitlines()[
        0
    ] == "1481000000.000000001 1481000001.000000000"
    assert read_segments(tmp_path / "x.segments") == [
        (T - 10**9, T - 1),
        (T + 1, T + 10**9),
        (T + 2 * 10**9, T + 3 * 10**9),
    ]
    assert float(
        abs(SegmentList.read(tmp_path / "x.segments", format="segwizard"))
    ) == pytest.approx(out.live_ns / 1e9)
    assert list(read_records(tmp_path / "x.jsonl")) == [(1, {"id": "é", "gps_ns": T + 1})]


def test_a_failure_leaves_the_earlier_files(tmp_path):
    (tmp_path / "x.jsonl").write_text("earlier")
    with pytest.raises(KeyboardInterrupt), CandidateList(tmp_path / "x.jsonl") as out:
        out.add({})
        raise KeyboardInterrupt
    assert [path.read_text() for path in tmp_path.iterdir()] == ["earlier"]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le"])
def test_a_list_saved_on_windows(tmp_path, encoding):
    (tmp_path / "x.jsonl").write_bytes('{"id": "é"}\r\n\r\n {"id": 2}'.encode(encoding))
    assert list(read_records(tmp_path / "x.jsonl")) == [(1, {"id": "é"}), (3, {"id": 2})]


@pytest.mark.parametrize(
    "text", ["10.5 20", "# seg start stop\n0\t10.5\t20\t9.5", "start,end\n10.5,20", "10,5;20\r\n"]
)
def test_segments_as_people_write_them(tmp_path, text):
    (tmp_path / "x").write_text(text)
    assert read_segments(tmp_path / "x") == [(10_500_000_000, 20 * 10**9)]


@pytest.mark.parametrize(
    "text", ["20 10", "10", "10 nan", "10 1e999999", "10,5,20,5", "1 2\nlost 4"]
)
def test_bad_segments_are_refused_by_line(tmp_path, text):
    (tmp_path / "x").write_text(text)
    with pytest.raises(InputError, match=r"x: line \d"):
        read_segments(tmp_path / "x")


def test_keys_are_private_never_replaced_and_exchangeable_with_zeromq_s_own(tmp_path):
    run("keys", tmp_path / "keys" / "service")
    secret = tmp_path / "keys" / "service.key_secret"
    assert stat.S_IMODE(secret.stat().st_mode) == 0o600
    pair = zmq.auth.load_certificate(secret)
    assert (
        "never replaced" in refusal("keys", tmp_path / "keys" / "service")
        and load_pair(secret) == pair
    )
    theirs, _ = zmq.auth.create_certificates(tmp_path / "keys", "consumer")
    assert load_allowed(tmp_path / "keys") == {pair[0], zmq.auth.load_certificate(theirs)[0]}
    with pytest.raises(InputError, match="no secret key"):
        load_pair(secret.with_suffix(".key"))
    for text in ("#" * 40, pair[0].decode()[:39], ""):
        secret.write_text(text)
        with pytest.raises(InputError, match="key"):
            load_public(secret)
