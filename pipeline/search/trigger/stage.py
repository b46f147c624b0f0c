"""The trigger stage: frames in; triggers and live time out.

It reads no clock and touches no socket or file.
"""

import math
from collections import Counter
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pipeline.events.segments import Segment
from pipeline.physics.arrays import Array
from pipeline.search.condition.buffers import Tape
from pipeline.search.condition.channels import ChannelChoice
from pipeline.search.condition.quality import FAULTS, Floor, find_faults
from pipeline.search.condition.timeline import Clock, Piece, Timeline
from pipeline.search.filters.model import DeafError, Model
from pipeline.search.filters.response import WhitenedResponse
from pipeline.search.filters.whitening import Chunk, SingularNoiseError, Whitening
from pipeline.search.noise.learning import NO_MODEL, NoiseHistory
from pipeline.search.setup import Setup
from pipeline.search.trigger.dispatch import Dispatch, Trigger
from pipeline.search.trigger.generator import Detector
from pipeline.search.trigger.livetime import LiveTime
from pipeline.search.trigger.segment import CHUNK_STEPS

_BATCH_SAMPLES = 1 << 16  # of each channel: more would fall out of the processor's cache
_FAULT_WORDS = {
    "not_finite": "is not finite",
    "stuck": "is stuck at one value",
    "near_zero": "is far below its own noise",
    "clipped": "is clipped",
}


class State(NamedTuple):
    name: str
    """One of STATES."""
    reason: str
    blamed: tuple[int, ...] = ()
    """The channels that the reason names."""


class Progress(NamedTuple):
    triggers: list[Trigger]
    segments: list[Segment]


class SavedNoise(NamedTuple):
    active: list[int]
    whitening: Whitening


