"""The steps from a trigger on, which the service, a replay and a split replay all take.

    fit            `FitStep.events`    the trigger's event, if it is loud enough to count
    rank           `Reporter.report`   its false-alarm rate; the background learns from it
    drop repeats   `Reporter.report`   its number, unless it has been reported before
    encode         the caller          `Candidate.as_record`, to the journal or a list

A split replay fits in its workers, and takes the other steps in the merge.
"""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import NamedTuple

from pipeline.events.candidate import Candidate
from pipeline.events.segments import Segment
from pipeline.search.localize.event import Event
from pipeline.search.localize.fitter import Fitter
from pipeline.search.localize.second_look import SecondLook
from pipeline.search.rank.ranker import Ranker
from pipeline.search.rank.repeats import Register, Repeats
from pipeline.search.setup import Setup
from pipeline.search.trigger.dispatch import Trigger
from pipeline.search.trigger.livetime import LiveTime


class UnfitTriggerError(ArithmeticError):
    """A trigger's numbers have defeated the arithmetic.

    Its time is dead, and the search goes on.
    """


@contextmanager
def examining(trigger: Trigger, live: LiveTime) -> Iterator[list[Segment]]:
    """Encloses the steps for one trigger, and then releases the live time that it holds.

    Time that is added to the list is dead. If the arithmetic fails, all of the trigger's is.
    """
    dead: list[Segment] = []
    try:
        yield dead
    except (ArithmeticError, ValueError) as error:
        dead.append(trigger.span)
        raise UnfitTriggerError(str(error)) from error
    finally:
        live.release(trigger.span, dead)


class FitStep:
    """Fits each trigger's event, and looks again under the loud ones."""

    def __init__(self, setup: Setup, saved_misfits: Iterable[float] = ()) -> None:
        self.fitter = Fitter(setup, saved_misfits)
        self._second_look = SecondLook(setup)
        self._calibration = ""
        self._stretch: int | None = None

    def events(self, trigger: Trigger, dead: list[Segment]) -> list[Event]:
        """Time in which an event could not have been found is added to `dead`."""
        if self._stretch not in (None, trigger.stretch):
            # Those of other samples must not pass for the coming ones, whatever their times.
            self.fitter.forget_events()
            self._second_look.forget_events()
        self._stretch = trigger.stretch
        if trigger.whitened.shadow:
            events, hidden = self._second_look.look(trigger, self.fitter.misfits)
            dead += hidden
            return events
        if self._calibration not in ("", trigger.calibration.name):
            self.fitter.misfits.recent.clear()  # they were another calibration's
        self._calibration = trigger.calibration.name
        event = self.fitter.fit(trigger)
        if self.fitter.latest:
            self._second_look.remember(self.fitter.latest)
        return [event] if event else []


class Report(NamedTuple):
    candidate: Candidate | None
    """Ranked and numbered. The caller encodes it, and adds it to the register."""
    repeated: bool = False


class Reporter:
    """Ranks events and drops repeats."""

    def __init__(self, ranker: Ranker, register: Register) -> None:
        self.ranker = ranker
        self._repeats = Repeats(register)

    def report(self, event: Event) -> Report:
        ranked = self.ranker.rank(event)
        if ranked is None:
            return Report(None)
        numbered = self._repeats.admit(ranked)
        return Report(numbered, repeated=numbered is None)
