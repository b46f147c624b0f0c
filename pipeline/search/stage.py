"""The trigger stage: frames in; triggers and live time out. It has no clock, socket or file."""

import math
from collections import Counter
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pipeline.formats.frames import Frame
from pipeline.physics.arrays import Integers
from pipeline.physics.gpstime import NS
from pipeline.search.condition.channels import ChannelChoice
from pipeline.search.condition.front_end import FrontEnd
from pipeline.search.condition.quality import FAULTS, Floor
from pipeline.search.condition.timeline import Piece, Timeline
from pipeline.search.filters.model import Model
from pipeline.search.filters.whitening import Chunk, Whitening
from pipeline.search.noise.fitting import NO_MODEL, NoiseFit, model_of
from pipeline.search.noise.following import Antenna, SavedAntenna
from pipeline.search.noise.history import NoiseHistory
from pipeline.search.provenance import Calibration
from pipeline.search.setup import Setup
from pipeline.search.trigger.clean import CHUNK_STEPS
from pipeline.search.trigger.dispatch import Dispatch, Trigger
from pipeline.search.trigger.generator import Surroundings, TriggerGenerator
from pipeline.search.trigger.livetime import LiveTime
from pipeline.search.trigger.refits import RunAhead, when_due
from pipeline.search.trigger.state import Change, Phase, State, StateMachine
from pipeline.search.trigger.whitened import Listener

_BATCH_SAMPLES = 1 << 16  # of each channel: more would fall out of the processor's cache
_IDLE_BATCH_STEPS = 1.5
_FAULT_WORDS = {
    "not_finite": "is not finite",
    "stuck": "is stuck at one value",
    "near_zero": "is far below its own noise",
    "clipped": "is clipped",
}


class SavedNoise(NamedTuple):
    active: list[int]
    whitening: Whitening
    uncoupled: list[int]


