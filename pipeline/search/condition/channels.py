"""Which channels the search listens to: one that keeps failing is left out, if the others can do
without it.
"""

from pipeline.search.filters.response import Response

_GIVE_UP_STEPS = 128  # two seconds
_FORGIVE_STEPS = 64
_RETURN_STEPS = 1920  # half a minute


class ChannelChoice:
    def __init__(self, response: Response, active: list[int]) -> None:
        self._response = response
        self.active = active
        self._count = response.values.shape[1]
        self._troubled = [0] * self._count
        self._good = [0] * self._count
        self._enough: dict[tuple[int, ...], bool] = {}

    @property
    def untroubled(self) -> bool:
        return len(self.active) == self._count and not any(self._troubled)

    def account(self, bad: list[bool], steps: int) -> int:
        """Take in steps in which the same channels are bad.

        Stops early where a choice falls due; returns how many.
        """
        for channel, is_bad in enumerate(bad):
            if channel in self.active:
                left = _GIVE_UP_STEPS - self._troubled[channel] if is_bad else 0
            else:
                left = 0 if is_bad else _RETURN_STEPS - self._good[channel]
            steps = min(steps, left) if left > 0 else steps
        if any(is_bad and self._troubled[c] >= _GIVE_UP_STEPS for c, is_bad in enumerate(bad)):
            steps = 1 if self._without_failed(bad) != self.active else steps
        for channel, is_bad in enumerate(bad):
            self._good[channel] = 0 if is_bad else self._good[channel] + steps
            # A channel that fails every second is of no more use than one that is dead.
            in_trouble = is_bad or (
                self._troubled[channel] and self._good[channel] < _FORGIVE_STEPS
            )
            self._troubled[channel] = self._troubled[channel] + steps if in_trouble else 0
        mended = [
            c for c in range(self._count) if c not in self.active and self._good[c] >= _RETURN_STEPS
        ]
        self.active = sorted(self._without_failed(bad) + mended)
        return steps

    def _without_failed(self, bad: list[bool]) -> list[int]:
        rest = tuple(c for c in self.active if not (bad[c] and self._troubled[c] >= _GIVE_UP_STEPS))
        if len(rest) == len(self.active) or len(rest) < self._response.modes:
            return self.active
        if rest not in self._enough:
            self._enough[rest] = self._response.through(list(rest)).senses_every_mode
        return list(rest) if self._enough[rest] else self.active
