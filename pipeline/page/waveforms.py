"""Reconstructions for the page. Each is made by a process of its own, away from the search."""

import subprocess
import sys
from functools import lru_cache
from pathlib import Path

import msgspec

from pipeline.events.records import Record

_LONGEST_S = 60
# It gives up the processor before it imports anything.
_CHILD = "import os; os.nice(19); from pipeline.commands._waveform import main; main()"


class Waveform(msgspec.Struct, frozen=True):
    drawing: Record
    """With the `suffix` of the file."""
    file: bytes


class NotStoredError(LookupError):
    """The service has nothing from which to reconstruct this candidate."""


@lru_cache(maxsize=8)
def waveform_of(path: Path, candidate_id: str) -> Waveform:
    """From the file that was stored for this candidate."""
    if not path.is_file():
        raise NotStoredError("its data are not kept, or no longer (see output.evidence_mb)")
    command = [sys.executable, "-P", "-c", _CHILD, str(path)]
    done = subprocess.run(command, capture_output=True, timeout=_LONGEST_S)
    if done.returncode == 2:
        raise NotStoredError(f"its stored file: {done.stdout.decode(errors='replace')}")
    if done.returncode:
        raise ChildProcessError(
            f"status {done.returncode}: {done.stderr.decode(errors='replace')[-1000:]}"
        )
    waveform = msgspec.msgpack.decode(done.stdout, type=Waveform)
    if waveform.drawing["id"] != candidate_id:
        raise NotStoredError("the data stored under its number are another candidate's")
    return waveform
