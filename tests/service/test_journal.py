import shutil
import sqlite3
import subprocess
import sys
from contextlib import closing

import msgpack
import pytest
from antenna_service import write_config
from journaling import report
from running import refusal

from pipeline.errors import InputError
from pipeline.journal import journal as journal_module
from pipeline.journal.database import FILE_NAME, SCHEMA_VERSION
from pipeline.journal.journal import Journal

NS = 10**9


def candidate(second, snr=10.0):
    return {
        "id": f"S1-{second}",
        "gps_ns": second * NS,
        "kind": "wave",
        "snr": snr,
        "utc": "x" * 3000,
    }


def opened(folder, antenna="S1"):
    return closing(Journal(folder, antenna))


def numbers(journal):
    return [entry.seq for entry in journal.published_after(0, 10_000)[0]]


def filled(folder, count=50):
    with opened(folder) as journal:
        for second in range(count):
            report(journal, candidate(second))
    return folder / FILE_NAME


@pytest.fixture
def disk(monkeypatch):
    """Set `pragma` to make every connection fail as SQLite does on a full or a read-only disk."""

    class Disk:
        pragma = ""

        def fail(self, journal, pragma):
            self.pragma = pragma
            journal.query(pragma)

    disk = Disk()
    real = journal_module.database.open_for_writing

    def open_for_writing(*arguments):
        connection, name = real(*arguments)
        connection.execute(disk.pragma)
        return connection, name

    monkeypatch.setattr(journal_module.database, "open_for_writing", open_for_writing)
    return disk


def test_a_candidate_is_durable_when_add_returns(tmp_path):
    with opened(tmp_path) as journal, closing(sqlite3.connect(tmp_path / FILE_NAME)) as outsider:
        entry = report(journal, candidate(1))
        assert outsider.execute("SELECT message FROM candidates").fetchall() == [(entry.message,)]
        assert msgpack.unpackb(entry.message).items() >= (candidate(1) | {"seq": 1}).items()
        settings = [
            journal.query(f"PRAGMA {name}")[0][0]
            for name in ("journal_mode", "synchronous", "user_version")
        ]
        assert settings == ["wal", 2, SCHEMA_VERSION]  # 2 is FULL


def test_a_repeat_is_refused_but_another_event_at_the_same_time_is_kept(tmp_path):
    with opened(tmp_path) as journal:
        assert report(journal, candidate(1))
        assert report(journal, candidate(1, snr=13.3)) is None
        assert report(journal, candidate(1, snr=30.0)).id == "S1-1-2"
        assert numbers(journal) == [1, 2]


def test_a_second_search_may_shift_an_event_but_two_close_events_stay_two(tmp_path):
    def ringing(ms):
        return candidate(1) | {
            "id": f"S1-{ms}",
            "gps_ns": ms * 10**6,
            "duration_s": 0.02,
            "time_error_s": 0.001,
        }

    with opened(tmp_path) as journal:
        assert all(report(journal, ringing(ms)) for ms in (1000, 1015, 5000))
        # The sender has gone back.
        assert report(journal, ringing(1007)) is report(journal, ringing(1020)) is None
    with opened(tmp_path) as journal:  # the crash fell between two events
        assert report(journal, ringing(5007)) is None
        assert report(journal, ringing(5015)).seq == 4


def test_live_time_is_merged_and_never_counted_twice(tmp_path):
    with opened(tmp_path) as journal:
        for segments in ([(10, 20)], [(20, 30), (40, 50)], [(15, 25)], [(0, 5)], [(28, 42)]):
            journal.add_segments(segments)
            journal.commit()
    with opened(tmp_path) as journal:
        assert (journal.segments_after(0, 10), journal.live_ns) == ([(0, 5), (10, 50)], 45)
        assert journal.segments_after(5, 10) == [(10, 50)]


@pytest.mark.parametrize(
    ("pragma", "words"), [("max_page_count = 1", "full"), ("query_only = 1", "readonly")]
)
def test_an_outage_is_served_from_memory_and_written_afterwards(tmp_path, disk, pragma, words):
    with opened(tmp_path) as journal:
        report(journal, candidate(1))
        disk.fail(journal, f"PRAGMA {pragma}")
        for second in (2, 3, 4):
            journal.add_segments([(second * NS, (second + 1) * NS)])
            report(journal, candidate(second))
            journal.commit()
        assert words in journal.problem
        assert (numbers(journal), journal.segments_after(0, 10)) == (
            [1, 2, 3, 4],
            [(2 * NS, 5 * NS)],
        )
        assert report(journal, candidate(3)) is None
        disk.pragma = ""
        journal.commit()
        assert (journal.problem, journal.unstored) == ("", [])
    with opened(tmp_path) as journal:
        assert (numbers(journal), journal.live_ns) == ([1, 2, 3, 4], 3 * NS)


def test_a_long_outage_drops_the_oldest_with_their_live_time(tmp_path, disk, monkeypatch):
    monkeypatch.setattr(journal_module, "MAX_UNSTORED", 3)
    with opened(tmp_path) as journal:
        disk.fail(journal, "PRAGMA query_only = 1")
        journal.add_segments([(0, 10 * NS)])
        for second in range(1, 6):
            report(journal, candidate(second))
        disk.pragma = ""
        journal.commit()
        assert (numbers(journal), journal.dropped) == ([3, 4, 5], 2)
        segments = journal.segments_after(0, 10)
        assert [any(start <= s * NS < end for start, end in segments) for s in (1, 2, 3)] == [
            False,
            False,
            True,
        ]
        assert journal.live_ns == sum(end - start for start, end in segments)


