"""Searches for injected waves with the real search, which never learns from them.

The search runs on the data as they are. Just before each wave it is copied whole. The copy is given
the next second or two of raw samples with the wave added, and is then thrown away. So each wave
meets the noise model, the vetoes and the dead time that a real one would have met, and no other
wave is affected by it.
"""

import copy
import itertools
from bisect import bisect_left
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import TypeVar

import numpy as np

from pipeline.analysis.rendering import Renderer
from pipeline.analysis.waves import Trial, Waveform
from pipeline.config.schema import Config
from pipeline.formats.frames import Frame, FrameError
from pipeline.physics.arrays import Array
from pipeline.physics.gpstime import NS
from pipeline.search.condition.front_end import centred, rail_of
from pipeline.search.localize.event import Event
from pipeline.search.replay import Replay

# The search reports an event within the length of its model's FFT and this much more.
_HOLD_S = 0.5
# What the search has not yet processed, each copy must process again.
_BATCH_S = 0.25
# So many frames in a row from beyond a wave's end are a gap, and not a wild stamp.
_STRAY_FRAMES = 4
_STAMP_SIGMAS = 8
_L = TypeVar("_L")
_T = TypeVar("_T")


def run_trials(
    replay: Replay,
    frames: Iterable[Frame | FrameError],
    waveform: Waveform,
    trials: Sequence[Trial],
    judge: Callable[[Trial, Callable[[], list[Event]], _L], _T],
    listener: _L,
    progress: Callable[[int], object] = lambda count: None,
) -> dict[int, _T]:
    """What `judge` makes of each trial that the frames reach, by its index.

    `replay` has not started. `judge` is given a function that searches with the wave added and
    returns the events, and that search's copy of `listener`.
    """
    config = replay.stage.setup.config
    rate_hz = config.input.sample_rate_hz
    replay.stage.batch = min(replay.stage.batch, round(_BATCH_S * rate_hz))
    delay_ns = round(config.readout.common_delay_s * NS)
    by_time = sorted(range(len(trials)), key=lambda index: trials[index].gps_ns)
    stamps_ns = [trials[index].gps_ns + delay_ns for index in by_time]
    renderers = _Renderers(replay, waveform)
    lead_ns = round(renderers.current().lead_s * NS)
    results: dict[int, _T] = {}

    def passing() -> Iterator[Frame]:
        (usable,) = itertools.tee((frame for frame in frames if isinstance(frame, Frame)), 1)
        for frame in usable:
            end_ns = frame.gps_ns + round(frame.samples.shape[1] * NS / rate_hz)
            first = bisect_left(stamps_ns, frame.gps_ns)
            for index in by_time[first : bisect_left(stamps_ns, end_ns + lead_ns)]:
                if index not in results:
                    results[index] = attempt(trials[index], frame, copy.copy(usable))
                    progress(1)
            if len(results) == len(trials):
                return
            yield frame

    def attempt(trial: Trial, first: Frame, later: Iterator[Frame]) -> _T:
        twin, its_listener = copy.deepcopy((replay, listener), _shared(replay))
        injected = _with_wave(config, renderers.current(), trial, first, later)

        def search() -> list[Event]:
            return [found for found in twin.events(injected) if isinstance(found, Event)]

        return judge(trial, search, its_listener)

    for _ in replay.events(passing()):
        pass
    return results


def _shared(replay: Replay) -> dict[int, object]:
    """A memo for `copy.deepcopy`, of the large things that the search never changes."""
    stage = replay.stage
    setup = stage.setup
    generator = stage.generator
    things = [setup, *vars(setup).values(), generator.model, generator.fit, generator.antenna]
    return {id(thing): thing for thing in things}


class _Renderers:
    """Follows the search's own description of the antenna, and the length of its filters."""

    def __init__(self, replay: Replay, waveform: Waveform) -> None:
        self._stage = replay.stage
        self._waveform = waveform
        self._made: dict[tuple[Config, float], Renderer] = {}

    def current(self) -> Renderer:
        stage = self._stage
        model = stage.generator.model
        config = stage.calibration.config
        filters_s = model.size / model.baseband.rate_hz if model else 0.0
        witness_s = max((witness.window_s for witness in config.auxiliary), default=0.0)
        hold_s = _HOLD_S + filters_s + witness_s
        if (config, hold_s) not in self._made:
            self._made = {(config, hold_s): Renderer(config, self._waveform, hold_s)}
        return self._made[config, hold_s]


def _with_wave(
    config: Config, render: Renderer, trial: Trial, first: Frame, later: Iterator[Frame]
) -> Iterator[Frame]:
    """These frames with the wave added, for as long as it has been rendered."""
    sample_ns = NS / config.input.sample_rate_hz
    scatter_ns = sample_ns + _STAMP_SIGMAS * (config.input.stamp_error_s or 0) * NS
    ahead_ns = trial.gps_ns - first.gps_ns + (config.readout.common_delay_s - render.lead_s) * NS
    skipped = round(ahead_ns / sample_ns)
    start_ns = first.gps_ns + round(skipped * sample_ns)
    signal = render(trial, start_ns)

    due = -skipped
    due_ns = first.gps_ns
    strays = 0
    for frame in itertools.chain([first], later):
        # Stamps that scatter must not tear the signal, so frames that follow on are counted.
        late_ns = frame.gps_ns - due_ns
        at = due if abs(late_ns) <= scatter_ns else due + round(late_ns / sample_ns)
        if not -skipped <= at < render.length:
            strays += 1
            if strays == _STRAY_FRAMES:
                return
            continue
        strays = 0
        count = frame.samples.shape[1]
        due = at + count
        due_ns = frame.gps_ns + round(count * sample_ns)
        if due > render.length:
            frame = frame._replace(samples=frame.samples[:, : render.length - at], parts=1)
        if due > 0:
            added = signal[:, max(at, 0) : due]
            frame = frame._replace(samples=_added(frame.samples, added, config))
        yield frame
        if due >= render.length:
            return


def _added(samples: Array, signal: Array, config: Config) -> Array:
    """`signal` lies in the first rows and the last columns of `samples`.

    A converter's words become floats, since rounding them again would lose a faint wave. They stay
    words if they reach the rail, so that the search sees the clipping.
    """
    words = centred(samples)
    with np.errstate(invalid="ignore"):
        total = words.astype(np.result_type(words, signal))
        total[: len(signal), total.shape[1] - signal.shape[1] :] += signal
    if words.dtype.kind != "i":
        return total
    if np.abs(total[: len(signal)]).max() < rail_of(words.dtype, config.input.clip_level):
        return total
    limits = np.iinfo(words.dtype)
    return np.asarray(np.clip(total.round(), limits.min, limits.max).astype(words.dtype))
