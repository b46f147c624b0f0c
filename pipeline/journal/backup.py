"""A copy of the journal, made in one pass while the service writes to it, and putting one back."""

import os
import shutil
import sqlite3
import time
from contextlib import closing
from pathlib import Path
from typing import NamedTuple

from pipeline.errors import InputError
from pipeline.files.replacing import replacing
from pipeline.journal import database
from pipeline.journal.state_folder import StateFolder, sync_folder

# 4 MB. The copy is flushed after each step, because the service's own commits would otherwise wait
# behind gigabytes of unwritten data on a shared disk.
_PAGES_A_STEP = 1024
_SIDE_FILES = ("-wal", "-shm", "-journal")


class Copy(NamedTuple):
    last_seq: int
    size_bytes: int


def back_up(folder: Path, antenna: str, out: Path) -> Copy:
    """Writes the journal as it stood at one moment to the single file `out`, and checks it."""
    journal = folder / database.FILE_NAME
    own_files = [journal.name + ending for ending in ("", *_SIDE_FILES)]
    if out.resolve().parent == folder.resolve() and out.resolve().name in own_files:
        raise InputError(f"{out}: is the journal itself; choose another name for the backup")
    if out.is_file() and out.stat().st_size and not is_journal_file(out):
        raise InputError(f"{out}: exists, and is not an earlier backup; choose another name")
    if Path(f"{out}-wal").exists() and Path(f"{out}-wal").stat().st_size:
        raise InputError(f"{out}: is a journal in use; choose another name for the backup")
    source = database.read_only(journal, antenna)
    if source is None:
        raise InputError(f"{journal}: there is no journal yet")
    with closing(source):
        return _copy(source, journal, out)


def restore(backup: Path, folder: Path, antenna: str) -> tuple[Copy, Path | None]:
    """Puts a backup in the place of the journal, which must not be in use.

    Also returns the folder to which an existing journal was moved.
    """
    if not is_journal_file(backup):
        raise InputError(f"{backup}: is not a backup of a journal")
    journal = folder / database.FILE_NAME
    if journal.exists() and journal.samefile(backup):
        raise InputError(f"{backup}: is the journal itself")
    source = database.read_only(backup, antenna)
    if source is None:
        raise InputError(f"{backup}: is empty")
    state = StateFolder(folder)
    draft = folder / "restoring.sqlite"
    with closing(source):
        state.claim()
        try:
            copy = _copy(source, backup, draft)
            if os.geteuid() == 0:  # the service's own user must be able to write to it
                os.chown(draft, folder.stat().st_uid, folder.stat().st_gid)
            aside = _move_aside(journal)
            draft.replace(journal)
            sync_folder(folder)
        finally:
            state.release()
    return copy, aside


def is_journal_file(path: Path) -> bool:
    """Whether it begins as an SQLite file does."""
    with path.open("rb") as file:
        return file.read(len(database.SIGNATURE)) == database.SIGNATURE


def _copy(source: sqlite3.Connection, source_path: Path, out: Path) -> Copy:
    with replacing(out) as file:
        try:
            # SQLite starts a backup again whenever the source changes. Within one read transaction
            # it does not change, and the service goes on writing to the log.
            source.execute("BEGIN")
            [(last_seq,)] = source.execute("SELECT coalesce(max(seq), 0) FROM candidates")
            _refuse_without_room(source, out)
            with closing(sqlite3.connect(file.name, isolation_level=None)) as copy:
                # It is a draft until it is whole, so it needs no protection from a crash.
                copy.execute("PRAGMA journal_mode = OFF")
                source.backup(copy, pages=_PAGES_A_STEP, progress=lambda *_: os.fsync(file))
                source.rollback()
                copy.execute("PRAGMA journal_mode = DELETE")  # one file, readable from anywhere
                database.check_whole(copy, source_path)
        except sqlite3.Error as error:
            raise InputError(f"{source_path}: cannot be copied to {out}: {error}") from None
    sync_folder(out.resolve().parent)
    return Copy(last_seq, out.stat().st_size)


def _refuse_without_room(source: sqlite3.Connection, out: Path) -> None:
    """Filling the disk might also stop the service's journal."""
    [(pages,)] = source.execute("PRAGMA page_count")
    [(page_bytes,)] = source.execute("PRAGMA page_size")
    free_bytes = shutil.disk_usage(out.resolve().parent).free
    if pages * page_bytes > free_bytes:
        raise InputError(
            f"{out}: needs {pages * page_bytes / 1e6:,.0f} MB, and its disk has"
            f" {free_bytes / 1e6:,.0f} MB free"
        )


def _move_aside(journal: Path) -> Path | None:
    """With its log, which SQLite would otherwise apply to the restored file."""
    files = [Path(f"{journal}{ending}") for ending in (*_SIDE_FILES, "")]
    present = [path for path in files if path.exists()]
    if not present:
        return None
    stem = time.strftime("replaced-%Y%m%dT%H%M%SZ", time.gmtime())
    aside = journal.with_name(stem)
    number = 1
    while aside.exists():
        number += 1
        aside = journal.with_name(f"{stem}-{number}")
    aside.mkdir()
    for path in present:
        path.rename(aside / path.name)
    return aside
