"""When the model is fitted again, to which data, and when each new one is taken up.

A fit takes up to a second or so, which must not delay a candidate. So it is begun at one tick and
taken up a fixed number of ticks later. The service makes it in another thread meanwhile, and a
replay when it is due; both go on with the same model from the same sample.
"""

import math
from collections.abc import Callable
from functools import cache
from typing import NamedTuple, TypeAlias

from pipeline.search.filters.model import Model
from pipeline.search.noise.fitting import PLAIN_ENOUGH_STEPS, NoiseFit
from pipeline.search.noise.history import HISTORY_STEPS, NoiseHistory
from pipeline.search.noise.relearning import FIRST_FIT_STEPS

TICK = 16
"""Steps between the checks of the noise."""

_REFIT_STEPS = HISTORY_STEPS // 2
_SOONEST_STEPS = 512
FEWEST_FIT_STEPS = 48
_SLOW_TICKS = 12
"""From the start of a fit until it is taken up: three seconds, which the longest fits need."""
_QUICK_TICKS = 2
"""For a short model, whose fit takes a tenth of a second, and for one that may soon break."""

Job: TypeAlias = Callable[[], NoiseFit]
RunAhead: TypeAlias = Callable[[Job], Job]
"""Starts a job, and gives what waits for its result."""


def when_due(job: Job) -> Job:
    """The `RunAhead` that starts nothing early. Copies of a search share the one result."""
    return cache(job)


def ticks_to_fit(model: Model, drifted: bool) -> int:
    """From the start of the fit that is to replace this model until it is taken up."""
    whitening = model.whitening
    quick = whitening.order <= PLAIN_ENOUGH_STEPS * model.baseband.step
    return _QUICK_TICKS if quick or (drifted and not whitening.resonators) else _SLOW_TICKS


class Refit(NamedTuple):
    result: Job
    level: float
    """Of the noise, under the model in use, that the new one whitens to unit variance."""
    reason: str


class Refits:
    def __init__(self, run_ahead: RunAhead) -> None:
        self._run_ahead = run_ahead
        self.ticks_left = 0
        """Until the next fit is begun, or the `pending` one is taken up."""
        self.pending: Refit | None = None
        self._drifted_last = False

    def schedule(self, model: Model, warmup_steps: int) -> None:
        """When there is twice as much to fit to, as the warm-up ends, and at least every minute.

        Resonators' errors grow as the modes wander from where they were, so they go stale sooner.
        """
        steps = model.whitening.samples // model.baseband.step
        if model.whitening.resonators:
            steps = max(steps // 3, min(steps, _SOONEST_STEPS))
        steps = min(_REFIT_STEPS, steps)
        if warmup_steps > 0:
            steps = min(steps, warmup_steps)
        self.ticks_left = math.ceil(steps / TICK)
        self.pending = None

    def trim(self, history: NoiseHistory, model: Model, drifted: bool) -> bool:
        """Drops the data that the next fit should not see. Returns whether enough are left."""
        # Resonators mostly drift for want of data, so they are given a first try with all of them.
        if drifted and (self._drifted_last or not model.whitening.resonators):
            history.forget_half()
        elif not drifted:
            history.thin()
        self._drifted_last = drifted
        return history.steps >= (FIRST_FIT_STEPS if drifted else FEWEST_FIT_STEPS)

    def begin(self, job: Job, level: float, reason: str, ticks: int) -> None:
        self.pending = Refit(self._run_ahead(job) if ticks else job, level, reason)
        self.ticks_left = ticks
