"""Searches the baseband of one set of channels, and keeps its noise model up to date.

Every decision falls on a step or a *tick* (16 steps) of the data, so the result is the same however
many steps arrive at once. Long batches are filtered ahead on the bet that the model will hold, and
again if it does not.
"""

from collections.abc import Callable

from pipeline.physics.arrays import Array
from pipeline.search.condition.buffers import Tape
from pipeline.search.filters.model import Model
from pipeline.search.noise.learning import (
    FIRST_FIT_STEPS,
    HISTORY_STEPS,
    NO_MODEL,
    NoiseHistory,
    Relearning,
)
from pipeline.search.noise.monitor import Monitor, Verdict
from pipeline.search.trigger.livetime import LiveTime
from pipeline.search.trigger.segment import CHUNK_STEPS, Detection, Stretch

TICK = 16
MODEL_EVENTS = ("refit", "drifted", "broken", "restored", "relearnt")
_REFIT_STEPS = HISTORY_STEPS // 2


class Detector:
    def __init__(
        self,
        history: NoiseHistory,
        threshold: float,
        warmup_steps: int,
        live: LiveTime,
        note: Callable[[str, str], None],
        saved: Model | None = None,
    ) -> None:
        self.history = history
        self._threshold = threshold
        self._live = live
        self._note = note
        self.warmup_steps = warmup_steps
        """Steps of good data still needed before the search may start."""
        self._size = history.baseband.step
        self._saved = saved
        self._relearning: Relearning | None = Relearning(
            history, saved, min(FIRST_FIT_STEPS, max(48, warmup_steps))
        )
        self._stretch: Stretch | None = None
        self.obstacle: Exception | None = None
        """Why the last attempt at a model failed, if it did."""
        self.detections: list[Detection] = []
        self._x: Tape | None = None
        self._gps_ns: Callable[[float], int] = round
        self._first = self._step = self._refit_in = 0

    @property
    def model(self) -> Model | None:
        return self._stretch.model if self._stretch else None

    @property
    def scale(self) -> float:
        return self._stretch.monitor.scale if self._stretch else 1.0

    @property
    def settled(self) -> int:
        """No detection will come from before this position."""
        return self._stretch.settled(self._step) if self._stretch else self._step * self._size

    @property
    def restoring(self) -> bool:
        """Whether the saved model is still being tried against the data."""
        return (
            self._saved is not None
            and self._relearning is not None
            and self._relearning.former is self._saved
        )

    @property
    def waiting(self) -> bool:
        """Whether a crossing is waiting for the data after it."""
        return self._stretch is not None and bool(self._stretch.clusterer.pending)

    def patience(self, step: int) -> int:
        """How many steps from this one may come at once.

        A first model also changes what counts as bad data.
        """
        return CHUNK_STEPS if self._stretch else TICK - step % TICK

    def begin(self, step: int, channels: int, gps_ns: Callable[[float], int]) -> None:
        """A stretch of good data starts at this step."""
        self._first = self._step = step
        self._gps_ns = gps_ns
        self._x = Tape(channels, complex, 2 * CHUNK_STEPS * self._size, step * self._size)
        if self._stretch:
            self._start(self._stretch.model, self._stretch.monitor, step)

    def interrupt(self) -> None:
        """The stretch ends.

        Whatever is still pending may be the fault itself, so it is dropped as dead time.
        """
        if self._x is None:
            return
        if self._stretch:
            self._live.close(max(self.settled, self._stretch.last_released))
            self._store(self._stretch, self._stretch.judged)
        elif self._relearning:
            self._relearning.interrupt()
        self._x = None

    def advance(self, x: Array) -> None:
        """The next whole steps of the stretch, shape (samples, channels)."""
        if self._x is None:
            raise RuntimeError("no stretch has begun")
        self._x.append(x)
        end = self._x.end // self._size
        while self._step < end:
            tick = (self._step // TICK + 1) * TICK
            if self._stretch:
                self._search(
                    self._stretch, self._x, min(end, tick + max(0, self._refit_in - 1) * TICK)
                )
            elif self._relearning:
                self._learn(self._relearning, self._x, min(end, tick))

    def _learn(self, relearning: Relearning, x: Tape, stop: int) -> None:
        relearning.add(x[self._step * self._size : stop * self._size])
        self.warmup_steps -= stop - self._step
        self._step = stop
        if stop % TICK:
            return
        try:
            found = relearning.attempt()
        except NO_MODEL as error:
            self.obstacle = error
            return
        if found:
            model, scale = found
            if model is self._saved:  # it held from the first sample, so those are searched too
                self.warmup_steps = 0
                self._step = self._first
            self._note("restored" if model is relearning.former else "relearnt", "")
            self._relearning = self._saved = self.obstacle = None
            self._start(model, Monitor(model, scale), self._step)
            self._schedule(model)

    def _start(self, model: Model, monitor: Monitor, step: int) -> None:
        self._stretch = Stretch(model, monitor, self._threshold, self._first, step)
        if self._x is not None and step > self._stretch.first_step:
            self._stretch.prime(self._x, step)
        if self.warmup_steps <= 0:
            self._live.open(self._stretch.earliest, self._gps_ns)

    def _schedule(self, model: Model) -> None:
        """Refit when there is twice as much to fit to, at the end of the warm-up, and at least
        every minute.
        """
        steps = min(_REFIT_STEPS, model.whitening.samples // self._size)
        self._refit_in = -(
            -(min(steps, self.warmup_steps) if self.warmup_steps > 0 else steps) // TICK
        )

    def _search(self, stretch: Stretch, x: Tape, stop: int) -> None:
        if self._step < stretch.first_step:
            self._step = min(stop, stretch.first_step)
            return
        scan = stretch.scan(x, self._step, stop)
        while self._step < stop:
            until = min(stop, (self._step // TICK + 1) * TICK)
            for step, crossing, shadow in stretch.examine(scan, self._step, until):
                self._live.cut(*shadow)
                if (
                    crossing
                    and self._live.since is not None
                    and crossing.position >= self._live.since
                ):
                    self.detections.append(
                        stretch.detection(crossing, step, self._live.total_ns / 1e9)
                    )
            self.warmup_steps -= until - self._step
            self._step = until
            if until % TICK == 0 and not self._model_holds(stretch, x):
                return

    def _model_holds(self, stretch: Stretch, x: Tape) -> bool:
        before = stretch.vouched * self._size
        verdict = stretch.judge(self._step)
        if verdict is Verdict.BROKEN:
            self._note("broken", "")
            self._give_up(stretch)
            return False
        if verdict is Verdict.JUMPED:
            self._live.cut(before, self.settled)
        self._live.count(stretch.vouched * self._size)
        self._refit_in -= 1
        due = self._refit_in <= 0 or verdict is Verdict.DRIFTED
        if due or stretch.judged - stretch.stored >= CHUNK_STEPS:
            self._store(stretch, stretch.judged)
        if not due:
            return True
        if drifted := verdict is Verdict.DRIFTED:
            self.history.forget_half()
        else:
            self.history.thin()
        if self.history.steps >= (FIRST_FIT_STEPS if drifted else 48):
            self._note("drifted" if drifted else "refit", "")
            self.history.rescale(stretch.monitor.scale / (1 + stretch.model.whitening.overfit))
            try:
                stretch.replace(self.history.refit(stretch.model.caution), x, self._step)
            except NO_MODEL as error:
                self.obstacle = error
                self._give_up(stretch)
                return False
        stretch.rewind(self._step)
        self._schedule(stretch.model)
        if self.warmup_steps <= 0 and self._live.since is None:
            self._live.open(self.settled, self._gps_ns)
        return False

    def _give_up(self, stretch: Stretch) -> None:
        self._live.close(0)
        self._store(stretch, stretch.judged - 4 * TICK)
        self._stretch = None
        self._relearning = Relearning(self.history, stretch.model)

    def _store(self, stretch: Stretch, until: int) -> None:
        if self._x is not None:
            self.history.add(stretch.chunks(self._x, until))