class TriggerStage:
    def __init__(
        self,
        setup: Setup,
        note: Callable[[str, str], None] = lambda what, detail: None,
        saved: SavedNoise | None = None,
    ) -> None:
        """`note(what, detail)` hears of troubles and of changes of model; `what` comes from a fixed
        set.
        """
        self.setup = setup
        self._baseband = setup.baseband
        self._note = note
        self.timeline = Timeline(setup.baseband.sample_rate_hz, note)
        self.live = LiveTime()
        self.simulated = setup.simulated
        self.bad_steps: Counter[str] = Counter()
        self.faults = [""] * setup.searched
        """What was wrong with each channel in the latest step."""
        self._choice = ChannelChoice(
            setup.response, saved.active if saved else list(range(setup.searched))
        )
        self._floor = Floor(setup.searched)
        self._dispatch = Dispatch(setup)
        self._most_steps = max(1, min(CHUNK_STEPS, _BATCH_SAMPLES // self._baseband.raw_step))
        self.batch = self._most_steps * self._baseband.raw_step
        """`process` is cheapest when this many samples are `unprocessed`."""
        self.unprocessed = self._waiting = 0
        self._pieces: list[Array] = []
        self._clock: Clock | None = None
        self._raw = Tape(0, float, 0)
        self._step = self._settling = 0
        self._in_stretch = False
        self._triggers: list[Trigger] = []
        self._listen_to(
            self._choice.active,
            [],
            math.ceil(setup.settings.warmup_s / self._baseband.step_s),
            saved,
        )

    def feed(
        self,
        gps_ns: int,
        samples: Array,
        valid: bool = True,
        simulated: bool = False,
        parts: int = 1,
    ) -> None:
        """One frame, or `parts` joined, of shape (rows, samples).

        Nothing comes of it before `process`.
        """
        self.simulated |= simulated
        self.unprocessed += samples.shape[1]
        timeline = self.timeline
        pieces = (
            timeline.push(gps_ns, samples, valid)
            if parts == 1
            else timeline.push_joined(gps_ns, samples, parts)
        )
        for piece in pieces:
            self._queue(piece)
        if not valid and timeline.interrupted:
            self._break()

    def process(self) -> Progress:
        self._analyse()
        triggers = self._triggers
        self._triggers = []
        self.unprocessed = 0
        return Progress(triggers, self.live.take())

    def finish(self) -> Progress:
        """The stream has ended."""
        for piece in self.timeline.finish():
            self._queue(piece)
        self._break()
        return self.process()

    @property
    def due(self) -> bool:
        """Whether to `process` now, for the least latency.

        A pass costs much the same for three steps as for one. A crossing must wait for its
        sidelobes anyway, so while none is waiting, saving two passes in three adds less than a step
        to the latency.
        """
        hurried = self.detector.waiting or self._dispatch.waiting or self._triggers
        return self.unprocessed > (0 if hurried else 2.5 * self._baseband.raw_step)

    @property
    def active(self) -> list[int]:
        return self._active

    @property
    def missing(self) -> list[str]:
        return self._missing(self.detector.model)

    @property
    def analysed_ns(self) -> int | None:
        """Every trigger before this time has been handed over."""
        if self._clock is None or not self._in_stretch:
            return self.timeline.end_ns
        return self._gps_ns(min([self.detector.settled, *self._dispatch.waiting]))

    @property
    def state(self) -> State:
        detector = self.detector
        names = self.setup.channels
        if self.timeline.end_ns is None:
            return State("no_data", "no frame has come yet")
        if self._clock is None:
            return State("bad_data", "the frames are marked not valid")
        if blamed := tuple(channel for channel in self._active if self.faults[channel]):
            return State(
                "bad_data",
                "; ".join(f"{names[c]} {_FAULT_WORDS[self.faults[c]]}" for c in blamed),
                blamed,
            )
        if isinstance(error := detector.obstacle, SingularNoiseError | DeafError):
            blamed = tuple(self._active[column] for column in error.columns)
            listed = ", ".join(names[channel] for channel in blamed)
            if isinstance(error, DeafError):
                return State(
                    "singular",
                    f"{listed}: no resonance shows, and the other channels miss a mode",
                    blamed,
                )
            return State("singular", f"{listed}: copies or combinations of each other", blamed)
        if detector.restoring:
            return State("warming", "checking the saved noise model")
        if detector.warmup_steps > 0:
            left_s = math.ceil(detector.warmup_steps * self._baseband.step_s)
            return State("warming", f"learning the noise: {left_s} s to go")
        if detector.model is None:
            return State("recovering", "the noise has changed, and is being learnt again")
        if self.live.since is None:
            return State("recovering", "refilling the filters after a fault")
        return State("observing", "")

    def _listen_to(
        self, active: list[int], chunks: list[Chunk], warmup_steps: int, saved: SavedNoise | None
    ) -> None:
        response = WhitenedResponse(self._baseband, self.setup.response.through(active))
        history = NoiseHistory(self._baseband, self.setup.bank, response)
        history.add(chunks)
        try:
            model = history.model(saved.whitening) if saved else None
        except NO_MODEL:
            model = None
        self._active = active
        self.detector = Detector(
            history, self.setup.trigger_threshold, warmup_steps, self.live, self._note, model
        )

    def _queue(self, piece: Piece) -> None:
        samples, clock = piece
        if clock is not self._clock:
            self._break()
            self._clock = clock
            self._step = 0
            keep = self._dispatch.kept_samples(self.detector.restoring)
            self._raw = Tape(len(samples), np.float32, keep, order="F")
            self._settling = self._context_steps
        elif self._pieces and samples.dtype != self._pieces[-1].dtype:
            self._analyse()
        self._pieces.append(samples)
        self._waiting += samples.shape[1]

    @property
    def _context_steps(self) -> int:
        return -(-self._baseband.context // self._baseband.raw_step)

    def _break(self) -> None:
        self._analyse()
        self._end_stretch()
        self._clock = None

    def _end_stretch(self) -> None:
        self.detector.interrupt()
        self._in_stretch = False
        self._hand_over(everything=True)

    def _gps_ns(self, position: float) -> int:
        return self._clock.gps_ns(self._baseband.raw_position(position)) if self._clock else 0

    def _analyse(self) -> None:
        if not self._pieces:
            return
        size = self._baseband.raw_step
        kind = self._pieces[0].dtype
        greatest = 2 ** (8 * kind.itemsize - 1) - 1 if kind.kind == "i" else math.inf
        rail = min(self.setup.clip_level or math.inf, greatest)
        with np.errstate(invalid="ignore"):  # a signalling NaN warns when it is widened
            self._raw.widen(kind)
            np.concatenate(self._pieces, axis=1, out=self._raw.extend(self._waiting).T)
        self._pieces = []
        self._waiting = 0
        while steps := min(
            self._raw.end // size - self._step, self._most_steps, self.detector.patience(self._step)
        ):
            raw = self._raw[self._step * size : (self._step + steps) * size][
                :, : self.setup.searched
            ]
            codes = find_faults(raw, size, self._floor.spans, rail)
            if codes is None and self._choice.untroubled:
                self._good(steps)
                continue
            codes = np.zeros((steps, self.setup.searched), int) if codes is None else codes
            end = self._step + steps
            changes = np.flatnonzero((codes[1:] != codes[:-1]).any(axis=1)) + 1
            for stop in [*(self._step + changes).tolist(), end]:
                while self._step < stop:
                    self._troubled(codes[stop - end - 1].tolist(), stop - self._step)

    def _troubled(self, codes: list[int], steps: int) -> None:
        steps = self._choice.account([code > 0 for code in codes], steps)
        before = self.faults
        self.faults = [FAULTS[code] for code in codes]
        for channel, fault in enumerate(self.faults):
            if fault and fault != before[channel]:
                self._note(fault, self.setup.channels[channel])
        if worst := min((codes[channel] for channel in self._active if codes[channel]), default=0):
            self._end_stretch()
            self.bad_steps[FAULTS[worst]] += steps
            # One more step, since a fault may end within it and yet not show.
            self._step = self._step + steps
            self._settling = self._context_steps + 1
        else:
            self._good(steps)
        self._floor.account("near_zero" in self.faults, steps * self._baseband.step_s)
        if self._choice.active != self._active:
            self._change_channels(self._choice.active)

    def _change_channels(self, active: list[int]) -> None:
        self._end_stretch()
        chunks = []
        if set(active) <= set(self._active):
            columns = [self._active.index(channel) for channel in active]
            chunks = [
                Chunk(chunk.samples[:, columns], chunk.weight)
                for chunk in self.detector.history.chunks
            ]
        self._listen_to(active, chunks, self.detector.warmup_steps, None)
        self._note(
            "channels_changed", ", ".join(self.setup.channels[channel] for channel in active)
        )

    def _good(self, steps: int) -> None:
        skipped = min(steps, self._settling)
        start = self._step + skipped
        self._step = self._step + steps
        self._settling = self._settling - skipped
        if start == self._step:
            return
        detector = self.detector
        size = self._baseband.raw_step
        if not self._in_stretch:
            detector.begin(start, len(self._active), self._gps_ns)
            self._in_stretch = True
        raw = self._raw[start * size - self._baseband.context : self._step * size]
        whole = self._active[-1] == len(self._active) - 1
        raw = raw[:, : len(self._active)] if whole else raw[:, self._active]
        detector.advance(
            self._baseband(raw, single=steps > 4 and self._floor.allows_single(raw, self._active))
        )
        if detector.detections or self._dispatch.waiting:
            self._hand_over()
        if detector.model:
            self._floor.learn(self._active, detector.model.whitening.error_rms, detector.scale)

    def _hand_over(self, everything: bool = False) -> None:
        detections = self.detector.detections
        end = self._step * self._baseband.raw_step
        for detection in detections:
            self._dispatch.add(
                detection, self._active, self._missing(detection.model), self.simulated
            )
        detections.clear()
        if self._clock:
            self._triggers += self._dispatch.ready(self._raw, end, self._clock, everything)

    def _missing(self, model: Model | None) -> list[str]:
        deaf = [self._active[column] for column in model.deaf] if model else []
        return [
            self.setup.channels[c]
            for c in range(self.setup.searched)
            if c not in self._active or c in deaf
        ]
