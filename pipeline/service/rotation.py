"""Keeps the service's input in rotating recordings, within a disk budget.

The search's thread only puts each message in a queue, and a thread of this module writes them.
Files are cut between frames, so that together they are the stream, with no gap. While the disk
fails the frames wait in memory, up to a limit.
"""

import os
import re
import shutil
import threading
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

import structlog

from pipeline.config.schema import Config
from pipeline.errors import InputError
from pipeline.logs import Throttled
from pipeline.physics.gpstime import NS
from pipeline.service.recorder import NO_FRAME_OF_OURS

MAX_WAITING_BYTES = 32 << 20
"""Eighty seconds of six channels of `<f4` at 16384 Hz."""
FILES_IN_THE_BUDGET = 20
"""The oldest file goes as a whole, so at least 90% of the budget stays in use."""
MAX_FILE_BYTES = 256 << 20
_WRITE_EVERY_S = 0.25
_SYNC_EVERY_BYTES = 4 << 20  # the journal's commits may have to wait for whatever is unwritten


class RotatingRecorder:
    """One thread calls `add` and `add_refused`; another runs `run` until `close`.

    `on_error` is called for each write that fails and for each frame that is dropped. With a budget
    of zero nothing is kept.
    """

    def __init__(self, config: Config, on_error: Callable[[], object] = lambda: None) -> None:
        output = config.output
        self._budget_bytes = round(output.recording_mb * 1e6)
        self._file_bytes = min(self._budget_bytes // FILES_IN_THE_BUDGET, MAX_FILE_BYTES)
        self.folder = Path(output.recording_dir or Path(output.state_dir) / "recordings")
        if self._budget_bytes and self.folder.exists() and not self.folder.is_dir():
            raise InputError(f"output.recording_dir: {self.folder} is not a folder")
        # With the antenna's name, so that services that share a folder delete only their own files.
        self._prefix = "input-" + re.sub(r"[^A-Za-z0-9_.]", "_", config.antenna.name)
        self._on_error = on_error
        self._log = Throttled()
        self._closed = threading.Event()

        self._waiting: deque[tuple[bytes, int]] = deque()
        # Each of the two counts is changed by one thread only.
        self._added_bytes = 0
        self._taken_bytes = 0
        self._gps_ns = 0
        self.dropped_frames = 0

        self._files: deque[tuple[Path, int]] | None = None
        """The finished ones with their sizes, oldest first. None until the folder has been read."""
        self._finished_bytes = 0
        self._number = 0
        self._open: _OpenFile | None = None

    def add(self, message: bytes, gps_ns: int) -> None:
        """A frame as it came, and its time. It never waits for the disk."""
        if not self._budget_bytes:
            return
        self._gps_ns = gps_ns
        waiting_bytes = self._added_bytes - self._taken_bytes
        if len(message) > self._budget_bytes:
            self._drop("a frame is larger than output.recording_mb")
        elif waiting_bytes + len(message) > MAX_WAITING_BYTES:
            self._drop("the disk does not keep up")
        else:
            self._added_bytes += len(message)
            self._waiting.append((message, gps_ns))

    def add_refused(self, message: bytes, reason: str) -> None:
        """A frame that does not fit is kept too, for a corrected configuration to replay."""
        if reason not in NO_FRAME_OF_OURS:
            self.add(message, self._gps_ns)

    def close(self) -> None:
        """After the last `add`. `run` then writes what is left, and returns."""
        self._closed.set()

    def run(self) -> None:
        """The writing thread."""
        if not self._budget_bytes:
            return
        while not self._closed.wait(_WRITE_EVERY_S):
            self.write_waiting()
        self.write_waiting()
        self._finish_file()
        if self._waiting:
            structlog.get_logger().error("input was never recorded", frames=len(self._waiting))

    def write_waiting(self) -> None:
        """Whatever the disk refuses stays in the queue, for the next call."""
        try:
            if self._open and self._open.is_removed():
                self._finish_file()
            while self._waiting:
                message, gps_ns = self._waiting[0]
                self._write(message, gps_ns)
                self._waiting.popleft()
                self._taken_bytes += len(message)
        except OSError as error:
            self._on_error()
            self._log.warning("cannot write", "recording", detail=str(error))

    def _drop(self, cause: str) -> None:
        self.dropped_frames += 1
        self._on_error()
        self._log.warning("input not recorded", "recording", detail=cause, gps_ns=self._gps_ns)

    def _write(self, message: bytes, gps_ns: int) -> None:
        if self._files is None:
            self._files = self._read_folder()
        if self._open and self._open.size and self._open.size + len(message) > self._file_bytes:
            self._finish_file()
        needed_bytes = len(message) + (self._open.size if self._open else 0)
        while self._files and self._finished_bytes + needed_bytes > self._budget_bytes:
            oldest, size = self._files[0]
            oldest.unlink(missing_ok=True)
            self._files.popleft()
            self._finished_bytes -= size
        if self._open is None:
            # Numbered, because the frames' own clock may go back.
            self.folder.mkdir(parents=True, exist_ok=True)
            self._number += 1
            name = f"{self._prefix}-{self._number:08d}-{gps_ns // NS}.msgpack"
            self._open = _OpenFile(self.folder / name)
        self._open.append(message)

    def _finish_file(self) -> None:
        if self._open is None or self._files is None:
            return
        self._open.close()
        self._files.append((self._open.path, self._open.size))
        self._finished_bytes += self._open.size
        self._open = None

    def _read_folder(self) -> deque[tuple[Path, int]]:
        """Earlier runs' files count against the budget. No other file is ever touched."""
        self.folder.mkdir(parents=True, exist_ok=True)
        pattern = re.compile(re.escape(self._prefix) + r"-(\d{8,})-\d+\.msgpack")
        names = ((pattern.fullmatch(path.name), path) for path in self.folder.iterdir())
        numbered = sorted((int(name[1]), path) for name, path in names if name)
        files = deque((path, path.stat().st_size) for _, path in numbered)
        self._number = numbered[-1][0] if numbered else 0
        self._finished_bytes = sum(size for _, size in files)
        room_bytes = shutil.disk_usage(self.folder).free + self._finished_bytes
        if room_bytes < self._budget_bytes:
            structlog.get_logger().warning(
                "output.recording_mb is more than the disk has room for",
                room_mb=round(room_bytes / 1e6),
            )
        return files


class _OpenFile:
    """A new recording that only ever holds whole frames."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.size = 0
        self._synced_size = 0
        self._descriptor = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o666)

    def append(self, message: bytes) -> None:
        """Raises OSError, and then the file is as it was."""
        try:
            written = 0
            while written < len(message):
                written += os.pwrite(self._descriptor, message[written:], self.size + written)
            if self.size - self._synced_size >= _SYNC_EVERY_BYTES:
                os.fsync(self._descriptor)
                self._synced_size = self.size
        except OSError:
            with suppress(OSError):
                os.ftruncate(self._descriptor, self.size)
            raise
        self.size += len(message)

    def is_removed(self) -> bool:
        return os.fstat(self._descriptor).st_nlink == 0

    def close(self) -> None:
        with suppress(OSError):
            os.fsync(self._descriptor)
        with suppress(OSError):
            os.close(self._descriptor)
            if not self.size:
                self.path.unlink()
