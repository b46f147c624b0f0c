"""The baseband samples around each blow, cut from a recording of any length in flat memory."""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from pipeline.calibration.blows import TIME_TOLERANCE_S, Blow
from pipeline.config.schema import Config
from pipeline.errors import InputError
from pipeline.formats.frames import Frame, FrameError
from pipeline.physics.arrays import Array
from pipeline.physics.gpstime import NS
from pipeline.search.condition.baseband import Baseband
from pipeline.search.condition.quality import FAULTS, find_faults
from pipeline.search.condition.timeline import Clock, Piece, Timeline

WINDOW = 256
"""Baseband samples of each blow's response that are fitted, and that must be clean before
it too."""

_NOISE_SAMPLES = 80_000  # in all the excerpts together: ample for the longest noise model


@dataclass(frozen=True, eq=False)
class Excerpt:
    blow: Blow
    samples: Array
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
    gathering: dict[int, tuple[int, list[Array]]] = {}
    excerpts: dict[int, Excerpt] = {}

    def close(index: int) -> None:
        start_ns, parts = gathering.pop(index)
        blow = ordered[index]
        position = (blow.gps_ns - start_ns) / NS * baseband.sample_rate_hz
        if index not in excerpts and 0 <= position < sum(part.shape[1] for part in parts):
            raw = np.concatenate(parts, axis=1, dtype=float).T
            found = _excerpt(blow, raw, position, gaps[index : index + 2], config, baseband)
            blow.rejected = found if isinstance(found, str) else ""
            excerpts.update({} if isinstance(found, str) else {index: found})

    for blow in blows:
        blow.rejected = "the recording has no data at that time"
    for start_ns, samples, follows in _timed(frames, config):
        end_ns = start_ns + round(samples.shape[1] * NS / baseband.sample_rate_hz)
        near = range(*np.searchsorted(times, [start_ns - reach_ns, end_ns + reach_ns]))
        for index in [index for index in gathering if not follows or index not in near]:
            close(index)
        for index in near:
            gathering.setdefault(index, (start_ns, []))[1].append(samples)
    for index in list(gathering):
        close(index)
    return [excerpts[index] for index in sorted(excerpts)]


def _timed(
    frames: Iterable[Frame | FrameError], config: Config
) -> Iterator[tuple[int, Array, bool]]:
    """The antenna's samples in order: each lot's time, the lot, and whether it follows the last
    without a break.
    """
    clock: Clock | None = None
    count = 0
    for samples, its_clock in _pieces(frames, config):
        follows = its_clock is clock
        clock = its_clock
        count = count if follows else 0
        yield clock.gps_ns(count), samples[: len(config.input.channels)], follows
        count += samples.shape[1]


def _pieces(frames: Iterable[Frame | FrameError], config: Config) -> Iterator[Piece]:
    timeline = Timeline(config.input.sample_rate_hz, lambda what, detail: None)
    refusals: Counter[str] = Counter()
    details: dict[str, str] = {}
    for frame in frames:
        if isinstance(frame, FrameError):
            refusals[frame.reason] += 1
            details.setdefault(frame.reason, str(frame))
        else:
            yield from timeline.push(frame.gps_ns, frame.samples, frame.valid)
    yield from timeline.finish()
    if not timeline.accepted:
        cause = f": {details[refusals.most_common(1)[0][0]]}" if refusals else ""
        raise InputError(f"the recording holds no usable frame{cause}")


def _excerpt(
    blow: Blow, raw: Array, position: float, gaps: Array, config: Config, baseband: Baseband
) -> Excerpt | str:
    """The clean stretch of `raw` around `position`, or why there is none.

    `gaps` are to the neighbouring blows.
    """
    step = baseband.raw_step
    guard = TIME_TOLERANCE_S * baseband.rate_hz + baseband.context / baseband.decimation
    if gaps.min() < WINDOW + 2 * guard:
        return f"it is within {(WINDOW + 2 * guard) / baseband.rate_hz:.2f} s of another"
    needed = (WINDOW + guard + baseband.step) * baseband.decimation + baseband.context
    first = int((position - needed) // step)
    last = int((position + needed) // step)
    steps = len(raw) // step
    if first < 0 or last >= steps:
        return "it is too near a gap or an end of the recording"
    codes = find_faults(
        raw[: steps * step], step, np.zeros(raw.shape[1]), config.input.clip_level or np.inf
    )
    start = 0
    stop = steps
    if codes is not None:
        if (near := codes[first : last + 1]).any():
            column = int(near.any(axis=0).argmax())
            return (
                f"{config.input.channels[column]} is"
                f" {FAULTS[near[:, column].max()].replace('_', ' ')}"
            )
        bad = np.flatnonzero(codes.any(axis=1))
        start = bad[bad < first].max(initial=-1) + 1
        stop = bad[bad > last].min(initial=steps)
    whole = ((stop - start) * step - baseband.context) // step
    samples = baseband(raw[start * step :][: baseband.context + whole * step])
    listed = (
        position - start * step - baseband.context - baseband.raw_position(0)
    ) / baseband.decimation
    before = slice(int(max(0, listed - gaps[0] / 2)), int(listed - guard))
    return Excerpt(
        blow,
        samples,
        listed,
        (before, slice(int(listed + guard), int(min(len(samples), listed + gaps[1] / 2)))),
    )
