"""The trigger generator: searches the baseband of one set of channels, and keeps its model.

Every decision falls on a step or a *tick* (16 steps) of the data, so the result is the same however
many steps arrive at once. Long batches are filtered ahead on the bet that the model will hold, and
again if it does not.
"""

import math
from collections.abc import Callable

from pipeline.physics.arrays import Complexes
from pipeline.physics.gpstime import NS
from pipeline.search.condition.buffers import RingBuffer
from pipeline.search.filters.model import Model, UncoupledError
from pipeline.search.filters.whitening import SingularNoiseError
from pipeline.search.noise.learning import (
    FIRST_FIT_STEPS,
    HISTORY_STEPS,
    NO_MODEL,
    NoiseHistory,
    Relearning,
)
from pipeline.search.noise.monitor import Monitor, Verdict
from pipeline.search.setup import Setup
from pipeline.search.trigger.livetime import LiveTime
from pipeline.search.trigger.segment import CHUNK_STEPS, Listener, SegmentSearch, WhitenedData
from pipeline.search.trigger.state import Change, Phase, State, StateMachine

TICK = 16
MODEL_EVENTS = ("refit", "drifted", "broken", "restored", "relearnt")
_REFIT_STEPS = HISTORY_STEPS // 2
_FEWEST_FIT_STEPS = 48
# The monitor's short memory is three ticks, so a change that it finds began within four.
_SUSPECT_STEPS = 4 * TICK


