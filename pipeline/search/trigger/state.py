"""The search's state: one machine, whose transitions are listed here and nowhere else.

                  saved model holds
    RESTORING ──────────────────────────────┐
        │ it does not                       ▼          warm-up over, and
        ▼                model found                   the filters full
    LEARNING ─────────────────────────▶  READY  ──────────────────────▶ OBSERVING
      ▲   │ the data allow no model         ▲  ◀──────────────────────     │
      │   ▼                                 │       the data break off     │
      │ SINGULAR ───────────────────────────┘                              │
      └────────────────────────────────────────────────────────────────────┘
                        the noise changes, or the channels do

Live time is open in OBSERVING, and in no other phase. While the data themselves are absent or
unfit, the state says so instead of giving the phase.
"""

import math
from enum import Enum, auto
from typing import NamedTuple

from pipeline.events.status import StateName
from pipeline.search.trigger.livetime import LiveTime


class State(NamedTuple):
    """What the status says."""

    name: StateName
    reason: str
    blamed: tuple[int, ...] = ()
    """The channels that the reason names."""


class Phase(Enum):
    RESTORING = auto()
    LEARNING = auto()
    SINGULAR = auto()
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
    Change.MODEL_REFUSED: (_ANY, Phase.SINGULAR),
    Change.MODEL_FOUND: ((Phase.RESTORING, Phase.LEARNING, Phase.SINGULAR), Phase.READY),
    Change.FILTERS_FULL: ((Phase.READY,), Phase.OBSERVING),
    Change.DATA_BROKEN: ((Phase.OBSERVING,), Phase.READY),
}
"""For each change, the phases that it leaves and the one that it leads to. Others stay."""


class StateMachine:
    def __init__(self, live: LiveTime, warmup_steps: int, step_s: float) -> None:
        self.phase = Phase.LEARNING
        self.warmup_steps = warmup_steps
        """Steps of good data still needed before the search may start."""
        self.data_trouble: State | None = State("no_data", "no frame has come yet")
        """What is wrong with the latest data, if anything."""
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

    def observe_from(self, gps_ns: int) -> bool:
        """The filters are full from this time on. Returns whether that starts the live time."""
        if self.phase is not Phase.READY or self.warmup_steps > 0:
            return False
        self.apply(Change.FILTERS_FULL)
        self._live.open(gps_ns)
        return True

    @property
    def state(self) -> State:
        if self.data_trouble:
            return self.data_trouble
        if self.phase is Phase.OBSERVING:
            return State("observing", "")
        if self.phase is Phase.SINGULAR:
            return self._refusal
        if self.phase is Phase.RESTORING:
            return State("warming", "checking the saved noise model")
        if self.warmup_steps > 0:
            left_s = math.ceil(self.warmup_steps * self._step_s)
            return State("warming", f"learning the noise: {left_s} s to go")
        if self.phase is Phase.LEARNING:
            return State("recovering", "the noise has changed, and is being learnt again")
        return State("recovering", "refilling the filters after a fault")
