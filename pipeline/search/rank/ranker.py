"""The ranking: gives a candidate its false-alarm rate, and counts its event in the background."""

import math

from msgspec.structs import replace

from pipeline.events.candidate import Candidate
from pipeline.search.localize.event import Event
from pipeline.search.rank.background import Background, Counts
from pipeline.search.setup import Setup


class Ranker:
    """Events must come in order: each is compared with those before it."""

    def __init__(self, setup: Setup, saved: Counts | None = None) -> None:
        self.background = Background(setup, saved)

    def rank(self, event: Event) -> Candidate | None:
        """The event's candidate with its rates; None if it has none."""
        self.background.advance(event.live_s)
        candidate = event.candidate
        if candidate is not None:
            rates = self.background.significance(event.ranking_snr, event.spread_hz)
            if not math.isfinite(rates.far_hz + rates.gaussian_hz):
                raise ArithmeticError("the false-alarm rate is not finite")
            candidate = replace(
                candidate,
                far_hz=rates.far_hz,
                far_gaussian_hz=min(rates.gaussian_hz, rates.far_hz),
                far_extrapolated=rates.extrapolated,
            )
        self.background.add(event.ranking_snr, is_wave=event.kind == "wave")
        return candidate