class TriggerStage:
    """`feed` it frames, and `process` them for triggers. `steps` says what follows."""

    def __init__(
        self,
        setup: Setup,
        on_event: Callable[[str, str], None] = lambda what, detail: None,
        saved: SavedNoise | None = None,
        listener: Listener | None = None,
        saved_antenna: SavedAntenna | None = None,
        run_ahead: RunAhead = when_due,
    ) -> None:
        """`on_event(what, detail)` hears of troubles and changes of model.

        `what` is a fixed word.
        """
        self.setup = setup
        self._baseband = baseband = setup.baseband
        self._on_event = on_event
        self.timeline = Timeline(
            baseband.sample_rate_hz, on_event, stamp_error_s=setup.config.input.stamp_error_s
        )
        self.live = LiveTime()
        warmup_steps = math.ceil(setup.settings.warmup_s / baseband.step_s)
        self.machine = StateMachine(self.live, warmup_steps, baseband.step_s)
        self.simulated = setup.config.input.simulated
        self.live.simulated = self.simulated
        self.bad_steps: Counter[str] = Counter()
        self.faults = [""] * setup.searched
        """What was wrong with each channel in the latest step."""
        self.unprocessed = 0
        self._batch_steps = max(1, min(CHUNK_STEPS, _BATCH_SAMPLES // baseband.raw_step))
        self.batch = self._batch_steps * baseband.raw_step
        """`process` is cheapest when this many samples are `unprocessed`."""

        self._floor = Floor(setup.searched)
        self._dispatch = Dispatch(setup, self.live)
        self._triggers: list[Trigger] = []
        self._front_end: FrontEnd | None = None
        self._step = 0
        """The next to be analysed."""
        self._settling_steps = 0
        """Still to be passed over, because the baseband's filter reaches back into bad data."""

        self.active = saved.active if saved else list(range(setup.searched))
        self._choice = ChannelChoice(setup.searched, self.active, setup.response.suffice)
        self._surroundings = Surroundings(self.machine, self.live, on_event, run_ahead, listener)
        antenna = Antenna.of(setup, saved_antenna)
        self._saved_fit = _restored(saved, antenna)
        self.generator = self._new_generator(antenna, [], self._saved_fit)

    def reconfigure(self, setup: Setup) -> None:
        """Take up another description of the same antenna and stream, with no loss of data."""
        self.setup = setup
        self.generator.take_up(Antenna.of(setup))

    def feed(self, frame: Frame) -> None:
        """Nothing comes of it before `process`."""
        simulated = self.setup.config.input.simulated or frame.simulated
        if simulated != self.simulated:
            self._break_off()  # earlier triggers keep the earlier mark
            self.simulated = self.live.simulated = simulated
        self.machine.data_s += frame.samples.shape[1] / self._baseband.sample_rate_hz
        self.unprocessed += frame.samples.shape[1]
        if frame.injection:
            length_ns = round(frame.samples.shape[1] * NS / self._baseband.sample_rate_hz)
            self._dispatch.mark_injection(frame.gps_ns, frame.gps_ns + length_ns)
        if frame.parts == 1:
            pieces = self.timeline.push(frame.gps_ns, frame.samples, frame.valid, frame.seq)
        else:
            pieces = self.timeline.push_joined(frame.gps_ns, frame.samples, frame.parts)
        for piece in pieces:
            self._queue(piece)
        if not frame.valid and self.timeline.interrupted:
            self._break_off("frames are marked not valid")
            self.machine.data_trouble = State("bad_data", "the frames are marked not valid")

    def process(self) -> list[Trigger]:
        """The triggers in all that has been fed, but for those that need later data."""
        self._analyse()
        triggers = self._triggers
        self._triggers = []
        self.unprocessed = 0
        self.live.mark_triggered(self.generator.settled_ns or self.timeline.end_ns)
        return triggers

    def finish(self) -> list[Trigger]:
        """As `process`, when the stream has ended."""
        for piece in self.timeline.finish():
            self._queue(piece)
        self._break_off()
        return self.process()

    @property
    def due(self) -> bool:
        """Whether to `process` now, for the least latency.

        A pass costs much the same for two steps as for one. A crossing must wait most of a step
        for its sidelobes anyway, so while none is waiting, saving every other pass adds little.
        """
        model = self.generator.model
        if model and model.whitening.resonators:  # a pass costs as much as the filter is long
            return self.unprocessed > model.filter_delay * self._baseband.decimation / 4
        if self.generator.waiting or self._dispatch.waiting or self._triggers:
            return self.unprocessed > 0
        return self.unprocessed > _IDLE_BATCH_STEPS * self._baseband.raw_step

    @property
    def state(self) -> State:
        if self.machine.phase is not Phase.OBSERVING and (trouble := self.timeline.trouble):
            return State("bad_data", trouble)
        return self.machine.state

    @property
    def missing(self) -> list[str]:
        """The channels that are not being listened to."""
        return self._missing(self.generator.model)

    @property
    def calibration(self) -> Calibration:
        return self.generator.calibration

    def _missing(self, model: Model | None) -> list[str]:
        uncoupled = [self.active[column] for column in model.uncoupled] if model else []
        return [
            self.setup.channels[channel]
            for channel in range(self.setup.searched)
            if channel not in self.active or channel in uncoupled
        ]

    def _new_generator(
        self, antenna: Antenna, chunks: list[Chunk], saved: NoiseFit | None = None
    ) -> TriggerGenerator:
        history = NoiseHistory(self._baseband, chunks)
        return TriggerGenerator(self._surroundings, antenna, self.active, history, saved)

    def _kept_samples(self) -> int:
        restoring = self.machine.phase is Phase.RESTORING
        fit = self._saved_fit if restoring else self.generator.fit
        return self._dispatch.kept_samples(fit.model if fit else None, restoring)

    def _queue(self, piece: Piece) -> None:
        front_end = self._front_end
        if front_end is None or piece.clock is not front_end.clock:
            self._break_off("frames are missing, or their time stamps jump")
            keep = self._kept_samples()
            front_end = FrontEnd(self.setup.config, self._baseband, self._floor, piece.clock, keep)
            self._front_end = front_end
            self._step = 0
            self._settling_steps = self._baseband.context_steps
            self.machine.data_trouble = self._channel_trouble()
        elif not front_end.accepts(piece.samples):
            self._analyse()
        front_end.queue(piece.samples)

    def _break_off(self, cause: str = "") -> None:
        """The next samples will not follow those that have come."""
        self._analyse()
        self._end_segment()
        if cause and self._front_end:
            self.machine.note_break(cause)
        self._front_end = None

    def _end_segment(self) -> None:
        self.generator.interrupt()
        self._hand_over(everything=True)

    def _analyse(self) -> None:
        front_end = self._front_end
        if front_end is None:
            return
        end = front_end.take_in()
        while self._step < end:
            steps = min(self._batch_steps, self.generator.largest_batch(self._step))
            stop = min(end, self._step + steps)
            codes = front_end.faults(self._step, stop)
            if codes is None and self._choice.untroubled:
                self._search(front_end, stop - self._step)
            elif codes is None:
                self._sort_out(front_end, np.zeros((stop - self._step, self.setup.searched), int))
            else:
                self._sort_out(front_end, codes)

    def _sort_out(self, front_end: FrontEnd, codes: Integers) -> None:
        """Takes the next steps, with these faults, in runs that have the same ones."""
        first = self._step
        changes = np.flatnonzero((codes[1:] != codes[:-1]).any(axis=1)) + 1
        for stop in [*changes.tolist(), len(codes)]:
            while self._step < first + stop:
                self._take_run(front_end, codes[stop - 1].tolist(), first + stop - self._step)

    def _take_run(self, front_end: FrontEnd, codes: list[int], steps: int) -> None:
        steps = self._choice.account([code > 0 for code in codes], steps)
        before = self.faults
        self.faults = [FAULTS[code] for code in codes]
        for channel, fault in enumerate(self.faults):
            if fault and fault != before[channel]:
                self._on_event(fault, self.setup.channels[channel])
        worst = min((codes[channel] for channel in self.active if codes[channel]), default=0)
        if worst:
            self._end_segment()
            if not any(before[channel] for channel in self.active):
                self.machine.note_break(self._fault_words())
            self.bad_steps[FAULTS[worst]] += steps
            self._step += steps
            # One more step, since a fault may end within it and yet not show.
            self._settling_steps = self._baseband.context_steps + 1
        else:
            self._search(front_end, steps)
        self._floor.account("near_zero" in self.faults, steps * self._baseband.step_s)
        if self._choice.active != self.active:
            self._change_channels(self._choice.active)
        self.machine.data_trouble = self._channel_trouble()

    def _channel_trouble(self) -> State | None:
        blamed = tuple(channel for channel in self.active if self.faults[channel])
        return State("bad_data", self._fault_words(), blamed) if blamed else None

    def _fault_words(self) -> str:
        names = self.setup.channels
        faulty = (channel for channel in self.active if self.faults[channel])
        return "; ".join(f"{names[c]} {_FAULT_WORDS[self.faults[c]]}" for c in faulty)

    def _change_channels(self, active: list[int]) -> None:
        self._end_segment()
        chunks = []
        if set(active) <= set(self.active):
            columns = [self.active.index(channel) for channel in active]
            chunks = [chunk.through(columns) for chunk in self.generator.history.chunks]
        self.active = active
        self.machine.apply(Change.MODEL_LOST)
        self.generator = self._new_generator(self.generator.antenna, chunks)
        self._on_event("channels_changed", ", ".join(self.setup.channels[c] for c in active))

    def _search(self, front_end: FrontEnd, steps: int) -> None:
        """The next steps are sound in every active channel."""
        skipped = min(steps, self._settling_steps)
        self._settling_steps -= skipped
        start = self._step + skipped
        self._step += steps
        if start == self._step:
            return
        generator = self.generator
        if not generator.in_segment:
            generator.begin(start, front_end.gps_ns)
        generator.advance(front_end.baseband(start, self._step, self.active))
        if generator.found or self._dispatch.waiting:
            self._hand_over()
        if generator.model:
            front_end.raw.keep = max(front_end.raw.keep, self._kept_samples())
            self._floor.learn(self.active, generator.model.whitening.error_rms, generator.scale)

    def _hand_over(self, everything: bool = False) -> None:
        front_end = self._front_end
        if front_end is None:
            return
        for found in self.generator.found:
            flags = [f"missing:{name}" for name in self._missing(found.whitened.model)]
            self._dispatch.add(found, front_end, self.active, flags, self.simulated)
        self.generator.found.clear()
        end = self._step * self._baseband.raw_step
        self._triggers += self._dispatch.ready(front_end, end, everything)


def _restored(saved: SavedNoise | None, antenna: Antenna) -> NoiseFit | None:
    if saved is None:
        return None
    try:
        return NoiseFit(model_of(antenna, saved.active, saved.whitening, saved.uncoupled), antenna)
    except NO_MODEL:
        return None
