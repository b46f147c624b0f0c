"""The ranking: gives a candidate its false-alarm rate, and counts its event in the background."""

import math
from typing import NamedTuple

from msgspec.structs import replace

from pipeline.events.candidate import Candidate
from pipeline.events.kinds import INJECTION
from pipeline.search.localize.event import Event
from pipeline.search.rank.background import Background, Learnt
from pipeline.search.rank.injections import ListedInjections
from pipeline.search.setup import Setup


class SavedBackgrounds(NamedTuple):
    real: Learnt | None = None
    simulated: Learnt | None = None


class Backgrounds:
    """One for real data and one for simulated. They share no event and no live time."""

    def __init__(self, setup: Setup, saved: SavedBackgrounds) -> None:
        self._setup = setup
        self._by_mark = {
            False: Background(setup, saved.real),
            True: Background(setup, saved.simulated),
        }
        self._simulated = False
        self._live_s = 0.0

    @property
    def current(self) -> Background:
        """That of the latest data."""
        return self._by_mark[self._simulated]

    @property
    def saved(self) -> SavedBackgrounds:
        return SavedBackgrounds(self._by_mark[False].saved, self._by_mark[True].saved)

    def advance(self, live_s: float, simulated: bool) -> None:
        """To this much live time since the search started."""
        # The time since the last call holds both kinds of data if they have changed on the way.
        if simulated == self._simulated or not self._live_s:
            self._by_mark[simulated].add_live_time(live_s - self._live_s)
        self._simulated = simulated
        self._live_s = max(live_s, self._live_s)

    def forget(self, simulated: bool) -> None:
        self._by_mark[simulated] = Background(self._setup)


class Ranker:
    """Each event is compared with those that were ranked before it.

    Raises InputError if the configured file of injection times cannot be read.
    """

    def __init__(self, setup: Setup, saved: SavedBackgrounds | None = None) -> None:
        self.backgrounds = Backgrounds(setup, saved or SavedBackgrounds())
        self._listed = ListedInjections(setup.config.input.injection_times)

    def rank(self, event: Event) -> Candidate | None:
        """The event's candidate with its rates; None if it has none."""
        self.backgrounds.advance(event.live_s, event.simulated)
        injection = event.injection or self._listed.include(event.gps_ns)
        candidate = event.candidate
        if candidate is not None:
            candidate = self._rated(candidate, event)
            if injection:
                candidate = replace(candidate, flags=[*candidate.flags, INJECTION])
        if not injection:
            self.backgrounds.current.add(event)
        return candidate

    def _rated(self, candidate: Candidate, event: Event) -> Candidate:
        rated = self.backgrounds.current.significance(event)
        if not math.isfinite(rated.statistic + rated.far_hz + rated.gaussian_hz):
            raise ArithmeticError("the false-alarm rate is not finite")
        return replace(
            candidate,
            statistic=rated.statistic,
            far_hz=rated.far_hz,
            far_gaussian_hz=rated.gaussian_hz,
            far_extrapolated=rated.extrapolated,
            background_s=rated.background_s,
        )
