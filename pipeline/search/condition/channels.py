"""Which channels the search listens to.

One that keeps failing is left out, if the others can do without it, and is taken back once it has
been sound for a while.
"""

from collections.abc import Callable
from functools import cache

# Leaving a channel out costs a new noise model, about three seconds, so a shorter fault is waited
# out.
_GIVE_UP_STEPS = 128  # two seconds
# A channel that fails every second is of no more use than one that is dead.
_FORGIVE_STEPS = 64
_RETURN_STEPS = 1920  # half a minute


class ChannelChoice:
    def __init__(
        self, count: int, active: list[int], suffice: Callable[[tuple[int, ...]], bool]
    ) -> None:
        """`suffice` says whether some of the channels sense every mode."""
        self.active = active
        self._count = count
        self._suffice = cache(suffice)
        self._troubled_steps = [0] * count
        self._good_steps = [0] * count

    @property
    def untroubled(self) -> bool:
        return len(self.active) == self._count and not any(self._troubled_steps)

    def account(self, bad: list[bool], steps: int) -> int:
        """Take in steps in which the same channels are bad, and return how many.

        That is fewer than `steps` if a choice falls due among them.
        """
        steps = self._until_next_choice(bad, steps)
        for channel, is_bad in enumerate(bad):
            self._good_steps[channel] = 0 if is_bad else self._good_steps[channel] + steps
            forgiven = self._good_steps[channel] >= _FORGIVE_STEPS
            if is_bad or (self._troubled_steps[channel] and not forgiven):
                self._troubled_steps[channel] += steps
            else:
                self._troubled_steps[channel] = 0
        mended = [
            channel
            for channel in range(self._count)
            if channel not in self.active and self._good_steps[channel] >= _RETURN_STEPS
        ]
        self.active = sorted(self._without_failed(bad) + mended)
        return steps

    def _until_next_choice(self, bad: list[bool], steps: int) -> int:
        if self._without_failed(bad) != self.active:
            return 1
        for channel, is_bad in enumerate(bad):
            left = 0
            if is_bad and channel in self.active:
                left = _GIVE_UP_STEPS - self._troubled_steps[channel]
            elif not is_bad and channel not in self.active:
                left = _RETURN_STEPS - self._good_steps[channel]
            if left > 0:
                steps = min(steps, left)
        return steps

    def _without_failed(self, bad: list[bool]) -> list[int]:
        rest = tuple(
            channel
            for channel in self.active
            if not (bad[channel] and self._troubled_steps[channel] >= _GIVE_UP_STEPS)
        )
        if len(rest) < len(self.active) and self._suffice(rest):
            return list(rest)
        return self.active
