"""Backup, restore and pruning, with the real journal, recovery server and client."""

import json
import resource
import shutil
import sqlite3
import threading
from contextlib import ExitStack, closing, contextmanager
from unittest.mock import Mock

import msgpack
import pytest
import zmq
from antenna_service import write_config
from fake_service import FakeService
from journaling import report
from running import refusal, run
from sites import read_list
from structlog.testing import capture_logs

from pipeline.errors import InputError
from pipeline.formats.segments import read_segments
from pipeline.journal import backup as backup_module
from pipeline.journal import database
from pipeline.journal.backup import back_up, restore
from pipeline.journal.journal import Journal
from pipeline.journal.pruning import prune
from pipeline.network import recovery, stores
from pipeline.network.client import Client
from pipeline.network.export import export
from pipeline.network.source import Source
from pipeline.service import recovery as server_module
from pipeline.service.metrics import Metrics
from pipeline.service.recovery import RecoveryServer
from pipeline.transport.sockets import bound

NS = 10**9
DAY_S = 86400


def opened(folder):
    return closing(Journal(folder, "S1"))


def hear(journal, seconds, snr=10.0):
    """Returns their ids."""
    fields = ({"id": f"S1-{s}", "gps_ns": s * NS, "kind": "wave", "snr": snr} for s in seconds)
    return [report(journal, some).id for some in fields]


@contextmanager
def serving(journal):
    """Recovery and a brisk status, as the service gives them. Yields the source."""
    stop = threading.Event()
    with ExitStack() as stack:
        context = stack.enter_context(zmq.Context())
        publisher, replier = (
            stack.enter_context(bound(context, kind, "tcp://127.0.0.1:*", None, "test"))
            for kind in (zmq.PUB, zmq.ROUTER)
        )
        source = Source(publisher.last_endpoint.decode(), replier.last_endpoint.decode())

        def publish():
            while not stop.wait(0.02):
                status = {"journal": journal.name, "last_seq": journal.last_seq}
                publisher.send_multipart([b"status.S1", msgpack.packb(status)])

        server = RecoveryServer(replier, journal, Metrics([]))
        for task in (publish, lambda: server.run(stop)):
            thread = threading.Thread(target=task)
            thread.start()
            stack.callback(thread.join)
        stack.callback(stop.set)
        yield source


def consume(journal, cursor=None):
    """The ids and the losses that a client is given until it is level."""
    got = []
    with serving(journal) as source, Client(source, cursor) as client:
        for kind, body in client:
            if kind == "status":
                return got
            got.append(body["id"] if kind == "candidate" else body)


def test_a_backup_is_one_pass_over_one_moment_while_the_journal_is_written(tmp_path, monkeypatch):
    monkeypatch.setattr(backup_module, "_PAGES_A_STEP", 1)
    with opened(tmp_path / "state") as journal:
        hear(journal, range(60))
        [(pages,)] = journal.query("PRAGMA page_count")
        steps = []

        def commit_between_steps(file):
            if not isinstance(file, int):
                steps.append(hear(journal, [100 + len(steps)]))
                assert len(steps) <= pages and not journal.problem

        monkeypatch.setattr(backup_module.os, "fsync", commit_between_steps)
        assert back_up(tmp_path / "state", "S1", tmp_path / "copy").last_seq == 60
    assert len(steps) == pages
    assert sorted(path.name for path in tmp_path.iterdir()) == ["copy", "state"]
    export(tmp_path / "copy", tmp_path / "list.jsonl")
    assert len(read_list(tmp_path / "list.jsonl")) == 60


@pytest.mark.parametrize("new_candidates", [2, 9])
@pytest.mark.parametrize("way", ["command", "file alone", "old cursor", "whole disk"])
def test_after_a_restore_a_consumer_gets_every_new_candidate_once(tmp_path, way, new_candidates):
    state = tmp_path / "state"
    cursor = tmp_path / "cursor"
    with opened(state) as journal:
        hear(journal, range(5))
        back_up(state, "S1", tmp_path / "copy")
        shutil.copytree(state, tmp_path / "snapshot")
        hear(journal, range(5, 10))
        assert len(consume(journal, cursor)) == 10
    if way == "command":
        _, aside = restore(tmp_path / "copy", state, "S1")
        assert (aside / "journal.sqlite").exists()
    elif way == "whole disk":
        shutil.rmtree(state)
        shutil.copytree(tmp_path / "snapshot", state)
    else:
        shutil.rmtree(state)
        state.mkdir()
        shutil.copy(tmp_path / "copy", state / "journal.sqlite")
    if way == "old cursor":
        saved = json.loads(cursor.read_text())
        cursor.write_text(json.dumps({"journal": saved["journal"], "seq": saved["seq"]}))

    with opened(state) as journal:
        new = hear(journal, range(20, 20 + new_candidates))
        name = journal.name
    with opened(state) as journal, capture_logs() as logs:
        assert journal.name == name
        assert consume(journal, cursor) == new
        assert journal.last_seq == (10 if way == "command" else 5) + new_candidates
    assert bool(logs) == (way != "command")


