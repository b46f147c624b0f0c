"""The trigger generator: searches the baseband of one set of channels, and keeps its model.

Every decision falls on a step or a *tick* (16 steps) of the data, so the result is the same however
many steps arrive at once. Long batches are filtered ahead on the bet that the model will hold, and
again if it does not.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

from pipeline.physics.arrays import Complexes
from pipeline.physics.gpstime import NS
from pipeline.search.condition.buffers import RingBuffer
from pipeline.search.filters.model import Model
from pipeline.search.filters.resonators import longest_filter
from pipeline.search.filters.whitening import SingularNoiseError
from pipeline.search.noise.fitting import NO_MODEL, NoiseFit, fit_noise, model_of
from pipeline.search.noise.following import Antenna
from pipeline.search.noise.history import NoiseHistory
from pipeline.search.noise.monitor import Monitor, Verdict
from pipeline.search.noise.relearning import FIRST_FIT_STEPS, Relearning
from pipeline.search.noise.resonances import NoAntennaError, Spectra, UncoupledError
from pipeline.search.provenance import Calibration
from pipeline.search.trigger.clean import CHUNK_STEPS
from pipeline.search.trigger.livetime import LiveTime
from pipeline.search.trigger.refits import (
    FEWEST_FIT_STEPS,
    TICK,
    Refit,
    Refits,
    RunAhead,
    ticks_to_fit,
)
from pipeline.search.trigger.segment import Outcome, SegmentSearch
from pipeline.search.trigger.state import Change, Phase, State, StateMachine
from pipeline.search.trigger.whitened import Listener, WhitenedData

MODEL_EVENTS = ("refit", "drifted", "broken", "restored", "relearnt")
# The monitor's short memory is three ticks, so a change that it finds began within four.
_SUSPECT_STEPS = 4 * TICK


class Surroundings(NamedTuple):
    """What outlasts a generator, which is replaced when the channels change."""

    machine: StateMachine
    live: LiveTime
    on_event: Callable[[str, str], None]
    run_ahead: RunAhead
    listener: Listener | None


class Found(NamedTuple):
    whitened: WhitenedData
    calibration: Calibration
    live_s: float
    """Searched before it."""


class TriggerGenerator:
    def __init__(
        self,
        surroundings: Surroundings,
        antenna: Antenna,
        active: list[int],
        history: NoiseHistory,
        saved: NoiseFit | None = None,
    ) -> None:
        self.history = history
        self.antenna = antenna
        self.fit: NoiseFit | None = None
        """That is in use."""
        self.found: list[Found] = []
        """For the caller to take."""
        self._machine, self._live, self._on_event, run_ahead, self._listener = surroundings
        self._refits = Refits(run_ahead)
        self._setup = antenna.setup
        self._active = active
        self._size = antenna.setup.baseband.step
        self._saved = saved
        first_fit_steps = min(FIRST_FIT_STEPS, max(FEWEST_FIT_STEPS, self._machine.warmup_steps))
        self._work: Relearning | SegmentSearch
        self._work = Relearning(history, antenna, active, saved, first_fit_steps)
        if saved:
            self._machine.apply(Change.MODEL_RESTORING)

        self.in_segment = False
        self._samples = RingBuffer(len(active), complex, 0)
        self._gps_ns: Callable[[float], int] = round
        self._first_step = 0
        self._step = 0
        self._live_from: int | None = None
        """The position from which the search may observe, once the warm-up is over."""

    @property
    def model(self) -> Model | None:
        return self.fit.model if self.fit else None

    @property
    def calibration(self) -> Calibration:
        return self.fit.calibration if self.fit else self.antenna.calibration

    @property
    def spectra(self) -> Spectra | None:
        if isinstance(self._work, Relearning):
            return self._work.spectra
        return self.fit.spectra if self.fit else None

    @property
    def scale(self) -> float:
        """The variance of the noise, whitened by the model."""
        return self._work.monitor.level if isinstance(self._work, SegmentSearch) else 1.0

    @property
    def waiting(self) -> bool:
        """Whether a crossing is waiting for the data after it."""
        return isinstance(self._work, SegmentSearch) and self._work.waiting

    @property
    def settled_ns(self) -> int | None:
        """No trigger will come from before this time. None between segments."""
        if not self.in_segment:
            return None
        if isinstance(self._work, SegmentSearch):
            return self._gps_ns(self._work.before_looks(self._work.settled(self._step)))
        restoring = self._machine.phase is Phase.RESTORING
        return self._gps_ns((self._first_step if restoring else self._step) * self._size)

    def largest_batch(self, step: int) -> int:
        """How many steps from this one may come at once. A first model changes what is bad data."""
        return CHUNK_STEPS if isinstance(self._work, SegmentSearch) else TICK - step % TICK

    def take_up(self, antenna: Antenna) -> None:
        """Another description of the antenna, from the next tick on. The noise model stays."""
        self.antenna = antenna
        self._setup = antenna.setup
        if isinstance(self._work, Relearning):
            former = self._work.former
            self._work.antenna = antenna
            self._work.former = former and self._described_anew(former)
            self._saved = self._saved and self._work.former
        elif self.fit:
            job = partial(self._described_anew, self.fit)
            self._refits.begin(job, level=1.0, reason="refit", ticks=0)

    def _described_anew(self, fit: NoiseFit) -> NoiseFit:
        old = fit.model
        model = model_of(self.antenna, self._active, old.whitening, old.uncoupled, old.unwhitened)
        return replace(fit, model=model, antenna=self.antenna)

    def begin(self, step: int, gps_ns: Callable[[float], int]) -> None:
        """A segment of good data starts at this step. `gps_ns` gives the time of a position."""
        self.in_segment = True
        self._first_step = self._step = step
        self._gps_ns = gps_ns
        # A batch and the data that are still to be judged; and what the longest filters need.
        keep = 3 * CHUNK_STEPS * self._size + 2 * longest_filter(self._setup.baseband)
        self._samples = RingBuffer(len(self._active), complex, keep, step * self._size)
        if isinstance(self._work, SegmentSearch):
            self._start_search(self._work.model, self._work.monitor)

    def interrupt(self) -> None:
        """The segment ends. Whatever is still pending may be the fault itself, and is dead time."""
        if not self.in_segment:
            return
        self.in_segment = False
        search = self._work
        if isinstance(search, Relearning):
            search.interrupt()
            return
        self._accept(search.take_looks(self._step))
        if self._step > search.first_step and not self._noise_fits(search, ending=True):
            return
        self._live.count(self._gps_ns(max(search.settled(self._step), search.last_released)))
        self._machine.apply(Change.DATA_BROKEN)
        self._store(search, search.clean.judged)

    def advance(self, samples: Complexes) -> None:
        """The next whole steps of the segment, shape (samples, channels)."""
        self._samples.append(samples)
        end = self._samples.end // self._size
        while self._step < end:
            next_tick = _tick_after(self._step)
            if isinstance(self._work, Relearning):
                self._learn(self._work, min(end, next_tick))
            elif self._work.monitor.followed:  # the normalization changes at every tick
                self._search(self._work, min(end, next_tick))
            else:
                next_refit = next_tick + max(0, self._refits.ticks_left - 1) * TICK
                self._search(self._work, min(end, next_refit))

    def _learn(self, relearning: Relearning, stop: int) -> None:
        relearning.add(self._samples[self._step * self._size : stop * self._size])
        self._machine.warmup_steps -= stop - self._step
        self._step = stop
        if stop % TICK:
            return
        try:
            found = relearning.attempt(self._gps_ns(stop * self._size))
        except NO_MODEL as error:
            self._refuse(error)
            return
        if found is None:
            if self._machine.phase is Phase.RESTORING and relearning.former is None:
                self._machine.apply(Change.MODEL_LOST)
            return
        if found.fit is self._saved:  # it has held from the first sample, so those are searched too
            self._machine.warmup_steps = 0
            self._step = self._first_step
        self._saved = None
        self._on_event("restored" if found.fit is relearning.former else "relearnt", "")
        self._machine.apply(Change.MODEL_FOUND)
        self._use(found.fit)
        self._start_search(found.fit.model, Monitor(found.fit.model, found.scale))

    def _use(self, fit: NoiseFit) -> None:
        self.fit = fit
        self.antenna = fit.antenna
        self._refits.schedule(fit.model, self._machine.warmup_steps)

    def _refuse(self, error: Exception) -> None:
        if isinstance(error, NoAntennaError):
            self._machine.refuse_model(State("no_antenna", str(error)))
        elif isinstance(error, SingularNoiseError | UncoupledError):
            blamed = tuple(self._active[column] for column in error.columns)
            names = ", ".join(self._setup.channels[channel] for channel in blamed)
            cause = "copies or combinations of each other"
            if isinstance(error, UncoupledError):
                cause = "no resonance shows, and the other channels miss a mode"
            self._machine.refuse_model(State("singular", f"{names}: {cause}", blamed))
        else:
            self._machine.apply(Change.MODEL_LOST)

    def _start_search(self, model: Model, monitor: Monitor) -> None:
        threshold = self._setup.trigger_threshold
        search = SegmentSearch(
            model, monitor, threshold, self._samples, self._first_step, self._step
        )
        self._work = search
        self._live_from = search.earliest if self._machine.warmup_steps <= 0 else None

    def _search(self, search: SegmentSearch, stop: int) -> None:
        if self._step < search.first_step:
            self._step = min(stop, search.first_step)
            return
        scan = search.scan(self._step, stop)
        while self._step < stop:
            until = min(stop, _tick_after(self._step))
            if self._live_from is not None and self._live_from <= until * self._size:
                self._machine.observe_from(self._gps_ns, self._live_from)
            self._accept(search.examine(scan, self._step, until))
            if self._listener:
                start_ns = self._gps_ns(self._step * self._size)
                self._listener(search.searched(self._step, until, start_ns))
            self._machine.warmup_steps -= until - self._step
            self._step = until
            if until % TICK == 0 and not self._tick(search):
                return

    def _accept(self, outcome: Outcome) -> None:
        if self._machine.phase is not Phase.OBSERVING or self._live_from is None:
            return
        for start, end in outcome.dead:
            self._cut(start, end)
        for whitened in outcome.found:
            if whitened.crossing.position >= self._live_from:
                self.found.append(Found(whitened, self.calibration, self._live.searched_ns / NS))

    def _cut(self, start: int, end: int) -> None:
        if start < end:
            self._live.cut((self._gps_ns(start), self._gps_ns(end)))

    def _noise_fits(self, search: SegmentSearch, ending: bool = False) -> Verdict | None:
        """Judges the latest noise. If it has broken the model, that is given up: None."""
        clean_until = search.clean.last_clean_step * self._size
        verdict = search.judge(self._step, ending)
        if verdict is Verdict.BROKEN:
            self._on_event("broken", "")
            self._give_up(search)
            return None
        if verdict is Verdict.JUMPED:
            self._cut(clean_until, search.settled(self._step))
        return verdict

    def _tick(self, search: SegmentSearch) -> bool:
        """Returns whether the data that have been filtered ahead may still be used."""
        verdict = self._noise_fits(search)
        if verdict is None:
            return False
        clean = search.clean
        self._live.count(self._gps_ns(search.before_looks(clean.last_clean_step * self._size)))
        refits = self._refits
        refits.ticks_left -= 1
        if refits.pending is None and (refits.ticks_left <= 0 or verdict is Verdict.DRIFTED):
            self._begin_refit(search, drifted=verdict is Verdict.DRIFTED)
        elif clean.judged - clean.stored >= CHUNK_STEPS:
            self._store(search, clean.judged)
        if refits.pending and refits.ticks_left <= 0:
            self._take_up_refit(search, refits.pending)
        elif not search.monitor.followed:
            return True
        search.rewind(self._step)
        return False

    def _begin_refit(self, search: SegmentSearch, drifted: bool) -> None:
        self._store(search, search.clean.judged)
        if not self._refits.trim(self.history, search.model, drifted):
            self._refits.schedule(search.model, self._machine.warmup_steps)
            self._end_warmup(search)
            return
        level = search.monitor.level
        chunks = self.history.for_refit(level / (1 + search.model.whitening.overfit))
        gps_ns = self._gps_ns(self._step * self._size)
        job = partial(fit_noise, chunks, self.antenna, self._active, gps_ns, self.fit)
        warming_up = self._live_from is None  # and so no candidate can be delayed
        ticks = 0 if warming_up else ticks_to_fit(search.model, drifted)
        self._refits.begin(job, level, "drifted" if drifted else "refit", ticks)

    def _take_up_refit(self, search: SegmentSearch, refit: Refit) -> None:
        self._on_event(refit.reason, "")
        try:
            fit = refit.result()
        except NO_MODEL as error:
            self._give_up(search, keep_model=False)
            self._refuse(error)
            return
        self._accept(search.replace(fit.model, refit.level, self._step))
        self._use(fit)
        self._end_warmup(search)

    def _end_warmup(self, search: SegmentSearch) -> None:
        if self._live_from is None and self._machine.warmup_steps <= 0:
            self._live_from = max(search.settled(self._step), search.earliest)

    def _give_up(self, search: SegmentSearch, keep_model: bool = True) -> None:
        self._accept(search.take_looks(self._step))
        self._machine.apply(Change.MODEL_LOST)
        self._store(search, search.clean.judged - _SUSPECT_STEPS)
        if not keep_model:
            self.history.start_afresh([])
        former = self.fit if keep_model else None
        if former and former.antenna.setup is not self._setup:
            former = self._described_anew(former)
        self._work = Relearning(self.history, self.antenna, self._active, former)
        self.fit = None
        self._refits.pending = None

    def _store(self, search: SegmentSearch, until: int) -> None:
        with_past = bool(search.model.whitening.resonators) or not self.history.full
        self.history.add(search.chunks(until, with_past))


def _tick_after(step: int) -> int:
    return (step // TICK + 1) * TICK