def test_a_restored_copy_does_not_reuse_numbers(tmp_path):
    shutil.copy(filled(tmp_path, 2), tmp_path / "copy")
    with opened(tmp_path) as journal:
        report(journal, candidate(7))
    shutil.copy(tmp_path / "copy", tmp_path / FILE_NAME)
    with opened(tmp_path) as journal:
        assert report(journal, candidate(8)).seq == 4


def test_a_journal_removed_under_the_service_is_reported(tmp_path):
    with opened(tmp_path / "state") as journal:
        report(journal, candidate(1))
        shutil.rmtree(tmp_path / "state")
        report(journal, candidate(2))
        assert "removed or replaced" in journal.problem
        assert (numbers(journal), len(journal.unstored)) == ([1, 2], 1)


def test_a_journal_that_appears_after_the_start_is_not_overwritten(tmp_path):
    before = filled(tmp_path / "disk" / "state", 3).read_bytes()
    (tmp_path / "mount").touch()  # no folder can be made below a file
    with opened(tmp_path / "mount" / "state") as journal:
        assert report(journal, candidate(100)).seq == 1
        (tmp_path / "mount").unlink()
        (tmp_path / "disk").rename(tmp_path / "mount")
        journal.commit()
        assert "another journal has appeared" in journal.problem
    assert (tmp_path / "mount" / "state" / FILE_NAME).read_bytes() == before


def test_an_outside_reader_cannot_take_the_log_away_after_a_start_on_a_failed_disk(
    tmp_path, monkeypatch
):
    path = filled(tmp_path, 1)
    database = journal_module.database

    def refuse(*_):
        raise sqlite3.OperationalError("disk I/O error")

    with monkeypatch.context() as failed:
        failed.setattr(database, "open_for_writing", refuse)
        failed.setattr(
            database,
            "open_for_reading",
            lambda *_: sqlite3.connect(f"file:{path}?immutable=1", uri=True),
        )
        journal = Journal(tmp_path, "S1")
    with closing(journal):
        journal.commit()
        # The last connection to close deletes the log, and only a lock tells it that it is not the
        # last.
        reader = (
            f"import sqlite3; c = sqlite3.connect({str(path)!r}); c.execute('SELECT * FROM facts');"
            " c.close()"
        )
        subprocess.run([sys.executable, "-c", reader], check=True)
        assert path.with_name(FILE_NAME + "-wal").exists()


def test_writing_resumes_after_a_crash_and_a_start_on_a_read_only_disk(tmp_path, monkeypatch):
    with opened(tmp_path / "before") as journal:
        report(journal, candidate(1))
        shutil.copytree(tmp_path / "before", tmp_path / "crashed")
    # On such a disk SQLite opens the log's index read-only without a word, and shares it with later
    # connections.
    address = f"file:{tmp_path / 'crashed' / FILE_NAME}?readonly_shm=1"
    with monkeypatch.context() as failed:
        failed.setattr(
            journal_module.database,
            "open_for_writing",
            lambda *_: (sqlite3.connect(address, uri=True), ""),
        )
        journal = Journal(tmp_path / "crashed", "S1")
    with closing(journal):
        report(journal, candidate(2))
        assert "readonly" in journal.problem
        journal.commit()
        assert (journal.problem, journal.unstored, numbers(journal)) == ("", [], [1, 2])


def execute(statement):
    def spoil(path):
        with closing(sqlite3.connect(path, isolation_level=None)) as connection:
            connection.execute(statement)

    return spoil


def overwrite(share):
    def spoil(path):
        with path.open("r+b") as file:
            file.seek(int(path.stat().st_size * share) // 4096 * 4096)
            file.write(b"\xff" * 8192)

    return spoil


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (execute(f"PRAGMA user_version = {SCHEMA_VERSION + 1}"), "has schema version 2"),
        (
            execute("UPDATE facts SET value = 'M1' WHERE name = 'antenna'"),
            "belongs to antenna 'M1'",
        ),
        (execute("DELETE FROM facts"), "is damaged"),
        (execute("DROP TABLE facts"), "is damaged"),
        (execute("DROP TABLE segments"), "is damaged"),
        (overwrite(0), "is damaged"),
        (overwrite(0.5), "is damaged"),
        (lambda path: path.write_bytes(path.read_bytes()[:50_000]), "is damaged"),
    ],
)
def test_a_journal_that_is_not_fit_to_use_is_refused_and_left_as_it_is(tmp_path, spoil, words):
    spoil(path := filled(tmp_path))
    before = path.read_bytes()
    for _ in range(2):  # the refusal leaves no lock behind
        with pytest.raises(InputError, match=words):
            Journal(tmp_path, "S1")
    assert path.read_bytes() == before


def test_the_command_refuses_a_damaged_journal_in_one_line(tmp_path):
    config_path, _ = write_config(tmp_path)
    overwrite(0.5)(filled(tmp_path / "state"))
    assert "journal.sqlite: is damaged" in refusal("run", config_path)


def test_a_page_of_segments_skips_none_when_a_waiting_one_joins_many(tmp_path):
    with opened(tmp_path) as journal:
        journal.add_segments([(10 * k, 10 * k + 5) for k in range(12)])
        journal.commit()
        journal.add_segments([(0, 72), (500, 510)])
        assert journal.segments_after(0, 4) == [(0, 75), (80, 85), (90, 95), (100, 105)]