def test_one_backup_restored_twice_has_two_names(tmp_path):
    cursor = tmp_path / "cursor"
    with opened(tmp_path / "first") as journal:
        hear(journal, range(3))
        back_up(tmp_path / "first", "S1", tmp_path / "copy")
        consume(journal, cursor)
    for start in (10, 20):
        restore(tmp_path / "copy", tmp_path / str(start), "S1")
        with opened(tmp_path / str(start)) as journal:
            new = hear(journal, range(start, start + 4))
            assert consume(journal, cursor) == new


def test_nothing_precious_is_replaced_by_a_backup_or_a_restore(tmp_path):
    state = tmp_path / "state"
    (tmp_path / "notes").write_text("precious")
    with pytest.raises(InputError, match="no journal yet"):
        back_up(state, "S1", tmp_path / "copy")
    with opened(state) as journal:
        hear(journal, range(200))
        back_up(state, "S1", tmp_path / "copy")
        with pytest.raises(InputError, match="another service is using"):
            restore(tmp_path / "copy", state, "S1")
    whole = (tmp_path / "copy").read_bytes()
    # In the index by time, which nothing but the check reads.
    with closing(sqlite3.connect(tmp_path / "copy")) as copy:
        [(page,)] = copy.execute("SELECT rootpage FROM sqlite_master WHERE name LIKE '%by_time'")
    start = (page - 1) * 4096
    (tmp_path / "damaged").write_bytes(whole[:start] + b"\xff" * 4096 + whole[start + 4096 :])
    before = (state / "journal.sqlite").read_bytes()
    for attempt, words in (
        (lambda: back_up(state, "S1", state / "journal.sqlite"), "the journal itself"),
        (lambda: back_up(state, "S1", tmp_path / "notes"), "not an earlier backup"),
        (lambda: restore(tmp_path / "notes", state, "S1"), "not a backup"),
        (lambda: restore(tmp_path / "copy", state, "M1"), "belongs to antenna 'S1'"),
        (lambda: restore(tmp_path / "damaged", state, "S1"), "is damaged"),
    ):
        with pytest.raises(InputError, match=words):
            attempt()
    assert (state / "journal.sqlite").read_bytes() == before
    assert (tmp_path / "notes").read_text() == "precious"


def test_the_highest_number_is_noted_once_a_disk_that_was_full_at_the_start_has_room(tmp_path):
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (0, limits[1]))
    try:
        journal = Journal(tmp_path, "S1")
        hear(journal, range(2))
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    with closing(journal):
        assert journal.problem
        journal.commit()
        assert (tmp_path / "highest-seq").read_text().split() == [journal.name, "2"]


def test_pruned_candidates_are_in_the_archive_and_consumers_are_told_so(tmp_path):
    state = tmp_path / "state"
    with opened(state) as journal:
        journal.add_segments([(0, 5 * DAY_S * NS)])
        kept = []
        faint = []
        for hundred in range(0, 300, 100):
            faint += hear(journal, range(hundred, hundred + 70), snr=7.5)
            kept += hear(journal, range(hundred + 70, hundred + 100), snr=8.0)
        kept += hear(journal, range(300, 330), snr=9.0)  # so that there is a second page
        kept += hear(journal, [3 * DAY_S + 1, 4 * DAY_S], snr=7.5)
        assert prune(state, "S1", 2.0, 8.0, tmp_path / "old.jsonl") == 210
        kept += hear(journal, [4 * DAY_S + 1])
        assert not journal.problem

        got = consume(journal)
        with serving(journal) as source, capture_logs() as logs:
            export(source, tmp_path / "rest.jsonl")
    assert [candidate["id"] for candidate in read_list(tmp_path / "old.jsonl")] == faint
    assert read_segments(tmp_path / "old.segments") == [(0, 3 * DAY_S * NS)]
    assert [item for item in got if isinstance(item, str)] == kept
    assert [item for item in got if isinstance(item, dict)] == [
        {"first_seq": first, "last_seq": first + 69, "archive": "old.jsonl"}
        for first in (1, 101, 201)
    ]
    assert [(line["candidates"], line["archives"]) for line in logs] == [(210, ["old.jsonl"])]
    with pytest.raises(InputError, match="never replaced"):
        prune(state, "S1", 2.0, 8.0, tmp_path / "old.jsonl")


def test_the_newest_candidate_is_never_pruned_and_a_loss_is_not_called_archived(tmp_path):
    with opened(tmp_path) as journal:
        journal.add_segments([(0, 9 * DAY_S * NS)])
        ids = hear(journal, range(5))
        with closing(sqlite3.connect(tmp_path / "journal.sqlite")) as other, other:
            other.execute("DELETE FROM candidates WHERE seq = 2")
        assert prune(tmp_path, "S1", 2.0, 99.0, tmp_path / "old.jsonl") == 3
        assert consume(journal) == [
            {"first_seq": 1, "last_seq": 1, "archive": "old.jsonl"},
            {"first_seq": 2, "last_seq": 2},
            {"first_seq": 3, "last_seq": 4, "archive": "old.jsonl"},
            ids[-1],
        ]