class TriggerGenerator:
    def __init__(
        self,
        setup: Setup,
        active: list[int],
        history: NoiseHistory,
        machine: StateMachine,
        live: LiveTime,
        on_event: Callable[[str, str], None],
        saved: Model | None = None,
        listener: Listener | None = None,
    ) -> None:
        self.history = history
        self.found: list[WhitenedData] = []
        """The data about each trigger, for the caller to take."""
        self._setup = setup
        self._active = active
        self._machine = machine
        self._live = live
        self._on_event = on_event
        self._size = setup.baseband.step
        self._saved = saved
        self._listener = listener
        first_fit_steps = min(FIRST_FIT_STEPS, max(_FEWEST_FIT_STEPS, machine.warmup_steps))
        self._work: Relearning | SegmentSearch = Relearning(history, saved, first_fit_steps)
        if saved:
            machine.apply(Change.MODEL_RESTORING)

        self.in_segment = False
        self._samples = RingBuffer(len(active), complex, 0)
        self._gps_ns: Callable[[float], int] = round
        self._first_step = 0
        self._step = 0
        self._live_from = 0
        self._ticks_to_refit = 0

    @property
    def model(self) -> Model | None:
        return self._work.model if isinstance(self._work, SegmentSearch) else None

    @property
    def scale(self) -> float:
        """The variance of the noise, whitened by that model."""
        return self._work.monitor.scale if isinstance(self._work, SegmentSearch) else 1.0

    @property
    def waiting(self) -> bool:
        """Whether a crossing is waiting for the data after it."""
        return isinstance(self._work, SegmentSearch) and bool(self._work.clusterer.pending)

    @property
    def settled_ns(self) -> int | None:
        """No trigger will come from before this time. None between segments."""
        if not self.in_segment:
            return None
        if isinstance(self._work, SegmentSearch):
            return self._gps_ns(self._work.settled(self._step))
        restoring = self._machine.phase is Phase.RESTORING
        return self._gps_ns((self._first_step if restoring else self._step) * self._size)

    def largest_batch(self, step: int) -> int:
        """How many steps from this one may come at once. A first model changes what is bad data."""
        return CHUNK_STEPS if isinstance(self._work, SegmentSearch) else TICK - step % TICK

    def begin(self, step: int, gps_ns: Callable[[float], int]) -> None:
        """A segment of good data starts at this step. `gps_ns` gives the time of a position."""
        self.in_segment = True
        self._first_step = self._step = step
        self._gps_ns = gps_ns
        keep = 2 * CHUNK_STEPS * self._size
        self._samples = RingBuffer(len(self._active), complex, keep, step * self._size)
        if isinstance(self._work, SegmentSearch):
            self._start_search(self._work.model, self._work.monitor)

    def interrupt(self) -> None:
        """The segment ends. Whatever is still pending may be the fault itself, and is dead time."""
        if not self.in_segment:
            return
        self.in_segment = False
        work = self._work
        if isinstance(work, Relearning):
            work.interrupt()
            return
        self._live.count(self._gps_ns(max(work.settled(self._step), work.last_released)))
        self._machine.apply(Change.DATA_BROKEN)
        self.history.add(work.chunks(self._samples, work.judged))

    def advance(self, samples: Complexes) -> None:
        """The next whole steps of the segment, shape (samples, channels)."""
        self._samples.append(samples)
        end = self._samples.end // self._size
        while self._step < end:
            next_tick = _tick_after(self._step)
            if isinstance(self._work, Relearning):
                self._learn(self._work, min(end, next_tick))
            else:
                next_refit = next_tick + max(0, self._ticks_to_refit - 1) * TICK
                self._search(self._work, min(end, next_refit))

    def _learn(self, relearning: Relearning, stop: int) -> None:
        relearning.add(self._samples[self._step * self._size : stop * self._size])
        self._machine.warmup_steps -= stop - self._step
        self._step = stop
        if stop % TICK:
            return
        try:
            found = relearning.attempt()
        except NO_MODEL as error:
            self._refuse(error)
            return
        if found is None:
            if self._machine.phase is Phase.RESTORING and relearning.former is None:
                self._machine.apply(Change.MODEL_LOST)
            return
        model, scale = found
        if model is self._saved:  # it has held from the first sample, so those are searched too
            self._machine.warmup_steps = 0
            self._step = self._first_step
        self._saved = None
        self._on_event("restored" if model is relearning.former else "relearnt", "")
        self._machine.apply(Change.MODEL_FOUND)
        self._start_search(model, Monitor(model, scale))
        self._schedule_refit(model)

    def _refuse(self, error: Exception) -> None:
        if not isinstance(error, SingularNoiseError | UncoupledError):
            self._machine.apply(Change.MODEL_LOST)
            return
        blamed = tuple(self._active[column] for column in error.columns)
        names = ", ".join(self._setup.channels[channel] for channel in blamed)
        cause = "copies or combinations of each other"
        if isinstance(error, UncoupledError):
            cause = "no resonance shows, and the other channels miss a mode"
        self._machine.refuse_model(State("singular", f"{names}: {cause}", blamed))

    def _start_search(self, model: Model, monitor: Monitor) -> None:
        threshold = self._setup.trigger_threshold
        self._work = search = SegmentSearch(model, monitor, threshold, self._first_step, self._step)
        if self._step > search.first_step:
            search.prime(self._samples, self._step)
        self._observe_from(search.earliest)

    def _observe_from(self, position: int) -> None:
        if self._machine.observe_from(self._gps_ns(position)):
            self._live_from = position

    def _schedule_refit(self, model: Model) -> None:
        """When there is twice as much to fit to, as the warm-up ends, and at least every minute."""
        steps = min(_REFIT_STEPS, model.whitening.samples // self._size)
        if self._machine.warmup_steps > 0:
            steps = min(steps, self._machine.warmup_steps)
        self._ticks_to_refit = math.ceil(steps / TICK)

    def _search(self, search: SegmentSearch, stop: int) -> None:
        if self._step < search.first_step:
            self._step = min(stop, search.first_step)
            return
        scan = search.scan(self._samples, self._step, stop)
        while self._step < stop:
            until = min(stop, _tick_after(self._step))
            for step, crossing, dead in search.examine(scan, self._step, until):
                self._cut(*dead)
                observing = self._machine.phase is Phase.OBSERVING
                if crossing and observing and crossing.position >= self._live_from:
                    live_s = self._live.searched_ns / NS
                    self.found.append(search.data_about(crossing, step, live_s))
            if self._listener:
                start_ns = self._gps_ns(self._step * self._size)
                self._listener(search.searched(self._step, until, start_ns))
            self._machine.warmup_steps -= until - self._step
            self._step = until
            if until % TICK == 0 and not self._model_holds(search):
                return

    def _cut(self, start: int, end: int) -> None:
        if start < end:
            self._live.cut((self._gps_ns(start), self._gps_ns(end)))

    def _model_holds(self, search: SegmentSearch) -> bool:
        """At each tick: whether the data that have been filtered ahead may still be used."""
        clean_until = search.last_clean_step * self._size
        verdict = search.judge(self._step)
        if verdict is Verdict.BROKEN:
            self._on_event("broken", "")
            self._give_up(search)
            return False
        if verdict is Verdict.JUMPED:
            self._cut(clean_until, search.settled(self._step))
        self._live.count(self._gps_ns(search.last_clean_step * self._size))
        self._ticks_to_refit -= 1
        due = self._ticks_to_refit <= 0 or verdict is Verdict.DRIFTED
        if due or search.judged - search.stored >= CHUNK_STEPS:
            self.history.add(search.chunks(self._samples, search.judged))
        if due:
            self._refit(search, drifted=verdict is Verdict.DRIFTED)
        return not due

    def _refit(self, search: SegmentSearch, drifted: bool) -> None:
        history = self.history
        if drifted:
            history.forget_half()
        else:
            history.thin()
        if history.steps >= (FIRST_FIT_STEPS if drifted else _FEWEST_FIT_STEPS):
            self._on_event("drifted" if drifted else "refit", "")
            history.rescale(search.monitor.scale / (1 + search.model.whitening.overfit))
            try:
                search.replace(history.refit(search.model.unwhitened), self._samples, self._step)
            except NO_MODEL as error:
                self._give_up(search)
                self._refuse(error)
                return
        search.rewind(self._step)
        self._schedule_refit(search.model)
        self._observe_from(search.settled(self._step))

    def _give_up(self, search: SegmentSearch) -> None:
        self._machine.apply(Change.MODEL_LOST)
        self.history.add(search.chunks(self._samples, search.judged - _SUSPECT_STEPS))
        self._work = Relearning(self.history, search.model)


def _tick_after(step: int) -> int:
    return (step // TICK + 1) * TICK
