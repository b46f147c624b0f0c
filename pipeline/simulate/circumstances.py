"""Every kind of condition, listed once, and those of one simulation."""

from collections.abc import Sequence
from typing import TypeAlias, TypeVar

from pipeline.errors import InputError
from pipeline.simulate.chance import Seed, Use
from pipeline.simulate.channel_faults import BadChannel, Dropouts, ExchangedCables, GainChange, Slip
from pipeline.simulate.conditions import (
    Detuning,
    Line,
    Mains,
    NoiseChange,
    NoiseSwing,
    NoiseWander,
    SpuriousResonance,
)
from pipeline.simulate.faults import StreamFault

Condition: TypeAlias = (
    NoiseChange
    | NoiseWander
    | NoiseSwing
    | Line
    | Mains
    | SpuriousResonance
    | Detuning
    | BadChannel
    | GainChange
    | ExchangedCables
    | Dropouts
    | Slip
    | StreamFault
)
_C = TypeVar("_C", bound=Condition)


class Circumstances:
    """Each part of the simulator takes from here the conditions that it acts on."""

    def __init__(
        self, conditions: Sequence[Condition], channels: tuple[str, ...], seed: Seed
    ) -> None:
        self._conditions = tuple(conditions)
        self._channels = channels
        self._seed = seed
        for condition in conditions:  # mistakes are reported now, not hours into the stream
            self.rows(condition)

    def of(self, kind: type[_C]) -> list[_C]:
        return [condition for condition, _ in self.seeded(kind)]

    def seeded(self, kind: type[_C]) -> list[tuple[_C, Seed]]:
        """Those of one kind, each with a random stream of its own."""
        return [
            (condition, self._seed.at(Use.CONDITIONS, index))
            for index, condition in enumerate(self._conditions)
            if isinstance(condition, kind)
        ]

    def rows(self, condition: Condition) -> list[int]:
        """Of the channels that it acts on."""
        if isinstance(condition, ExchangedCables):
            names: Sequence[str] = condition.channels
        elif isinstance(condition, Slip | StreamFault) or condition.channel is None:
            names = self._channels
        else:
            names = [condition.channel]
        try:
            return [row_of(name, self._channels) for name in names]
        except InputError as error:
            raise InputError(f"conditions: {error}") from None


def row_of(channel: str, channels: tuple[str, ...]) -> int:
    if channel not in channels:
        known = ", ".join(channels) or "it has none"
        raise InputError(f"channel {channel!r} is not among the configuration's: {known}")
    return channels.index(channel)
