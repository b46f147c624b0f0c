"""The baseband samples around each blow, cut from a recording of any length in flat memory."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from pipeline.calibration.blows import TIME_TOLERANCE_S, Blow
from pipeline.calibration.recording import Block, read_blocks
from pipeline.config.schema import Config
from pipeline.formats.frames import Frame, FrameError
from pipeline.physics.arrays import Complexes, Reals
from pipeline.physics.gpstime import NS
from pipeline.search.condition.baseband import Baseband

WINDOW = 256
"""Baseband samples of each blow's response that are fitted. As many before it must be clean."""

_NOISE_SAMPLES = 80_000  # in all the excerpts together: ample for the longest noise model


@dataclass(frozen=True, eq=False)
class Excerpt:
    blow: Blow
    samples: Complexes
    """Unbroken and free of faults, shape (samples, channels)."""
    listed: float
    """Where the table puts the blow among them."""
    quiet: tuple[slice, slice]
    """Before and after it: noise and ringing alone, shared with no other excerpt."""


def cut_excerpts(
    frames: Iterable[Frame | FrameError], blows: Sequence[Blow], config: Config, baseband: Baseband
) -> list[Excerpt]:
    """One for each usable blow, in order of time. The others are marked as rejected."""
    ordered = sorted(blows, key=lambda blow: blow.gps_ns)
    times = np.array([blow.gps_ns for blow in ordered])
    gaps = np.diff((times - times[0]) / NS * baseband.rate_hz, prepend=-np.inf, append=np.inf)
    reach = np.clip(_NOISE_SAMPLES / (2 * len(blows)), 3 * WINDOW, 16 * WINDOW)
    reach_ns = round((reach + TIME_TOLERANCE_S * baseband.rate_hz) / baseband.rate_hz * NS)
    guard = TIME_TOLERANCE_S * baseband.rate_hz + baseband.context / baseband.decimation
    needed_ns = round((WINDOW + guard + 3 * baseband.step) / baseband.rate_hz * NS)
    gathering: dict[int, list[Block]] = {}
    excerpts: dict[int, Excerpt] = {}
    faults: dict[int, str] = {}

    def on_fault(gps_ns: int, words: str) -> None:
        for index in range(*np.searchsorted(times, [gps_ns - needed_ns, gps_ns + needed_ns])):
            faults.setdefault(index, words)

    def close(index: int) -> None:
        blocks = gathering.pop(index)
        blow = ordered[index]
        samples = np.concatenate([block.samples for block in blocks])
        listed = (blow.gps_ns - blocks[0].gps_ns) / NS * baseband.rate_hz
        if index in excerpts or not 0 <= listed < len(samples):
            return
        if gaps[index : index + 2].min() < WINDOW + 2 * guard:
            blow.rejected = (
                f"it is within {(WINDOW + 2 * guard) / baseband.rate_hz:.2f} s of another"
            )
        elif not WINDOW + guard <= listed < len(samples) - WINDOW - guard:
            blow.rejected = "it is too near a gap or an end of the recording"
        else:
            blow.rejected = ""
            quiet = _quiet(listed, gaps[index : index + 2], guard, len(samples))
            excerpts[index] = Excerpt(blow, samples, listed, quiet)

    for blow in blows:
        blow.rejected = "the recording has no data at that time"
    for block in read_blocks(frames, config, baseband, on_fault):
        end_ns = block.gps_ns + round(len(block.samples) * NS / baseband.rate_hz)
        near = range(*np.searchsorted(times, [block.gps_ns - reach_ns, end_ns + reach_ns]))
        for index in [index for index in gathering if not block.follows or index not in near]:
            close(index)
        for index in near:
            gathering.setdefault(index, []).append(block)
    for index in list(gathering):
        close(index)
    for index in faults.keys() - excerpts.keys():
        ordered[index].rejected = faults[index]
    return [excerpts[index] for index in sorted(excerpts)]


def _quiet(listed: float, gaps: Reals, guard: float, length: int) -> tuple[slice, slice]:
    """From `guard` samples either side of a blow, halfway across the `gaps` to the next ones."""
    before = slice(int(max(0, listed - gaps[0] / 2)), int(listed - guard))
    after = slice(int(listed + guard), int(min(length, listed + gaps[1] / 2)))
    return before, after
