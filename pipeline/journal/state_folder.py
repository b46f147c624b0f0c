"""`state_dir` itself: the lock that keeps a second service out, and the highest number given."""

import fcntl
import os
from contextlib import suppress
from pathlib import Path

from pipeline.errors import InputError

_HIGHEST_SEQ = "highest-seq"


class StateFolder:
    def __init__(self, path: Path) -> None:
        self.path = path
        self._lock: int | None = None

    def claim(self) -> None:
        """Creates and locks it, unless that is done.

        Raises OSError if the disk does not allow it.
        """
        if self._lock is not None:
            return
        if self.path.exists() and not self.path.is_dir():
            raise InputError(f"output.state_dir: {self.path} is not a folder")
        self.path.mkdir(parents=True, exist_ok=True)
        # The folder itself, so that the lock holds on a read-only disk. The kernel drops it with
        # the process.
        lock = os.open(self.path, os.O_RDONLY)
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            os.close(lock)
            if isinstance(error, BlockingIOError):
                raise InputError(
                    f"output.state_dir: another service is using {self.path}"
                ) from None
            raise
        self._lock = lock

    def release(self) -> None:
        if self._lock is not None:
            os.close(self._lock)
            self._lock = None

    def highest_seq(self, journal: str) -> int | None:
        """The last number that this journal gave out here; None if the folder does not know it.

        It is above the journal's own after an outage of the disk, or after a restore.
        """
        with suppress(OSError, ValueError):
            name, seq = (self.path / _HIGHEST_SEQ).read_text().split()
            if name == journal and 0 <= int(seq) < 2**62:
                return int(seq)
        return None

    def note_highest_seq(self, journal: str, seq: int) -> bool:
        """Overwritten in place, which a full disk allows, so that no number is used twice.

        Returns whether it was written.
        """
        if self._lock is None:
            return False
        with suppress(OSError):
            file = os.open(_HIGHEST_SEQ, os.O_WRONLY | os.O_CREAT, 0o666, dir_fd=self._lock)
            try:
                note = f"{journal} {seq:20d}\n".encode()
                written = os.write(file, note)
                if os.fstat(file).st_size > len(note):  # an earlier name was longer
                    os.ftruncate(file, len(note))
                return written == len(note)
            finally:
                os.close(file)
        return False


def sync_folder(folder: Path) -> None:
    """So that a new name survives a power cut. Some network disks do not allow it."""
    with suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