def test_a_stopped_service_is_backed_up_pruned_restored_and_exported(tmp_path, monkeypatch):
    path, _ = write_config(tmp_path)
    with opened(tmp_path / "state") as journal:
        journal.add_segments([(0, 9 * DAY_S * NS)])
        ids = hear(journal, range(4))
    assert "up to candidate 4" in run("backup", path, "--out", tmp_path / "copy").stdout
    options = ("--below-snr", 11, "--out", tmp_path / "old.jsonl")
    assert "expected 2 to" in refusal("prune", path, "--older-than-days", 0.5, *options)
    assert "3 candidates moved" in run("prune", path, "--older-than-days", 2, *options).stdout
    assert "replaced-" in run("restore", path, tmp_path / "copy").stdout

    monkeypatch.setattr(recovery, "CONNECT_MS", 10)
    with capture_logs() as logs:
        export(path, tmp_path / "all.jsonl")
    assert [candidate["id"] for candidate in read_list(tmp_path / "all.jsonl")] == ids
    assert read_segments(tmp_path / "all.segments") == [(0, 9 * DAY_S * NS)]
    assert len(logs) == 1 and "does not answer" in logs[0]["event"]


def test_a_restored_journal_that_starts_on_a_failed_disk_keeps_its_new_name(tmp_path, monkeypatch):
    with opened(tmp_path) as journal:
        hear(journal, range(2))
        old_name = journal.name
    (tmp_path / "highest-seq").write_text(f"{old_name}.90-aaaaaaaa.99-bbbbbbbb {99:20d}\n")
    with monkeypatch.context() as patch:
        patch.setattr(
            database, "open_for_writing", Mock(side_effect=sqlite3.OperationalError("ro"))
        )
        journal = Journal(tmp_path, "S1")
    with closing(journal):
        assert journal.name.startswith(f"{old_name}.2-") and journal.last_seq == 2
        journal.commit()
        assert not journal.problem
    with opened(tmp_path) as again:
        assert again.name == journal.name


def test_a_crashed_journal_s_log_is_not_applied_to_the_restored_one(tmp_path):
    with opened(tmp_path / "state") as journal:
        hear(journal, range(2))
        back_up(tmp_path / "state", "S1", tmp_path / "copy")
        hear(journal, range(2, 5))
        shutil.copytree(tmp_path / "state", tmp_path / "crashed")
    _, aside = restore(tmp_path / "copy", tmp_path / "crashed", "S1")
    for folder, count in ((tmp_path / "crashed", 2), (aside, 5)):
        with capture_logs() as logs:
            export(folder / "journal.sqlite", tmp_path / "list.jsonl")
        assert len(read_list(tmp_path / "list.jsonl")) == count
        assert [line["candidates"] for line in logs] == ([3] if count == 2 else [])


def test_a_backup_that_would_fill_its_disk_is_refused(tmp_path, monkeypatch):
    with opened(tmp_path / "state") as journal:
        hear(journal, range(2))
    monkeypatch.setattr(shutil, "disk_usage", lambda path: Mock(free=4096))
    with pytest.raises(InputError, match="MB free"):
        back_up(tmp_path / "state", "S1", tmp_path / "copy")
    assert [path.name for path in tmp_path.iterdir()] == ["state"]


def test_an_export_takes_neither_another_antenna_s_candidates_nor_two_numberings(tmp_path):
    with opened(tmp_path / "state") as journal:
        own = hear(journal, range(2))
    with FakeService("M1") as other:
        for _ in range(10):
            other.add()
        output = dict(zip(("endpoint", "recovery_endpoint"), other.address.split(","), strict=True))
        export(write_config(tmp_path, output=output)[0], tmp_path / "list.jsonl")
        assert [candidate["id"] for candidate in read_list(tmp_path / "list.jsonl")] == own

        events = stores.from_service(other.source).events
        next(events)
        other.journal = "second"
        with pytest.raises(InputError, match="new journal during the export"):
            list(events)


def test_a_page_that_is_just_full_has_no_more(tmp_path, monkeypatch):
    monkeypatch.setattr(server_module, "PAGE_CANDIDATES", 3)
    with opened(tmp_path) as journal, serving(journal) as source:
        hear(journal, range(4))
        with closing(recovery.RecoveryClient(source)) as asking:
            pages = [None]
            while None in pages:
                pages = [asking.candidates_after(seq) for seq in (0, 1)]
    assert [(len(page.candidates), page.more) for page in pages] == [(3, True), (3, False)]


def test_a_restart_knows_the_latest_live_time_and_commits_survive_a_power_cut(tmp_path):
    with opened(tmp_path) as journal:
        journal.add_segments([(0, 10), (20, 30)])
        journal.commit()
    with opened(tmp_path) as journal:
        assert (journal.latest_segment, journal.live_ns) == ((20, 30), 20)
        journal.add_segments([(5, 25)])
        assert (journal.latest_segment, journal.live_ns) == ((0, 30), 30)
        assert journal.query("PRAGMA synchronous") == [(2,)]  # FULL
