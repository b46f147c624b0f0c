"""The SQLite file under `state_dir`: its schema, and how it is opened."""

import sqlite3
from contextlib import closing
from pathlib import Path

from pipeline.errors import InputError
from pipeline.journal.live_time import add_simulated_table

FILE_NAME = "journal.sqlite"
SCHEMA_VERSION = 1
SIGNATURE = b"SQLite format 3\0"

_SCHEMA = (
    "CREATE TABLE facts (name TEXT PRIMARY KEY, value NOT NULL)",
    """CREATE TABLE candidates (
        seq INTEGER PRIMARY KEY, id TEXT NOT NULL, gps_ns INTEGER NOT NULL, kind TEXT NOT NULL,
        snr REAL NOT NULL, message BLOB NOT NULL)""",
    "CREATE INDEX candidates_by_time ON candidates (gps_ns, kind, snr)",
    "CREATE TABLE segments (end_ns INTEGER PRIMARY KEY, start_ns INTEGER NOT NULL)",
)
_DAMAGED = ("SQLITE_CORRUPT", "SQLITE_NOTADB", "SQLITE_ERROR")  # the last is a missing table
# Reading all of a larger file would cost every restart seconds of live time.
_VETTED_BYTES = 256 << 20


def file_identity(folder: Path) -> tuple[int, int] | None:
    """SQLite goes on writing to a file that has been removed, and reports no error."""
    try:
        status = (folder / FILE_NAME).stat()
    except FileNotFoundError:
        return None
    return status.st_dev, status.st_ino


def vet(folder: Path, antenna: str) -> None:
    """Raises InputError for a file that is damaged or not ours to use.

    It only reads, so the file stays as it is.
    """
    if (connection := open_for_reading(folder, antenna)) is None:
        return
    with closing(connection):
        if (folder / FILE_NAME).stat().st_size <= _VETTED_BYTES:
            check_whole(connection, folder / FILE_NAME)


def damaged(folder: Path, finding: object) -> InputError:
    """The refusal of the journal in this folder, for the caller to raise."""
    return damaged_file(folder / FILE_NAME, finding)


def damaged_file(path: Path, finding: object) -> InputError:
    """The same for a journal or a backup under any name."""
    advice = "; restore it, or move it aside to start afresh" if path.name == FILE_NAME else ""
    return InputError(f"{path}: is damaged ({finding}){advice}")


def check_whole(connection: sqlite3.Connection, path: Path) -> None:
    """Reads all of the file. Raises InputError if it is damaged."""
    try:
        [(finding,)] = connection.execute("PRAGMA quick_check(1)")
    except sqlite3.Error as error:
        finding = str(error)
    if finding != "ok":
        raise damaged_file(path, finding.splitlines()[-1])


def open_for_writing(folder: Path, antenna: str, journal: str) -> tuple[sqlite3.Connection, str]:
    """Also returns the journal's name, which is `journal` if the file is new.

    Raises sqlite3.Error if the disk does not allow it.
    """
    connection = sqlite3.connect(
        folder / FILE_NAME, timeout=0.2, isolation_level=None, check_same_thread=False
    )
    try:
        name = _stored_name(connection, folder / FILE_NAME, antenna)
        # KiB. The default fills 2 MB with rows never read again.
        connection.execute("PRAGMA cache_size = -256")
        connection.execute("PRAGMA journal_mode = WAL")
        # With less, WAL loses the last commits to a power cut.
        connection.execute("PRAGMA synchronous = FULL")
        if name is None:
            with connection:
                connection.execute("BEGIN IMMEDIATE")
                for statement in _SCHEMA:
                    connection.execute(statement)
                connection.executemany(
                    "INSERT INTO facts VALUES (?, ?)", [("antenna", antenna), ("journal", journal)]
                )
                connection.execute(f"PRAGMA user_version = {SCHEMA_VERSION}")
        add_simulated_table(connection)
    except (sqlite3.Error, InputError):
        connection.close()
        raise
    return connection, name or journal


def open_for_reading(folder: Path, antenna: str) -> sqlite3.Connection | None:
    """None if nothing has been stored yet.

    Raises InputError if something has, and cannot be read.
    """
    return read_only(folder / FILE_NAME, antenna)


def read_only(path: Path, antenna: str | None) -> sqlite3.Connection | None:
    """As `open_for_reading`, for a journal or a backup under any name, and of any antenna."""
    path = path.absolute()
    problem = ""
    if not path.exists():
        return None
    # A reader of a write-ahead log normally needs a scratch file, which a full or read-only disk
    # may not allow.
    log = path.with_name(path.name + "-wal")
    ways = [("mode=ro", "NORMAL"), ("mode=ro&vfs=unix-none", "EXCLUSIVE")]
    if not log.exists() or not log.stat().st_size:
        ways.append(("immutable=1", "NORMAL"))
    for options, locking in ways:
        connection = None
        try:
            connection = sqlite3.connect(
                f"{path.as_uri()}?{options}", timeout=0.2, uri=True, check_same_thread=False
            )
            connection.execute(f"PRAGMA locking_mode = {locking}")
            if _stored_name(connection, path, antenna) is None:
                return None
            opened = connection
            connection = None
            return opened
        except sqlite3.Error as error:
            problem = str(error)
        finally:
            if connection:
                connection.close()
    raise InputError(f"{path}: cannot be read: {problem}")


def _stored_name(connection: sqlite3.Connection, path: Path, antenna: str | None) -> str | None:
    """None if the file is new. One that is not ours to use is refused."""
    try:
        version = connection.execute("PRAGMA user_version").fetchone()[0]
        if (
            version == 0
            and not connection.execute("SELECT count(*) FROM sqlite_master").fetchone()[0]
        ):
            return None
        if version != SCHEMA_VERSION:
            raise InputError(
                f"{path}: has schema version {version}, and this spherewatch reads {SCHEMA_VERSION}"
            )
        facts = dict(
            connection.execute("SELECT name, value FROM facts WHERE name IN ('antenna', 'journal')")
        )
    except sqlite3.DatabaseError as error:
        if error.sqlite_errorname.startswith(_DAMAGED):
            raise damaged_file(path, error) from None
        raise
    if len(facts) < 2:
        raise damaged_file(path, "it does not say whose it is")
    owner = facts["antenna"]
    if antenna not in (None, owner):
        raise InputError(
            f"{path}: belongs to antenna {owner!r}, not {antenna!r}; give each its own"
            " output.state_dir"
        )
    return str(facts["journal"])
