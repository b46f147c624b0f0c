"""`state_dir` itself: the lock that keeps a second service out, and a note of the highest number
given out.
"""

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

    def highest_seq(self, journal: str) -> int:
        """Above the journal's own after an outage of the disk, or when it was restored from
        a copy."""
        with suppress(OSError, ValueError):
            name, seq = (self.path / _HIGHEST_SEQ).read_text().split()
            return int(seq) if name == journal and int(seq) < 2**62 else 0
        return 0

    def note_highest_seq(self, journal: str, seq: int) -> None:
        """Overwritten in place, which a full disk allows, so that a published number is never used
        again.
        """
        if self._lock is None:
            return
        with suppress(OSError):
            file = os.open(_HIGHEST_SEQ, os.O_WRONLY | os.O_CREAT, 0o666, dir_fd=self._lock)
            try:
                os.write(file, f"{journal} {seq:20d}\n".encode())
            finally:
                os.close(file)
