"""A recording of any length as blocks of sound baseband samples, read in flat memory."""

import math
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from pipeline.config.schema import Config
from pipeline.errors import InputError
from pipeline.formats.frames import Frame, FrameError
from pipeline.physics.arrays import Complexes
from pipeline.search.condition.baseband import Baseband
from pipeline.search.condition.buffers import runs
from pipeline.search.condition.front_end import FrontEnd
from pipeline.search.condition.quality import FAULTS, Floor
from pipeline.search.condition.timeline import Piece, Timeline

_STEPS_AT_ONCE = 64

OnFault = Callable[[int, str], None]
"""Hears the GPS time of a faulty step, in nanoseconds, and words such as "T3 is stuck"."""


@dataclass(frozen=True)
class Block:
    gps_ns: int
    """When the sphere made the first sample."""
    samples: Complexes
    """Shape (samples, channels)."""
    follows: bool
    """Whether it continues the block before it with no break."""


def read_blocks(
    frames: Iterable[Frame | FrameError], config: Config, baseband: Baseband, on_fault: OnFault
) -> Iterator[Block]:
    """In the recording's order, without gaps' edges or steps in which any channel has a fault."""
    reader: _Reader | None = None
    most = _STEPS_AT_ONCE * baseband.raw_step
    for samples, clock in _pieces(frames, config):
        if reader is None or clock is not reader.front.clock:
            if reader is not None:
                yield from reader.flush()
            floor = Floor(len(config.input.channels))
            front = FrontEnd(config, baseband, floor, clock, baseband.context + baseband.raw_step)
            reader = _Reader(front, config, baseband, on_fault)
        for start in range(0, samples.shape[1], most):
            if reader.queued >= most or not reader.front.accepts(samples):
                yield from reader.flush()
            part = samples[:, start : start + most]
            reader.front.queue(part)
            reader.queued += part.shape[1]
    if reader is not None:
        yield from reader.flush()


class _Reader:
    """Of one unbroken run of frames."""

    def __init__(
        self, front: FrontEnd, config: Config, baseband: Baseband, on_fault: OnFault
    ) -> None:
        self.front = front
        self.queued = 0
        """Raw samples since the last flush."""
        self._names = config.input.channels
        self._baseband = baseband
        self._on_fault = on_fault
        self._settling = math.ceil(baseband.context / baseband.raw_step)
        self._sound_from = self._settling
        self._done = 0
        self._last_given = -1

    def flush(self) -> Iterator[Block]:
        start = self._done
        stop = self._done = self.front.take_in()
        self.queued = 0
        if stop == start:
            return
        step = self._baseband.step
        sound = np.arange(start, stop) >= self._sound_from
        codes = self.front.faults(start, stop)
        if codes is not None:
            for index in np.flatnonzero(codes.any(axis=1)).tolist():
                column = int(codes[index].argmax())
                fault = FAULTS[codes[index, column]].replace("_", " ")
                gps_ns = self.front.gps_ns((start + index) * step)
                self._on_fault(gps_ns, f"{self._names[column]} is {fault}")
                sound[index : index + 1 + self._settling] = False
                self._sound_from = start + index + 1 + self._settling
        channels = list(range(len(self._names)))
        for first, last in runs(sound):
            samples = self.front.baseband(start + first, start + last, channels)
            follows = start + first == self._last_given
            self._last_given = start + last
            yield Block(self.front.gps_ns((start + first) * step), samples, follows)


def _pieces(frames: Iterable[Frame | FrameError], config: Config) -> Iterator[Piece]:
    settings = config.input
    timeline = Timeline(settings.sample_rate_hz, lambda what, detail: None, settings.stamp_error_s)
    refusals: Counter[str] = Counter()
    details: dict[str, str] = {}
    for frame in frames:
        if isinstance(frame, FrameError):
            refusals[frame.reason] += 1
            details.setdefault(frame.reason, str(frame))
        else:
            yield from timeline.push(frame.gps_ns, frame.samples, frame.valid, frame.seq)
    yield from timeline.finish()
    if not timeline.accepted:
        cause = details[refusals.most_common(1)[0][0]] if refusals else timeline.trouble
        raise InputError(f"the recording holds no usable frame{': ' if cause else ''}{cause}")
