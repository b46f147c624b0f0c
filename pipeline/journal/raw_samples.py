"""What is stored of each candidate's data: a one-frame recording, with its whitened excerpt.

The oldest go when the size limit is reached.
"""

from collections import OrderedDict
from contextlib import suppress
from pathlib import Path

import numpy as np

from pipeline.config.schema import Config
from pipeline.events.candidate import Candidate
from pipeline.formats.frames import encode_frame
from pipeline.journal import excerpts
from pipeline.physics.arrays import Array
from pipeline.search.trigger.dispatch import Trigger


def evidence_path(state_dir: Path | str, seq: int) -> Path:
    """Where the candidate of this number has its file, if that is still kept."""
    return Path(state_dir) / "evidence" / f"{seq:010d}.msgpack"


def _compact(samples: Array) -> Array:
    """In single precision, if that loses nothing."""
    with np.errstate(over="ignore"):
        single = samples.astype("<c8" if np.iscomplexobj(samples) else "<f4")
    return single if np.array_equal(single, samples, equal_nan=True) else samples


class Evidence:
    def __init__(self, config: Config) -> None:
        self._config = config
        self._limit = config.output.evidence_mb * 1e6
        self._folder = evidence_path(config.output.state_dir, 0).parent
        self._sizes: OrderedDict[str, int] = OrderedDict()
        with suppress(OSError):
            # By age, not by name: a journal that was started afresh numbers from 1 again.
            found = [(path.stat(), path) for path in self._folder.glob("[0-9]*.msgpack")]
            found.sort(key=lambda file: (file[0].st_mtime_ns, file[1]))
            self._sizes.update((path.name, status.st_size) for status, path in found)
        self._bytes = sum(self._sizes.values())

    def keep(
        self, seq: int, candidate_id: str, trigger: Trigger, candidate: Candidate | None = None
    ) -> None:
        """With `candidate`, it can be reconstructed. Raises OSError if the disk refuses."""
        if not self._limit or not trigger.raw.size:
            return
        config = self._config
        extra: dict[str, object] = {"candidate": candidate_id, "simulated": trigger.simulated}
        if candidate is not None:
            extra[excerpts.KEY] = excerpts.pack(excerpts.excerpt_of(trigger, candidate))
        message = encode_frame(
            config.antenna.name,
            seq,
            trigger.raw_start_ns,
            config.input.sample_rate_hz,
            config.rows,
            _compact(trigger.raw.T),
            config.input.layout,
            **extra,
        )
        if len(message) > self._limit:
            return
        path = evidence_path(config.output.state_dir, seq)
        draft = self._folder / "partial"
        if path.name in self._sizes:
            self._remove(path.name)
        while self._sizes and self._bytes + len(message) > self._limit:
            self._remove(next(iter(self._sizes)))
        self._folder.mkdir(exist_ok=True)
        try:
            draft.write_bytes(message)
            draft.replace(path)
        finally:
            draft.unlink(missing_ok=True)
        self._sizes[path.name] = len(message)
        self._bytes += len(message)

    def _remove(self, name: str) -> None:
        (self._folder / name).unlink(missing_ok=True)
        self._bytes -= self._sizes.pop(name)
