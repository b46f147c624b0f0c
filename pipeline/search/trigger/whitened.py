"""The forms in which whitened data leave the trigger generator."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

from pipeline.physics.arrays import Complexes, Reals
from pipeline.search.filters.model import Model
from pipeline.search.trigger.cluster import Crossing


class WhitenedData(NamedTuple):
    """The data about one trigger."""

    model: Model
    crossing: Crossing
    samples: Complexes
    """Shape (samples, channels), in units of the noise at that moment."""
    start: int
    """The position of the first sample."""
    noise_rms: float
    """What the model's whitened data were divided by."""
    persists: bool
    """Whether its template has not let go since the peak, as with a line that has just appeared."""
    levels: Reals | None = None
    """Of each readout's noise, if they were not as the model has them. The fit allows for that."""
    shadow: tuple[int, int] | None = None
    """Set for a second look at an event: the positions between which it may be hiding others."""
    taken_out: Complexes | None = None
    """Signals that have been fitted already, in the form of `Snippet.data`."""


class Searched(NamedTuple):
    """Whitened data that have just been searched. They come in order, and no step twice."""

    model: Model
    samples: Complexes
    """Shape (samples, channels), in units of the noise at that moment."""
    start_ns: int
    """When the sphere made the first."""
    noise_rms: Reals
    """What each of the model's whitened channels was divided by."""


Listener: TypeAlias = Callable[[Searched], object]
