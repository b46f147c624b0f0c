"""The search's state: one machine, whose transitions are listed here and nowhere else.

                  saved model holds
    RESTORING ──────────────────────────────┐
        │ it does not                       ▼          warm-up over, and
        ▼                model found                   the filters full
    LEARNING ─────────────────────────▶  READY  ──────────────────────▶ OBSERVING
      ▲   │ the data allow no model         ▲  ◀──────────────────────     │
      │   ▼                                 │       the data break off     │
      │ REFUSED ───────────────────────────┘                              │
      └────────────────────────────────────────────────────────────────────┘
                        the noise changes, or the channels do

Live time is open in OBSERVING, and in no other phase. While the data themselves are absent or
unfit, the state says so instead of giving the phase.
"""

import math
from collections import deque
from collections.abc import Callable
from enum import Enum, auto
from typing import NamedTuple

from pipeline.events.status import StateName
from pipeline.physics.gpstime import NS
from pipeline.search.trigger.livetime import LiveTime

_BREAKS_JUDGED = 5
# The noise can be learnt from runs of data this long, though slowly.
_SHORTEST_USEFUL_S = 1.0


class State(NamedTuple):
    """What the status says."""

    name: StateName
    reason: str
    blamed: tuple[int, ...] = ()
    """The channels that the reason names."""


class Phase(Enum):
    RESTORING = auto()
    LEARNING = auto()
    REFUSED = auto()
    READY = auto()
    OBSERVING = auto()


class Change(Enum):
    MODEL_RESTORING = auto()
    MODEL_LOST = auto()
    MODEL_REFUSED = auto()
    MODEL_FOUND = auto()
    FILTERS_FULL = auto()
    DATA_BROKEN = auto()


_ANY = tuple(Phase)
_TRANSITIONS: dict[Change, tuple[tuple[Phase, ...], Phase]] = {
    Change.MODEL_RESTORING: ((Phase.LEARNING,), Phase.RESTORING),
    Change.MODEL_LOST: (_ANY, Phase.LEARNING),
    Change.MODEL_REFUSED: (_ANY, Phase.REFUSED),
    Change.MODEL_FOUND: ((Phase.RESTORING, Phase.LEARNING, Phase.REFUSED), Phase.READY),
    Change.FILTERS_FULL: ((Phase.READY,), Phase.OBSERVING),
    Change.DATA_BROKEN: ((Phase.OBSERVING,), Phase.READY),
}
"""For each change, the phases that it leaves and the one that it leads to. Others stay."""


class _Break(NamedTuple):
    data_s: float
    searched_s: float
    cause: str


class StateMachine:
    def __init__(self, live: LiveTime, warmup_steps: int, step_s: float) -> None:
        self.phase = Phase.LEARNING
        self.warmup_steps = warmup_steps
        """Steps of good data still needed before the search may start."""
        self.data_trouble: State | None = State("no_data", "no frame has come yet")
        """What is wrong with the latest data, if anything."""
        self.data_s = 0.0
        """How much has come, good or bad."""
        self._breaks: deque[_Break] = deque(maxlen=_BREAKS_JUDGED)
        self._live = live
        self._step_s = step_s
        self._refusal = State("singular", "")

    def apply(self, change: Change) -> None:
        sources, target = _TRANSITIONS[change]
        if self.phase not in sources:
            return
        if self.phase is Phase.OBSERVING:
            self._live.close()
        self.phase = target

    def refuse_model(self, why: State) -> None:
        self._refusal = why
        self.apply(Change.MODEL_REFUSED)

    def observe_from(self, gps_ns: Callable[[float], int], position: int) -> None:
        """The warm-up is over, and the filters are full from this position on."""
        if self.phase is Phase.READY:
            self.apply(Change.FILTERS_FULL)
            self._live.open(gps_ns(position))

    def note_break(self, cause: str) -> None:
        """A run of good data has ended."""
        self._breaks.append(_Break(self.data_s, self._live.searched_ns / NS, cause))

    def _broken_up(self) -> State | None:
        """If breaks in the data, and nothing else, are what keeps the search from its work."""
        if len(self._breaks) < _BREAKS_JUDGED:
            return None
        first = self._breaks[0]
        last = self._breaks[-1]
        interval_s = (last.data_s - first.data_s) / (_BREAKS_JUDGED - 1)
        over = self.data_s - last.data_s > 2 * interval_s + _SHORTEST_USEFUL_S
        searched = last.searched_s - first.searched_s > (last.data_s - first.data_s) / 4
        could_observe = self.phase in (Phase.READY, Phase.OBSERVING) and self.warmup_steps <= 0
        if over or searched or (interval_s > _SHORTEST_USEFUL_S and not could_observe):
            return None
        how_often = f"every {interval_s:.2g} s" if interval_s else "several times in a frame"
        reason = f"the data break off {how_often}, too often to search: {last.cause}"
        return State("bad_data", reason)

    @property
    def state(self) -> State:
        if broken_up := self._broken_up():
            return broken_up
        if self.data_trouble:
            return self.data_trouble
        if self.phase is Phase.OBSERVING:
            return State("observing", "")
        if self.phase is Phase.REFUSED:
            return self._refusal
        if self.phase is Phase.RESTORING:
            return State("warming", "checking the saved noise model")
        if self.warmup_steps > 0:
            left_s = math.ceil(self.warmup_steps * self._step_s)
            return State("warming", f"learning the noise: {left_s} s to go")
        if self.phase is Phase.LEARNING:
            return State("recovering", "the noise has changed, and is being learnt again")
        return State("recovering", "refilling the filters after a fault")
